//! Chooses the key to evict, by `maxmemory-policy`. It is never a receipt of TX.ONCE.

use std::iter;

use tuttidb_store::db::{Keyspace, Store};
use tuttidb_store::value::Blob;

use crate::settings::{Order, Policy};

/// How many good candidates are remembered from earlier samples.
const POOL: usize = 16;

/// Each candidate's score, database and key. The best one to evict is last.
#[derive(Default)]
pub struct EvictionPool(Vec<(u32, usize, Blob)>);

/// A key with a higher score is evicted sooner.
fn score(store: &Store, order: Order, db: usize, position: usize) -> u32 {
    if order == Order::SoonestDue {
        let millis_left =
            store.dbs()[db].expiry(position).unwrap_or(i64::MAX).saturating_sub(store.now);
        return u32::MAX - (millis_left / 1000).clamp(0, u32::MAX.into()) as u32;
    }
    let entry = store.dbs()[db].entry(position);
    store.use_count(entry).map(|count| u32::MAX - count).or(store.idle_seconds(entry)).unwrap_or(0)
}

impl EvictionPool {
    /// The database and position of the next key to evict. If the policy's choice is a key that is
    /// moving between shards, a random one takes its place.
    pub fn choose(
        &mut self,
        store: &Store,
        policy: Policy,
        samples: usize,
        rng: &mut fastrand::Rng,
    ) -> Option<(usize, usize)> {
        const MAX_TRIES: usize = 1000;
        let at_random = match policy {
            Policy::Volatile(_) => Policy::Volatile(Order::Random),
            _ => Policy::AllKeys(Order::Random),
        };
        let policies = iter::once(policy).chain(iter::repeat_n(at_random, MAX_TRIES));
        let mut choices = policies.map_while(|policy| self.choose_by(store, policy, samples, rng));
        choices.find(|(db, position)| !store.is_pinned(*db, *position))
    }

    fn choose_by(
        &mut self,
        store: &Store,
        policy: Policy,
        samples: usize,
        rng: &mut fastrand::Rng,
    ) -> Option<(usize, usize)> {
        let (order, is_volatile) = match policy {
            Policy::Never => return None,
            Policy::AllKeys(order) => (order, false),
            Policy::Volatile(order) => (order, true),
        };
        let (dbs, len) = (store.dbs(), |keyspace: &Keyspace| keyspace.evictable_len(is_volatile));
        let total = Some(dbs.iter().map(len).sum::<usize>()).filter(|total| *total > 0)?;
        let mut sample = || {
            let (mut db, mut nth) = (0, rng.usize(..total));
            while nth >= len(&dbs[db]) {
                (db, nth) = (db + 1, nth - len(&dbs[db]));
            }
            Some((db, dbs[db].nth_evictable(is_volatile, nth)?))
        };
        match order {
            Order::Random => return sample(),
            Order::SoonestDue => {
                let soonest = |db: usize| Some((dbs[db].expiries().soonest()?, db));
                let (_, db) = (0..dbs.len()).filter_map(soonest).min()?;
                let position = dbs[db].expiries().soonest_position()?;
                // If a receipt is due first, samples have to find a key that is due soon.
                if !dbs[db].holds_receipt(position) {
                    return Some((db, position));
                }
            }
            Order::LeastRecent | Order::LeastFrequent => {}
        }
        for _ in 0..samples.min(64) {
            let (db, position) = sample()?;
            self.0.push((
                score(store, order, db, position),
                db,
                Blob::new(dbs[db].entry(position).key()),
            ));
        }
        self.0.sort_unstable_by_key(|(score, ..)| *score);
        // A candidate may have been used or deleted since. Those just sampled have not.
        while let Some((then, db, key)) = self.0.pop() {
            let is_candidate = |position: &usize| {
                score(store, order, db, *position) >= then
                    && !dbs[db].holds_receipt(*position)
                    && (!is_volatile || dbs[db].expiry(*position).is_some())
            };
            if let Some(position) = dbs[db].find(&key).filter(is_candidate) {
                self.0.drain(..self.0.len().saturating_sub(POOL));
                return Some((db, position));
            }
        }
        None
    }
}
