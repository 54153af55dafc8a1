//! Consumer groups: how far each has read, and which entries its consumers have yet to acknowledge.
//!
//! The editor's methods identify groups and consumers by their positions in their tables. A
//! position stays valid until something is removed from that table.

use std::mem;

use super::pending::{Listed, PendingList, tree_bytes};
use super::{Id, Inner, Pending, Progress, Stream};
use crate::containers::{Keyed, RankTree, Table};
use crate::value::{Blob, Editor};

/// The memory that an empty table allocates.
pub(super) const TABLE_BYTES: usize = 64;

#[derive(Clone)]
pub struct ConsumerGroup {
    pub name: Blob,
    pub progress: Progress,
    pub consumers: Table<Consumer>,
    pending: PendingList,
}

#[derive(Clone)]
pub struct Consumer {
    pub name: Blob,
    pub activity: ConsumerActivity,
    /// The IDs of exactly those entries in the group's pending list that this consumer owns.
    pending: RankTree<Id>,
}

/// A consumer's timestamps, in Unix milliseconds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ConsumerActivity {
    /// When the consumer last asked for entries.
    pub seen: i64,
    /// When the consumer last received entries.
    pub active: Option<i64>,
}

pub enum Change {
    Created,
    Destroyed { position: usize, group: Box<ConsumerGroup> },
    Progress { group: usize, progress: Progress },
    ConsumerAdded { group: usize },
    ConsumerRemoved { group: usize, position: usize, consumer: Box<Consumer> },
    ConsumerActivity { group: usize, consumer: usize, activity: ConsumerActivity },
    Pending { group: usize, id: Id, before: Option<Box<Listed>> },
    Indexed { group: usize },
}

impl ConsumerGroup {
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    /// Iterates over the pending entries from `start` on.
    pub fn pending_from(&self, start: Id) -> impl DoubleEndedIterator<Item = &Pending> {
        self.pending.from(start)
    }

    pub fn pending(&self, id: Id) -> Option<&Pending> {
        self.pending.get(id)
    }

    /// Counts the pending entries that no consumer owns.
    pub fn released_len(&self) -> usize {
        self.pending.released_len()
    }

    /// Returns the pending entries that no consumer owns, in the order of their release.
    pub fn released(&self) -> Vec<Id> {
        self.pending.released()
    }

    pub fn is_indexed(&self) -> bool {
        self.pending.is_indexed()
    }

    /// Iterates over the released entries, and then the others by their delivery times. It is empty
    /// until [`Editor::index_group`] has been called.
    pub fn longest_idle_first(&self) -> impl Iterator<Item = &Pending> {
        self.pending.longest_idle_first().into_iter().flatten()
    }

    /// Iterates over the pending entries of one consumer from `start` on.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        start: Id,
    ) -> impl Iterator<Item = &'a Pending> {
        consumer.pending_from(start).filter_map(|id| self.pending(id))
    }

    /// Sets or clears the pending entry for `id`, and returns the old one.
    fn replace_pending(&mut self, id: Id, pending: Option<Listed>) -> Option<Listed> {
        let before = self.pending.remove(id);
        let [from, to] = [&before, &pending]
            .map(|side| self.consumers.find(side.as_ref()?.pending.consumer.as_ref()?));
        if from != to {
            if let Some(position) = from {
                self.consumers.update(position, |owner| owner.pending.remove(&id));
            }
            if let Some(position) = to {
                self.consumers.update(position, |owner| owner.pending.insert(id));
            }
        }
        if let Some(pending) = pending {
            self.pending.insert(pending);
        }
        before
    }
}

impl Consumer {
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, start: Id) -> impl Iterator<Item = Id> {
        let first = self.pending.partition_point(|id| *id < start);
        self.pending.range(first..self.pending.len()).copied()
    }
}

