//! Frees the expired idempotent IDs of streams that are no longer written.
//!
//! Commands already ignore such IDs, so there is no hurry. A slow walk over all keys finds them,
//! and needs no index that every RENAME, MOVE and rollback would have to keep.

use super::Store;
use crate::value::{Editor, Stream, Variant};

/// The most keys, producers and idempotent IDs that one call looks at, roughly.
const STEPS: usize = 1000;

/// Where the walk goes on. What moves behind it is found on the next lap.
#[derive(Default)]
pub struct IidSweep {
    db: usize,
    position: usize,
    producer: usize,
}

impl Store {
    /// Walks a little further. This is not a change: nothing is touched or propagated.
    pub fn sweep_iids(&mut self, sweep: &mut IidSweep) {
        let mut steps = 0;
        while steps < STEPS {
            steps += 1;
            let Some(keyspace) = self.dbs.get(sweep.db) else {
                *sweep = IidSweep::default();
                return;
            };
            if sweep.position >= keyspace.len() {
                *sweep = IidSweep { db: sweep.db + 1, ..IidSweep::default() };
                continue;
            }
            let stream = Stream::of(&keyspace.entry(sweep.position).value);
            match stream.and_then(|stream| stream.expired_iids(sweep.producer, self.now)) {
                None => (sweep.position, sweep.producer) = (sweep.position + 1, 0),
                Some(0) => sweep.producer += 1,
                // The producer is looked at again, because another may have taken its position.
                Some(expired) => {
                    steps += expired;
                    self.expire_iids(sweep);
                }
            }
        }
    }

    fn expire_iids(&mut self, at: &IidSweep) {
        let now = self.now;
        self.writes_begun += 1;
        let expire = |stream: &mut Editor<Stream>| stream.expire_iids_at(at.producer, now);
        _ = self.in_db(at.db, |store| store.apply(at.position, expire));
    }
}
