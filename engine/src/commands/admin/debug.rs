//! The few subcommands of DEBUG that test suites and tutorials rely on.

use std::time::Duration;

use tuttidb_store::db::{Entry, Event, Expiry, Usage};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::rdb::payload;
use tuttidb_store::value::{Blob, Str};

use crate::access::OUT_OF_MEMORY;
use crate::slots::Cluster;
use crate::spec::args::{self, Keyword};
use crate::spec::{Args, Flags};
use crate::transaction::{Context, commands};

commands! { SERVER;
    "debug" -2 debug [ADMIN NOSCRIPT LOADING STALE NO_UNDO MAY_WRITE DEBUG] []
        "<OBJECT key | POPULATE count [prefix [size]] | SLEEP seconds | SET-ACTIVE-EXPIRE flag | \
         HELP>"
        "Describes a key, creates keys, stalls the server or stops active expiry, if \
         `enable-debug-command` allows it.";
}

const MAX_SLEEP_SECONDS: f64 = 3600.0;
/// The most bytes that one POPULATE may create when `maxmemory` is not set.
const MAX_POPULATE_BYTES: u64 = 4 << 30;

const HELP: [&str; 5] = [
    "DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
    "OBJECT <key>",
    "POPULATE <count> [<prefix>] [<size>]",
    "SLEEP <seconds>",
    "SET-ACTIVE-EXPIRE <0|1>",
];

/// Returns true for DEBUG POPULATE, the only subcommand that writes.
pub fn writes(args: Args) -> bool {
    args[1].eq_ignore_ascii_case(b"populate")
}

fn debug(cx: &mut Context, args: Args) -> Result {
    cx.session.auth.check_debug()?;
    match (Keyword::new(args[1]).lower(), &args[2..]) {
        (b"object", [key]) => return object(cx, key),
        (b"populate", [count]) => populate(cx, count, b"key", b"0")?,
        (b"populate", [count, prefix]) => populate(cx, count, prefix, b"0")?,
        (b"populate", [count, prefix, size]) => populate(cx, count, prefix, size)?,
        (b"sleep", [seconds]) => {
            std::thread::sleep(Duration::from_secs_f64(
                args::double(seconds)?.clamp(0.0, MAX_SLEEP_SECONDS),
            ));
        }
        (b"set-active-expire", [flag]) => {
            cx.server.memory.skips_active_expiry = args::int(flag)? == 0
        }
        (b"help", []) => {
            cx.out.array(HELP.len());
            HELP.iter().for_each(|line| cx.out.status(line));
            return Ok(());
        }
        _ => return Err(Error::subcommand(args)),
    }
    cx.out.ok();
    Ok(())
}

/// Replies with the same fields as Redis. The address is always zero, because no client needs it.
fn object(cx: &mut Context, key: &[u8]) -> Result {
    if cx.store.slots.foreign.contains_key(key) {
        return Err(error::NO_SUCH_KEY);
    }
    let (usage_clock, now) = (cx.store.usage_clock(), cx.store.now as u64 / 1000);
    let (entry, _) = cx.store.peek(key).ok_or(error::NO_SUCH_KEY)?;
    let len = payload::value_len(&entry.value, cx.server.settings.rdbcompression);
    // Redis shows 24 bits: the time of the last access in seconds, or with LFU, the time in minutes
    // followed by the counter.
    let (lru, idle) = match usage_clock.read(entry) {
        Usage::IdleSeconds(idle) => (now.saturating_sub(idle), idle),
        Usage::Count(count) => ((now / 60) << 8 | u64::from(count), 0),
    };
    cx.out.status(format!(
        "Value at:0x0 refcount:1 encoding:{} serializedlength:{len} lru:{} lru_seconds_idle:{idle}",
        entry.value.encoding(),
        lru & 0xff_ffff,
    ));
    Ok(())
}

/// Sets each missing key `prefix:N` to `value:N`, truncated or padded to `size` unless that is
/// zero. If memory runs out, the keys created so far stay.
fn populate(cx: &mut Context, count: &[u8], prefix: &[u8], size: &[u8]) -> Result {
    let natural = |arg| {
        let number = args::int(arg).ok().and_then(|number| usize::try_from(number).ok());
        number.ok_or(Error::new("ERR value is out of range, must be positive"))
    };
    let (count, size) = (natural(count)?, natural(size)?);
    cx.server.admission.admit_flags(Flags::WRITE | Flags::DENYOOM)?;
    if size > cx.max_string_len() {
        return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let maxmemory = cx.server.settings.maxmemory;
    let key_bytes = size.saturating_add(size_of::<Entry>() + prefix.len());
    if maxmemory == 0 && (count as u64).saturating_mul(key_bytes as u64) > MAX_POPULATE_BYTES {
        return Err(Error::new("ERR DEBUG POPULATE creates at most 4 GB unless maxmemory is set"));
    }
    for number in 0..count {
        let number = Blob::from_int(number as i64);
        let key = [prefix, b":", &number].concat();
        // A shard takes only the keys of its own slots.
        let is_own = |cluster: &Cluster| cluster.owned.contains_key(&key);
        if !cx.server.cluster.as_deref().is_none_or(is_own) || cx.store.exists(&key) {
            continue;
        }
        let used = cx.store.data_bytes() + cx.server.overhead_bytes();
        if maxmemory > 0 && used.saturating_add(key_bytes) > maxmemory {
            return Err(OUT_OF_MEMORY);
        }
        let mut value = [b"value:", &*number].concat();
        if size > 0 {
            value.resize(size, 0);
        }
        cx.store.put(&key, Str::new(&value), Expiry::Never, Event::Silent);
        cx.store.propagate(&[&b"SET"[..], &key, &value]);
    }
    Ok(())
}
