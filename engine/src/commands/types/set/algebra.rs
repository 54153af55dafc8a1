//! Set intersection, union and difference.

use std::collections::HashSet;

use tuttidb_proto::parse_int;
use tuttidb_store::db::{Event, Expiry, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::hash::Seeded;
use tuttidb_store::value::{Set, ValueType, Variant};

use crate::spec::Args;
use crate::spec::args::{self, Options};
use crate::transaction::Context;

type Members<'a> = HashSet<&'a [u8], Seeded>;

/// Combines sets into a list of distinct members. A missing key counts as an empty set.
type Operation = for<'a> fn(&[Option<&'a Set>]) -> Vec<&'a [u8]>;

fn operands<'a>(store: &'a mut Store, keys: Args) -> Result<Vec<Option<&'a Set>>> {
    let set = |value| Set::of(value).ok_or(error::WRONG_TYPE);
    store.values(keys).into_iter().map(|value| value.map(set).transpose()).collect()
}

fn shared_members<'a>(sets: &[Option<&'a Set>]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let mut sets: Vec<&Set> = sets.iter().copied().collect::<Option<_>>().unwrap_or_default();
    // The smallest set supplies the candidates, and the next smallest rejects the most.
    sets.sort_by_key(|set| set.len());
    let mut sieves: Vec<_> = sets.iter().skip(1).map(|set| set.sieve_for(sets[0])).collect();
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sieves.iter_mut().all(|contains| contains(member)))
}

fn intersection<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a [u8]> {
    shared_members(sets).collect()
}

fn union<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a [u8]> {
    let sets = sets.iter().flatten();
    let mut seen = Members::default();
    seen.reserve(sets.clone().map(|set| set.len()).sum::<usize>().min(1 << 16));
    let all = sets.clone().flat_map(|set| set.iter());
    let mut members: Vec<&[u8]> = all.filter(|member| seen.insert(member)).collect();
    // Redis returns a small union of integers in sorted order, and clients rely on that.
    if sets.clone().all(|set| set.encoding() == "intset") {
        members.sort_by_cached_key(|member| parse_int(member));
    }
    members
}

fn difference<'a>(sets: &[Option<&'a Set>]) -> Vec<&'a [u8]> {
    let [Some(first), others @ ..] = sets else { return Vec::new() };
    let others = others.iter().flatten();
    // Looking up every member in every other set can cost far more than scanning those sets once.
    let lookup_cost: usize =
        others.clone().map(|set| if set.is_compact() { set.len() } else { 1 }).sum();
    let scan_cost: usize = others.clone().map(|set| set.len()).sum();
    if first.len().saturating_mul(lookup_cost) <= first.len() + scan_cost {
        return first.iter().filter(|item| !others.clone().any(|set| set.contains(item))).collect();
    }
    let excluded: Members = others.flat_map(|set| set.iter()).collect();
    first.iter().filter(|member| !excluded.contains(member)).collect()
}

fn reply(cx: &mut Context, args: Args, operation: Operation) -> Result {
    let members = operation(&operands(cx.store, &args[1..])?);
    cx.out.set(members.len());
    members.into_iter().for_each(|member| cx.out.bulk(member));
    Ok(())
}

fn store(cx: &mut Context, args: Args, operation: Operation, event: Event) -> Result {
    let limits = cx.store.limits;
    let members = operation(&operands(cx.store, &args[2..])?);
    let set = Set::from_distinct(&members, &limits);
    cx.out.int(set.len());
    cx.store.put(args[1], set, Expiry::Never, event);
    Ok(())
}

pub fn sinter(cx: &mut Context, args: Args) -> Result {
    reply(cx, args, intersection)
}

pub fn sunion(cx: &mut Context, args: Args) -> Result {
    reply(cx, args, union)
}

pub fn sdiff(cx: &mut Context, args: Args) -> Result {
    reply(cx, args, difference)
}

pub fn sinterstore(cx: &mut Context, args: Args) -> Result {
    store(cx, args, intersection, Event::Sinterstore)
}

pub fn sunionstore(cx: &mut Context, args: Args) -> Result {
    store(cx, args, union, Event::Sunionstore)
}

pub fn sdiffstore(cx: &mut Context, args: Args) -> Result {
    store(cx, args, difference, Event::Sdiffstore)
}

pub fn sintercard(cx: &mut Context, args: Args) -> Result {
    let numkeys = args::at_least(1, args[1], error::NO_KEYS)?;
    let (keys, options) = args[2..]
        .split_at_checked(numkeys)
        .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    let (mut options, mut limit) = (Options(options), 0);
    while let Some(word) = options.keyword() {
        if word.lower() != b"limit" {
            return Err(error::SYNTAX);
        }
        limit = args::at_least(0, options.value()?, Error::new("ERR LIMIT can't be negative"))?;
    }
    let members = shared_members(&operands(cx.store, keys)?);
    cx.out.int(members.take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}
