//! Commands on hashes. As in Redis, HLEN, HDEL and HSET's count see a field that has expired until
//! it is removed.

pub mod expire;
mod fields;
pub mod with_expiry;

use tuttidb_proto::parse_int;
use tuttidb_store::db::{Event, Expiry, LiveHash};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::float::LongDouble;
use tuttidb_store::value::{Blob, Field, Hash, ValueType};

use super::sample::Count;
use crate::commands::keys::scan::{self, Scan};
use crate::spec::Args;
use crate::spec::args::{self, Keyword};
use crate::transaction::{Context, commands};

commands! { HASH;
    "hget" 3 hget [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key field" "Returns a field's value.";
    "hmget" -3 hmget [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key field [field ...]"
        "Returns the values of several fields.";
    "hgetall" 2 hgetall [READONLY] [at(1) => RO ACCESS] "key" "Returns every field with its value.";
    "hkeys" 2 hkeys [READONLY] [at(1) => RO ACCESS] "key" "Returns the name of every field.";
    "hvals" 2 hvals [READONLY] [at(1) => RO ACCESS] "key" "Returns the value of every field.";
    "hlen" 2 hlen [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key" "Counts the fields of a hash.";
    "hexists" 3 hexists [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key field" "Tells whether a field exists.";
    "hstrlen" 3 hstrlen [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key field"
        "Returns the length of a field's value.";
    "hrandfield" -2 hrandfield [READONLY] [at(1) => RO ACCESS] "key [count [WITHVALUES]]"
        "Picks fields at random.";
    "hscan" -3 hscan [READONLY] [at(1) => RO ACCESS] "key cursor [MATCH pattern] [COUNT count] [NOVALUES]"
        "Visits the fields of a hash, a few at a time.";
    "hset" -4 hset [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW UPDATE] "key field value [field value ...]"
        "Sets fields, and counts the new ones.";
    "hmset" -4 hmset [WRITE DENYOOM FAST] [at(1) => RW UPDATE] "key field value [field value ...]"
        "The old form of HSET, which answers OK.";
    "hsetnx" 4 hsetnx [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key field value"
        "Sets a field if it does not exist.";
    "hdel" -3 hdel [WRITE FAST CONSTANT_TIME] [at(1) => RW DELETE] "key field [field ...]" "Deletes fields.";
    "hincrby" 4 hincrby [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE] "key field increment"
        "Adds to the integer in a field.";
    "hincrbyfloat" 4 hincrbyfloat [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE]
        "key field increment" "Adds to the floating-point number in a field.";
}

fn hget(cx: &mut Context, args: Args) -> Result {
    cx.out.bulk_or_null(cx.store.hash(args[1], &args[2..])?.and_then(|hash| hash.get(args[2])));
    Ok(())
}

fn hmget(cx: &mut Context, args: Args) -> Result {
    reply_values(cx, args[1], &args[2..])
}

fn reply_values(cx: &mut Context, key: &[u8], names: Args) -> Result {
    let hash = cx.store.hash(key, names)?;
    cx.out.array(names.len());
    hash.inspect(|hash| hash.all.prefetch_keys(names.iter().copied()));
    for name in names {
        cx.out.bulk_or_null(hash.and_then(|hash| hash.get(name)));
    }
    Ok(())
}

fn hgetall(cx: &mut Context, args: Args) -> Result {
    let hash = cx.store.hash(args[1], &[])?;
    cx.out.map(hash.map_or(0, LiveHash::count));
    hash.into_iter().flat_map(LiveHash::iter).for_each(|field| {
        cx.out.bulk(field.name);
        cx.out.bulk(field.value);
    });
    Ok(())
}

fn hkeys(cx: &mut Context, args: Args) -> Result {
    reply_each(cx, args[1], |field| field.name)
}

fn hvals(cx: &mut Context, args: Args) -> Result {
    reply_each(cx, args[1], |field| field.value)
}

fn reply_each(cx: &mut Context, key: &[u8], part: impl Fn(Field<'_>) -> &[u8]) -> Result {
    let hash = cx.store.hash(key, &[])?;
    cx.out.array(hash.map_or(0, LiveHash::count));
    hash.into_iter().flat_map(LiveHash::iter).for_each(|field| cx.out.bulk(part(field)));
    Ok(())
}

fn hlen(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<Hash>(args[1])?.map_or(0, Hash::len));
    Ok(())
}

fn hexists(cx: &mut Context, args: Args) -> Result {
    let hash = cx.store.hash(args[1], &args[2..])?;
    cx.out.flag(hash.is_some_and(|hash| hash.get(args[2]).is_some()));
    Ok(())
}

fn hstrlen(cx: &mut Context, args: Args) -> Result {
    let value = cx.store.hash(args[1], &args[2..])?.and_then(|hash| hash.get(args[2]));
    cx.out.int(value.map_or(0, <[u8]>::len));
    Ok(())
}

/// Picks live fields at random. `reply_len` gives the size of the reply for one.
fn pick_fields<'a>(
    hash: LiveHash<'a>,
    count: Count,
    rng: &mut fastrand::Rng,
    max_bytes: usize,
    reply_len: impl Fn(Field) -> usize,
) -> Result<impl ExactSizeIterator<Item = Field<'a>>> {
    let at =
        move |position| hash.all.at_positions(position..position + 1).next().unwrap_or_default();
    let (len, reply_len) = (hash.all.len(), |position| reply_len(at(position)));
    let positions = if !hash.hides_fields() {
        count.pick(rng, len, max_bytes, reply_len)?
    } else if let Some(expiries) = hash.all.expiries()
        && let Some(drawn) = count.draw_live(rng, expiries, len, hash.now)
    {
        count.check_size(drawn, max_bytes, reply_len)?
    } else {
        let live: Vec<usize> = hash.all.live(hash.now).map(|(position, _)| position).collect();
        let picks = count.pick(rng, live.len(), max_bytes, |nth| reply_len(live[nth]))?;
        picks.into_iter().map(|nth| live[nth]).collect()
    };
    Ok(positions.into_iter().map(at))
}

fn hrandfield(cx: &mut Context, args: Args) -> Result {
    let count = args.get(2).map(|count| Count::parse(count)).transpose()?;
    let (count, with_values) = match (count, &args[2..]) {
        (count, [] | [_]) => (count, false),
        (Some(count), [_, word]) if Keyword::new(word).lower() == b"withvalues" => {
            (Some(count.paired()?), true)
        }
        _ => return Err(error::SYNTAX),
    };
    let max_bytes = cx.max_string_len();
    cx.store.expire_all_fields(args[1]);
    let Some(hash) = cx.store.hash(args[1], &[])? else {
        if count.is_some() {
            cx.out.array(0)
        } else {
            cx.out.null()
        }
        return Ok(());
    };
    let reply_len =
        |field: Field| field.name.len() + if with_values { field.value.len() } else { 0 };
    let max_bytes = if count.is_some() { max_bytes } else { usize::MAX };
    let rng = &mut cx.server.rng;
    let picks = pick_fields(hash, count.unwrap_or(Count::ONE), rng, max_bytes, reply_len)?;
    let mut picks = picks.map(|field| (field.name, field.value));
    if count.is_none() {
        cx.out.bulk_or_null(picks.next().map(|(field, _)| field));
    } else if !with_values {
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
    let Some(hash) = cx.store.hash(args[1], &[])? else {
        scan::reply_cursor(cx.out, &(0..0));
        cx.out.array(0);
        return Ok(());
    };
    let scan = Scan::parse(cursor, &args[3..], Some(scan::Extra::NoValues))?;
    let positions = scan.positions(hash.all.len(), hash.all.is_compact());
    scan::reply_cursor(cx.out, &positions);
    let found = hash.at_positions(positions).filter(|field| scan.matches(field.name));
    let width = if scan.is_names_only { 1 } else { 2 };
    let items = found.flat_map(|field| [field.name, field.value].into_iter().take(width));
    cx.out.bulks(items.collect::<Vec<_>>());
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
        hash.prefetch_keys(pairs.iter().map(|[field, _]| *field));
        Ok(pairs.iter().filter(|[field, value]| hash.set(field, value, Expiry::Never)).count())
    })
}

fn hsetnx(cx: &mut Context, args: Args) -> Result {
    cx.store.expire_fields(args[1], [args[2]]);
    cx.store.edit_or_create::<Hash, _>(args[1], Event::Hset, |hash| {
        cx.out.flag(hash.get(args[2]).is_none() && hash.set(args[2], args[3], Expiry::Never));
        Ok(())
    })
}

fn hdel(cx: &mut Context, args: Args) -> Result {
    let removed =
        cx.store.edit::<Hash, _>(args[1], Event::Hdel, |hash| Ok(hash.remove_all(&args[2..])))?;
    cx.out.int(removed.unwrap_or(0));
    Ok(())
}

fn hincrby(cx: &mut Context, args: Args) -> Result {
    let (key, field, increment) = (args[1], args[2], args::int(args[3])?);
    cx.store.expire_fields(key, [field]);
    let (sum, expiry) = cx.store.edit_or_create::<Hash, _>(key, Event::Hincrby, |hash| {
        let old = hash.field(field).map(|(_, old)| old);
        let expiry = old.and_then(|old| old.expiry);
        let old = old.map_or(Some(0), |old| parse_int(old.value));
        let old = old.ok_or(Error::new("ERR hash value is not an integer"))?;
        let sum = Blob::from_int(old.checked_add(increment).ok_or(error::OVERFLOW)?);
        hash.set(field, &sum, Expiry::Keep);
        Ok((sum, expiry))
    })?;
    // If Redis replayed the increment after the expiry, it would count from zero.
    if let Some(at) = expiry {
        cx.store.propagate(&[b"HSET", key, field, &sum]);
        expire::propagate_expiry(cx.store, key, at, &[field]);
    }
    cx.out.int_text(&sum);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, args: Args) -> Result {
    let (key, field) = (args[1], args[2]);
    let increment = LongDouble::parse(args[3]).ok_or(error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    cx.store.expire_fields(key, [field]);
    let (sum, expiry) = cx.store.edit_or_create::<Hash, _>(key, Event::Hincrbyfloat, |hash| {
        let old = hash.field(field).map(|(_, old)| old);
        let expiry = old.and_then(|old| old.expiry);
        let old = old.map_or(Some(LongDouble::ZERO), |old| LongDouble::parse(old.value));
        let sum = old.ok_or(Error::new("ERR hash value is not a float"))?.sum_text(increment)?;
        hash.set(field, sum.as_bytes(), Expiry::Keep);
        Ok((sum, expiry))
    })?;
    cx.store.propagate(&[b"HSET", key, field, sum.as_bytes()]);
    expiry.inspect(|at| expire::propagate_expiry(cx.store, key, *at, &[field]));
    cx.out.bulk(sum);
    Ok(())
}
