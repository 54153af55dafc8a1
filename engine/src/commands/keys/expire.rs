//! Setting and reading the expiry of keys.

use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::Blob;

use crate::spec::Args;
use crate::spec::args::{self, Options};
use crate::transaction::{Context, commands};

commands! { GENERIC;
    "expire" -3 expire [WRITE FAST CONSTANT_TIME] [at(1) => RW UPDATE] "key seconds [NX | XX | GT | LT]"
        "Makes a key expire after some seconds.";
    "pexpire" -3 pexpire [WRITE FAST CONSTANT_TIME] [at(1) => RW UPDATE] "key milliseconds [NX | XX | GT | LT]"
        "Makes a key expire after some milliseconds.";
    "expireat" -3 expireat [WRITE FAST CONSTANT_TIME] [at(1) => RW UPDATE] "key unix-seconds [NX | XX | GT | LT]"
        "Makes a key expire at a time in seconds.";
    "pexpireat" -3 pexpireat [WRITE FAST CONSTANT_TIME] [at(1) => RW UPDATE]
        "key unix-milliseconds [NX | XX | GT | LT]" "Makes a key expire at a time in milliseconds.";
    "persist" 2 persist [WRITE FAST CONSTANT_TIME] [at(1) => RW UPDATE] "key" "Removes a key's expiry.";
    "ttl" 2 ttl [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key" "Returns the seconds a key has left.";
    "pttl" 2 pttl [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key"
        "Returns the milliseconds a key has left.";
    "expiretime" 2 expiretime [READONLY FAST] [at(1) => RO ACCESS] "key"
        "Returns when a key expires, in seconds.";
    "pexpiretime" 2 pexpiretime [READONLY FAST] [at(1) => RO ACCESS] "key"
        "Returns when a key expires, in milliseconds.";
}

/// The four formats in which commands take or return an expiry time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeFormat {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeFormat {
    /// Returns the milliseconds per unit, and the time that the format counts from.
    pub fn scale(self, now: i64) -> (i64, i64) {
        match self {
            Self::Seconds => (1000, now),
            Self::Millis => (1, now),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMillis => (1, 0),
        }
    }

    pub fn resolve(self, amount: i64, now: i64) -> Option<i64> {
        let (unit, origin) = self.scale(now);
        amount.checked_mul(unit)?.checked_add(origin)
    }

    /// Parses `amount`, which must be above zero, and converts it to Unix milliseconds.
    pub fn parse_positive(self, amount: &[u8], now: i64, command: &str) -> Result<i64> {
        let amount = args::int(amount)?;
        self.resolve(amount, now).filter(|_| amount > 0).ok_or_else(|| invalid_time(command))
    }
}

pub fn invalid_time(command: &str) -> Error {
    format!("ERR invalid expire time in '{command}' command").into()
}

/// Sets the expiry of an existing key, or deletes the key if `at` has passed.
pub fn expire_at(cx: &mut Context, key: &[u8], at: i64) {
    if cx.store.has_passed(at) {
        crate::commands::keys::delete(cx, key);
    } else {
        cx.store.set_expiry(key, Some(at));
        cx.store.propagate(&[b"PEXPIREAT", key, &*Blob::from_int(at)]);
    }
}

/// Returns whether the key had an expiry.
pub fn clear_expiry(cx: &mut Context, key: &[u8]) -> bool {
    let volatile = matches!(cx.store.peek(key), Some((_, Some(_))));
    if volatile {
        cx.store.set_expiry(key, None);
        cx.store.propagate(&[b"PERSIST", key]);
    }
    volatile
}

fn expire(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::Seconds, "expire")
}

fn pexpire(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::Millis, "pexpire")
}

fn expireat(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::UnixSeconds, "expireat")
}

fn pexpireat(cx: &mut Context, args: Args) -> Result {
    set_expiry(cx, args, TimeFormat::UnixMillis, "pexpireat")
}

fn set_expiry(cx: &mut Context, args: Args, format: TimeFormat, name: &str) -> Result {
    let (mut nx, mut xx, mut gt, mut lt) = (false, false, false, false);
    let mut options = Options(&args[3..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(Error::quoting("ERR Unsupported option ", word.raw, "")),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(Error::new(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if gt && lt {
        return Err(Error::new("ERR GT and LT options at the same time are not compatible"));
    }
    let at = format.resolve(args::int(args[2])?, cx.store.now).ok_or_else(|| invalid_time(name))?;

    let allowed = match cx.store.peek(args[1]) {
        None => false,
        Some((_, None)) => !xx && !gt,
        Some((_, Some(old))) => !nx && (!gt || at > old) && (!lt || at < old),
    };
    if allowed {
        expire_at(cx, args[1], at);
    }
    cx.out.flag(allowed);
    Ok(())
}

fn persist(cx: &mut Context, args: Args) -> Result {
    let cleared = clear_expiry(cx, args[1]);
    cx.out.flag(cleared);
    Ok(())
}

fn ttl(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args[1], TimeFormat::Seconds)
}

fn pttl(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args[1], TimeFormat::Millis)
}

fn expiretime(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args[1], TimeFormat::UnixSeconds)
}

fn pexpiretime(cx: &mut Context, args: Args) -> Result {
    reply_expiry(cx, args[1], TimeFormat::UnixMillis)
}

fn reply_expiry(cx: &mut Context, key: &[u8], format: TimeFormat) -> Result {
    let (unit, origin) = format.scale(cx.store.now);
    match cx.store.peek(key) {
        None => cx.out.int(-2),
        Some((_, None)) => cx.out.int(-1),
        Some((_, Some(at))) => {
            let millis = at.saturating_sub(origin).max(0) as u64;
            cx.out.int((millis + unit as u64 / 2) / unit as u64);
        }
    }
    Ok(())
}
