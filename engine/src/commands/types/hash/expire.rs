//! Setting and reading the expiry of hash fields.
//!
//! Every change propagates as HSET, HPEXPIREAT or HDEL of the fields that it reached. Redis may
//! replay them after a field's earlier expiry has passed, and then takes the field for missing. So a
//! change that keeps a field alive for longer propagates its value too.

use smallvec::SmallVec;
use tuttidb_store::db::{Event, Feature, Store};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::{Blob, Hash, MAX_FIELD_EXPIRY};

use super::fields;
use crate::commands::keys::expire::TimeFormat;
use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::{Context, commands};

commands! { HASH;
    "hexpire" -6 hexpire [WRITE FAST CONSTANT_TIME] [at(1) => RW UPDATE]
        "key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"
        "Makes fields expire after some seconds.";
    "hpexpire" -6 hpexpire [WRITE FAST] [at(1) => RW UPDATE]
        "key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"
        "Makes fields expire after some milliseconds.";
    "hexpireat" -6 hexpireat [WRITE FAST] [at(1) => RW UPDATE]
        "key unix-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"
        "Makes fields expire at a time in seconds.";
    "hpexpireat" -6 hpexpireat [WRITE FAST] [at(1) => RW UPDATE]
        "key unix-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"
        "Makes fields expire at a time in milliseconds.";
    "hpersist" -5 hpersist [WRITE FAST] [at(1) => RW UPDATE] "key FIELDS numfields field [field ...]"
        "Removes the expiry of fields.";
    "httl" -5 httl [READONLY FAST] [at(1) => RO ACCESS] "key FIELDS numfields field [field ...]"
        "Returns the seconds that fields have left.";
    "hpttl" -5 hpttl [READONLY FAST] [at(1) => RO ACCESS] "key FIELDS numfields field [field ...]"
        "Returns the milliseconds that fields have left.";
    "hexpiretime" -5 hexpiretime [READONLY FAST] [at(1) => RO ACCESS]
        "key FIELDS numfields field [field ...]" "Returns when fields expire, in seconds.";
    "hpexpiretime" -5 hpexpiretime [READONLY FAST] [at(1) => RO ACCESS]
        "key FIELDS numfields field [field ...]" "Returns when fields expire, in milliseconds.";
}

// What the reply says of each field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const NOT_MET: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

pub type Words<'a> = SmallVec<[&'a [u8]; 8]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Nx,
    Xx,
    Gt,
    Lt,
}

impl Condition {
    fn allows(self, old: Option<i64>, new: i64) -> bool {
        match self {
            Self::Nx => old.is_none(),
            Self::Xx => old.is_some(),
            Self::Gt => old.is_some_and(|old| new > old),
            Self::Lt => old.is_none_or(|old| new < old),
        }
    }
}

/// Gives each of `names` that meets the conditions the expiry `at`, or deletes it if that has passed.
/// `each` gets every field's value, and what became of it.
#[inline]
pub fn expire_at(
    store: &mut Store,
    key: &[u8],
    names: Args,
    at: i64,
    conditions: &[Condition],
    mut each: impl FnMut(Option<&[u8]>, i64),
) -> Result {
    store.expire_fields(key, names.iter().copied());
    let (deletes, mut changed) = (store.has_passed(at), Words::new());
    let (propagates, mut extended) = (store.effects.enabled, Vec::new());
    let event = if deletes { Event::Hdel } else { Event::Hexpire };
    store.edit_or_create::<Hash, _>(key, event, |hash| {
        for name in names {
            match hash.field(name) {
                None => each(None, NO_FIELD),
                Some((_, field))
                    if !conditions.iter().all(|condition| condition.allows(field.expiry, at)) =>
                {
                    each(Some(field.value), NOT_MET);
                }
                Some((position, field)) => {
                    each(Some(field.value), if deletes { DELETED } else { CHANGED });
                    if propagates && field.expiry.is_some_and(|old| old < at) {
                        extended.extend([name, field.value].map(Blob::new));
                    }
                    if deletes {
                        hash.remove_at(position)
                    } else {
                        hash.set_expiry(position, Some(at))
                    }
                    changed.push(name);
                }
            }
        }
        Ok(())
    })?;
    match changed[..] {
        [] => {}
        _ if deletes => propagate(store, &[b"HDEL", key], &changed),
        _ => {
            propagate_values(store, key, &extended);
            propagate_expiry(store, key, at, &changed);
        }
    }
    Ok(())
}

/// Removes the expiry of `names`. `each` is as for [`expire_at`].
pub fn persist(
    store: &mut Store,
    key: &[u8],
    names: Args,
    mut each: impl FnMut(Option<&[u8]>, i64),
) -> Result {
    store.expire_fields(key, names.iter().copied());
    let (propagates, mut changed) = (store.effects.enabled, Vec::new());
    store.edit_or_create::<Hash, _>(key, Event::Hpersist, |hash| {
        for name in names {
            match hash.field(name) {
                None => each(None, NO_FIELD),
                Some((_, field)) if field.expiry.is_none() => each(Some(field.value), NO_EXPIRY),
                Some((position, field)) => {
                    each(Some(field.value), CHANGED);
                    if propagates {
                        changed.extend([name, field.value].map(Blob::new));
                    }
                    hash.set_expiry(position, None);
                }
            }
        }
        Ok(())
    })?;
    propagate_values(store, key, &changed);
    Ok(())
}

