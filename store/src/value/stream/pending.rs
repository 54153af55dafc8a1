//! A group's pending entries, in the order of their IDs and in the order that they became idle.

use std::cmp::Ordering;

use super::Id;
use crate::containers::RankTree;
use crate::value::Blob;

/// An entry that was delivered and is not yet acknowledged.
#[derive(Clone, Default)]
pub struct Pending {
    pub id: Id,
    /// `None` if XNACK has released the entry.
    pub consumer: Option<Blob>,
    /// The time of the latest delivery, or 0 for a released entry.
    pub delivery_time: i64,
    pub delivery_count: i64,
}

impl Pending {
    pub fn released(id: Id, delivery_count: i64) -> Self {
        Self { id, consumer: None, delivery_time: 0, delivery_count }
    }

    /// Returns the delivery time, or `None` for a released entry, which anyone may claim at once.
    pub fn held_since(&self) -> Option<i64> {
        self.consumer.as_ref().map(|_| self.delivery_time)
    }
}

/// A pending entry as its list holds it. These compare by ID alone.
#[derive(Clone, Default)]
pub struct Listed {
    pub(super) pending: Pending,
    /// Rises with each delivery or release, and so orders those of the same millisecond.
    sequence: u64,
}

/// The delivery time, the sequence number and the ID. Released entries sort first.
type IdleKey = (i64, u64, Id);

impl Listed {
    fn idle_key(&self) -> IdleKey {
        (self.pending.held_since().unwrap_or(i64::MIN), self.sequence, self.pending.id)
    }
}

#[derive(Clone, Default)]
pub(super) struct PendingList {
    by_id: RankTree<Listed>,
    /// Only XREADGROUP CLAIM needs this index, so a group pays for it only after using that.
    by_idle_time: Option<Box<RankTree<IdleKey>>>,
    released: usize,
    last_sequence: u64,
}

impl PendingList {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn released_len(&self) -> usize {
        self.released
    }

    pub fn from(&self, start: Id) -> impl DoubleEndedIterator<Item = &Pending> {
        let first = self.by_id.partition_point(|listed| listed.pending.id < start);
        self.by_id.range(first..self.len()).map(|listed| &listed.pending)
    }

    pub fn get(&self, id: Id) -> Option<&Pending> {
        self.from(id).next().filter(|pending| pending.id == id)
    }

    /// Returns the released entries, in the order of their release.
    pub fn released(&self) -> Vec<Id> {
        let all = self.by_id.range(0..self.len());
        let released = all.filter(|listed| listed.pending.consumer.is_none()).take(self.released);
        let mut keys: Vec<IdleKey> = released.map(Listed::idle_key).collect();
        keys.sort_unstable();
        keys.into_iter().map(|(_, _, id)| id).collect()
    }

    /// Returns `None` if the list is not indexed.
    pub fn longest_idle_first(&self) -> Option<impl Iterator<Item = &Pending>> {
        let index = self.by_idle_time.as_ref()?;
        Some(index.range(0..index.len()).filter_map(|(_, _, id)| self.get(*id)))
    }

    pub fn is_indexed(&self) -> bool {
        self.by_idle_time.is_some()
    }

    pub fn set_indexed(&mut self, is_indexed: bool) {
        self.by_idle_time = is_indexed.then(|| {
            let mut index = Box::<RankTree<IdleKey>>::default();
            self.by_id.range(0..self.len()).for_each(|listed| index.insert(listed.idle_key()));
            index
        });
    }

    /// Numbers an entry that is about to be inserted.
    pub fn number(&mut self, pending: Pending) -> Listed {
        self.last_sequence += 1;
        Listed { pending, sequence: self.last_sequence }
    }

    /// Adds an entry, whose ID must not be present already.
    pub fn insert(&mut self, listed: Listed) {
        self.released += usize::from(listed.pending.consumer.is_none());
        if let Some(index) = &mut self.by_idle_time {
            index.insert(listed.idle_key());
        }
        self.by_id.insert(listed);
    }

    pub fn remove(&mut self, id: Id) -> Option<Listed> {
        let probe = Listed { pending: Pending { id, ..Pending::default() }, sequence: 0 };
        let listed = self.by_id.remove(&probe)?;
        self.released -= usize::from(listed.pending.consumer.is_none());
        if let Some(index) = &mut self.by_idle_time {
            index.remove(&listed.idle_key());
        }
        Some(listed)
    }

    /// Entries share their consumer's name, so the name is not counted again for them.
    pub fn heap_bytes(&self) -> usize {
        tree_bytes(&self.by_id) + self.by_idle_time.as_deref().map_or(0, tree_bytes)
    }
}

/// Estimates a tree's memory, allowing a quarter extra for spare capacity.
pub(super) fn tree_bytes<T: Ord + Clone>(tree: &RankTree<T>) -> usize {
    tree.len() * size_of::<T>() * 5 / 4
}

impl PartialEq for Listed {
    fn eq(&self, other: &Self) -> bool {
        self.pending.id == other.pending.id
    }
}

impl Eq for Listed {}

impl PartialOrd for Listed {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Listed {
    fn cmp(&self, other: &Self) -> Ordering {
        self.pending.id.cmp(&other.pending.id)
    }
}
