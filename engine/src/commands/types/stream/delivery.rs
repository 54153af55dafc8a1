//! Delivers entries to a consumer, for XREADGROUP, XCLAIM and XAUTOCLAIM.
//!
//! What these commands deliver depends on the clock. Each first builds a [`Delivery`] without
//! changing anything. That one description is then both applied and propagated, so the two agree.

use tuttidb_store::db::{Event, Store};
use tuttidb_store::error::Result;
use tuttidb_store::value::stream::{ConsumerActivity, Id, IdText, Pending, Progress};
use tuttidb_store::value::{Blob, Editor, Stream};

use super::group::{announce_new_consumer, propagate_progress};

#[derive(Clone, Copy)]
pub struct Recipient<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

#[derive(Default)]
pub struct Delivery {
    /// The entries that the consumer now owns, each with its new delivery count.
    pub entries: Vec<(Id, i64)>,
    /// The delivery time to record for them.
    pub time: i64,
    /// True if the consumer is only rereading its pending entries, which does not make it active.
    pub is_history: bool,
    /// Pending entries that are no longer in the stream.
    pub dropped: Vec<Id>,
    /// The group's new progress, if it changes.
    pub progress: Option<Progress>,
    /// True if the group advances by reading `entries`, so a replay can derive `progress` from
    /// them.
    pub is_read: bool,
}

impl Delivery {
    /// Applies and propagates the delivery, creating the consumer if it does not exist. `group` is
    /// the position of the recipient's group.
    pub fn execute(&self, store: &mut Store, to: Recipient, group: usize) -> Result {
        let now = store.now;
        let mut is_indexed = false;
        let apply = |stream: &mut Editor<Stream>| {
            is_indexed = stream.groups()[group].is_indexed();
            Ok(self.apply(stream, group, to.consumer, now))
        };
        match store.edit_unwatched(to.key, apply)? {
            // The propagated XCLAIM creates the consumer, so CREATECONSUMER is not needed.
            Some(true) if self.is_read => store.notify(to.key, Event::XgroupCreateconsumer, false),
            Some(true) => announce_new_consumer(store, to.key, to.group, to.consumer),
            _ => {}
        }
        if is_indexed && !self.entries.is_empty() {
            // The clients that wait in XREADGROUP CLAIM must learn when these entries become idle.
            store.notify(to.key, Event::Silent, true);
        }
        if store.effects.enabled {
            self.propagate(store, to);
        }
        Ok(())
    }

    /// Returns whether the consumer is new.
    fn apply(&self, stream: &mut Editor<Stream>, group: usize, name: &[u8], now: i64) -> bool {
        let active = (!self.entries.is_empty() && !self.is_history).then_some(now);
        let known = stream.groups()[group].consumers.find(name);
        let position = match known {
            None => stream.add_consumer(group, name, ConsumerActivity { seen: now, active }),
            Some(position) => {
                let active = active.or(stream.groups()[group].consumers[position].activity.active);
                stream.set_activity(group, position, ConsumerActivity { seen: now, active });
                position
            }
        };
        for &(id, delivery_count) in &self.entries {
            let consumer = Some(stream.groups()[group].consumers[position].name.clone());
            stream.set_pending(
                group,
                Pending { id, consumer, delivery_time: self.time, delivery_count },
            );
        }
        for id in &self.dropped {
            stream.acknowledge(group, *id);
        }
        if let Some(progress) = self.progress {
            stream.set_progress(group, progress);
        }
        known.is_none()
    }

    fn propagate(&self, store: &mut Store, Recipient { key, group, consumer }: Recipient) {
        let time = Blob::from_int(self.time);
        if self.is_read {
            for id in self.entries.iter().map(|(id, _)| id.text()) {
                let claim = [&b"XCLAIM"[..], key, group, consumer, b"0", &id, b"TIME", &time];
                let options = [&b"RETRYCOUNT"[..], b"1", b"FORCE", b"JUSTID", b"LASTID", &id];
                store.propagate(&[&claim[..], &options].concat());
            }
            return;
        }
        for run in self.entries.chunk_by(|a, b| a.1 == b.1) {
            let count = Blob::from_int(run[0].1);
            let options = [&b"TIME"[..], &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"];
            let ids = run.iter().map(|(id, _)| *id);
            propagate_with_ids(store, &[b"XCLAIM", key, group, consumer, b"0"], ids, &options);
        }
        propagate_with_ids(store, &[b"XACK", key, group], self.dropped.iter().copied(), &[]);
        if let Some(progress) = self.progress {
            propagate_progress(store, key, group, progress);
        }
    }
}

/// Propagates nothing if there are no IDs.
pub fn propagate_with_ids(
    store: &mut Store,
    head: &[&[u8]],
    ids: impl Iterator<Item = Id>,
    tail: &[&[u8]],
) {
    /// Keeps each effect far below the size limit for one request.
    const MAX_IDS: usize = 1000;
    for ids in ids.map(Id::text).collect::<Vec<IdText>>().chunks(MAX_IDS) {
        let ids = ids.iter().map(|id| &**id);
        let words: Vec<&[u8]> =
            head.iter().copied().chain(ids).chain(tail.iter().copied()).collect();
        store.propagate(&words);
    }
}
