//! Commands on hashes.

use tuttidb_proto::parse_int;
use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::float::LongDouble;
use tuttidb_store::value::{Blob, Hash, ValueType};

use super::sample::Count;
use crate::commands::keys::scan::{self, Scan};
use crate::spec::Args;
use crate::spec::args::{self, Keyword};
use crate::transaction::{Context, commands};

commands! { HASH;
    "hget" 3 hget [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key field" "Returns a field's value.";
    "hmget" -3 hmget [READONLY FAST] [at(1) => RO ACCESS] "key field [field ...]"
        "Returns the values of several fields.";
    "hgetall" 2 hgetall [READONLY] [at(1) => RO ACCESS] "key" "Returns every field with its value.";
    "hkeys" 2 hkeys [READONLY] [at(1) => RO ACCESS] "key" "Returns the name of every field.";
    "hvals" 2 hvals [READONLY] [at(1) => RO ACCESS] "key" "Returns the value of every field.";
    "hlen" 2 hlen [READONLY FAST] [at(1) => RO] "key" "Counts the fields of a hash.";
    "hexists" 3 hexists [READONLY FAST] [at(1) => RO] "key field" "Tells whether a field exists.";
    "hstrlen" 3 hstrlen [READONLY FAST] [at(1) => RO] "key field"
        "Returns the length of a field's value.";
    "hrandfield" -2 hrandfield [READONLY] [at(1) => RO ACCESS] "key [count [WITHVALUES]]"
        "Picks fields at random.";
    "hscan" -3 hscan [READONLY] [at(1) => RO ACCESS] "key cursor [MATCH pattern] [COUNT count] [NOVALUES]"
        "Visits the fields of a hash, a few at a time.";
    "hset" -4 hset [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW UPDATE] "key field value [field value ...]"
        "Sets fields, and counts the new ones.";
    "hmset" -4 hmset [WRITE DENYOOM FAST] [at(1) => RW UPDATE] "key field value [field value ...]"
        "The old form of HSET, which answers OK.";
    "hsetnx" 4 hsetnx [WRITE DENYOOM FAST] [at(1) => RW INSERT] "key field value"
        "Sets a field if it does not exist.";
    "hdel" -3 hdel [WRITE FAST] [at(1) => RW DELETE] "key field [field ...]" "Deletes fields.";
    "hincrby" 4 hincrby [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE] "key field increment"
        "Adds to the integer in a field.";
    "hincrbyfloat" 4 hincrbyfloat [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE]
        "key field increment" "Adds to the floating-point number in a field.";
}

fn hget(cx: &mut Context, args: Args) -> Result {
    cx.out.bulk_or_null(cx.store.get::<Hash>(args[1])?.and_then(|hash| hash.get(args[2])));
    Ok(())
}

fn hmget(cx: &mut Context, args: Args) -> Result {
    let hash = cx.store.get::<Hash>(args[1])?;
    cx.out.array(args.len() - 2);
    for field in &args[2..] {
        cx.out.bulk_or_null(hash.and_then(|hash| hash.get(field)));
    }
    Ok(())
}

fn hgetall(cx: &mut Context, args: Args) -> Result {
    let hash = cx.store.get::<Hash>(args[1])?;
    cx.out.map(hash.map_or(0, Hash::len));
    for (field, value) in hash.into_iter().flat_map(Hash::iter) {
        cx.out.bulk(field);
        cx.out.bulk(value);
    }
    Ok(())
}

fn hkeys(cx: &mut Context, args: Args) -> Result {
    match cx.store.get::<Hash>(args[1])? {
        Some(hash) => cx.out.bulks(hash.iter().map(|(field, _)| field)),
        None => cx.out.array(0),
    }
    Ok(())
}

fn hvals(cx: &mut Context, args: Args) -> Result {
    match cx.store.get::<Hash>(args[1])? {
        Some(hash) => cx.out.bulks(hash.iter().map(|(_, value)| value)),
        None => cx.out.array(0),
    }
    Ok(())
}

fn hlen(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<Hash>(args[1])?.map_or(0, Hash::len));
    Ok(())
}

fn hexists(cx: &mut Context, args: Args) -> Result {
    cx.out.flag(cx.store.get::<Hash>(args[1])?.is_some_and(|hash| hash.get(args[2]).is_some()));
    Ok(())
}

fn hstrlen(cx: &mut Context, args: Args) -> Result {
    let value = cx.store.get::<Hash>(args[1])?.and_then(|hash| hash.get(args[2]));
    cx.out.int(value.map_or(0, <[u8]>::len));
    Ok(())
}

fn field_at(hash: &Hash, position: usize) -> (&[u8], &[u8]) {
    hash.at_positions(position..position + 1).next().unwrap_or_default()
}