/// Propagates an HSET of these names and values, if there are any. It leaves them with no expiry.
fn propagate_values(store: &mut Store, key: &[u8], pairs: &[Blob]) {
    if !pairs.is_empty() {
        propagate(store, &[b"HSET", key], &pairs.iter().map(|word| &**word).collect::<Words>());
    }
}

#[inline]
pub fn propagate_expiry(store: &mut Store, key: &[u8], at: i64, names: Args) {
    store.effects.require(Feature::FieldExpiry);
    if store.effects.enabled {
        let (at, count) =
            (Blob::from_int(at.min(MAX_FIELD_EXPIRY)), Blob::from_int(names.len() as i64));
        propagate(store, &[b"HPEXPIREAT", key, &at, b"FIELDS", &count], names);
    }
}

/// Propagates the commands that make `key` this hash. Valkey cannot read a payload of RESTORE that has
/// field expiry.
pub fn propagate_whole(store: &mut Store, key: &[u8], hash: &Hash) {
    const FIELDS_PER_HSET: usize = 256;
    store.propagate(&[b"DEL", key]);
    for fields in hash.iter().collect::<Vec<_>>().chunks(FIELDS_PER_HSET) {
        let pairs: Words = fields.iter().flat_map(|field| [field.name, field.value]).collect();
        propagate(store, &[b"HSET", key], &pairs);
    }
    for (at, name) in hash.iter().filter_map(|field| Some((field.expiry?, field.name))) {
        propagate_expiry(store, key, at, &[name]);
    }
}

/// Propagates the command that is `start` and then `rest`.
#[inline]
pub fn propagate(store: &mut Store, start: Args, rest: Args) {
    if store.effects.enabled {
        store.propagate(&start.iter().chain(rest).copied().collect::<Words>());
    }
}

fn hexpire(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::Seconds, "hexpire")
}

fn hpexpire(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::Millis, "hpexpire")
}

fn hexpireat(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::UnixSeconds, "hexpireat")
}

fn hpexpireat(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::UnixMillis, "hpexpireat")
}

fn set_expiry(cx: &mut Context, args: Args, format: TimeFormat, command: &str) -> Result {
    let parsed = fields::parse_time(cx.store, args[2], format, command)
        .and_then(|at| Ok((at, parse_options(cx.store, &args[3..])?)));
    let (at, (conditions, names)) = fields::type_error_first(cx.store, args[1], parsed)?;
    cx.out.array(names.len());
    expire_at(cx.store, args[1], names, at, &conditions, |_, outcome| cx.out.int(outcome))
}

fn parse_options<'a>(
    store: &Store,
    words: Args<'a>,
) -> Result<(SmallVec<[Condition; 4]>, Args<'a>)> {
    const INCOMPLETE: Error =
        Error::new("ERR FIELDS requires at least numfields and one field argument");
    const BAD_COUNT: Error = Error::new("ERR Parameter `numFields` should be greater than 0");
    let (mut options, mut conditions, mut names) = (Options(words), SmallVec::new(), None);
    while let Some(word) = options.keyword() {
        let condition = match word.lower() {
            b"fields" if names.is_some() => return Err(fields::REPEATED),
            b"fields" if options.0.len() < 2 => return Err(INCOMPLETE),
            b"fields" => {
                names = Some(fields::take_fields(&mut options, 1, BAD_COUNT)?);
                continue;
            }
            b"nx" => Condition::Nx,
            b"xx" => Condition::Xx,
            b"gt" => Condition::Gt,
            b"lt" => Condition::Lt,
            _ => return Err(fields::unknown_argument(word.raw)),
        };
        if !conditions.contains(&condition) {
            conditions.push(condition);
        }
    }
    let names = names.ok_or(Error::new("ERR missing FIELDS argument"))?;
    if conditions.len() > 1 && !fields::is_replayed(store) {
        return Err(Error::new("ERR Multiple condition flags specified"));
    }
    Ok((conditions, names))
}

fn hpersist(cx: &mut Context, args: Args) -> Result {
    let names = fields::only_fields(cx.store, args)?;
    cx.out.array(names.len());
    persist(cx.store, args[1], names, |_, outcome| cx.out.int(outcome))
}

fn httl(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args, TimeFormat::Seconds)
}

fn hpttl(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args, TimeFormat::Millis)
}

fn hexpiretime(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args, TimeFormat::UnixSeconds)
}

fn hpexpiretime(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args, TimeFormat::UnixMillis)
}

fn reply_expiry(cx: &mut Context, args: Args, format: TimeFormat) -> Result {
    let (names, (unit, origin)) =
        (fields::only_fields(cx.store, args)?, format.scale(cx.store.now));
    let hash = cx.store.hash(args[1], &[])?;
    cx.out.array(names.len());
    for name in names {
        cx.out.int(match hash.and_then(|hash| hash.field(name)).map(|field| field.expiry) {
            None => NO_FIELD,
            Some(None) => NO_EXPIRY,
            // Unlike a key's, a field's time is rounded up.
            Some(Some(at)) => ((at - origin).max(0) + unit - 1) / unit,
        });
    }
    Ok(())
}
