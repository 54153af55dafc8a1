//! One numbered database: its entries, and when they and their fields expire.

use super::Entry;
use super::receipts::Receipts;
use super::slot_index::SlotIndex;
use crate::containers::{Expiries, Hint, PagedVec, Table};
use crate::slots::SlotSet;
use crate::value::Value;

/// A smaller database stays in the CPU cache by itself, so nothing is prefetched for it.
pub const PREFETCH_FROM_BYTES: usize = 128 << 10;

#[derive(Default)]
pub struct Keyspace {
    entries: Table<Entry>,
    expiries: Expiries,
    /// Those of the expiries that a client of this replica has set, rather than the primary.
    local_expiries: Expiries,
    /// When the first field of each hash expires.
    field_expiries: Expiries,
    slot_index: Option<Box<SlotIndex>>,
    receipts: Receipts,
}

impl Keyspace {
    pub(super) fn with_slot_index() -> Self {
        Self { slot_index: Some(Box::default()), ..Self::default() }
    }

    /// Leaves an empty keyspace of the same kind.
    pub(super) fn take(&mut self) -> Self {
        let slot_index = self.slot_index.as_ref().map(|_| Box::default());
        std::mem::replace(self, Self { slot_index, ..Self::default() })
    }

    /// Counts the keys of a hash slot. Without the index of a cluster's member, there are none.
    pub fn slot_len(&self, slot: u16) -> usize {
        self.slot_index.as_ref().map_or(0, |index| index.count(slot))
    }

    pub fn slot_positions(&self, slot: u16) -> impl Iterator<Item = usize> {
        self.slot_index.iter().flat_map(move |index| index.positions(slot))
    }

