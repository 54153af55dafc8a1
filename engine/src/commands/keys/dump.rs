//! DUMP and RESTORE: one value in the format of a snapshot.

use bytes::Bytes;
use tuttidb_store::db::{Event, Feature, Usage};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::rdb::payload;
use tuttidb_store::value::{Blob, Hash, Value, Variant};

use crate::commands::keys::delete;
use crate::commands::types::hash::expire::propagate_whole;
use crate::spec::Args;
use crate::spec::args::{self, Options};
use crate::transaction::{Context, commands};

/// A payload of this length is not copied into its reply. Nor is it compressed if its effect must be
/// written anew, because that takes a copy too.
const LONG_PAYLOAD: usize = 1 << 20;

commands! { GENERIC;
    "dump" 2 dump [READONLY] [at(1) => RO ACCESS] "key" "Returns a key's value as a payload.";
    "restore" -4 restore [WRITE DENYOOM DANGEROUS] [at(1) => OW UPDATE]
        "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]"
        "Creates a key from a payload of DUMP.";
    "restore-asking" -4 restore [WRITE DENYOOM DANGEROUS] [at(1) => OW UPDATE]
        "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]"
        "RESTORE, as the MIGRATE of a cluster's node sends it.";
}

fn dump(cx: &mut Context, args: Args) -> Result {
    let compresses = cx.server.settings.rdbcompression;
    match cx.store.value(args[1]).map(|value| payload::of_value(value, compresses)) {
        Some(long) if long.len() >= LONG_PAYLOAD => cx.out.shared_bulk(&[Bytes::from(long)]),
        payload => cx.out.bulk_or_null(payload),
    }
    Ok(())
}

fn restore(cx: &mut Context, args: Args) -> Result {
    let (mut replace, mut is_absolute, mut idle, mut frequency) = (false, false, None, None);
    let mut options = Options(&args[4..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"replace" => replace = true,
            b"absttl" => is_absolute = true,
            b"idletime" if frequency.is_none() => {
                const INVALID: Error = Error::new("ERR Invalid IDLETIME value, must be >= 0");
                idle = Some(u64::try_from(options.int()?).map_err(|_| INVALID)?);
            }
            b"freq" if idle.is_none() => {
                const INVALID: Error =
                    Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255");
                frequency = Some(u8::try_from(options.int()?).map_err(|_| INVALID)?);
            }
            _ => return Err(error::SYNTAX),
        }
    }
    let key = args[1];
    if !replace && cx.store.exists(key) {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let expiry = match args::int(args[2])? {
        ..0 => return Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        ttl => Some(if is_absolute { ttl } else { ttl.saturating_add(cx.store.now) }),
    };
    let (value, is_portable) = payload::to_value(args[3], &cx.store.limits)?;
    cx.out.ok();
    if expiry.is_some_and(|at| cx.store.has_passed(at)) {
        delete(cx, key);
        return Ok(());
    }
    let expiring = Hash::of(&value).filter(|hash| hash.soonest_expiry().is_some()).cloned();
    let rewritten = (!is_portable && expiring.is_none()).then(|| value.clone());
    if let Value::Stream(stream) = &value {
        let is_needed = |feature: &Feature| feature.rdb_version() == stream.rdb_version();
        if let Some(feature) = [Feature::Idempotency, Feature::Release].into_iter().find(is_needed)
        {
            cx.store.effects.require(feature);
        }
    }
    cx.store.put(key, value, expiry.into(), Event::Restore);
    cx.store.set_usage(key, idle.map(Usage::IdleSeconds).or(frequency.map(Usage::Count)));
    if let Some(hash) = expiring {
        propagate_whole(cx.store, key, &hash);
        if let Some(at) = expiry {
            cx.store.propagate(&[b"PEXPIREAT", key, &Blob::from_int(at)]);
        }
        return Ok(());
    }
    let (at, mut options) = (Blob::from_int(expiry.unwrap_or(0)), args[4..].to_vec());
    options.extend((expiry.is_some() && !is_absolute).then_some(&b"ABSTTL"[..]));
    let append = |out: &mut Vec<u8>| match rewritten {
        Some(value) => payload::append_value(out, &value, args[3].len() < LONG_PAYLOAD),
        None => out.extend_from_slice(args[3]),
    };
    cx.store.propagate_around(&[b"RESTORE", key, &at], append, &options);
    Ok(())
}
