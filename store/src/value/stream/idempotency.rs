//! The idempotent IDs (iids) that a stream remembers for each producer, so that XADD can tell a
//! message that is sent again.
//!
//! An iid expires by the time in its entry's ID, once the producer's earlier iids have expired.
//! Every server can tell that from its own clock, so expiry is not a change and is not propagated.

use std::collections::VecDeque;
use std::mem;
use std::ops::RangeInclusive;

use super::group::TABLE_BYTES;
use super::{Id, Stream};
use crate::containers::{Keyed, Table, allocation};
use crate::value::{Blob, Editor};

/// How long a stream remembers an iid, and how many it remembers for each producer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Retention {
    pub seconds: u32,
    pub max_iids: u32,
}

impl Retention {
    pub const SECONDS: RangeInclusive<u32> = 1..=86_400;
    pub const MAX_IIDS: RangeInclusive<u32> = 1..=10_000;

    fn has_expired(self, id: Id, now: i64) -> bool {
        id.ms.saturating_add(u64::from(self.seconds) * 1000) <= now.max(0) as u64
    }
}

/// What Redis stores with every stream, unless it is told otherwise.
impl Default for Retention {
    fn default() -> Self {
        Self { seconds: 100, max_iids: 100 }
    }
}

/// Totals over the stream's whole life.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct IidCounts {
    pub added: i64,
    pub duplicates: i64,
}

#[derive(Clone, Default)]
pub struct Idempotency {
    pub retention: Retention,
    pub counts: IidCounts,
    /// Each has at least one iid.
    pub producers: Table<Producer>,
}

#[derive(Clone)]
pub struct Producer {
    pub name: Blob,
    records: Table<Record>,
    /// The iids of `records`, oldest first.
    queue: VecDeque<Blob>,
}

#[derive(Clone)]
pub struct Record {
    pub iid: Blob,
    pub id: Id,
}

pub enum Change {
    Replaced(Option<Box<Idempotency>>),
    Counts(IidCounts),
    ProducerAdded,
    ProducerRemoved { position: usize, producer: Box<Producer> },
    Remembered { producer: usize },
    Forgotten { producer: usize, index: usize, record: Box<Record> },
}

impl Idempotency {
    /// Returns true if a stream that lacks this state would be stored in the same way by Redis.
    pub fn is_default(&self) -> bool {
        self.retention == Retention::default()
            && self.counts == IidCounts::default()
            && self.producers.len() == 0
    }

    /// Returns the entry that `iid` stands for. Call [`Editor::expire_iids_of`] first.
    pub fn find(&self, producer: &[u8], iid: &[u8]) -> Option<Id> {
        Some(self.producers.get(producer)?.records.get(iid)?.id)
    }

    /// Counts the producers that have unexpired iids, and those iids.
    pub fn tracked(&self, now: i64) -> (usize, usize) {
        let producers = self.producers.at_positions(0..self.producers.len());
        let live = producers
            .map(|producer| producer.queue.len() - producer.expired_len(self.retention, now));
        live.fold((0, 0), |(producers, iids), len| (producers + usize::from(len > 0), iids + len))
    }

    pub(super) fn heap_bytes(&self) -> usize {
        allocation(size_of::<Self>()) + TABLE_BYTES + self.producers.heap_bytes()
    }
}

impl Producer {
    /// Iterates over the iids, oldest first.
    pub fn records(&self) -> impl ExactSizeIterator<Item = &Record> {
        self.queue.iter().map(|iid| &self.records[self.position_of(iid)])
    }

    fn position_of(&self, iid: &[u8]) -> usize {
        self.records.find(iid).unwrap_or_else(|| unreachable!("a queued iid has a record"))
    }

    fn expired_len(&self, retention: Retention, now: i64) -> usize {
        self.records().take_while(|record| retention.has_expired(record.id, now)).count()
    }

    fn insert(&mut self, index: usize, record: Record) {
        self.queue.insert(index, record.iid.clone());
        self.records.push(record);
    }

    fn remove(&mut self, index: usize) -> Record {
        let record = self.records.swap_remove(self.position_of(&self.queue[index]));
        self.queue.remove(index);
        if self.queue.len() < self.queue.capacity() / 8 {
            self.queue.shrink_to(self.queue.len() * 2);
        }
        record
    }
}

impl Stream {
    /// Counts the expired iids of the producer at `position`, if there is such a producer.
    pub(crate) fn expired_iids(&self, position: usize, now: i64) -> Option<usize> {
        let Idempotency { retention, producers, .. } = self.idempotency()?;
        (position < producers.len()).then(|| producers[position].expired_len(*retention, now))
    }
}

