//! Strings and counters.

mod lcs;

use tuttidb_proto::parse_int;

use super::expire::Deadline;
use crate::command::args::{self, Keyword, Options};
use crate::command::{Access, Args, commands};
use crate::context::Context;
use crate::error::{self, Error, Result};
use crate::float::LongDouble;
use crate::store::Expiry;
use crate::value::{Blob, Value};

commands! { super::STRING;
    "get" 2 get [READONLY FAST] [at(1) => RO ACCESS] "key" "Returns a key's value.";
    "mget" -2 mget [READONLY FAST] [from(1) => RO ACCESS] "key [key ...]"
        "Returns the values of several keys.";
    "strlen" 2 strlen [READONLY FAST] [at(1) => RO] "key" "Returns the length of a string.";
    "getrange" 4 getrange [READONLY] [at(1) => RO ACCESS] "key start end" "Returns part of a string.";
    "substr" 4 getrange [READONLY] [at(1) => RO ACCESS] "key start end" "The old name of GETRANGE.";
    "lcs" -3 lcs::lcs [READONLY] [span(1, 2, 1) => RO ACCESS]
        "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]"
        "Finds the longest subsequence that two strings share.";
    "set" -3 set [WRITE DENYOOM] [at_with(1, set_keys) => RW ACCESS UPDATE VARIABLE_FLAGS]
        "key value [NX | XX | IFEQ expected | IFNE expected] [GET] \
         [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]"
        "Sets a key to a string, whatever it held.";
    "setnx" 3 setnx [WRITE DENYOOM FAST] [at(1) => OW INSERT] "key value"
        "Sets a key if it does not exist.";
    "setex" 4 setex [WRITE DENYOOM] [at(1) => OW UPDATE] "key seconds value"
        "Sets a key that expires after some seconds.";
    "psetex" 4 psetex [WRITE DENYOOM] [at(1) => OW UPDATE] "key milliseconds value"
        "Sets a key that expires after some milliseconds.";
    "mset" -3 mset [WRITE DENYOOM] [span(1, -1, 2) => OW UPDATE] "key value [key value ...]"
        "Sets several keys.";
    "msetnx" -3 msetnx [WRITE DENYOOM] [span(1, -1, 2) => OW INSERT] "key value [key value ...]"
        "Sets several keys if none of them exists.";
    "getset" 3 getset [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE] "key value"
        "Sets a key and returns its old value.";
    "getdel" 2 getdel [WRITE FAST] [at(1) => RW ACCESS DELETE] "key"
        "Returns a key's value and deletes it.";
    "getex" -2 getex [WRITE FAST] [at(1) => RW ACCESS UPDATE]
        "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]"
        "Returns a key's value and changes its expiry.";
    "delex" -2 delex [WRITE FAST] [at(1) => RW ACCESS DELETE] "key [IFEQ expected | IFNE expected]"
        "Deletes a key if its value meets a condition.";
    "delifeq" 3 delifeq [WRITE FAST] [at(1) => RW ACCESS DELETE] "key value"
        "Deletes a key if it has this value.";
    "append" 3 append [WRITE DENYOOM FAST] [at(1) => RW INSERT] "key value"
        "Adds to the end of a string.";
    "setrange" 4 setrange [WRITE DENYOOM] [at(1) => RW UPDATE] "key offset value"
        "Overwrites part of a string.";
    "incr" 2 incr [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE] "key" "Adds one to an integer.";
    "decr" 2 decr [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE] "key"
        "Subtracts one from an integer.";
    "incrby" 3 incrby [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE] "key increment"
        "Adds to an integer.";
    "decrby" 3 decrby [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE] "key decrement"
        "Subtracts from an integer.";
    "incrbyfloat" 3 incrbyfloat [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE] "key increment"
        "Adds to a floating-point number.";
}

fn get(cx: &mut Context, args: Args) -> Result {
    cx.out.bulk_or_null(cx.store.get::<Blob>(args[1])?);
    Ok(())
}

