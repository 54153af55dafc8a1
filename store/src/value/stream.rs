//! Streams: entries in the order of their IDs, and the consumer groups that read them.

mod group;
mod id;
mod idempotency;
mod node;
mod pending;
mod progress;
mod trim;

use std::collections::VecDeque;
use std::mem;

use triomphe::Arc;

pub use group::{Consumer, ConsumerActivity, ConsumerGroup};
pub use id::{Id, IdText};
pub use idempotency::{Idempotency, IidCounts, Retention};
pub use node::{Entry, Field, MAX_BYTES, StreamNode, byte_len};
pub use pending::Pending;
pub use progress::Progress;
pub use trim::{Threshold, Trim};

use super::{Editor, ValueType};
use crate::containers::{Table, allocation};

#[derive(Clone, Default)]
pub struct Stream(Arc<Inner>);

#[derive(Clone, Default)]
struct Inner {
    /// Every node has at least one live entry.
    nodes: VecDeque<Arc<StreamNode>>,
    len: usize,
    /// The sum of the nodes' `heap_bytes`.
    node_bytes: usize,
    counters: Counters,
    groups: Table<ConsumerGroup>,
    /// The sum of the groups' `released_len`.
    released: usize,
    /// `None` until the stream is given a retention or its first iid.
    idempotency: Option<Box<Idempotency>>,
}

/// The stream's history, which outlives the entries that it describes.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    /// No entry has a higher ID.
    pub last_id: Id,
    /// The highest ID that XDEL has removed. Trimming does not count.
    pub max_deleted_id: Id,
    /// The number of entries ever added. It is never less than the stream's length.
    pub entries_added: i64,
}

pub enum Change {
    /// `end` is `None` if the entry started a new node.
    Appended {
        end: Option<node::End>,
        last_id: Id,
        is_counted: bool,
    },
    Deleted {
        index: usize,
        offset: usize,
    },
    NodeRemoved {
        index: usize,
        node: Arc<StreamNode>,
    },
    Counters(Counters),
    Groups(group::Change),
    Idempotency(idempotency::Change),
}

impl Stream {
    /// Creates a stream without groups. Each node must have entries, all with IDs below the next
    /// node's base.
    pub fn from_nodes(nodes: Vec<StreamNode>, counters: Counters) -> Self {
        let mut inner = Inner { counters, ..Inner::default() };
        for mut node in nodes {
            node.shrink_to_fit();
            inner.insert_node(inner.nodes.len(), Arc::new(node));
        }
        Self(Arc::new(inner))
    }

    pub fn len(&self) -> usize {
        self.0.len
    }

    pub fn counters(&self) -> Counters {
        self.0.counters
    }

    pub fn groups(&self) -> &Table<ConsumerGroup> {
        &self.0.groups
    }

    #[inline]
    pub fn idempotency(&self) -> Option<&Idempotency> {
        self.0.idempotency.as_deref()
    }

    /// Returns the lowest RDB version that can hold the stream: 14 while it has entries that XNACK
    /// released, 13 once it has used idempotency, and otherwise 10.
    pub fn rdb_version(&self) -> u16 {
        match self.idempotency() {
            _ if self.0.released > 0 => 14,
            Some(state) if !state.is_default() => 13,
            _ => 10,
        }
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &StreamNode> {
        self.0.nodes.iter().map(|node| &**node)
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.0.nodes.front()?.entries().next()
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.0.nodes.back()?.entries().next_back()
    }

    /// Returns `Id::ZERO` if the stream is empty.
    pub fn first_id(&self) -> Id {
        self.first().map_or(Id::ZERO, |entry| entry.id)
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.find(id).map(|(_, entry)| entry)
    }

    /// Iterates over the entries from `start` to `end` inclusive.
    pub fn range(&self, start: Id, end: Id) -> impl Iterator<Item = Entry<'_>> {
        let nodes = self.0.nodes.range(self.nodes_up_to(start).saturating_sub(1)..);
        let entries = nodes.flat_map(|node| node.entries());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// Like [`Self::range`], but in descending order.
    pub fn range_back(&self, start: Id, end: Id) -> impl Iterator<Item = Entry<'_>> {
        let nodes = self.0.nodes.range(..self.nodes_up_to(end));
        let entries = nodes.flat_map(|node| node.entries()).rev();
        entries.skip_while(move |entry| entry.id > end).take_while(move |entry| entry.id >= start)
    }

    /// Counts the nodes that begin at or before `id`.
    fn nodes_up_to(&self, id: Id) -> usize {
        self.0.nodes.partition_point(|node| node.base() <= id)
    }

    /// Returns the entry with this ID, and the index of its node.
    fn find(&self, id: Id) -> Option<(usize, Entry<'_>)> {
        let index = self.nodes_up_to(id).checked_sub(1)?;
        let entry = self.0.nodes[index].entries().find(|entry| entry.id >= id)?;
        (entry.id == id).then_some((index, entry))
    }

    #[inline]
    fn inner(&mut self) -> &mut Inner {
        Arc::make_mut(&mut self.0)
    }
}

