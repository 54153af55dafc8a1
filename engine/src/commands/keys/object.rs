//! OBJECT and MEMORY, which report how values are stored.

use tuttidb_store::containers::Keyed;
use tuttidb_store::db::{Entry, Store};
use tuttidb_store::error::{self, Error, Result};

use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { GENERIC;
    "object" -2 help [] [] "" "Commands on how a value is held.";
    "object|encoding" 3 encoding [READONLY] [at(2) => RO] "key" "Returns the nearest of Redis's encodings.";
    "object|refcount" 3 refcount [READONLY] [at(2) => RO] "key" "Returns 1 for a key that exists.";
    "object|idletime" 3 idletime [READONLY] [at(2) => RO] "key" "Returns the seconds since a key was used.";
    "object|freq" 3 freq [READONLY] [at(2) => RO] "key" "Returns a key's logarithmic count of uses.";
    "object|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

pub mod memory {
    use super::*;

    commands! { SERVER;
        "memory" -2 help [] [] "" "Commands on memory.";
        "memory|usage" -3 usage [READONLY] [at(2) => RO] "key [SAMPLES count]"
            "Returns the bytes that a key and its value take. It needs no samples.";
        "memory|stats" 2 stats [] [] "" "Tells what memory is used for.";
        "memory|doctor" 2 doctor [] [] "" "Sums up the use of memory in words.";
        "memory|malloc-stats" 2 malloc_stats [] [] "" "Says that the allocator gives no statistics.";
        "memory|purge" 2 purge [] [] "" "Does nothing, as in a Redis without jemalloc.";
        "memory|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
    }
}

/// Replies with the number that `of` computes for a key, or with null if the key does not exist.
fn measure(cx: &mut Context, key: &[u8], of: fn(&Store, &Entry) -> Result<usize>) -> Result {
    let position = cx.store.exists(key).then(|| cx.store.keyspace().find(key)).flatten();
    match position {
        Some(position) => cx.out.int(of(cx.store, cx.store.keyspace().entry(position))?),
        None => cx.out.null(),
    }
    Ok(())
}

fn encoding(cx: &mut Context, args: Args) -> Result {
    cx.out.bulk_or_null(cx.store.peek(args[2]).map(|(entry, _)| entry.value.encoding()));
    Ok(())
}

fn refcount(cx: &mut Context, args: Args) -> Result {
    measure(cx, args[2], |_, _| Ok(1))
}

fn not_tracked(lead: &str) -> Error {
    format!(
        "ERR An LFU maxmemory policy is {lead} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    )
    .into()
}

fn idletime(cx: &mut Context, args: Args) -> Result {
    measure(cx, args[2], |store, entry| {
        Ok(store.idle_seconds(entry).ok_or_else(|| not_tracked("selected, idle time"))? as usize)
    })
}

fn freq(cx: &mut Context, args: Args) -> Result {
    measure(cx, args[2], |store, entry| {
        Ok(store.use_count(entry).ok_or_else(|| not_tracked("not selected, access frequency"))?
            as usize)
    })
}

fn usage(cx: &mut Context, args: Args) -> Result {
    let mut options = Options(&args[3..]);
    while let Some(word) = options.keyword() {
        if word.lower() != b"samples" || options.int()? < 0 {
            return Err(error::SYNTAX);
        }
    }
    measure(cx, args[2], |_, entry| Ok(size_of::<Entry>() + entry.heap_bytes()))
}

fn stats(cx: &mut Context, _: Args) -> Result {
    let (used, data) = (cx.server.used_memory(cx.store), cx.store.data_bytes());
    let keys: usize = cx.store.dbs().iter().map(|db| db.len()).sum();
    let counts = [
        ("peak.allocated", cx.server.telemetry.stats.peak_memory.max(used)),
        ("total.allocated", used),
        ("replication.backlog", cx.server.replication.backlog_len()),
        ("clients.normal", cx.server.clients.bytes),
        ("overhead.total", used - data),
        ("keys.count", keys),
        ("keys.bytes-per-key", data.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", data),
    ];
    cx.out.map(counts.len());
    counts.iter().for_each(|(name, count)| cx.out.field(name).int(*count));
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Result {
    let (data, clients) = (cx.store.data_bytes(), cx.server.clients.bytes);
    let resident = cx.server.host.usage().resident_bytes;
    cx.out.verbatim(format!(
        "The data takes {data} bytes and connections {clients}. The process holds {resident}.\n"
    ));
    Ok(())
}

fn malloc_stats(cx: &mut Context, _: Args) -> Result {
    cx.out.bulk("Stats not supported for the current allocator");
    Ok(())
}

fn purge(cx: &mut Context, _: Args) -> Result {
    cx.out.ok();
    Ok(())
}
