//! One numbered database: its entries, and when they and their fields expire.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::containers::{Blob, Expiries, Hint, Keyed, PagedVec, Table};
use crate::value::Value;

/// A database with fewer keys stays in the CPU cache by itself, so nothing is prefetched for it.
pub const PREFETCH_FROM_KEYS: usize = 10_000;

const NO_TIMER: u32 = u32::MAX;
/// Children per heap node. Four make the heap half as deep as two, and fit in one cache line.
const FAN_OUT: usize = 4;

pub struct Entry {
    pub key: Blob,
    pub value: Value,
    /// The entry's index in the timer heap, or `NO_TIMER`.
    timer: u32,
    /// The LRU time or LFU counter. It is atomic so that a read can update it without copying a
    /// page that a snapshot shares.
    usage: AtomicU32,
}

impl Entry {
    pub fn new(key: Blob, value: Value, usage: u32) -> Self {
        Self { key, value, timer: NO_TIMER, usage: usage.into() }
    }

    #[inline]
    pub fn usage(&self) -> u32 {
        self.usage.load(Relaxed)
    }

    #[inline]
    pub fn set_usage(&self, usage: u32) {
        self.usage.store(usage, Relaxed);
    }

    #[inline]
    fn expiry(&self, timers: &PagedVec<Timer>) -> Option<i64> {
        (self.timer != NO_TIMER).then(|| timers[self.timer as usize].at)
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        Self { timer: self.timer, ..Self::new(self.key.clone(), self.value.clone(), self.usage()) }
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.key
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.key.heap_bytes() + self.value.heap_bytes()
    }
}

#[derive(Clone, Copy)]
struct Timer {
    at: i64,
    position: u32,
    /// True if a client of this replica set the expiry, rather than the primary.
    is_local: bool,
}

#[derive(Default)]
pub struct Keyspace {
    entries: Table<Entry>,
    /// A min-heap, so that active expiry finds every expired key without looking at any other.
    timers: PagedVec<Timer>,
    /// Where the search for local timers resumes. `None` until the first local timer is set.
    local_cursor: Option<usize>,
    /// When the first field of each hash expires.
    field_expiries: Expiries,
}