fn mget(cx: &mut Context, args: Args) -> Result {
    cx.out.array(args.len() - 1);
    for key in &args[1..] {
        cx.out.bulk_or_null(cx.store.get::<Blob>(key).unwrap_or(None));
    }
    Ok(())
}

fn strlen(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<Blob>(args[1])?.map_or(0, |value| value.len()));
    Ok(())
}

fn getrange(cx: &mut Context, args: Args) -> Result {
    let (start, end) = (args::int(args[2])?, args::int(args[3])?);
    let value = cx.store.get::<Blob>(args[1])?.map_or(&[][..], |value| value);
    cx.out.bulk(&value[substring(start, end, value.len())]);
    Ok(())
}

/// Unlike in a list, an end before the start of a string stands for its first byte.
pub(super) fn substring(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    if end < 0 && start < 0 && start > end {
        return 0..0;
    }
    args::index_range(start, end.max(-(len as i64)), len)
}

/// What a key must be like for a conditional command to act.
#[derive(Clone, Copy, PartialEq)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
    Unequal(&'a [u8]),
}

impl Condition<'_> {
    fn holds(self, cx: &mut Context, key: &[u8]) -> Result<bool> {
        Ok(match self {
            Self::Absent => !cx.store.exists(key),
            Self::Present => cx.store.exists(key),
            Self::Equal(expected) => cx.store.get::<Blob>(key)?.is_some_and(|v| **v == *expected),
            Self::Unequal(expected) => cx.store.get::<Blob>(key)?.is_none_or(|v| **v != *expected),
        })
    }
}

/// The expiry option of SET or GETEX, before its number is checked.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    /// KEEPTTL or PERSIST.
    Flag,
    Until(Deadline, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Reads the option that `word` starts. It may repeat `earlier`, but not contradict it.
    fn parse(
        word: &Keyword,
        flag: &[u8],
        options: &mut Options<'a>,
        earlier: Option<Self>,
    ) -> Result<Self> {
        let lifetime = match word.lower() {
            b"ex" => Self::Until(Deadline::Seconds, options.value()?),
            b"px" => Self::Until(Deadline::Millis, options.value()?),
            b"exat" => Self::Until(Deadline::UnixSeconds, options.value()?),
            b"pxat" => Self::Until(Deadline::UnixMillis, options.value()?),
            word if word == flag => Self::Flag,
            _ => return Err(error::SYNTAX),
        };
        match (earlier, lifetime) {
            (None, _) | (Some(Self::Flag), Self::Flag) => Ok(lifetime),
            (Some(Self::Until(a, _)), Self::Until(b, _)) if a == b => Ok(lifetime),
            _ => Err(error::SYNTAX),
        }
    }
}

/// SET reads its key only with some options.
fn set_keys(args: Args) -> Access {
    let reads = |arg: &&[u8]| matches!(Keyword::new(arg).lower(), b"get" | b"ifeq" | b"ifne");
    let access = if args[3..].iter().any(reads) { Access::RW | Access::ACCESS } else { Access::OW };
    access | Access::UPDATE
}

