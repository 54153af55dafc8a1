//! The store of a cluster's shard. It has one database, and may hold keys that it does not serve:
//! those that are on their way in, and those that have left and are yet to be deleted.

use either::Either;

use super::{Entry, Keyspace, Store};
use crate::containers::Expiries;
use crate::slots::SlotSet;

/// The shard's state in its cluster, which the engine encodes. It is replicated, undone and saved
/// with the data, so the two always agree.
pub type ShardRecord = Option<std::sync::Arc<[u8]>>;

/// Up to this many keys are copied at once. For more, the whole keyspace is frozen and searched later.
const MAX_COPIED: usize = 50_000;
/// The most pinned keys that one search for an expired key steps over.
const MAX_SKIPPED: usize = 4096;

/// Outside a cluster, both sets are empty.
#[derive(Default)]
pub struct SlotRules {
    /// The slots that this shard does not serve. Their keys are not shown, and raise no events.
    pub foreign: SlotSet,
    /// Those, and the slots that are about to leave. Their keys neither expire nor are evicted,
    /// because the other shard would not hear of it.
    pub pinned: SlotSet,
    /// Where the searches for expired keys, and for expired fields, go on.
    pub(super) cursors: [Option<usize>; 2],
}

impl Store {
    /// Call it before any key is added.
    pub fn index_slots(&mut self) {
        self.dbs[0] = Keyspace::with_slot_index();
    }

    /// Whether the entry at `position` belongs to another shard.
    #[inline]
    pub fn is_foreign(&self, position: usize) -> bool {
        let foreign = &self.slots.foreign;
        !foreign.is_empty() && foreign.contains_key(self.keyspace().entry(position).key())
    }

    #[inline]
    pub fn is_pinned(&self, db: usize, position: usize) -> bool {
        let pinned = &self.slots.pinned;
        !pinned.is_empty() && pinned.contains_key(self.dbs[db].entry(position).key())
    }

    /// Whether the running command only reads, and must leave what has expired of this key in place.
    pub(super) fn reads_pinned(&self, key: &[u8]) -> bool {
        self.running.reads && self.slots.pinned.contains_key(key)
    }

    /// Counts the keys of a database that belong to this shard.
    pub fn own_len(&self, db: usize) -> usize {
        let keyspace = &self.dbs[db];
        let foreign = self.slots.foreign.iter().take_while(|_| keyspace.len() > 0);
        keyspace.len() - foreign.map(|slot| keyspace.slot_len(slot)).sum::<usize>()
    }

    /// Returns `due`, a position at which something has expired, or another if that one is pinned.
    #[inline]
    pub(super) fn unpinned(&mut self, due: usize, kind: Expiring) -> Option<usize> {
        if self.is_pinned(self.db, due) { self.search_unpinned(kind) } else { Some(due) }
    }

    #[cold]
    fn search_unpinned(&mut self, kind: Expiring) -> Option<usize> {
        let keyspace = &self.dbs[self.db];
        let times: &Expiries = match kind {
            Expiring::Keys => keyspace.expiries(),
            Expiring::Fields => keyspace.field_expiries(),
        };
        for _ in 0..MAX_SKIPPED {
            let end = self.slots.cursors[kind as usize].take().unwrap_or(usize::MAX);
            let position = times.last_expired_before(self.now, end)?;
            let is_pinned = self.is_pinned(self.db, position);
            // A hash may have more expired fields than one call removes.
            self.slots.cursors[kind as usize] = Some(position + usize::from(!is_pinned));
            if !is_pinned {
                return Some(position);
            }
        }
        None
    }

    /// The keys of these slots as they are now, with their expiries. Large values are shared, not
    /// copied, and another thread may take the items.
    pub fn copy_slots(
        &self,
        slots: SlotSet,
    ) -> impl Iterator<Item = (Entry, Option<i64>)> + Send + use<> {
        let keyspace = &self.dbs[0];
        if slots.iter().map(|slot| keyspace.slot_len(slot)).sum::<usize>() > MAX_COPIED {
            return Either::Right(keyspace.freeze().into_slots(slots));
        }
        let positions = slots.iter().flat_map(|slot| keyspace.slot_positions(slot));
        let copy = |position| (keyspace.entry(position).clone(), keyspace.expiry(position));
        Either::Left(positions.map(copy).collect::<Vec<_>>().into_iter())
    }
}

#[derive(Clone, Copy)]
pub(super) enum Expiring {
    Keys,
    Fields,
}
