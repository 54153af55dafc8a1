//! Frees memory: evicts keys over `maxmemory`, removes expired ones, and hands large values to another
//! thread to be dropped. All of it happens between transactions, never inside one.

use std::mem;

use tuttidb_store::db::{ExpiryMode, Store};

use super::Server;
use super::eviction::EvictionPool;
use crate::clients::Session;
use crate::message::Output;
use crate::settings::Policy;

/// How long expiry may hold up clients at a time, in microseconds. So may eviction, once it frees
/// memory faster than clients take it.
const SLICE: i64 = 1000;

#[derive(Default)]
pub struct Memory {
    /// Memory is over its limit, and nothing can be evicted.
    pub is_full: bool,
    /// DEBUG SET-ACTIVE-EXPIRE 0 has been sent.
    pub skips_active_expiry: bool,
    /// The memory that was in use when eviction last ran out of time, if it has more to do.
    unfinished_at: Option<usize>,
    pool: EvictionPool,
}

impl Memory {
    pub fn is_evicting(&self) -> bool {
        self.unfinished_at.is_some()
    }
}

/// How much of a memory limit one cache that clients fill may take from the data.
pub fn cache_share(limit: usize) -> usize {
    (limit / 4).max(64 << 10)
}

impl Server {
    pub fn used_memory(&self, store: &Store) -> usize {
        store.used_bytes() + self.overhead_bytes() + self.replication.backlog_len()
    }

    /// What counts toward `maxmemory` beside the data.
    #[inline]
    pub fn overhead_bytes(&self) -> usize {
        self.clients.bytes + self.clients.tracking.bytes + self.scripts.usage.cached_bytes
    }

    /// Gets under `maxmemory` if it can. `running` is the session whose batch is running.
    #[inline(always)]
    pub fn make_room(&mut self, store: &mut Store, running: Option<&mut Session>) {
        if self.scripts.is_overfull || self.settings.maxmemory > 0 || self.memory.is_full {
            self.enforce_limits(store, running);
        }
    }

    #[inline(never)]
    fn enforce_limits(&mut self, store: &mut Store, running: Option<&mut Session>) {
        if self.scripts.is_overfull {
            self.scripts.trim_cache(&self.settings);
        }
        if self.settings.maxmemory > 0 || self.memory.is_full {
            let is_full = !self.evict(store, running);
            if is_full != mem::replace(&mut self.memory.is_full, is_full) {
                self.refresh(store);
            }
        }
    }

    /// Returns whether there is room, or will be once eviction has caught up.
    fn evict(&mut self, store: &mut Store, mut running: Option<&mut Session>) -> bool {
        let (limit, policy) = (self.settings.maxmemory, self.settings.maxmemory_policy);
        let used_before = self.memory.unfinished_at.take();
        // A replica holds whatever its primary holds.
        if limit == 0 || self.is_follower() {
            return true;
        }
        let stop_at = self.clock.micros() + SLICE;
        for count in 1u32.. {
            // Undo is not counted. It is freed when the round ends, and an evicted key adds to it.
            let used = store.data_bytes() + self.overhead_bytes();
            if used <= limit {
                break;
            }
            // The limit may have been lowered, and with it the scripts' share.
            if count == 1 && self.scripts.trim_cache(&self.settings) {
                continue;
            }
            // Tracked keys need not exist, so evicting keys may never make their table smaller.
            if self.clients.tracking.bytes > cache_share(limit) && policy != Policy::Never {
                let running = running.as_deref_mut();
                self.clients.limit_tracked_bytes(running, cache_share(limit), &mut self.rng);
                continue;
            }
            // Nothing may be written now, so eviction waits.
            if store.expiry_mode != ExpiryMode::Remove {
                return policy != Policy::Never;
            }
            if count.is_multiple_of(16)
                && used_before.is_none_or(|before| used <= before)
                && self.clock.peek() >= stop_at
            {
                self.memory.unfinished_at = Some(used);
                break;
            }
            self.begin(store, None);
            let samples = self.settings.maxmemory_samples;
            let Some((db, position)) =
                self.memory.pool.choose(store, policy, samples, &mut self.rng)
            else {
                return false;
            };
            store.in_db(db, |store| store.evict(position));
            self.commit(store, running.as_deref_mut());
        }
        true
    }

    /// Removes the keys and fields that are past their time. Returns whether it had time for all.
    pub fn expire_due_keys(&mut self, store: &mut Store) -> bool {
        if self.memory.skips_active_expiry {
            return true;
        }
        let (stop_at, mut removed) = (self.clock.micros() + SLICE, 0);
        self.begin(store, None);
        for db in 0..store.dbs().len() {
            store.db = db;
            while let count @ 1.. = if store.expire_next() { 1 } else { store.expire_next_fields() }
            {
                self.commit(store, None);
                removed += count;
                if removed >= 64 {
                    removed = 0;
                    if self.clock.peek() >= stop_at {
                        return false;
                    }
                }
            }
        }
        true
    }

    /// Has the large values that the store has let go of dropped on another thread.
    #[inline]
    pub fn free_garbage(&mut self, store: &mut Store) {
        let Some(free) = store.garbage.take() else { return };
        self.outbox.outputs.push(Output::Job(Box::new(move || {
            free();
            None
        })));
    }
}