fn set(cx: &mut Context, args: Args) -> Result {
    let (key, value) = (args[1], args[2]);
    if args.len() == 3 {
        cx.store.put(key, Blob::new(value), Expiry::Never, "set");
        cx.out.ok();
        return Ok(());
    }
    let (mut condition, mut lifetime, mut returns_old) = (None, None, false);
    let mut options = Options(&args[3..]);
    while let Some(word) = options.keyword() {
        let given = match word.lower() {
            b"nx" => Condition::Absent,
            b"xx" => Condition::Present,
            b"ifeq" => Condition::Equal(options.value()?),
            b"ifne" => Condition::Unequal(options.value()?),
            b"get" => {
                returns_old = true;
                continue;
            }
            _ => {
                lifetime = Some(Lifetime::parse(&word, b"keepttl", &mut options, lifetime)?);
                continue;
            }
        };
        if condition.replace(given).is_some_and(|earlier| earlier != given) {
            return Err(error::SYNTAX);
        }
    }
    let expiry = match lifetime {
        None => Expiry::Never,
        Some(Lifetime::Flag) => Expiry::Keep,
        Some(Lifetime::Until(unit, amount)) => {
            Expiry::At(unit.positive(amount, cx.store.now, "set")?)
        }
    };

    if returns_old {
        cx.out.bulk_or_null(cx.store.get::<Blob>(key)?);
    }
    let holds = condition.map_or(Ok(true), |condition| condition.holds(cx, key))?;
    match args[3..] {
        // It is in the form that the log needs already.
        [unit, _] if unit.eq_ignore_ascii_case(b"pxat") => {
            cx.store.put(key, Blob::new(value), expiry, "set");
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

/// Sets a key, and logs it as a SET with no condition and an absolute time.
fn store_string(cx: &mut Context, key: &[u8], value: &[u8], expiry: Expiry) {
    cx.store.put(key, Blob::new(value), expiry, "set");
    match expiry {
        Expiry::Never => cx.store.log_as(&[b"SET", key, value]),
        Expiry::Keep => cx.store.log_as(&[b"SET", key, value, b"KEEPTTL"]),
        Expiry::At(at) => cx.store.log_as(&[b"SET", key, value, b"PXAT", &*Blob::from_int(at)]),
    }
}

fn setnx(cx: &mut Context, args: Args) -> Result {
    let absent = !cx.store.exists(args[1]);
    if absent {
        cx.store.put(args[1], Blob::new(args[2]), Expiry::Never, "set");
    }
    cx.out.flag(absent);
    Ok(())
}

fn setex(cx: &mut Context, args: Args) -> Result {
    set_expiring(cx, args, Deadline::Seconds, "setex")
}

fn psetex(cx: &mut Context, args: Args) -> Result {
    set_expiring(cx, args, Deadline::Millis, "psetex")
}

fn set_expiring(cx: &mut Context, args: Args, unit: Deadline, name: &str) -> Result {
    let at = unit.positive(args[2], cx.store.now, name)?;
    store_string(cx, args[1], args[3], Expiry::At(at));
    cx.out.ok();
    Ok(())
}

fn mset(cx: &mut Context, args: Args) -> Result {
    for [key, value] in args::pairs(&args[1..], "mset")? {
        cx.store.put(key, Blob::new(value), Expiry::Never, "set");
    }
    cx.out.ok();
    Ok(())
}

fn msetnx(cx: &mut Context, args: Args) -> Result {
    let pairs = args::pairs(&args[1..], "msetnx")?;
    let absent = !pairs.iter().any(|[key, _]| cx.store.exists(key));
    for [key, value] in pairs.iter().filter(|_| absent) {
        cx.store.put(key, Blob::new(value), Expiry::Never, "set");
    }
    cx.out.flag(absent);
    Ok(())
}

fn getset(cx: &mut Context, args: Args) -> Result {
    get(cx, args)?;
    store_string(cx, args[1], args[2], Expiry::Never);
    Ok(())
}

fn getdel(cx: &mut Context, args: Args) -> Result {
    get(cx, args)?;
    super::keys::delete(cx, args[1]);
    Ok(())
}

fn getex(cx: &mut Context, args: Args) -> Result {
    let (key, mut options, mut lifetime) = (args[1], Options(&args[2..]), None);
    while let Some(word) = options.keyword() {
        lifetime = Some(Lifetime::parse(&word, b"persist", &mut options, lifetime)?);
    }
    let value = cx.store.get::<Blob>(key)?;
    cx.out.bulk_or_null(value);
    match lifetime.filter(|_| value.is_some()) {
        None => {}
        Some(Lifetime::Flag) => _ = super::expire::clear_expiry(cx, key),
        Some(Lifetime::Until(unit, amount)) => {
            let at = unit.positive(amount, cx.store.now, "getex")?;
            super::expire::expire_at(cx, key, at);
        }
    }
    Ok(())
}

fn delex(cx: &mut Context, args: Args) -> Result {
    let condition = match args[2..] {
        [] => Condition::Present,
        [word, expected] => match Keyword::new(word).lower() {
            b"ifeq" => Condition::Equal(expected),
            b"ifne" => Condition::Unequal(expected),
            _ => return Err(Error::new("ERR Invalid condition. Use IFEQ or IFNE")),
        },
        _ => return Err(Error::arity("delex")),
    };
    if args.len() > 2 && cx.store.value(args[1]).is_some_and(|v| !matches!(v, Value::String(_))) {
        return Err(Error::new("ERR Key should be of string type if conditions are specified"));
    }
    delete_if(cx, args[1], condition)
}

fn delifeq(cx: &mut Context, args: Args) -> Result {
    delete_if(cx, args[1], Condition::Equal(args[2]))
}

fn delete_if(cx: &mut Context, key: &[u8], condition: Condition) -> Result {
    let deleted = condition.holds(cx, key)? && super::keys::delete(cx, key);
    cx.out.flag(deleted);
    Ok(())
}

fn append(cx: &mut Context, args: Args) -> Result {
    let (suffix, max_len) = (args[2], cx.max_string_len());
    cx.store.edit_or_create::<Blob, _>(args[1], "append", |string| {
        if string.len() + suffix.len() > max_len {
            return Err(error::STRING_TOO_LONG);
        }
        string.write_at(string.len(), suffix);
        cx.out.int(string.len());
        Ok(())
    })
}

fn setrange(cx: &mut Context, args: Args) -> Result {
    let offset = usize::try_from(args::int(args[2])?);
    let offset = offset.map_err(|_| Error::new("ERR offset is out of range"))?;
    let (patch, max_len) = (args[3], cx.max_string_len());
    cx.store.edit_or_create::<Blob, _>(args[1], "setrange", |string| {
        if !patch.is_empty() {
            if offset + patch.len() > max_len {
                return Err(error::STRING_TOO_LONG);
            }
            string.write_at(offset, patch);
        }
        cx.out.int(string.len());
        Ok(())
    })
}

fn incr(cx: &mut Context, args: Args) -> Result {
    add(cx, args[1], 1)
}

fn decr(cx: &mut Context, args: Args) -> Result {
    add(cx, args[1], -1)
}

fn incrby(cx: &mut Context, args: Args) -> Result {
    add(cx, args[1], args::int(args[2])?)
}

fn decrby(cx: &mut Context, args: Args) -> Result {
    let increment = args::int(args[2])?.checked_neg();
    add(cx, args[1], increment.ok_or(Error::new("ERR decrement would overflow"))?)
}

fn add(cx: &mut Context, key: &[u8], increment: i64) -> Result {
    cx.store.edit_or_create::<Blob, _>(key, "incrby", |string| {
        let old = if string.is_new() { 0 } else { parse_int(string).ok_or(error::NOT_INTEGER)? };
        string.set(Blob::from_int(old.checked_add(increment).ok_or(error::OVERFLOW)?));
        cx.out.int_text(string);
        Ok(())
    })
}

fn incrbyfloat(cx: &mut Context, args: Args) -> Result {
    let parse = |text: &[u8]| LongDouble::parse(text).ok_or(error::NOT_FLOAT);
    let sum = cx.store.edit_or_create::<Blob, _>(args[1], "incrbyfloat", |string| {
        let old = if string.is_new() { LongDouble::ZERO } else { parse(string)? };
        let sum = old.sum_text(parse(args[2])?)?;
        string.set(Blob::new(sum.as_bytes()));
        Ok(sum)
    })?;
    cx.store.log_as(&[b"SET", args[1], sum.as_bytes(), b"KEEPTTL"]);
    cx.out.bulk(sum);
    Ok(())
}
