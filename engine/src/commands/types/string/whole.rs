//! SET, and the other commands that replace or delete a whole string or change its expiry.

use std::mem::discriminant;

use tuttidb_store::db::{Event, Expiry};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::{Blob, Str, Value};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::{get, reply};
use crate::commands::keys;
use crate::commands::keys::expire::{self, TimeFormat};
use crate::spec::args::{self, Keyword, Options};
use crate::spec::{Access, Args};
use crate::transaction::Context;

/// The condition that a key must meet for a conditional command to act.
#[derive(Clone, Copy)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
    Unequal(&'a [u8]),
    DigestEqual(&'a [u8]),
    DigestUnequal(&'a [u8]),
}

impl Condition<'_> {
    fn holds(self, cx: &mut Context, key: &[u8]) -> Result<bool> {
        Ok(match self {
            Self::Absent => !cx.store.exists(key),
            Self::Present => cx.store.exists(key),
            Self::Equal(expected) => cx.store.get::<Str>(key)?.is_some_and(|v| *v == *expected),
            Self::Unequal(expected) => cx.store.get::<Str>(key)?.is_none_or(|v| *v != *expected),
            Self::DigestEqual(digest) => has_digest(cx, key, digest)? == Some(true),
            Self::DigestUnequal(digest) => has_digest(cx, key, digest)? != Some(true),
        })
    }

    /// Stores the condition in `chosen`. It may replace one of its own kind, but no other.
    fn replace_in(self, chosen: &mut Option<Self>) -> Result {
        match chosen.replace(self) {
            Some(earlier) if discriminant(&earlier) != discriminant(&self) => Err(error::SYNTAX),
            _ => Ok(()),
        }
    }
}

fn digest_of(value: &Str) -> String {
    let digest = match value.pages() {
        [only] => xxh3_64(only),
        pages => {
            let mut hasher = Xxh3Default::new();
            pages.iter().for_each(|page| hasher.update(page));
            hasher.digest()
        }
    };
    format!("{digest:016x}")
}

/// Returns `None` for a missing key. Redis does not check `digest` then, and propagates it as it is.
fn has_digest(cx: &mut Context, key: &[u8], digest: &[u8]) -> Result<Option<bool>> {
    let Some(value) = cx.store.get::<Str>(key)? else { return Ok(None) };
    if digest.len() != 16 {
        return Err(Error::new("ERR must be exactly 16 hexadecimal characters"));
    }
    Ok(Some(digest.eq_ignore_ascii_case(digest_of(value).as_bytes())))
}

pub fn digest(cx: &mut Context, args: Args) -> Result {
    cx.out.bulk_or_null(cx.store.get::<Str>(args[1])?.map(digest_of));
    Ok(())
}

/// The expiry option of a string command, before its number is checked.
#[derive(Clone, Copy)]
pub(super) enum ExpiryOption<'a> {
    /// KEEPTTL or PERSIST.
    Flag,
    Until(TimeFormat, &'a [u8]),
}

impl<'a> ExpiryOption<'a> {
    /// Parses the option that starts with `word`. It may repeat `earlier`, but not conflict with
    /// it.
    pub(super) fn parse(
        word: &Keyword,
        flag: &[u8],
        options: &mut Options<'a>,
        earlier: Option<Self>,
    ) -> Result<Self> {
        let expiry_option = match word.lower() {
            b"ex" => Self::Until(TimeFormat::Seconds, options.value()?),
            b"px" => Self::Until(TimeFormat::Millis, options.value()?),
            b"exat" => Self::Until(TimeFormat::UnixSeconds, options.value()?),
            b"pxat" => Self::Until(TimeFormat::UnixMillis, options.value()?),
            word if word == flag => Self::Flag,
            _ => return Err(error::SYNTAX),
        };
        match (earlier, expiry_option) {
            (None, _) | (Some(Self::Flag), Self::Flag) => Ok(expiry_option),
            (Some(Self::Until(a, _)), Self::Until(b, _)) if a == b => Ok(expiry_option),
            _ => Err(error::SYNTAX),
        }
    }

    /// Returns the expiry that SET or MSETEX gives its keys.
    #[inline]
    fn resolve(option: Option<Self>, now: i64, command: &str) -> Result<Expiry> {
        Ok(match option {
            None => Expiry::Never,
            Some(Self::Flag) => Expiry::Keep,
            Some(Self::Until(unit, amount)) => {
                Expiry::At(unit.parse_positive(amount, now, command)?)
            }
        })
    }
}

/// SET needs read access to its key only with GET, or with a condition on the value.
pub fn set_keys(args: Args) -> Access {
    let reads = |arg: &&[u8]| {
        matches!(Keyword::new(arg).lower(), b"get" | b"ifeq" | b"ifne" | b"ifdeq" | b"ifdne")
    };
    let access = if args[3..].iter().any(reads) { Access::RW | Access::ACCESS } else { Access::OW };
    access | Access::UPDATE
}

pub fn set(cx: &mut Context, args: Args) -> Result {
    let (key, value) = (args[1], args[2]);
    if args.len() == 3 {
        cx.store.put(key, Str::new(value), Expiry::Never, Event::Set);
        cx.out.ok();
        return Ok(());
    }
    let (mut condition, mut expiry_option, mut returns_old) = (None, None, false);
    let mut options = Options(&args[3..]);
    while let Some(word) = options.keyword() {
        let given = match word.lower() {
            b"nx" => Condition::Absent,
            b"xx" => Condition::Present,
            b"ifeq" => Condition::Equal(options.value()?),
            b"ifne" => Condition::Unequal(options.value()?),
            b"ifdeq" => Condition::DigestEqual(options.value()?),
            b"ifdne" => Condition::DigestUnequal(options.value()?),
            b"get" => {
                returns_old = true;
                continue;
            }
            _ => {
                expiry_option =
                    Some(ExpiryOption::parse(&word, b"keepttl", &mut options, expiry_option)?);
                continue;
            }
        };
        given.replace_in(&mut condition)?;
    }
    let expiry = ExpiryOption::resolve(expiry_option, cx.store.now, "set")?;

    if returns_old {
        reply_value(cx, key)?;
    }
    let holds = condition.map_or(Ok(true), |condition| condition.holds(cx, key))?;
    match args[3..] {
        // The command already has an absolute time, so it can be propagated verbatim.
        [unit, _] if unit.eq_ignore_ascii_case(b"pxat") => {
            cx.store.put(key, Str::new(value), expiry, Event::Set);
        }
        _ if holds => store_string(cx, key, value, expiry),
        _ => {}
    }
    match (returns_old, holds) {
        (true, _) => {}
        (false, true) => cx.out.ok(),
        (false, false) => cx.out.null(),
    }
    Ok(())
}

/// Replies as GET does, and returns whether the key exists.
fn reply_value(cx: &mut Context, key: &[u8]) -> Result<bool> {
    cx.store.reading(|store| {
        let value = store.get::<Str>(key)?;
        reply(cx.out, value);
        Ok(value.is_some())
    })
}

/// Sets a key, and propagates a SET with no condition and with any expiry as an absolute time.
fn store_string(cx: &mut Context, key: &[u8], value: &[u8], expiry: Expiry) {
    cx.store.put(key, Str::new(value), expiry, Event::Set);
    propagate_set(cx, key, value, expiry);
}

#[inline]
pub(super) fn propagate_set(cx: &mut Context, key: &[u8], value: &[u8], expiry: Expiry) {
    match expiry {
        Expiry::Never => cx.store.propagate(&[b"SET", key, value]),
        Expiry::Keep => cx.store.propagate(&[b"SET", key, value, b"KEEPTTL"]),
        Expiry::At(at) => cx.store.propagate(&[b"SET", key, value, b"PXAT", &*Blob::from_int(at)]),
    }
}

pub fn setnx(cx: &mut Context, args: Args) -> Result {
    let absent = !cx.store.exists(args[1]);
    if absent {
        cx.store.put(args[1], Str::new(args[2]), Expiry::Never, Event::Set);
    }
    cx.out.flag(absent);
    Ok(())
}

pub fn setex(cx: &mut Context, args: Args) -> Result {
    set_expiring(cx, args, TimeFormat::Seconds, "setex")
}

pub fn psetex(cx: &mut Context, args: Args) -> Result {
    set_expiring(cx, args, TimeFormat::Millis, "psetex")
}

fn set_expiring(cx: &mut Context, args: Args, unit: TimeFormat, name: &str) -> Result {
    let at = unit.parse_positive(args[2], cx.store.now, name)?;
    store_string(cx, args[1], args[3], Expiry::At(at));
    cx.out.ok();
    Ok(())
}

pub fn mset(cx: &mut Context, args: Args) -> Result {
    cx.store.for_each_key(args::pairs(&args[1..], "mset")?.as_flattened(), 2, |store, pair| {
        store.put(pair[0], Str::new(pair[1]), Expiry::Never, Event::Set)
    });
    cx.out.ok();
    Ok(())
}

pub fn msetnx(cx: &mut Context, args: Args) -> Result {
    let pairs = args::pairs(&args[1..], "msetnx")?;
    let absent = !pairs.iter().any(|[key, _]| cx.store.exists(key));
    for [key, value] in pairs.iter().filter(|_| absent) {
        cx.store.put(key, Str::new(value), Expiry::Never, Event::Set);
    }
    cx.out.flag(absent);
    Ok(())
}

pub fn msetex(cx: &mut Context, args: Args) -> Result {
    let count = args::int_in(args[1], 1..=i32::MAX.into());
    let count = count.map_err(|_| Error::new("ERR invalid numkeys value"))? as usize;
    let split = args[2..].split_at_checked(2 * count);
    let (pairs, options) = split.ok_or(Error::new("ERR wrong number of key-value pairs"))?;
    let pairs = args::pairs(pairs, "msetex")?;
    let (mut condition, mut expiry_option, mut options) = (None, None, Options(options));
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"nx" => Condition::Absent.replace_in(&mut condition)?,
            b"xx" => Condition::Present.replace_in(&mut condition)?,
            _ => {
                // Redis and Valkey propagate `EX 1 EX 2` as `EX 1 PXAT time`.
                let earlier = expiry_option.filter(|_| !cx.session.is_replaying);
                expiry_option =
                    Some(ExpiryOption::parse(&word, b"keepttl", &mut options, earlier)?);
            }
        }
    }
    let expiry = ExpiryOption::resolve(expiry_option, cx.store.now, "msetex")?;
    let holds = condition
        .is_none_or(|condition| pairs.iter().all(|[key, _]| condition.holds(cx, key) == Ok(true)));
    for [key, value] in pairs.iter().filter(|_| holds) {
        store_string(cx, key, value, expiry);
    }
    cx.out.flag(holds);
    Ok(())
}

