//! Commands on sets.

mod algebra;

use tuttidb_store::containers::Hint;
use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Result};
use tuttidb_store::value::{Blob, Set, ValueType};

use super::sample::{self, Count};
use crate::commands::keys::scan::{self, Scan};
use crate::spec::{Args, args};
use crate::transaction::{Context, commands};

commands! { SET;
    "scard" 2 scard [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key" "Counts the members of a set.";
    "sismember" 3 sismember [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key member"
        "Tells whether a set has a member.";
    "smismember" -3 smismember [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key member [member ...]"
        "Tells which of several members a set has.";
    "smembers" 2 smembers [READONLY] [at(1) => RO ACCESS] "key" "Returns every member of a set.";
    "srandmember" -2 srandmember [READONLY] [at(1) => RO ACCESS] "key [count]"
        "Picks members at random.";
    "sscan" -3 sscan [READONLY] [at(1) => RO ACCESS] "key cursor [MATCH pattern] [COUNT count]"
        "Visits the members of a set, a few at a time.";
    "sadd" -3 sadd [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key member [member ...]"
        "Adds members, and counts the new ones.";
    "srem" -3 srem [WRITE FAST CONSTANT_TIME] [at(1) => RW DELETE] "key member [member ...]" "Removes members.";
    "spop" -2 spop [WRITE FAST] [at(1) => RW ACCESS DELETE] "key [count]"
        "Takes members out at random." => Pop::Set;
    "smove" 4 smove [WRITE FAST] [at(1) => RW ACCESS DELETE, at(2) => RW INSERT]
        "source destination member" "Moves a member to another set.";
    "sinter" -2 algebra::sinter [READONLY] [from(1) => RO ACCESS] "key [key ...]"
        "Returns the members that all the sets have.";
    "sunion" -2 algebra::sunion [READONLY] [from(1) => RO ACCESS] "key [key ...]"
        "Returns the members that any of the sets has.";
    "sdiff" -2 algebra::sdiff [READONLY] [from(1) => RO ACCESS] "key [key ...]"
        "Returns the members that only the first set has.";
    "sintercard" -3 algebra::sintercard [READONLY] [counted(1) => RO ACCESS]
        "numkeys key [key ...] [LIMIT limit]" "Counts the members that all the sets have.";
    "sinterstore" -3 algebra::sinterstore [WRITE READS DENYOOM] [at(1) => RW UPDATE, from(2) => RO ACCESS]
        "destination key [key ...]" "Stores what SINTER would return.";
    "sunionstore" -3 algebra::sunionstore [WRITE READS DENYOOM] [at(1) => OW UPDATE, from(2) => RO ACCESS]
        "destination key [key ...]" "Stores what SUNION would return.";
    "sdiffstore" -3 algebra::sdiffstore [WRITE READS DENYOOM] [at(1) => OW UPDATE, from(2) => RO ACCESS]
        "destination key [key ...]" "Stores what SDIFF would return.";
}

/// The most members in one propagated SREM, so that it is never too long to be replayed.
const MEMBERS_PER_EFFECT: usize = 1024;

fn scard(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<Set>(args[1])?.map_or(0, Set::len));
    Ok(())
}

fn sismember(cx: &mut Context, args: Args) -> Result {
    cx.out.flag(cx.store.get::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(cx: &mut Context, args: Args) -> Result {
    let set = cx.store.get::<Set>(args[1])?;
    cx.out.array(args.len() - 2);
    set.inspect(|set| set.prefetch_keys(args[2..].iter().copied()));
    for member in &args[2..] {
        cx.out.flag(set.is_some_and(|set| set.contains(member)));
    }
    Ok(())
}

fn smembers(cx: &mut Context, args: Args) -> Result {
    let set = cx.store.get::<Set>(args[1])?;
    cx.out.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| cx.out.bulk(member));
    Ok(())
}

fn member_at(set: &Set, position: usize) -> &[u8] {
    set.at_positions(position..position + 1).next().unwrap_or_default()
}

fn srandmember(cx: &mut Context, args: Args) -> Result {
    let (max_bytes, rng) = (cx.max_string_len(), &mut cx.server.rng);
    match args[1..] {
        [key] => {
            let set = cx.store.get::<Set>(key)?;
            cx.out.bulk_or_null(set.map(|set| member_at(set, rng.usize(..set.len()))));
        }
        [key, count] => {
            let (count, empty) = (Count::parse(count)?, Set::default());
            let set = cx.store.get::<Set>(key)?.unwrap_or(&empty);
            let positions =
                count.pick(rng, set.len(), max_bytes, |position| member_at(set, position).len())?;
            cx.out.bulks(positions.into_iter().map(|position| member_at(set, position)));
        }
        _ => return Err(error::SYNTAX),
    }
    Ok(())
}

fn sscan(cx: &mut Context, args: Args) -> Result {
    let cursor = scan::parse_cursor(args[2])?;
    let Some(set) = cx.store.get::<Set>(args[1])? else {
        scan::reply_cursor(cx.out, &(0..0));
        cx.out.array(0);
        return Ok(());
    };
    let scan = Scan::parse(cursor, &args[3..], None)?;
    let positions = scan.positions(set.len(), set.is_compact());
    scan::reply_cursor(cx.out, &positions);
    cx.out.bulks(
        set.at_positions(positions).filter(|member| scan.matches(member)).collect::<Vec<_>>(),
    );
    Ok(())
}

fn sadd(cx: &mut Context, args: Args) -> Result {
    let added = add(cx, args[1], &args[2..])?;
    cx.out.int(added);
    Ok(())
}

fn add(cx: &mut Context, key: &[u8], members: Args) -> Result<usize> {
    cx.store.edit_or_create::<Set, _>(key, Event::Sadd, |set| {
        let add_group = |members: Args| {
            set.prefetch_keys(members.iter().copied());
            members.iter().filter(|member| set.add(member)).count()
        };
        Ok(members.chunks(Hint::GROUP).map(add_group).sum())
    })
}

fn srem(cx: &mut Context, args: Args) -> Result {
    let removed = remove(cx, args[1], &args[2..])?;
    cx.out.int(removed);
    Ok(())
}

fn remove(cx: &mut Context, key: &[u8], members: Args) -> Result<usize> {
    let removed = cx.store.edit::<Set, _>(key, Event::Srem, |set| Ok(set.remove_all(members)))?;
    Ok(removed.unwrap_or(0))
}

fn spop(cx: &mut Context, args: Args) -> Result {
    match args[1..] {
        [key] => pop_one(cx, key),
        [key, count] => pop_many(cx, key, args::at_least(0, count, error::NOT_POSITIVE)?),
        _ => Err(error::SYNTAX),
    }
}

fn pop_one(cx: &mut Context, key: &[u8]) -> Result {
    let member = cx.store.edit::<Set, _>(key, Event::Spop, |set| {
        let position = cx.server.rng.usize(..set.len());
        let member = Blob::new(member_at(set, position));
        set.remove_at(position);
        Ok(member)
    })?;
    if let Some(member) = &member {
        cx.store.propagate(&[b"SREM", key, member]);
    }
    cx.out.bulk_or_null(member);
    Ok(())
}

fn pop_many(cx: &mut Context, key: &[u8], count: usize) -> Result {
    if cx.store.get::<Set>(key)?.is_none_or(|set| count >= set.len()) {
        return pop_all(cx, key);
    }
    let members = cx.store.edit::<Set, _>(key, Event::Spop, |set| {
        let positions = sample::distinct(&mut cx.server.rng, set.len(), count);
        let members: Vec<_> =
            positions.iter().map(|position| Blob::new(member_at(set, *position))).collect();
        set.remove_positions(positions.into_iter().collect());
        Ok(members)
    })?;
    let members = members.unwrap_or_default();
    for members in members.chunks(MEMBERS_PER_EFFECT) {
        let words = [b"SREM", key].into_iter().chain(members.iter().map(Blob::as_ref));
        cx.store.propagate(&words.collect::<Vec<_>>());
    }
    cx.out.set(members.len());
    members.iter().for_each(|member| cx.out.bulk(member));
    Ok(())
}

fn pop_all(cx: &mut Context, key: &[u8]) -> Result {
    smembers(cx, &[b"SMEMBERS", key])?;
    // Raise the `spop` event before the `del` event.
    cx.store.edit::<Set, _>(key, Event::Spop, |set| {
        set.touch();
        Ok(())
    })?;
    crate::commands::keys::delete(cx, key);
    Ok(())
}

fn smove(cx: &mut Context, args: Args) -> Result {
    let (source, destination, member) = (args[1], args[2], args[3]);
    let Some(found) = cx.store.get::<Set>(source)?.map(|set| set.contains(member)) else {
        cx.out.flag(false);
        return Ok(());
    };
    // The destination's type is checked before anything leaves the source.
    cx.store.get::<Set>(destination)?;
    if found && source != destination {
        remove(cx, source, &[member])?;
        add(cx, destination, &[member])?;
    }
    cx.out.flag(found);
    Ok(())
}
