//! XREAD and XREADGROUP, which read several streams and can block for new entries.

mod request;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::stream::{ConsumerGroup, Entry, Id, Pending};
use tuttidb_store::value::{Blob, Stream};

use self::request::Read;
pub use self::request::keys;
use super::delivery::{Delivery, Recipient};
use super::{find_group, ids, write_each, write_entries, write_entry, write_id_and_fields};
use crate::clients::Wait;
use crate::spec::Args;
use crate::transaction::Context;

/// Represents the ID `>`, which asks for entries never delivered to any consumer of the group.
const UNDELIVERED: Id = Id::MAX;

impl Read<'_> {
    /// Checks every key before any is read, and returns for each the ID to read after.
    fn resolve(&self, cx: &mut Context) -> Result<Vec<Id>> {
        let earlier = cx.session.blocked.as_ref().map_or(&[][..], |blocked| &blocked.stream_ids);
        let resolve = |(at, (key, id)): (usize, (&&[u8], &&[u8]))| {
            let stream = cx.store.get::<Stream>(key)?;
            if let Some([group, _]) = self.group_and_consumer {
                find_group(stream, key, group).map_err(|error| {
                    Error::join(&[error.as_ref(), b" in XREADGROUP with GROUP option"])
                })?;
            }
            match (*id, self.group_and_consumer) {
                (b"$", None) => {
                    let last = stream.map(|stream| stream.counters().last_id);
                    Ok(earlier.get(at).copied().or(last).unwrap_or_default())
                }
                (b"+", None) => {
                    let last = stream.and_then(Stream::last);
                    Ok(last.and_then(|entry| entry.id.previous()).unwrap_or_default())
                }
                (b"$", Some(_)) => Err(Error::new(
                    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the \
                     history of this consumer by specifying a proper ID, or use the > ID to get new \
                     messages. The $ ID would just return an empty result set.",
                )),
                (b">", None) => Err(Error::new(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP \
                     <group> <consumer> option.",
                )),
                (b">", Some(_)) => Ok(UNDELIVERED),
                _ => ids::exact(id),
            }
        };
        self.keys.iter().zip(self.ids).enumerate().map(resolve).collect()
    }

    /// Replies with one stream's entries. Returns false if the stream is left out of the reply.
    fn serve(&self, cx: &mut Context, key: &[u8], after: Id) -> Result<bool> {
        let now = cx.store.now;
        if let (Some(_), Some([name, _])) = (self.min_idle, self.group_and_consumer) {
            cx.store.edit_unwatched::<Stream, _>(key, |stream| {
                Ok(stream.groups().find(name).map(|group| stream.index_group(group)))
            })?;
        }
        let Some(stream) = cx.store.get::<Stream>(key)? else { return Ok(false) };
        let Some([group, consumer]) = self.group_and_consumer else {
            let start = first_after(stream, after);
            if let Some(start) = start {
                write_key(cx.out, key);
                write_entries(cx.out, stream.range(start, Id::MAX).take(self.count));
            }
            return Ok(start.is_some());
        };
        let (to, (_, position)) =
            (Recipient { key, group, consumer }, find_group(Some(stream), key, group)?);
        let (group, mut delivery) = (&stream.groups()[position], Delivery::default());
        if after != UNDELIVERED {
            write_key(cx.out, key);
            delivery = self.read_history(cx.out, stream, group, consumer, after);
        } else if first_after(stream, group.progress.last_id).is_some()
            || self.claimable(stream, group).next().is_some_and(|(at, ..)| at <= now)
        {
            write_key(cx.out, key);
            delivery = self.read_new(cx.out, stream, group, now);
        }
        delivery.time = now;
        delivery.execute(cx.store, to, position)?;
        Ok(delivery.is_history || delivery.progress.is_some() || !delivery.entries.is_empty())
    }

    /// Replies with the idle entries that CLAIM asks for, and then with those never delivered.
    fn read_new(
        &self,
        out: &mut ReplyWriter,
        stream: &Stream,
        group: &ConsumerGroup,
        now: i64,
    ) -> Delivery {
        let (start, mut delivery) = (out.len(), Delivery::default());
        let due = self.claimable(stream, group).take_while(|(at, ..)| *at <= now);
        for (_, pending, entry) in due.take(self.count) {
            let idle = now.saturating_sub(pending.delivery_time).max(0);
            write_with_history(out, entry, idle, pending.delivery_count);
            delivery.entries.push((entry.id, pending.delivery_count.saturating_add(1)));
        }
        let (claimed, mut read, mut progress) = (delivery.entries.len(), 0, group.progress);
        if let Some(first) = first_after(stream, progress.last_id) {
            for entry in stream.range(first, Id::MAX).take(self.count - claimed) {
                match self.min_idle {
                    Some(_) => write_with_history(out, entry, 0, 0),
                    None => write_entry(out, entry),
                }
                (read, progress) = (read + 1, stream.advance(progress, entry.id));
                delivery.entries.extend(self.needs_ack.then_some((entry.id, 1)));
            }
        }
        out.rewrite(start..start, |out| out.array(claimed + read));
        delivery.is_read = claimed == 0 && !delivery.entries.is_empty();
        delivery.progress = (read > 0).then_some(progress);
        delivery
    }

    /// Iterates over the entries that CLAIM may take now or later, each after the time from which
    /// it may. A pending entry that was deleted from the stream is never taken.
    fn claimable<'s>(
        &self,
        stream: &'s Stream,
        group: &'s ConsumerGroup,
    ) -> impl Iterator<Item = (i64, &'s Pending, Entry<'s>)> {
        self.min_idle.into_iter().flat_map(move |min_idle| {
            group.longest_idle_first().filter_map(move |pending| {
                // A delivery time from before the clock was set back must not hold up CLAIM 0.
                let at =
                    if min_idle == 0 { 0 } else { pending.delivery_time.saturating_add(min_idle) };
                Some((at, pending, stream.get(pending.id)?))
            })
        })
    }

    fn read_history(
        &self,
        out: &mut ReplyWriter,
        stream: &Stream,
        group: &ConsumerGroup,
        consumer: &[u8],
        after: Id,
    ) -> Delivery {
        let owned = group.consumers.get(consumer).zip(after.next());
        let owned =
            owned.into_iter().flat_map(|(consumer, start)| group.pending_of(consumer, start));
        let mut entries = Vec::new();
        write_each(out, owned.take(self.count), |out, pending| match stream.get(pending.id) {
            Some(entry) => {
                write_entry(out, entry);
                entries.push((entry.id, pending.delivery_count.saturating_add(1)));
            }
            None => {
                out.array(2);
                out.bulk(pending.id.text());
                out.null_array();
            }
        });
        Delivery { entries, is_history: true, ..Delivery::default() }
    }

    /// Blocks the client. Returns false if the command may not block.
    fn wait(&self, cx: &mut Context, ids: Vec<Id>) -> bool {
        let Some(deadline) = self.deadline else { return false };
        let keys = self.keys.iter().map(|key| Blob::new(key)).collect();
        let wait =
            Wait::Keys { keys, type_name: "stream", or_deleted: self.group_and_consumer.is_some() };
        let waits = cx.block(wait, deadline);
        if waits && let Some(blocked) = &mut cx.session.blocked {
            blocked.stream_ids = ids;
            self.keys.iter().for_each(|key| self.wake_when_claimable(cx, key));
        }
        waits
    }

    fn wake_when_claimable(&self, cx: &mut Context, key: &[u8]) {
        if let (Some(_), Some([name, _])) = (self.min_idle, self.group_and_consumer)
            && let Ok(Some(stream)) = cx.store.get::<Stream>(key)
            && let Some(group) = stream.groups().get(name)
        {
            let Some((at, ..)) = self.claimable(stream, group).next() else { return };
            let uptime = cx.uptime_at(at);
            cx.server.clients.blocked.set_alarm(cx.store.db, Blob::new(key), uptime);
        }
    }
}

