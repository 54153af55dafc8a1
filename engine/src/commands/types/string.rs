//! Commands on strings: the command table, and the commands that read a string or change part of
//! it.

mod bounded;
mod counter;
mod lcs;
mod whole;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Str;

use crate::spec::{Args, args};
use crate::transaction::{Context, commands};

commands! { STRING;
    "get" 2 get [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key" "Returns a key's value.";
    "mget" -2 mget [READONLY FAST] [from(1) => RO ACCESS] "key [key ...]"
        "Returns the values of several keys.";
    "strlen" 2 strlen [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key" "Returns the length of a string.";
    "digest" 2 whole::digest [READONLY FAST] [at(1) => RO ACCESS] "key"
        "Returns the XXH3 hash of a string, for IFDEQ and IFDNE.";
    "getrange" 4 getrange [READONLY CONSTANT_TIME] [at(1) => RO ACCESS] "key start end"
        "Returns part of a string.";
    "substr" 4 getrange [READONLY] [at(1) => RO ACCESS] "key start end" "The old name of GETRANGE.";
    "lcs" -3 lcs::lcs [READONLY] [span(1, 2, 1) => RO ACCESS]
        "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]"
        "Finds the longest subsequence that two strings share.";
    "set" -3 whole::set [WRITE DENYOOM CONSTANT_TIME]
        [at_with(1, whole::set_keys) => RW ACCESS UPDATE VARIABLE_FLAGS]
        "key value [NX | XX | IFEQ expected | IFNE expected | IFDEQ digest | IFDNE digest] [GET] \
         [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]"
        "Sets a key to a string, whatever it held.";
    "setnx" 3 whole::setnx [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => OW INSERT] "key value"
        "Sets a key if it does not exist.";
    "setex" 4 whole::setex [WRITE DENYOOM CONSTANT_TIME] [at(1) => OW UPDATE] "key seconds value"
        "Sets a key that expires after some seconds.";
    "psetex" 4 whole::psetex [WRITE DENYOOM CONSTANT_TIME] [at(1) => OW UPDATE] "key milliseconds value"
        "Sets a key that expires after some milliseconds.";
    "mset" -3 whole::mset [WRITE DENYOOM] [span(1, -1, 2) => OW UPDATE] "key value [key value ...]"
        "Sets several keys.";
    "msetnx" -3 whole::msetnx [WRITE DENYOOM] [span(1, -1, 2) => OW INSERT]
        "key value [key value ...]"
        "Sets several keys if none of them exists.";
    "msetex" -4 whole::msetex [WRITE DENYOOM] [counted_pairs(1) => OW UPDATE]
        "numkeys key value [key value ...] [NX | XX] \
         [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]"
        "Sets several keys with one expiry. NX and XX must hold for all of them.";
    "getset" 3 whole::getset [WRITE READS DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE] "key value"
        "Sets a key and returns its old value.";
    "getdel" 2 whole::getdel [WRITE READS FAST CONSTANT_TIME] [at(1) => RW ACCESS DELETE] "key"
        "Returns a key's value and deletes it.";
    "getex" -2 whole::getex [WRITE FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE]
        "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]"
        "Returns a key's value and changes its expiry.";
    "delex" -2 whole::delex [WRITE FAST]
        [at_with(1, whole::delex_keys) => RW ACCESS DELETE VARIABLE_FLAGS]
        "key [IFEQ expected | IFNE expected | IFDEQ digest | IFDNE digest]"
        "Deletes a key if its value meets a condition.";
    "delifeq" 3 whole::delifeq [WRITE FAST] [at(1) => RW ACCESS DELETE] "key value"
        "Deletes a key if it has this value.";
    "append" 3 append [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key value"
        "Adds to the end of a string.";
    "setrange" 4 setrange [WRITE DENYOOM] [at(1) => RW UPDATE] "key offset value"
        "Overwrites part of a string.";
    "incr" 2 counter::incr [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE] "key"
        "Adds one to an integer.";
    "decr" 2 counter::decr [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE] "key"
        "Subtracts one from an integer.";
    "incrby" 3 counter::incrby [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE]
        "key increment"
        "Adds to an integer.";
    "decrby" 3 counter::decrby [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE]
        "key decrement"
        "Subtracts from an integer.";
    "incrbyfloat" 3 counter::incrbyfloat [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE]
        "key increment"
        "Adds to a floating-point number.";
    "increx" -2 bounded::increx [WRITE DENYOOM FAST] [at(1) => RW ACCESS UPDATE]
        "key [BYINT increment | BYFLOAT float] [LBOUND lower] [UBOUND upper] [SATURATE] \
         [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] [ENX]"
        "Adds to a number within bounds, and sets its expiry. Returns the number and what was added.";
}

fn get(cx: &mut Context, args: Args) -> Result {
    reply(cx.out, cx.store.get(args[1])?);
    Ok(())
}

#[inline]
fn reply(out: &mut ReplyWriter, string: Option<&Str>) {
    match string {
        Some(string) => string.reply(out),
        None => out.null(),
    }
}

fn mget(cx: &mut Context, args: Args) -> Result {
    cx.out.array(args.len() - 1);
    cx.store
        .for_each_key(&args[1..], 1, |store, key| reply(cx.out, store.get(key[0]).unwrap_or(None)));
    Ok(())
}

fn strlen(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<Str>(args[1])?.map_or(0, |value| value.len()));
    Ok(())
}

fn getrange(cx: &mut Context, args: Args) -> Result {
    let (start, end) = (args::int(args[2])?, args::int(args[3])?);
    let part = cx
        .store
        .get::<Str>(args[1])?
        .map(|string| string.slice(substring(start, end, string.len())));
    cx.out.bulk(part.unwrap_or_default());
    Ok(())
}

/// Unlike a list range, an `end` before the start of the string is clamped to the first byte.
fn substring(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    if end < 0 && start < 0 && start > end {
        return 0..0;
    }
    args::index_range(start, end.max(-(len as i64)), len)
}

fn append(cx: &mut Context, args: Args) -> Result {
    let (suffix, max_len) = (args[2], cx.max_string_len());
    cx.store.edit_or_create::<Str, _>(args[1], Event::Append, |string| {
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
    cx.store.edit_or_create::<Str, _>(args[1], Event::Setrange, |string| {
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