pub fn getset(cx: &mut Context, args: Args) -> Result {
    get(cx, args)?;
    store_string(cx, args[1], args[2], Expiry::Never);
    Ok(())
}

pub fn getdel(cx: &mut Context, args: Args) -> Result {
    get(cx, args)?;
    keys::delete(cx, args[1]);
    Ok(())
}

pub fn getex(cx: &mut Context, args: Args) -> Result {
    let (key, mut options, mut expiry_option) = (args[1], Options(&args[2..]), None);
    while let Some(word) = options.keyword() {
        expiry_option = Some(ExpiryOption::parse(&word, b"persist", &mut options, expiry_option)?);
    }
    let exists = reply_value(cx, key)?;
    match expiry_option.filter(|_| exists) {
        None => {}
        Some(ExpiryOption::Flag) => _ = expire::clear_expiry(cx, key),
        Some(ExpiryOption::Until(unit, amount)) => {
            let at = unit.parse_positive(amount, cx.store.now, "getex")?;
            expire::expire_at(cx, key, at);
        }
    }
    Ok(())
}

/// DELEX needs read access to its key only with a condition, whose outcome tells of the value.
pub fn delex_keys(args: Args) -> Access {
    let is_condition =
        |arg: &&[u8]| matches!(Keyword::new(arg).lower(), b"ifeq" | b"ifne" | b"ifdeq" | b"ifdne");
    let compares = args[2..].iter().any(is_condition);
    Access::DELETE | if compares { Access::RW | Access::ACCESS } else { Access::RM }
}

pub fn delex(cx: &mut Context, args: Args) -> Result {
    let condition = match args[2..] {
        [] => Condition::Present,
        [word, expected] => match Keyword::new(word).lower() {
            b"ifeq" => Condition::Equal(expected),
            b"ifne" => Condition::Unequal(expected),
            b"ifdeq" => Condition::DigestEqual(expected),
            b"ifdne" => Condition::DigestUnequal(expected),
            _ => return Err(Error::new("ERR Invalid condition. Use IFEQ or IFNE")),
        },
        _ => return Err(Error::arity("delex")),
    };
    if args.len() > 2 && cx.store.value(args[1]).is_some_and(|v| !matches!(v, Value::String(_))) {
        return Err(Error::new("ERR Key should be of string type if conditions are specified"));
    }
    delete_if(cx, args[1], condition)
}

pub fn delifeq(cx: &mut Context, args: Args) -> Result {
    delete_if(cx, args[1], Condition::Equal(args[2]))
}

fn delete_if(cx: &mut Context, key: &[u8], condition: Condition) -> Result {
    let deleted = condition.holds(cx, key)? && keys::delete(cx, key);
    cx.out.flag(deleted);
    Ok(())
}