/// All but [`Self::set_retention`] do nothing to a stream that has no retention yet.
impl Editor<'_, Stream> {
    /// Sets the retention, and forgets every iid.
    pub fn set_retention(&mut self, retention: Retention) {
        let counts = self.idempotency().map(|state| state.counts).unwrap_or_default();
        let state = Box::new(Idempotency { retention, counts, producers: Table::default() });
        let before = self.value.inner().idempotency.replace(state);
        self.record(|_| super::Change::Idempotency(Change::Replaced(before)));
    }

    pub fn update_iid_counts(&mut self, update: impl FnOnce(IidCounts) -> IidCounts) {
        let Some(state) = &mut self.value.inner().idempotency else { return };
        let after = update(state.counts);
        let before = mem::replace(&mut state.counts, after);
        self.record(|_| super::Change::Idempotency(Change::Counts(before)));
    }

    /// Makes `iid` the producer's newest. It replaces an equal iid, or else the oldest if the
    /// producer has no room.
    pub fn remember_iid(&mut self, name: &[u8], iid: &[u8], id: Id) {
        let Some(state) = self.idempotency() else { return };
        let max_iids = state.retention.max_iids as usize;
        let producer = state.producers.find(name).unwrap_or_else(|| self.add_producer(name));
        let Producer { records, queue, .. } = &self.producers()[producer];
        let equal = records.find(iid).and_then(|_| queue.iter().position(|held| **held == *iid));
        if let Some(index) = equal.or((queue.len() >= max_iids).then_some(0)) {
            self.forget_iid(producer, index);
        }
        let record = Record { iid: Blob::new(iid), id };
        self.producers().update(producer, |producer| producer.insert(producer.queue.len(), record));
        self.record(|_| super::Change::Idempotency(Change::Remembered { producer }));
        self.update_iid_counts(|counts| IidCounts {
            added: counts.added.saturating_add(1),
            ..counts
        });
    }

    /// Adds a new producer with its stored iids, looking its name up only once. Returns false if an
    /// iid appears twice.
    pub fn add_iids(&mut self, name: &[u8], iids: Vec<(Blob, Id)>) -> bool {
        let Some(state) = self.idempotency().filter(|_| !iids.is_empty()) else { return true };
        let excess = iids.len().saturating_sub(state.retention.max_iids as usize);
        let producer = self.add_producer(name);
        self.producers().update(producer, |producer| {
            iids.into_iter().skip(excess).all(|(iid, id)| {
                let is_new = producer.records.find(&iid).is_none();
                if is_new {
                    producer.insert(producer.queue.len(), Record { iid, id });
                }
                is_new
            })
        })
    }

    pub fn expire_iids_of(&mut self, name: &[u8], now: i64) {
        if let Some(producer) = self.idempotency().and_then(|state| state.producers.find(name)) {
            self.expire_iids_at(producer, now);
        }
    }

    /// Frees the expired iids of two producers, which take turns as entries are added. An entry
    /// adds at most one producer, so those that never come back do not pile up.
    #[inline]
    pub fn expire_some_iids(&mut self, now: i64) {
        for step in 0..2 {
            let len = self.idempotency().map_or(0, |state| state.producers.len());
            let turn = self.counters().entries_added as u64 * 2 + step;
            let Some(producer) = turn.checked_rem(len as u64) else { return };
            self.expire_iids_at(producer as usize, now);
        }
    }

    pub(crate) fn expire_iids_at(&mut self, position: usize, now: i64) {
        let Some(Idempotency { retention, producers, .. }) = self.idempotency() else { return };
        let expired = producers[position].expired_len(*retention, now);
        if expired < producers[position].queue.len() {
            return (0..expired).for_each(|_| self.forget_iid(position, 0));
        }
        let producer = Box::new(self.producers().swap_remove(position));
        self.record_iids(|| Change::ProducerRemoved { position, producer });
    }

    fn add_producer(&mut self, name: &[u8]) -> usize {
        let (name, records, queue) = (Blob::new(name), Table::default(), VecDeque::new());
        self.producers().push(Producer { name, records, queue });
        self.record_iids(|| Change::ProducerAdded);
        self.producers().len() - 1
    }

    fn forget_iid(&mut self, producer: usize, index: usize) {
        let record = self.producers().update(producer, |producer| producer.remove(index));
        self.record_iids(|| Change::Forgotten { producer, index, record: Box::new(record) });
    }

    fn producers(&mut self) -> &mut Table<Producer> {
        &mut self.value.inner().idempotency.get_or_insert_default().producers
    }

    fn record_iids(&mut self, change: impl FnOnce() -> Change) {
        self.record_undo_only(|_| super::Change::Idempotency(change()));
    }
}

impl Change {
    pub(super) fn revert(self, state: &mut Option<Box<Idempotency>>) {
        let Idempotency { counts, producers, .. } = &mut **state.get_or_insert_default();
        match self {
            Self::Replaced(before) => *state = before,
            Self::Counts(before) => *counts = before,
            Self::ProducerAdded => drop(producers.swap_remove(producers.len() - 1)),
            Self::ProducerRemoved { position, producer } => producers.restore(position, *producer),
            Self::Remembered { producer } => {
                producers.update(producer, |producer| producer.remove(producer.queue.len() - 1));
            }
            Self::Forgotten { producer, index, record } => {
                producers.update(producer, |producer| producer.insert(index, *record));
            }
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Replaced(Some(state)) => state.heap_bytes(),
            Self::ProducerRemoved { producer, .. } => size_of::<Producer>() + producer.heap_bytes(),
            Self::Forgotten { record, .. } => size_of::<Record>() + record.heap_bytes(),
            _ => 0,
        }
    }
}

impl Keyed for Producer {
    fn key(&self) -> &[u8] {
        &self.name
    }

    /// The queue shares each iid's bytes with its record.
    fn heap_bytes(&self) -> usize {
        let queue = self.queue.len() * size_of::<Blob>();
        self.name.heap_bytes() + TABLE_BYTES + self.records.heap_bytes() + queue
    }
}

impl Keyed for Record {
    fn key(&self) -> &[u8] {
        &self.iid
    }

    fn heap_bytes(&self) -> usize {
        self.iid.heap_bytes()
    }
}