impl Inner {
    #[inline]
    fn update_node<R>(&mut self, index: usize, change: impl FnOnce(&mut StreamNode) -> R) -> R {
        // `make_mut` may copy the node and drop its spare capacity, so measure the node first.
        let node = &mut self.nodes[index];
        let (len, bytes) = (node.len(), node.heap_bytes());
        let result = change(Arc::make_mut(node));
        self.len = self.len - len + node.len();
        self.node_bytes = self.node_bytes - bytes + node.heap_bytes();
        result
    }

    fn insert_node(&mut self, index: usize, node: Arc<StreamNode>) {
        self.len += node.len();
        self.node_bytes += node.heap_bytes();
        self.nodes.insert(index, node);
    }

    fn remove_node(&mut self, index: usize) -> Arc<StreamNode> {
        let node = self.nodes.remove(index).unwrap_or_else(|| unreachable!("the node exists"));
        self.len -= node.len();
        self.node_bytes -= node.heap_bytes();
        if self.nodes.len() < self.nodes.capacity() / 8 {
            self.nodes.shrink_to(self.nodes.len() * 2);
        }
        node
    }
}

impl Editor<'_, Stream> {
    /// Adds an entry, whose ID must be above the last.
    #[inline]
    pub fn append(&mut self, id: Id, fields: &[Field]) {
        let inner = self.value.inner();
        let tail = inner.nodes.len().checked_sub(1);
        let end = match tail {
            Some(tail) if inner.nodes[tail].has_room(fields, self.limits.stream) => {
                Some(inner.update_node(tail, |node| node.push(id, fields)))
            }
            _ => {
                if let Some(tail) = tail {
                    inner.update_node(tail, StreamNode::shrink_to_fit);
                }
                let mut node = StreamNode::new(id, fields.iter().map(|[name, _]| *name));
                node.push_as(id, fields, true);
                inner.insert_node(inner.nodes.len(), Arc::new(node));
                None
            }
        };
        let last_id = mem::replace(&mut inner.counters.last_id, id);
        // XSETID can set the counter to its maximum.
        let is_counted = inner.counters.entries_added < i64::MAX;
        inner.counters.entries_added += i64::from(is_counted);
        self.record(|_| Change::Appended { end, last_id, is_counted });
    }

    /// Returns whether the entry was there.
    pub fn delete(&mut self, id: Id) -> bool {
        let existed = self.trim_entry(id);
        if existed && id > self.counters().max_deleted_id {
            self.set_counters(Counters { max_deleted_id: id, ..self.counters() });
        }
        existed
    }

    /// Like [`Self::delete`], but leaves `max_deleted_id` alone, as all trimming does.
    pub fn trim_entry(&mut self, id: Id) -> bool {
        let Some((index, Entry { offset, .. })) = self.find(id) else { return false };
        self.delete_at(index, offset);
        true
    }

    pub fn set_counters(&mut self, counters: Counters) {
        let before = mem::replace(&mut self.value.inner().counters, counters);
        self.record(|_| Change::Counters(before));
        if counters.entries_added < before.entries_added {
            self.cap_groups();
        }
    }

    fn delete_at(&mut self, index: usize, offset: usize) {
        if self.0.nodes[index].len() == 1 {
            return self.remove_node(index);
        }
        self.value.inner().update_node(index, |node| node.delete(offset));
        self.record(|_| Change::Deleted { index, offset });
    }

    fn remove_node(&mut self, index: usize) {
        let node = self.value.inner().remove_node(index);
        self.record(|_| Change::NodeRemoved { index, node });
    }
}

impl ValueType for Stream {
    type Change = Change;

    #[inline]
    fn heap_bytes(&self) -> usize {
        let Inner { nodes, node_bytes, groups, .. } = &*self.0;
        let fixed = allocation(8 + size_of::<Inner>()) + group::TABLE_BYTES;
        let iids = self.idempotency().map_or(0, Idempotency::heap_bytes);
        fixed + nodes.len() * size_of::<Arc<StreamNode>>() + node_bytes + groups.heap_bytes() + iids
    }

    fn is_compact(&self) -> bool {
        false
    }

    /// An empty stream keeps its key, because it still has its last ID and its groups.
    fn is_empty_collection(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn revert(&mut self, change: Change) {
        let inner = self.inner();
        match change {
            Change::Appended { end, last_id, is_counted } => {
                let tail = inner.nodes.len() - 1;
                match end {
                    Some(end) => inner.update_node(tail, |node| node.pop(end)),
                    None => drop(inner.remove_node(tail)),
                }
                inner.counters.last_id = last_id;
                inner.counters.entries_added -= i64::from(is_counted);
            }
            Change::Deleted { index, offset } => inner.update_node(index, |n| n.undelete(offset)),
            Change::NodeRemoved { index, node } => inner.insert_node(index, node),
            Change::Counters(counters) => inner.counters = counters,
            Change::Groups(change) => change.revert(inner),
            Change::Idempotency(change) => change.revert(&mut inner.idempotency),
        }
    }

    fn change_bytes(change: &Change) -> usize {
        match change {
            Change::NodeRemoved { node, .. } => node.heap_bytes(),
            Change::Groups(change) => change.heap_bytes(),
            Change::Idempotency(change) => change.heap_bytes(),
            _ => 0,
        }
    }
}