    /// Counts the entries, including those that have expired but are not yet removed.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn heap_bytes(&self) -> usize {
        let expiries = [&self.expiries, &self.local_expiries, &self.field_expiries];
        self.entries.heap_bytes()
            + self.slot_index.as_ref().map_or(0, |index| index.heap_bytes())
            + expiries.iter().map(|expiries| expiries.heap_bytes(self.len())).sum::<usize>()
    }

    /// When the keys expire, by their positions.
    #[inline]
    pub fn expiries(&self) -> &Expiries {
        &self.expiries
    }

    pub(super) fn field_expiries(&self) -> &Expiries {
        &self.field_expiries
    }

    pub fn volatile_len(&self) -> usize {
        self.expiries.len()
    }

    /// Counts the keys that may be evicted: all but receipts, or only those with an expiry.
    pub fn evictable_len(&self, only_volatile: bool) -> usize {
        match only_volatile {
            true => self.expiries.len() - self.receipts.volatile.len(),
            false => self.len() - self.receipts.all.len(),
        }
    }

    /// Returns the position of the `nth` of the keys that [`Self::evictable_len`] counts.
    pub fn nth_evictable(&self, only_volatile: bool, nth: usize) -> Option<usize> {
        match only_volatile {
            true => self.expiries.nth_unmarked(&self.receipts.volatile, nth),
            false => self.receipts.all.nth_unmarked(nth).filter(|position| *position < self.len()),
        }
    }

    pub fn holds_receipt(&self, position: usize) -> bool {
        self.receipts.all.contains(position)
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

    /// Returns false if the data is too small for prefetching to help.
    #[inline]
    pub fn is_worth_prefetching(&self) -> bool {
        self.entries.heap_bytes() >= PREFETCH_FROM_BYTES
    }

    /// The first of three stages of prefetching a key. Each reads what the one before it has
    /// prefetched, so do other work between them.
    #[inline]
    pub fn prefetch_index(&self, key: &[u8]) -> Hint {
        self.entries.prefetch_index(key)
    }

    #[inline]
    pub fn prefetch_entry(&self, hint: Hint) -> Hint {
        let hint = self.entries.prefetch_item(hint);
        if let Hint::Position(position) = hint {
            self.expiries.prefetch(position as usize);
        }
        hint
    }

    #[inline]
    pub fn prefetch_contents(&self, hint: Hint) {
        self.entries.prefetch_contents(hint);
    }

    /// Returns the value that prefetching has found, if it is a large collection. It may be another
    /// key's.
    #[inline]
    pub fn large_collection(&self, hint: Hint) -> Option<&Value> {
        let Hint::Position(position) = hint else { return None };
        let value =
            ((position as usize) < self.len()).then(|| &self.entry(position as usize).value)?;
        (!matches!(value, Value::String(_)) && !value.is_compact()).then_some(value)
    }

    /// Prefetches the first [`Hint::GROUP`] of `keys` through all stages, and returns their hints.
    #[inline]
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> [Hint; Hint::GROUP] {
        let mut all = [Hint::None; Hint::GROUP];
        if self.is_worth_prefetching() {
            let count = all.iter_mut().zip(keys).map(|(to, key)| *to = self.prefetch_index(key));
            let count = count.count();
            all[..count].iter_mut().for_each(|hint| *hint = self.prefetch_entry(*hint));
            all[..count].iter().for_each(|hint| self.prefetch_contents(*hint));
        }
        all
    }

    #[inline]
    pub fn entry(&self, position: usize) -> &Entry {
        &self.entries[position]
    }

    #[inline]
    pub fn expiry(&self, position: usize) -> Option<i64> {
        self.expiries.get(position)
    }

    #[inline(always)]
    pub fn is_expired(&self, position: usize, now: i64) -> bool {
        self.expiries.soonest().is_some_and(|soonest| soonest < now)
            && self.expiry(position).is_some_and(|at| at < now)
    }

    pub fn is_live(&self, key: &[u8], now: i64) -> bool {
        self.find(key).is_some_and(|position| !self.is_expired(position, now))
    }

    /// Takes a snapshot of the entries. This copies pointers to pages, not the pages.
    pub fn freeze(&self) -> FrozenKeyspace {
        FrozenKeyspace { entries: self.entries.items().clone(), expiries: self.expiries.clone() }
    }

    #[inline]
    pub(super) fn update<R>(&mut self, position: usize, change: impl FnOnce(&mut Value) -> R) -> R {
        self.entries.update(position, |entry| {
            let result = change(&mut entry.value);
            self.field_expiries.set(position, entry.value.soonest_field_expiry());
            let expires = || self.expiries.get(position).is_some();
            self.receipts.note_value(position, &entry.value, expires);
            result
        })
    }

    pub(super) fn reserve(&mut self, entries: usize) {
        self.entries.reserve(entries);
    }

    /// Adds an entry, whose key must not be present already, and returns its position.
    pub(super) fn push(&mut self, entry: Entry) -> usize {
        self.field_expiries.set(self.entries.len(), entry.value.soonest_field_expiry());
        if let Some(index) = &mut self.slot_index {
            index.push(entry.key());
        }
        self.receipts.note_value(self.entries.len(), &entry.value, || false);
        self.entries.push(entry);
        self.len() - 1
    }

    pub(super) fn remove(&mut self, position: usize) -> (Entry, Option<i64>) {
        let (entry, len) = (self.entries.swap_remove(position), self.entries.len());
        if let Some(index) = &mut self.slot_index {
            index.swap_remove(position, entry.key());
        }
        self.field_expiries.swap_remove(position, len);
        self.local_expiries.swap_remove(position, len);
        self.receipts.swap_remove(position, len);
        (entry, self.expiries.swap_remove(position, len))
    }

    /// Reverses [`Self::remove`], except that the expiry is not marked as local.
    pub(super) fn restore(&mut self, position: usize, entry: Entry, expiry: Option<i64>) {
        let len = self.entries.len();
        self.field_expiries.restore(position, len, entry.value.soonest_field_expiry());
        self.local_expiries.restore(position, len, None);
        self.expiries.restore(position, len, expiry);
        if let Some(index) = &mut self.slot_index {
            index.restore(position, entry.key());
        }
        self.receipts.restore(position, len, &entry.value, expiry.is_some());
        self.entries.restore(position, entry);
    }

    /// Returns the old expiry.
    #[inline]
    pub(super) fn set_expiry(&mut self, position: usize, expiry: Option<i64>) -> Option<i64> {
        let old = self.expiries.set(position, expiry);
        if old != expiry {
            self.local_expiries.set(position, None);
            self.receipts.note_expiry(position, expiry.is_some());
        }
        old
    }

    /// Sets an expiry, and clears its mark as local even if the time is the same.
    pub(super) fn restore_expiry(&mut self, position: usize, expiry: Option<i64>) {
        self.set_expiry(position, expiry);
        self.local_expiries.set(position, None);
    }

    /// Marks an entry's expiry as set by a client of this replica. Changing the expiry clears the
    /// mark.
    pub(super) fn mark_expiry_local(&mut self, position: usize) {
        self.local_expiries.set(position, self.expiry(position));
    }

    pub(super) fn local_expiries(&self) -> &Expiries {
        &self.local_expiries
    }
}

/// A keyspace at one point in time, which another thread may read.
#[derive(Clone)]
pub struct FrozenKeyspace {
    entries: PagedVec<Entry>,
    expiries: Expiries,
}

impl FrozenKeyspace {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn volatile_len(&self) -> usize {
        self.expiries.len()
    }