fn hrandfield(cx: &mut Context, args: Args) -> Result {
    let Some(count) = args.get(2) else {
        let hash = cx.store.get::<Hash>(args[1])?;
        cx.out.bulk_or_null(hash.map(|hash| field_at(hash, cx.server.rng.usize(..hash.len())).0));
        return Ok(());
    };
    let count = Count::parse(count)?;
    let (count, with_values) = match args[3..] {
        [] => (count, false),
        [word] if Keyword::new(word).lower() == b"withvalues" => (count.paired()?, true),
        _ => return Err(error::SYNTAX),
    };
    let max_bytes = cx.max_string_len();
    let Some(hash) = cx.store.get::<Hash>(args[1])? else {
        cx.out.array(0);
        return Ok(());
    };
    let positions = count.pick(&mut cx.server.rng, hash.len(), max_bytes, |position| {
        let (field, value) = field_at(hash, position);
        field.len() + if with_values { value.len() } else { 0 }
    })?;
    let picks = positions.into_iter().map(|position| field_at(hash, position));
    if !with_values {
        cx.out.bulks(picks.map(|(field, _)| field));
    } else if cx.out.is_resp3() {
        cx.out.array(picks.len());
        picks.for_each(|(field, value)| cx.out.bulks([field, value]));
    } else {
        cx.out.array(picks.len() * 2);
        picks.flat_map(<[_; 2]>::from).for_each(|item| cx.out.bulk(item));
    }
    Ok(())
}

fn hscan(cx: &mut Context, args: Args) -> Result {
    let cursor = scan::parse_cursor(args[2])?;
    let Some(hash) = cx.store.get::<Hash>(args[1])? else {
        scan::reply_cursor(cx.out, &(0..0));
        cx.out.array(0);
        return Ok(());
    };
    let scan = Scan::parse(cursor, &args[3..], Some(scan::Extra::NoValues))?;
    let positions = scan.positions(hash.len(), hash.is_compact());
    scan::reply_cursor(cx.out, &positions);
    let found = hash.at_positions(positions).filter(|(field, _)| scan.matches(field));
    let width = if scan.is_names_only { 1 } else { 2 };
    cx.out.bulks(
        found.flat_map(|item| <[_; 2]>::from(item).into_iter().take(width)).collect::<Vec<_>>(),
    );
    Ok(())
}

fn hset(cx: &mut Context, args: Args) -> Result {
    let added = set_fields(cx, args, "hset")?;
    cx.out.int(added);
    Ok(())
}

fn hmset(cx: &mut Context, args: Args) -> Result {
    set_fields(cx, args, "hmset")?;
    cx.out.ok();
    Ok(())
}

/// Returns how many of the fields are new.
fn set_fields(cx: &mut Context, args: Args, command: &str) -> Result<usize> {
    let pairs = args::pairs(&args[2..], command)?;
    cx.store.edit_or_create::<Hash, _>(args[1], Event::Hset, |hash| {
        Ok(pairs.iter().filter(|[field, value]| hash.set(field, value)).count())
    })
}

fn hsetnx(cx: &mut Context, args: Args) -> Result {
    cx.store.edit_or_create::<Hash, _>(args[1], Event::Hset, |hash| {
        cx.out.flag(hash.get(args[2]).is_none() && hash.set(args[2], args[3]));
        Ok(())
    })
}

fn hdel(cx: &mut Context, args: Args) -> Result {
    let removed = cx.store.edit::<Hash, _>(args[1], Event::Hdel, |hash| {
        Ok(args[2..].iter().filter(|field| hash.remove(field)).count())
    })?;
    cx.out.int(removed.unwrap_or(0));
    Ok(())
}

fn hincrby(cx: &mut Context, args: Args) -> Result {
    let (field, increment) = (args[2], args::int(args[3])?);
    cx.store.edit_or_create::<Hash, _>(args[1], Event::Hincrby, |hash| {
        let old = hash.get(field).map_or(Some(0), parse_int);
        let old = old.ok_or(Error::new("ERR hash value is not an integer"))?;
        let sum = Blob::from_int(old.checked_add(increment).ok_or(error::OVERFLOW)?);
        hash.set(field, &sum);
        cx.out.int_text(&sum);
        Ok(())
    })
}

fn hincrbyfloat(cx: &mut Context, args: Args) -> Result {
    let (key, field) = (args[1], args[2]);
    let increment = LongDouble::parse(args[3]).ok_or(error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let sum = cx.store.edit_or_create::<Hash, _>(key, Event::Hincrbyfloat, |hash| {
        let old = hash.get(field).map_or(Some(LongDouble::ZERO), LongDouble::parse);
        let sum = old.ok_or(Error::new("ERR hash value is not a float"))?.sum_text(increment)?;
        hash.set(field, sum.as_bytes());
        Ok(sum)
    })?;
    cx.store.propagate(&[b"HSET", key, field, sum.as_bytes()]);
    cx.out.bulk(sum);
    Ok(())
}
