//! Key lookups. An expired key is never returned.

use either::Either;

use super::{Entry, Event, ExpiryMode, Store};
use crate::containers::Hint;
use crate::error::{self, Result};
use crate::slots::SLOT_COUNT;
use crate::value::{Value, ValueType};

impl Store {
    /// Returns the value of `key`, or a WRONGTYPE error if it is not a `T`.
    #[inline]
    pub fn get<T: ValueType>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        self.value(key).map(|value| T::of(value).ok_or(error::WRONG_TYPE)).transpose()
    }

    /// Returns the value of `key`, whatever its type.
    #[inline]
    pub fn value(&mut self, key: &[u8]) -> Option<&Value> {
        let position = self.lookup(key)?;
        Some(&self.keyspace().entry(position).value)
    }

    /// Returns the values of several keys at once.
    pub fn values(&mut self, keys: &[&[u8]]) -> Vec<Option<&Value>> {
        // Removing an expired key moves other entries, so expire them all before borrowing any.
        let live: Vec<bool> = keys.iter().map(|key| self.lookup(key).is_some()).collect();
        let keyspace = self.keyspace();
        let value = |key: &[u8]| keyspace.find(key).map(|position| &keyspace.entry(position).value);
        keys.iter().zip(live).map(|(key, live)| value(key).filter(|_| live)).collect()
    }

    /// Calls `visit` for each run of `width` words, of which the first is a key. The keys are
    /// prefetched many at a time.
    #[inline]
    pub fn for_each_key<'a>(
        &mut self,
        words: &[&'a [u8]],
        width: usize,
        mut visit: impl FnMut(&mut Self, &[&'a [u8]]),
    ) {
        if words.len() == width {
            return visit(self, words);
        }
        for group in words.chunks(width * Hint::GROUP) {
            let hints = self.keyspace().prefetch(group.iter().step_by(width).copied());
            for (item, hint) in group.chunks(width).zip(hints) {
                self.hint = hint;
                visit(self, item);
            }
        }
    }

    /// Returns the entry of `key` and its expiry.
    pub fn entry(&mut self, key: &[u8]) -> Option<(&Entry, Option<i64>)> {
        let position = self.lookup(key)?;
        Some((self.keyspace().entry(position), self.keyspace().expiry(position)))
    }

    /// Like [`Self::entry`], but does not update the key's LRU or LFU data.
    pub fn peek(&mut self, key: &[u8]) -> Option<(&Entry, Option<i64>)> {
        let position = self.count_lookup(key)?;
        Some((self.keyspace().entry(position), self.keyspace().expiry(position)))
    }

    pub fn exists(&mut self, key: &[u8]) -> bool {
        self.count_lookup(key).is_some()
    }

    /// Returns true if the entry at `position` in the selected database has expired.
    #[inline(always)]
    pub fn is_expired(&self, position: usize) -> bool {
        self.keyspace().is_expired(position, self.now) && self.expiry_mode != ExpiryMode::Ignore
    }

    /// Returns the positions of the selected database's keys that are neither expired nor another
    /// shard's. It steps over runs of those without a look at each.
    pub fn shown_positions(&self) -> impl Iterator<Item = usize> {
        let keyspace = self.keyspace();
        if self.own_len(self.db) < keyspace.len() / 2 {
            let own = (0..SLOT_COUNT).filter(|slot| !self.slots.foreign.contains(*slot));
            let positions = own.flat_map(|slot| keyspace.slot_positions(slot));
            return Either::Left(positions.filter(|position| !self.is_expired(*position)));
        }
        let live = keyspace.expiries().live(self.time_for_fields(), keyspace.len());
        Either::Right(live.filter(|position| !self.is_foreign(*position)))
    }

    /// Returns true if setting this expiry on a key should delete the key instead.
    pub fn has_passed(&self, at: i64) -> bool {
        at <= self.now && self.expiry_mode == ExpiryMode::Remove
    }

    /// Runs `work` with its lookups counted as hits and misses, even inside a write command.
    pub fn reading<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.running.reads, true);
        let result = work(self);
        self.running.reads = before;
        result
    }

    #[inline]
    fn lookup(&mut self, key: &[u8]) -> Option<usize> {
        let position = self.count_lookup(key)?;
        self.record_access(position);
        Some(position)
    }

    #[inline]
    fn count_lookup(&mut self, key: &[u8]) -> Option<usize> {
        let position = self.find_live(key, self.expiry_mode == ExpiryMode::Remove);
        if self.running.reads {
            *if position.is_some() { &mut self.stats.hits } else { &mut self.stats.misses } += 1;
            if position.is_none() {
                self.notify(key, Event::Keymiss, false);
            }
        }
        position
    }

    #[inline]
    pub(super) fn find_live(&mut self, key: &[u8], remove_expired: bool) -> Option<usize> {
        let position = self.keyspace().find_with(key, self.hint)?;
        if !self.is_expired(position) {
            return Some(position);
        }
        if remove_expired && !self.reads_pinned(key) {
            self.expire(position);
        }
        None
    }
}
