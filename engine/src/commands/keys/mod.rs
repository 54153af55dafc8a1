//! Commands on keys of any type, and on whole databases.

pub mod dump;
pub mod expire;
pub mod migrate;
pub mod object;
pub mod scan;
pub mod sort;

use tuttidb_store::db::{Event, Expiry, Store, Usage};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::glob;
use tuttidb_store::value::Value;

use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::{Context, commands};

commands! { GENERIC;
    "del" -2 del [WRITE CONSTANT_TIME] [from(1) => RM DELETE] "key [key ...]" "Deletes keys.";
    "unlink" -2 del [WRITE FAST CONSTANT_TIME] [from(1) => RM DELETE] "key [key ...]"
        "Deletes keys. Like DEL, it frees large values on another thread.";
    "exists" -2 exists [READONLY FAST CONSTANT_TIME] [from(1) => RO] "key [key ...]" "Counts the keys that exist.";
    "touch" -2 touch [READONLY FAST] [from(1) => RO] "key [key ...]" "Marks keys as just used.";
    "type" 2 type_of [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key" "Returns the type of a key's value.";
    "rename" 3 rename [WRITE] [at(1) => RW ACCESS DELETE, at(2) => OW UPDATE] "key newkey"
        "Gives a key another name, replacing what had that name.";
    "renamenx" 3 renamenx [WRITE FAST] [at(1) => RW ACCESS DELETE, at(2) => OW INSERT] "key newkey"
        "Gives a key another name if that is free.";
    "copy" -3 copy [WRITE DENYOOM] [at(1) => RO ACCESS, at(2) => OW UPDATE]
        "source destination [DB index] [REPLACE]" "Copies a key.";
    "move" 3 move_key [WRITE FAST] [at(1) => RW ACCESS UPDATE] "key db"
        "Moves a key to another database.";
    "keys" 2 keys [READONLY DANGEROUS] [] "pattern" "Returns the keys that match a pattern.";
    "randomkey" 1 randomkey [READONLY] [] "" "Returns a random key.";
    "dbsize" 1 dbsize [READONLY FAST] [] "" "Returns the number of keys in the database.";
    "flushdb" -1 flushdb [WRITE DANGEROUS WHOLE_DATABASE] [] "[ASYNC | SYNC]" "Deletes every key of the database.";
    "flushall" -1 flushall [WRITE DANGEROUS WHOLE_DATABASE] [] "[ASYNC | SYNC]"
        "Deletes every key of every database.";
    "swapdb" 3 swapdb [WRITE FAST DANGEROUS WHOLE_DATABASE SWAPS_DATABASES] [] "index1 index2" "Swaps two databases.";
}

const SAME_OBJECT: Error = Error::new("ERR source and destination objects are the same");

/// Deletes a key, and propagates a plain DEL in place of the running command.
pub fn delete(cx: &mut Context, key: &[u8]) -> bool {
    let existed = cx.store.remove(key, Event::Del);
    if existed {
        cx.store.propagate(&[b"DEL", key]);
    }
    existed
}

/// Runs `counts` for each key, and replies with how often it returned true.
fn count_keys(cx: &mut Context, args: Args, counts: impl Fn(&mut Store, &[u8]) -> bool) -> Result {
    let mut count = 0;
    cx.store.for_each_key(&args[1..], 1, |store, key| count += usize::from(counts(store, key[0])));
    cx.out.int(count);
    Ok(())
}

fn del(cx: &mut Context, args: Args) -> Result {
    count_keys(cx, args, |store, key| store.remove(key, Event::Del))
}

fn exists(cx: &mut Context, args: Args) -> Result {
    count_keys(cx, args, Store::exists)
}

fn touch(cx: &mut Context, args: Args) -> Result {
    count_keys(cx, args, |store, key| store.value(key).is_some())
}

fn type_of(cx: &mut Context, args: Args) -> Result {
    cx.out.status(cx.store.peek(args[1]).map_or("none", |(entry, _)| entry.value.type_name()));
    Ok(())
}

/// Everything that moves with a key to another name or database.
struct Contents {
    /// A large value is shared, not copied.
    value: Value,
    expiry: Expiry,
    usage: Option<Usage>,
}

impl Contents {
    fn of(store: &mut Store, key: &[u8]) -> Option<Self> {
        let usage_clock = store.usage_clock();
        let (entry, expiry) = store.entry(key)?;
        let usage = Some(usage_clock.read(entry));
        Some(Self { value: entry.value.clone(), expiry: expiry.into(), usage })
    }

    fn put(self, store: &mut Store, key: &[u8], event: Event) {
        store.put(key, self.value, self.expiry, event);
        store.set_usage(key, self.usage);
    }
}

fn rename(cx: &mut Context, args: Args) -> Result {
    rename_key(cx, args[1], args[2], true)?;
    cx.out.ok();
    Ok(())
}

fn renamenx(cx: &mut Context, args: Args) -> Result {
    let renamed = rename_key(cx, args[1], args[2], false)?;
    cx.out.flag(renamed);
    Ok(())
}

fn rename_key(cx: &mut Context, from: &[u8], to: &[u8], replace: bool) -> Result<bool> {
    let source = Contents::of(cx.store, from).ok_or(error::NO_SUCH_KEY)?;
    let renamed = from != to && (replace || !cx.store.exists(to));
    if renamed {
        cx.store.remove(from, Event::RenameFrom);
        source.put(cx.store, to, Event::RenameTo);
    }
    Ok(renamed)
}

fn copy(cx: &mut Context, args: Args) -> Result {
    let (from, to, mut db, mut replace) = (args[1], args[2], cx.store.db, false);
    let mut options = Options(&args[3..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"replace" => replace = true,
            b"db" => db = cx.db_index(args::int32(options.value()?)?)?,
            _ => return Err(error::SYNTAX),
        }
    }
    if db == cx.store.db && from == to {
        return Err(SAME_OBJECT);
    }
    let source = cx.store.reading(|store| Contents::of(store, from));
    let source = source.filter(|_| replace || !cx.store.in_db(db, |db| db.exists(to)));
    cx.out.flag(source.is_some());
    if let Some(source) = source {
        // A copy starts with the LRU or LFU data of a new key.
        cx.store.in_db(db, |db| Contents { usage: None, ..source }.put(db, to, Event::CopyTo));
    }
    Ok(())
}

fn move_key(cx: &mut Context, args: Args) -> Result {
    cx.refuse_in_cluster("MOVE")?;
    let (key, db) = (args[1], cx.db_index(args::int32(args[2])?)?);
    if db == cx.store.db {
        return Err(SAME_OBJECT);
    }
    let source = Contents::of(cx.store, key).filter(|_| !cx.store.in_db(db, |db| db.exists(key)));
    cx.out.flag(source.is_some());
    if let Some(source) = source {
        cx.store.remove(key, Event::MoveFrom);
        cx.store.in_db(db, |db| source.put(db, key, Event::MoveTo));
    }
    Ok(())
}

fn is_shown(store: &Store, position: usize) -> bool {
    !store.is_expired(position) && !store.is_foreign(position)
}

fn keys(cx: &mut Context, args: Args) -> Result {
    let keyspace = cx.store.keyspace();
    let keys = cx.store.shown_positions().map(|position| keyspace.entry(position).key());
    cx.out.bulks(keys.filter(|key| glob::matches(args[1], key)).collect::<Vec<_>>());
    Ok(())
}

fn randomkey(cx: &mut Context, _: Args) -> Result {
    const TRIES: usize = 100;
    let len = cx.store.keyspace().len();
    let mut random = (0..TRIES.min(len)).map(|_| cx.server.rng.usize(..len));
    let position = random.find(|position| is_shown(cx.store, *position));
    let position = position.or_else(|| cx.store.shown_positions().next());
    cx.out.bulk_or_null(position.map(|position| cx.store.keyspace().entry(position).key()));
    Ok(())
}

fn dbsize(cx: &mut Context, _: Args) -> Result {
    cx.out.int(cx.store.own_len(cx.store.db));
    Ok(())
}

fn flushdb(cx: &mut Context, args: Args) -> Result {
    flush(cx, args, cx.store.db..cx.store.db + 1)
}

fn flushall(cx: &mut Context, args: Args) -> Result {
    flush(cx, args, 0..cx.store.dbs().len())
}

/// SYNC and ASYNC behave alike: the keys disappear at once, and their memory is freed on another
/// thread.
fn flush(cx: &mut Context, args: Args, dbs: std::ops::Range<usize>) -> Result {
    match args[1..] {
        [] => {}
        [mode] if matches!(Keyword::new(mode).lower(), b"sync" | b"async") => {}
        _ => return Err(error::SYNTAX),
    }
    if let Some(cluster) = &mut cx.server.cluster {
        cluster.prepare_flush(&cx.server.log)?;
    }
    dbs.for_each(|db| cx.store.flush(db));
    cx.out.ok();
    Ok(())
}

fn swapdb(cx: &mut Context, args: Args) -> Result {
    cx.refuse_in_cluster("SWAPDB")?;
    let a = args::int32(args[1]).map_err(|_| Error::new("ERR invalid first DB index"))?;
    let b = args::int32(args[2]).map_err(|_| Error::new("ERR invalid second DB index"))?;
    let (a, b) = (cx.db_index(a)?, cx.db_index(b)?);
    cx.store.swap(a, b);
    cx.out.ok();
    Ok(())
}