impl Editor<'_, Stream> {
    /// Adds a group, whose name must be unused, and returns its position.
    pub fn create_group(&mut self, name: &[u8], progress: Progress) -> usize {
        let (name, consumers, pending) =
            (Blob::new(name), Table::default(), PendingList::default());
        let progress = self.capped(progress);
        self.value.inner().groups.push(ConsumerGroup { name, progress, consumers, pending });
        self.record_groups(|| Change::Created);
        self.groups().len() - 1
    }

    pub fn destroy_group(&mut self, position: usize) {
        let group = self.value.inner().groups.swap_remove(position);
        self.value.inner().released -= group.released_len();
        self.record_groups(|| Change::Destroyed { position, group: Box::new(group) });
    }

    pub fn set_progress(&mut self, group: usize, progress: Progress) {
        let progress = self.capped(progress);
        let progress = self.update_group(group, |held| mem::replace(&mut held.progress, progress));
        self.record_groups(|| Change::Progress { group, progress });
    }

    /// Lowers each group's count of entries read to the stream's count of entries added.
    pub(super) fn cap_groups(&mut self) {
        for group in 0..self.groups().len() {
            let progress = self.groups()[group].progress;
            if progress != self.capped(progress) {
                self.set_progress(group, progress);
            }
        }
    }

    /// Adds a consumer, whose name must be unused, and returns its position.
    pub fn add_consumer(&mut self, group: usize, name: &[u8], activity: ConsumerActivity) -> usize {
        let consumer = Consumer { name: Blob::new(name), activity, pending: RankTree::default() };
        self.update_group(group, |held| held.consumers.push(consumer));
        self.record_groups(|| Change::ConsumerAdded { group });
        self.groups()[group].consumers.len() - 1
    }

    /// Removes a consumer and its pending entries, and returns how many of those it had.
    pub fn remove_consumer(&mut self, group: usize, position: usize) -> usize {
        let ids: Vec<Id> =
            self.groups()[group].consumers[position].pending_from(Id::ZERO).collect();
        ids.iter().for_each(|id| self.replace_pending(group, *id, None));
        let consumer =
            Box::new(self.update_group(group, |held| held.consumers.swap_remove(position)));
        self.record_groups(|| Change::ConsumerRemoved { group, position, consumer });
        ids.len()
    }

    /// This does not count as a change. Otherwise, consumers polling an idle stream would trigger
    /// snapshots.
    pub fn set_activity(&mut self, group: usize, consumer: usize, activity: ConsumerActivity) {
        let activity = self.update_group(group, |held| {
            mem::replace(&mut held.consumers.item_mut(consumer).activity, activity)
        });
        self.record_undo_only(|_| {
            super::Change::Groups(Change::ConsumerActivity { group, consumer, activity })
        });
    }

    /// Makes the group keep its pending entries in the order of idle time too. This does not count
    /// as a change.
    pub fn index_group(&mut self, group: usize) {
        if !self.groups()[group].is_indexed() {
            self.update_group(group, |held| held.pending.set_indexed(true));
            self.record_undo_only(|_| super::Change::Groups(Change::Indexed { group }));
        }
    }

    /// Makes an entry pending, taking it from any previous owner. Its consumer must exist.
    pub fn set_pending(&mut self, group: usize, pending: Pending) {
        self.replace_pending(group, pending.id, Some(pending));
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, group: usize, id: Id) -> bool {
        let is_pending = self.groups()[group].pending(id).is_some();
        if is_pending {
            self.replace_pending(group, id, None);
        }
        is_pending
    }

    fn replace_pending(&mut self, group: usize, id: Id, pending: Option<Pending>) {
        let before = self.update_group(group, |held| {
            let listed = pending.map(|pending| held.pending.number(pending));
            held.replace_pending(id, listed)
        });
        self.record_groups(|| Change::Pending { group, id, before: before.map(Box::new) });
    }

    fn update_group<R>(
        &mut self,
        position: usize,
        change: impl FnOnce(&mut ConsumerGroup) -> R,
    ) -> R {
        self.value.inner().update_group(position, change)
    }

    fn record_groups(&mut self, change: impl FnOnce() -> Change) {
        self.record(|_| super::Change::Groups(change()));
    }
}

impl Inner {
    fn update_group<R>(
        &mut self,
        position: usize,
        change: impl FnOnce(&mut ConsumerGroup) -> R,
    ) -> R {
        self.groups.update(position, |group| {
            let released = group.released_len();
            let result = change(group);
            self.released = self.released - released + group.released_len();
            result
        })
    }
}

impl Change {
    pub(super) fn revert(self, inner: &mut Inner) {
        let groups = &mut inner.groups;
        match self {
            Self::Created => drop(groups.swap_remove(groups.len() - 1)),
            Self::Destroyed { position, group } => {
                inner.released += group.released_len();
                groups.restore(position, *group);
            }
            Self::Progress { group, progress } => groups.item_mut(group).progress = progress,
            Self::ConsumerAdded { group } => {
                groups.update(group, |ConsumerGroup { consumers, .. }| {
                    consumers.swap_remove(consumers.len() - 1);
                })
            }
            Self::ConsumerRemoved { group, position, consumer } => {
                groups.update(group, |group| group.consumers.restore(position, *consumer));
            }
            Self::ConsumerActivity { group, consumer, activity } => {
                groups.item_mut(group).consumers.item_mut(consumer).activity = activity;
            }
            Self::Pending { group, id, before } => {
                inner.update_group(group, |group| {
                    group.replace_pending(id, before.map(|held| *held))
                });
            }
            Self::Indexed { group } => {
                groups.update(group, |group| group.pending.set_indexed(false))
            }
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Destroyed { group, .. } => size_of::<ConsumerGroup>() + group.heap_bytes(),
            Self::ConsumerRemoved { consumer, .. } => size_of::<Consumer>() + consumer.heap_bytes(),
            Self::Pending { before: Some(_), .. } => size_of::<Listed>(),
            _ => 0,
        }
    }
}

impl Keyed for ConsumerGroup {
    fn key(&self) -> &[u8] {
        &self.name
    }

    fn heap_bytes(&self) -> usize {
        let consumers = TABLE_BYTES + self.consumers.heap_bytes();
        self.name.heap_bytes() + consumers + self.pending.heap_bytes()
    }
}

impl Keyed for Consumer {
    fn key(&self) -> &[u8] {
        &self.name
    }

    fn heap_bytes(&self) -> usize {
        self.name.heap_bytes() + tree_bytes(&self.pending)
    }
}
