//! Commands on streams: the command table, the simple commands, and shared reply writers.

mod add;
mod claim;
mod delete;
mod delivery;
mod group;
mod idempotency;
mod ids;
mod info;
mod pending;
mod read;
mod release;
mod trim;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::containers::{Keyed, Table};
use tuttidb_store::db::{Event, ExpiryMode, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Stream;
use tuttidb_store::value::stream::Entry;

use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { STREAM;
    "xadd" -5 add::xadd [WRITE DENYOOM FAST] [at(1) => RW UPDATE]
        "key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO pid | IDMP pid iid] \
         [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> field value [field value ...]"
        "Appends an entry to a stream, and may trim it.";
    "xtrim" -4 trim::xtrim [WRITE] [at(1) => RW DELETE]
        "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]"
        "Removes the oldest entries of a stream.";
    "xsetid" -3 add::xsetid [WRITE DENYOOM FAST] [at(1) => RW UPDATE]
        "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]"
        "Sets the last ID and the counters of a stream.";
    "xdel" -3 xdel [WRITE FAST] [at(1) => RW DELETE] "key id [id ...]"
        "Removes entries from a stream.";
    "xdelex" -5 delete::xdelex [WRITE FAST] [at(1) => RW DELETE]
        "key [KEEPREF | DELREF | ACKED] IDS numids id [id ...]"
        "Removes entries from a stream, with a choice about those that groups still need.";
    "xackdel" -6 delete::xackdel [WRITE FAST] [at(1) => RW UPDATE DELETE]
        "key group [KEEPREF | DELREF | ACKED] IDS numids id [id ...]"
        "Takes entries off a group's pending list, and removes them from the stream.";
    "xcfgset" -2 idempotency::xcfgset [WRITE FAST] [at(1) => RW UPDATE]
        "key [IDMP-DURATION duration] [IDMP-MAXSIZE maxsize]"
        "Sets how long a stream remembers idempotent IDs, and how many.";
    "xidmprecord" 5 idempotency::xidmprecord [WRITE DENYOOM FAST] [at(1) => RW UPDATE]
        "key pid iid id" "Gives an entry an idempotent ID. The AOF and replication use this.";
    "xlen" 2 xlen [READONLY FAST] [at(1) => RO] "key" "Returns the number of entries in a stream.";
    "xrange" -4 xrange [READONLY] [at(1) => RO ACCESS] "key start end [COUNT count]"
        "Returns the entries between two IDs.";
    "xrevrange" -4 xrevrange [READONLY] [at(1) => RO ACCESS] "key end start [COUNT count]"
        "Returns the entries between two IDs, newest first.";
    "xread" -4 read::xread [READONLY BLOCKING] [found(read::keys) => RO ACCESS]
        "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]"
        "Returns the entries after given IDs, and may wait for some.";
    "xreadgroup" -7 read::xreadgroup [WRITE READS BLOCKING] [found(read::keys) => RO ACCESS]
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] \
         STREAMS key [key ...] id [id ...]"
        "Gives a consumer new entries, for which it may wait, or those it has pending.";
    "xack" -4 pending::xack [WRITE FAST] [at(1) => RW UPDATE] "key group id [id ...]"
        "Takes entries off a group's pending list.";
    "xnack" -7 release::xnack [WRITE FAST] [at(1) => RW UPDATE]
        "key group <SILENT | FAIL | FATAL> IDS numids id [id ...] [RETRYCOUNT count] [FORCE]"
        "Releases pending entries, so that any consumer may claim them at once.";
    "xpending" -3 pending::xpending [READONLY] [at(1) => RO ACCESS]
        "key group [[IDLE min-idle-time] start end count [consumer]]"
        "Sums up or lists a group's pending entries.";
    "xclaim" -6 claim::xclaim [WRITE READS FAST] [at(1) => RW UPDATE]
        "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] \
         [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]"
        "Hands pending entries to a consumer.";
    "xautoclaim" -6 claim::xautoclaim [WRITE READS FAST] [at(1) => RW DELETE]
        "key group consumer min-idle-time start [COUNT count] [JUSTID]"
        "Looks for idle pending entries and hands them to a consumer.";
    "xgroup" -2 help [] [] "" "Commands on consumer groups.";
    "xgroup|create" -5 group::create [WRITE DENYOOM] [at(2) => RW INSERT]
        "key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]" "Creates a consumer group.";
    "xgroup|setid" -5 group::setid [WRITE] [at(2) => RW UPDATE]
        "key group <id | $> [ENTRIESREAD entries-read]" "Sets the ID after which a group reads on.";
    "xgroup|destroy" 4 group::destroy [WRITE] [at(2) => RW DELETE] "key group"
        "Removes a consumer group.";
    "xgroup|createconsumer" 5 group::createconsumer [WRITE DENYOOM] [at(2) => RW INSERT]
        "key group consumer" "Adds a consumer to a group.";
    "xgroup|delconsumer" 5 group::delconsumer [WRITE] [at(2) => RW DELETE] "key group consumer"
        "Removes a consumer and its pending entries from a group.";
    "xgroup|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
    "xinfo" -2 help [] [] "" "Commands that describe streams.";
    "xinfo|stream" -3 info::stream [READONLY] [at(2) => RO ACCESS] "key [FULL [COUNT count]]"
        "Describes a stream.";
    "xinfo|groups" 3 info::groups [READONLY] [at(2) => RO ACCESS] "key"
        "Describes the consumer groups of a stream.";
    "xinfo|consumers" 4 info::consumers [READONLY] [at(2) => RO ACCESS] "key group"
        "Describes the consumers of a group.";
    "xinfo|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

fn xlen(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<Stream>(args[1])?.map_or(0, Stream::len));
    Ok(())
}

