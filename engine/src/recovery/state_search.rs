//! Finds out whether the data, while an AOF is replayed, is ever what a certain snapshot holds. If
//! so, the snapshot came from that AOF.
//!
//! A state is summed up as the sum of a hash for each key. A transaction then costs only its own keys,
//! and the snapshot need not be held in memory. The hash covers a value's type and size, but not all
//! its bytes, so a match is good evidence and no match is proof.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use tuttidb_store::db::Store;
use tuttidb_store::hash::Seeded;
use tuttidb_store::value::Value;

use crate::log::ReplayQueue;
use crate::spec::Flags;

/// How many keys may be summed again because of FLUSHALL, SWAPDB and the like. After that the search
/// gives up, and counts as a match.
const BUDGET: usize = 100_000_000;

pub struct StateSearch {
    hasher: Seeded,
    /// Keys that expire before this time do not count.
    now: i64,
    target: u64,
    /// The sum for the data in memory, unless it has to be computed afresh.
    sum: Option<u64>,
    budget: usize,
    is_found: bool,
}

impl StateSearch {
    pub fn new(now: i64) -> Self {
        Self {
            hasher: Seeded::default(),
            now,
            target: 0,
            sum: None,
            budget: BUDGET,
            is_found: false,
        }
    }

    /// Adds a key of the snapshot to the state that is searched for.
    pub fn expect(&mut self, db: usize, key: &[u8], value: &Value, expiry: Option<i64>) {
        self.target = self.target.wrapping_add(self.hash(db, key, value, expiry));
    }

    /// Call it before `queue` is replayed.
    pub fn before(&mut self, store: &Store, queue: &ReplayQueue) {
        if !self.has_matched(store) {
            let old = self.sum_of_keys(store, queue);
            self.sum = self.sum.zip(old).map(|(sum, old)| sum.wrapping_sub(old));
        }
    }

    /// Call it after `queue` is replayed.
    pub fn after(&mut self, store: &Store, queue: &ReplayQueue) {
        if !self.is_found {
            let new = self.sum_of_keys(store, queue);
            self.sum = self.sum.zip(new).map(|(sum, new)| sum.wrapping_add(new));
        }
    }

    /// Whether the data is the target now, or has been.
    pub fn has_matched(&mut self, store: &Store) -> bool {
        if !self.is_found && self.sum.is_none() {
            let mut sum = 0u64;
            for (db, keyspace) in store.dbs().iter().enumerate() {
                self.budget = self.budget.saturating_sub(keyspace.len());
                sum = (0..keyspace.len())
                    .fold(sum, |sum, at| sum.wrapping_add(self.hash_at(store, db, at)));
            }
            self.sum = Some(sum);
        }
        self.is_found |= self.sum == Some(self.target) || self.budget == 0;
        self.is_found
    }

    /// The sum for the keys that `queue` names, in any database. It is `None` if a command of it
    /// changes keys without naming them.
    fn sum_of_keys(&self, store: &Store, queue: &ReplayQueue) -> Option<u64> {
        let mut keys = BTreeSet::new();
        for (command, words) in queue.calls() {
            if command.is(Flags::WHOLE_DATABASE | Flags::SCRIPT) {
                return None;
            }
            let found = queue.renames().commands().find_keys(command, &words)?;
            keys.extend(found.into_iter().map(|(index, _)| words[index]));
        }
        let dbs = store.dbs().iter().enumerate().filter(|(_, keyspace)| keyspace.len() > 0);
        let places = dbs.flat_map(|(db, keyspace)| {
            keys.iter().filter_map(move |key| Some((db, keyspace.find(key)?)))
        });
        Some(places.fold(0, |sum, (db, at)| sum.wrapping_add(self.hash_at(store, db, at))))
    }

    fn hash_at(&self, store: &Store, db: usize, position: usize) -> u64 {
        let (keyspace, entry) = (&store.dbs()[db], store.dbs()[db].entry(position));
        self.hash(db, entry.key(), &entry.value, keyspace.expiry(position))
    }

    fn hash(&self, db: usize, key: &[u8], value: &Value, expiry: Option<i64>) -> u64 {
        let (len, start) = match value {
            _ if expiry.is_some_and(|at| at < self.now) || value.is_empty_collection() => return 0,
            // Redis may encode the same HyperLogLog with other bytes.
            Value::String(string) if string.first_page().starts_with(b"HYLL") => (0, &[][..]),
            Value::String(string) => (string.len(), &string.first_page()[..string.len().min(256)]),
            Value::List(list) => (list.len(), &[][..]),
            Value::Set(set) => (set.len(), &[][..]),
            Value::Hash(hash) => (hash.len(), &[][..]),
            Value::Zset(zset) => (zset.len(), &[][..]),
            Value::Stream(stream) => (stream.len(), &[][..]),
        };
        self.hasher.hash_one((db, key, value.type_name(), len, start))
    }
}
