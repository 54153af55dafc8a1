//! XINFO, which describes streams, groups and consumers.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{self, Result};
use tuttidb_store::value::Stream;
use tuttidb_store::value::stream::{Consumer, ConsumerGroup, Id, Idempotency};

use super::idempotency::default_retention;
use super::{by_name, group_position, subcommand_syntax, write_each, write_entries, write_entry};
use crate::spec::{Args, args};
use crate::transaction::Context;

pub fn stream(cx: &mut Context, args: Args) -> Result {
    let (retention, now) = (default_retention(cx), cx.store.now);
    let stream = cx.store.get::<Stream>(args[2])?.ok_or(error::NO_SUCH_KEY)?;
    let is = |arg: &[u8], word: &str| arg.eq_ignore_ascii_case(word.as_bytes());
    let count = match args[3..] {
        [] => None,
        [full] if is(full, "full") => Some(-1),
        [full, word, count] if is(full, "full") && is(word, "count") => Some(args::int(count)?),
        _ => return Err(subcommand_syntax("XINFO", args[1])),
    };
    let (out, counters) = (&mut *cx.out, stream.counters());
    out.map(if count.is_some() { 9 } else { 10 } + if has_new_fields(stream) { 6 } else { 0 });
    out.field("length").int(stream.len());
    // There is no radix tree, so both fields report the number of nodes.
    out.field("radix-tree-keys").int(stream.nodes().len());
    out.field("radix-tree-nodes").int(stream.nodes().len());
    out.field("last-generated-id").bulk(counters.last_id.text());
    out.field("max-deleted-entry-id").bulk(counters.max_deleted_id.text());
    out.field("entries-added").int(counters.entries_added);
    out.field("recorded-first-entry-id").bulk(stream.first_id().text());
    if has_new_fields(stream) {
        let unused = Idempotency { retention, ..Idempotency::default() };
        write_idempotency(out, stream.idempotency().unwrap_or(&unused), now);
    }
    let count = match count {
        Some(..0) => 10,
        Some(0) => usize::MAX,
        Some(count) => count as usize,
        None => {
            out.field("groups").int(stream.groups().len());
            for (name, entry) in [("first-entry", stream.first()), ("last-entry", stream.last())] {
                match entry {
                    Some(entry) => write_entry(out.field(name), entry),
                    None => out.field(name).null(),
                }
            }
            return Ok(());
        }
    };
    write_entries(out.field("entries"), stream.range(Id::ZERO, Id::MAX).take(count));
    out.field("groups").array(stream.groups().len());
    by_name(stream.groups()).iter().for_each(|group| write_full_group(out, stream, group, count));
    Ok(())
}

/// Only a stream that uses what Redis 8.6 or 8.8 added shows their fields, because some clients
/// read this reply by position.
fn has_new_fields(stream: &Stream) -> bool {
    stream.rdb_version() > 10
}

/// Writes six fields of a map.
fn write_idempotency(out: &mut ReplyWriter, state: &Idempotency, now: i64) {
    let (producers, iids) = state.tracked(now);
    out.field("idmp-duration").int(i64::from(state.retention.seconds));
    out.field("idmp-maxsize").int(i64::from(state.retention.max_iids));
    out.field("pids-tracked").int(producers);
    out.field("iids-tracked").int(iids);
    out.field("iids-added").int(state.counts.added);
    out.field("iids-duplicates").int(state.counts.duplicates);
}

fn write_full_group(out: &mut ReplyWriter, stream: &Stream, group: &ConsumerGroup, count: usize) {
    out.map(7 + usize::from(has_new_fields(stream)));
    out.field("name").bulk(&group.name);
    write_progress(out, stream, group);
    out.field("pel-count").int(group.pending_len());
    if has_new_fields(stream) {
        out.field("nacked-count").int(group.released_len());
    }
    write_each(out.field("pending"), group.pending_from(Id::ZERO).take(count), |out, pending| {
        out.array(4);
        out.bulk(pending.id.text());
        out.bulk(pending.consumer.as_deref().unwrap_or_default());
        out.int(pending.delivery_time);
        out.int(pending.delivery_count);
    });
    out.field("consumers").array(group.consumers.len());
    by_name(&group.consumers).iter().for_each(|one| write_full_consumer(out, group, one, count));
}

fn write_full_consumer(
    out: &mut ReplyWriter,
    group: &ConsumerGroup,
    consumer: &Consumer,
    count: usize,
) {
    out.map(5);
    out.field("name").bulk(&consumer.name);
    out.field("seen-time").int(consumer.activity.seen);
    out.field("active-time").int(consumer.activity.active.unwrap_or(-1));
    out.field("pel-count").int(consumer.pending_len());
    let owned = group.pending_of(consumer, Id::ZERO).take(count);
    write_each(out.field("pending"), owned, |out, pending| {
        out.array(3);
        out.bulk(pending.id.text());
        out.int(pending.delivery_time);
        out.int(pending.delivery_count);
    });
}

/// Writes three fields of a map.
fn write_progress(
    out: &mut ReplyWriter,
    stream: &Stream,
    ConsumerGroup { progress, .. }: &ConsumerGroup,
) {
    out.field("last-delivered-id").bulk(progress.last_id.text());
    for (name, count) in [("entries-read", progress.entries_read), ("lag", stream.lag(*progress))] {
        match count {
            Some(count) => out.field(name).int(count),
            None => out.field(name).null(),
        }
    }
}

pub fn groups(cx: &mut Context, args: Args) -> Result {
    let stream = cx.store.get::<Stream>(args[2])?.ok_or(error::NO_SUCH_KEY)?;
    cx.out.array(stream.groups().len());
    for group in by_name(stream.groups()) {
        cx.out.map(6);
        cx.out.field("name").bulk(&group.name);
        cx.out.field("consumers").int(group.consumers.len());
        cx.out.field("pending").int(group.pending_len());
        write_progress(cx.out, stream, group);
    }
    Ok(())
}

pub fn consumers(cx: &mut Context, args: Args) -> Result {
    let now = cx.store.now;
    let since = |time: i64| now.saturating_sub(time).max(0);
    let stream = cx.store.get::<Stream>(args[2])?.ok_or(error::NO_SUCH_KEY)?;
    let group = &stream.groups()[group_position(stream, args[2], args[3])?];
    cx.out.array(group.consumers.len());
    for consumer in by_name(&group.consumers) {
        cx.out.map(4);
        cx.out.field("name").bulk(&consumer.name);
        cx.out.field("pending").int(consumer.pending_len());
        cx.out.field("idle").int(since(consumer.activity.seen));
        cx.out.field("inactive").int(consumer.activity.active.map_or(-1, since));
    }
    Ok(())
}