/// Returns the ID to read from, if the stream has an entry above `id`.
fn first_after(stream: &Stream, id: Id) -> Option<Id> {
    stream.last().filter(|last| last.id > id).and(id.next())
}

/// Writes an entry as CLAIM shows it, with its idle time and the count of its earlier deliveries.
fn write_with_history(out: &mut ReplyWriter, entry: Entry, idle: i64, deliveries: i64) {
    out.array(4);
    write_id_and_fields(out, entry);
    out.int(idle);
    out.int(deliveries);
}

fn write_key(out: &mut ReplyWriter, key: &[u8]) {
    if !out.is_resp3() {
        out.array(2);
    }
    out.bulk(key);
}

pub fn xread(cx: &mut Context, args: Args) -> Result {
    read(cx, args, false)
}

pub fn xreadgroup(cx: &mut Context, args: Args) -> Result {
    read(cx, args, true)
}

fn read(cx: &mut Context, args: Args, in_group: bool) -> Result {
    // Check this first, so that a key whose type changed while blocked cannot turn a timeout into
    // an error.
    if cx.session.has_timed_out() {
        cx.out.null_array();
        return Ok(());
    }
    let read = Read::parse(args, in_group, cx.store.now)?;
    let (ids, start, mut served) = (read.resolve(cx)?, cx.out.len(), 0);
    for (key, after) in read.keys.iter().zip(&ids) {
        served += usize::from(read.serve(cx, key, *after)?);
    }
    if served > 0 {
        let header = if cx.out.is_resp3() { ReplyWriter::map } else { ReplyWriter::array };
        cx.out.rewrite(start..start, |out| header(out, served));
    } else if !read.wait(cx, ids) {
        cx.out.null_array();
    }
    Ok(())
}