impl Keyspace {
    /// Counts the entries, including those that have expired but are not yet removed.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn volatile_len(&self) -> usize {
        self.timers.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.entries.heap_bytes()
            + self.timers.len() * size_of::<Timer>()
            + self.field_expiries.heap_bytes(self.len())
    }

    /// Counts the hashes that have a field with an expiry.
    pub fn volatile_hashes(&self) -> usize {
        self.field_expiries.len()
    }

    #[inline]
    pub(super) fn has_expired_fields(&self, now: i64) -> bool {
        self.field_expiries.soonest().is_some_and(|at| at < now)
    }

    /// Returns the position of a hash that has an expired field.
    pub(super) fn next_with_expired_fields(&self, now: i64) -> Option<usize> {
        self.field_expiries.last_expired(now)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        self.entries.find(key)
    }

    #[inline]
    pub fn find_with(&self, key: &[u8], hint: Hint) -> Option<usize> {
        self.entries.find_with(key, hint)
    }

    /// Returns the entries, unless they are too few for prefetching to help.
    #[inline]
    pub fn to_prefetch(&self) -> Option<&Table<Entry>> {
        Some(&self.entries).filter(|entries| entries.len() >= PREFETCH_FROM_KEYS)
    }

    /// Prefetches the entries of the first 64 of `keys`.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let Some(entries) = self.to_prefetch() else { return };
        let mut hints = [Hint::None; 64];
        hints.iter_mut().zip(keys).for_each(|(hint, key)| *hint = entries.prefetch_index(key));
        hints.into_iter().for_each(|hint| _ = entries.prefetch_item(hint));
    }

    #[inline]
    pub fn entry(&self, position: usize) -> &Entry {
        &self.entries[position]
    }

    #[inline]
    pub fn expiry(&self, position: usize) -> Option<i64> {
        self.entries[position].expiry(&self.timers)
    }

    #[inline(always)]
    pub fn is_expired(&self, position: usize, now: i64) -> bool {
        self.expiry(position).is_some_and(|at| at < now)
    }

    pub fn is_live(&self, key: &[u8], now: i64) -> bool {
        self.find(key).is_some_and(|position| !self.is_expired(position, now))
    }

    /// Returns the position and expiry of the `nth` key that has one. Key 0 expires soonest.
    pub fn volatile(&self, nth: usize) -> Option<(usize, i64)> {
        (nth < self.timers.len()).then(|| (self.timers[nth].position as usize, self.timers[nth].at))
    }

    /// Takes a snapshot of the entries. This copies pointers to pages, not the pages.
    pub fn freeze(&self) -> FrozenKeyspace {
        FrozenKeyspace { entries: self.entries.items().clone(), timers: self.timers.clone() }
    }

    #[inline]
    pub(super) fn update<R>(&mut self, position: usize, change: impl FnOnce(&mut Value) -> R) -> R {
        self.entries.update(position, |entry| {
            let result = change(&mut entry.value);
            self.field_expiries.set(position, entry.value.soonest_field_expiry());
            result
        })
    }

    pub(super) fn reserve(&mut self, entries: usize) {
        self.entries.reserve(entries);
    }

    /// Adds an entry, whose key must not be present already, and returns its position.
    pub(super) fn push(&mut self, entry: Entry) -> usize {
        self.field_expiries.set(self.entries.len(), entry.value.soonest_field_expiry());
        self.entries.push(entry);
        self.len() - 1
    }

    pub(super) fn remove(&mut self, position: usize) -> (Entry, Option<i64>) {
        let expiry = self.set_expiry(position, None);
        let entry = self.entries.swap_remove(position);
        self.update_timer_position(position);
        self.field_expiries.swap_remove(position, self.entries.len());
        (entry, expiry)
    }

    /// Exactly reverses [`Self::remove`].
    pub(super) fn restore(&mut self, position: usize, entry: Entry, expiry: Option<i64>) {
        let soonest = entry.value.soonest_field_expiry();
        self.field_expiries.restore(position, self.entries.len(), soonest);
        self.entries.restore(position, entry);
        self.update_timer_position(self.len() - 1);
        self.set_expiry(position, expiry);
    }

    /// Points an entry's timer at `position`, after the entry has moved there.
    fn update_timer_position(&mut self, position: usize) {
        if position < self.len() && self.entries[position].timer != NO_TIMER {
            self.timers[self.entries[position].timer as usize].position = position as u32;
        }
    }

    /// Returns the old expiry.
    #[inline]
    pub(super) fn set_expiry(&mut self, position: usize, expiry: Option<i64>) -> Option<i64> {
        let old = self.expiry(position);
        if old != expiry {
            self.move_timer(position, expiry);
        }
        old
    }

    /// Marks an entry's expiry as set by a client of this replica. The entry must have an expiry,
    /// and changing that expiry clears the mark.
    pub(super) fn mark_expiry_local(&mut self, position: usize) {
        self.timers[self.entries[position].timer as usize].is_local = true;
        self.local_cursor.get_or_insert(0);
    }

    pub(super) fn has_local_expiry(&self, position: usize) -> bool {
        let timer = self.entries[position].timer;
        timer != NO_TIMER && self.timers[timer as usize].is_local
    }

    /// Looks for a key whose local expiry has passed, and returns its position. Each call checks a
    /// bounded number of timers, resuming where the last call stopped.
    pub(super) fn next_expired_local(&mut self, now: i64) -> Option<usize> {
        const TIMERS_PER_CALL: usize = 8192;
        let (cursor, timers) = (self.local_cursor.as_mut()?, &self.timers);
        (0..TIMERS_PER_CALL.min(timers.len())).find_map(|_| {
            *cursor = cursor.checked_sub(1).unwrap_or(usize::MAX).min(timers.len() - 1);
            let timer = timers[*cursor];
            (timer.is_local && timer.at < now).then_some(timer.position as usize)
        })
    }

    fn move_timer(&mut self, position: usize, expiry: Option<i64>) {
        let mut heap_index = self.entries[position].timer as usize;
        match expiry {
            Some(at) if heap_index == NO_TIMER as usize => {
                heap_index = self.timers.len();
                self.timers.push(Timer { at, position: position as u32, is_local: false });
            }
            Some(at) => {
                self.timers[heap_index] = Timer { at, position: position as u32, is_local: false }
            }
            None => {
                self.timers.swap_remove(heap_index);
                self.entries.item_mut(position).timer = NO_TIMER;
            }
        }
        if heap_index < self.timers.len() {
            self.sift(heap_index);
        }
    }

    /// Moves the timer at `heap_index` up or down until the heap is in order.
    fn sift(&mut self, mut heap_index: usize) {
        let timer = self.timers[heap_index];
        loop {
            let parent = heap_index.saturating_sub(1) / FAN_OUT;
            let children =
                heap_index * FAN_OUT + 1..self.timers.len().min(heap_index * FAN_OUT + 1 + FAN_OUT);
            let next = if heap_index > 0 && self.timers[parent].at > timer.at {
                parent
            } else {
                match children.min_by_key(|child| self.timers[*child].at) {
                    Some(child) if self.timers[child].at < timer.at => child,
                    _ => return self.put_timer(heap_index, timer),
                }
            };
            self.put_timer(heap_index, self.timers[next]);
            heap_index = next;
        }
    }

    fn put_timer(&mut self, heap_index: usize, timer: Timer) {
        self.timers[heap_index] = timer;
        self.entries.item_mut(timer.position as usize).timer = heap_index as u32;
    }
}