    pub fn values(&self) -> impl Iterator<Item = &Value> {
        (0..self.len()).map(|position| &self.entries[position].value)
    }

    /// Yields the entries of some hash slots, and releases each page as soon as it has been read.
    pub(super) fn into_slots(self, slots: SlotSet) -> impl Iterator<Item = (Entry, Option<i64>)> {
        let mut position = 0;
        self.entries.into_pages().flat_map(move |page| {
            let entries =
                page.iter().zip(position..).filter(|(entry, _)| slots.contains_key(entry.key()));
            position += page.len();
            entries.map(|(entry, at)| (entry.clone(), self.expiries.get(at))).collect::<Vec<_>>()
        })
    }

    /// Visits each entry with its expiry, and releases each page as soon as it has been read.
    pub fn try_for_each<E>(
        self,
        mut visit: impl FnMut(&Entry, Option<i64>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut expiries = (0..).map(|position| self.expiries.get(position));
        for page in self.entries.into_pages() {
            page.iter().zip(&mut expiries).try_for_each(|(entry, expiry)| visit(entry, expiry))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::db::receipts;
    use crate::value::{Blob, Str};

    fn receipt() -> Vec<u8> {
        let mut bytes = [&receipts::HEADER[..], &[7; 16], b":1\r\n"].concat();
        receipts::seal(&mut bytes);
        bytes
    }

    #[test]
    fn every_key_but_a_receipt_is_evictable_after_any_change() {
        let (mut rng, mut keyspace) = (fastrand::Rng::with_seed(7), Keyspace::default());
        let values = [receipt(), receipt(), receipt()[..21].into(), b"data".into()];
        for round in 0..6000 {
            let key = Blob::from_int(rng.i64(0..700));
            let value = Value::from(Str::new(&values[rng.usize(..4)]));
            match (keyspace.find(&key), rng.u8(..5)) {
                (None, _) => _ = keyspace.push(Entry::new(&key, value, 0)),
                (Some(at), 0) => keyspace.update(at, |held| *held = value),
                (Some(at), 1) => _ = keyspace.remove(at),
                (Some(at), 2) => {
                    let (entry, expiry) = keyspace.remove(at);
                    keyspace.restore(at, entry, expiry);
                }
                (Some(at), _) => _ = keyspace.set_expiry(at, (rng.u8(..4) > 0).then_some(9)),
            }
            for only_volatile in [false, true].into_iter().filter(|_| round % 100 == 0) {
                let is_evictable = |at: &usize| {
                    let Value::String(text) = &keyspace.entry(*at).value else { unreachable!() };
                    *text.contiguous() != *values[0]
                        && (!only_volatile || keyspace.expiry(*at).is_some())
                };
                let expected: Vec<usize> = (0..keyspace.len()).filter(is_evictable).collect();
                let found = (0..).map_while(|nth| keyspace.nth_evictable(only_volatile, nth));
                assert_eq!(found.collect::<Vec<_>>(), expected);
                assert_eq!(keyspace.evictable_len(only_volatile), expected.len());
            }
        }
    }

    #[test]
    fn the_only_evictable_key_is_found_behind_many_receipts() {
        let (mut keyspace, receipt) = (Keyspace::default(), Str::new(&receipt()));
        for number in 0..70_001 {
            let value = if number == 69_000 { Str::default() } else { receipt.clone() };
            let position = keyspace.push(Entry::new(&Blob::from_int(number), value.into(), 0));
            keyspace.set_expiry(position, Some(9));
        }
        for only_volatile in [false, true] {
            let found = [0, 1].map(|nth| keyspace.nth_evictable(only_volatile, nth));
            assert_eq!(found, [Some(69_000), None]);
        }
    }

    #[test]
    fn expiries_follow_their_keys_and_the_soonest_is_found() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut keyspace, mut model) = (Keyspace::default(), HashMap::new());
        for _ in 0..10_000 {
            let key = Blob::from_int(rng.i64(0..400));
            let position = keyspace
                .find(&key)
                .unwrap_or_else(|| keyspace.push(Entry::new(&key, Str::default().into(), 0)));
            let expiry = [None, Some(i64::MAX), Some(rng.i64(0..1000))][rng.usize(..5).min(2)];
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
            let expiry_at = |position| model[keyspace.entry(position).key()];
            let soonest = keyspace.expiries().soonest_position().and_then(expiry_at);
            assert_eq!(soonest, model.values().flatten().min().copied());
            let sampled = keyspace.expiries().nth(0).and_then(expiry_at);
            assert_eq!(sampled.is_some(), soonest.is_some());
        }
    }
}