fn xdel(cx: &mut Context, args: Args) -> Result {
    let deleted = cx.store.edit::<Stream, _>(args[1], Event::Xdel, |stream| {
        Ok(ids::all(&args[2..])?.into_iter().filter(|id| stream.delete(*id)).count())
    })?;
    cx.out.int(deleted.unwrap_or(0));
    Ok(())
}

fn xrange(cx: &mut Context, args: Args) -> Result {
    range(cx, args, false)
}

fn xrevrange(cx: &mut Context, args: Args) -> Result {
    range(cx, args, true)
}

fn range(cx: &mut Context, args: Args, reversed: bool) -> Result {
    let (start, end) = if reversed { (args[3], args[2]) } else { (args[2], args[3]) };
    let (start, end, mut count) = (ids::start(start)?, ids::end(end)?, usize::MAX);
    let mut options = Options(&args[4..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"count" => count = options.int()?.max(0) as usize,
            _ => return Err(error::SYNTAX),
        }
    }
    match cx.store.get::<Stream>(args[1])? {
        None => cx.out.array(0),
        Some(_) if count == 0 => cx.out.null_array(),
        Some(stream) if reversed => {
            write_entries(cx.out, stream.range_back(start, end).take(count))
        }
        Some(stream) => write_entries(cx.out, stream.range(start, end).take(count)),
    }
    Ok(())
}

fn write_entry(out: &mut ReplyWriter, entry: Entry) {
    out.array(2);
    write_id_and_fields(out, entry);
}

fn write_id_and_fields(out: &mut ReplyWriter, entry: Entry) {
    let fields = entry.fields();
    out.bulk(entry.id.text());
    out.array(fields.len() * 2);
    fields.flatten().for_each(|string| out.bulk(string));
}

fn write_entries<'a>(out: &mut ReplyWriter, entries: impl Iterator<Item = Entry<'a>>) {
    write_each(out, entries, write_entry);
}

/// Writes an array whose length is not known in advance.
fn write_each<T>(
    out: &mut ReplyWriter,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut ReplyWriter, T),
) {
    let start = out.len();
    let len = items.map(|item| write(out, item)).count();
    out.rewrite(start..start, |out| out.array(len));
}

/// Sorts groups or consumers by name, which is the order that replies list them in.
fn by_name<T: Keyed>(table: &Table<T>) -> Vec<&T> {
    let mut items: Vec<&T> = table.at_positions(0..table.len()).collect();
    items.sort_unstable_by_key(|item| item.key());
    items
}

/// Returns the stream and the position of its group `name`, or a NOGROUP error if either is
/// missing.
fn find_group<'a>(
    stream: Option<&'a Stream>,
    key: &[u8],
    name: &[u8],
) -> Result<(&'a Stream, usize)> {
    stream.and_then(|stream| Some((stream, stream.groups().find(name)?))).ok_or_else(|| {
        Error::join(&[b"NOGROUP No such key '", key, b"' or consumer group '", name, b"'"])
    })
}

/// Like [`find_group`], but with the error text of the commands that have already checked the key.
fn group_position(stream: &Stream, key: &[u8], name: &[u8]) -> Result<usize> {
    stream.groups().find(name).ok_or_else(|| {
        Error::join(&[b"NOGROUP No such consumer group '", name, b"' for key name '", key, b"'"])
    })
}

/// Returns true if the command comes from the AOF or the primary. Such a command records what has
/// already happened, so some checks do not apply to it.
fn is_replayed(store: &Store) -> bool {
    store.expiry_mode == ExpiryMode::Ignore
}

fn subcommand_syntax(container: &str, subcommand: &[u8]) -> Error {
    let lead = "ERR unknown subcommand or wrong number of arguments for '";
    Error::quoting(lead, subcommand, &format!("'. Try {container} HELP."))
}