/// A keyspace at one point in time, which another thread may read.
#[derive(Clone)]
pub struct FrozenKeyspace {
    entries: PagedVec<Entry>,
    timers: PagedVec<Timer>,
}

impl FrozenKeyspace {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn volatile_len(&self) -> usize {
        self.timers.len()
    }

    pub fn values(&self) -> impl Iterator<Item = &Value> {
        (0..self.len()).map(|position| &self.entries[position].value)
    }

    /// Visits each entry with its expiry, and releases each page as soon as it has been read.
    pub fn try_for_each<E>(
        self,
        mut visit: impl FnMut(&Entry, Option<i64>) -> Result<(), E>,
    ) -> Result<(), E> {
        for page in self.entries.into_pages() {
            page.iter().try_for_each(|entry| visit(entry, entry.expiry(&self.timers)))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn the_first_timer_is_always_the_soonest() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut keyspace, mut model) = (Keyspace::default(), HashMap::new());
        for _ in 0..10_000 {
            let key = Blob::from_int(rng.i64(0..400));
            let position = keyspace.find(&key).unwrap_or_else(|| {
                keyspace.push(Entry::new(key.clone(), Blob::default().into(), 0))
            });
            let expiry = (rng.u8(..4) > 0).then(|| rng.i64(0..1000));
            assert_eq!(
                keyspace.set_expiry(position, expiry),
                model.insert(key.clone(), expiry).flatten()
            );
            if rng.u8(..3) == 0 {
                let (entry, expiry) = keyspace.remove(position);
                if rng.bool() {
                    keyspace.restore(position, entry, expiry)
                } else {
                    _ = model.remove(&key)
                }
            }
            let soonest = keyspace.volatile(0);
            assert_eq!(soonest.map(|(_, at)| at), model.values().flatten().min().copied());
            assert!(
                soonest
                    .is_none_or(|(position, at)| model[&keyspace.entry(position).key] == Some(at))
            );
        }
    }
}
