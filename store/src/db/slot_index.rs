//! Finds the keys of a hash slot. Only the members of a cluster keep this index.
//!
//! The positions of each slot's keys form a ring, linked both ways, so a key costs eight bytes.

use std::iter::successors;

use crate::containers::PagedVec;
use crate::slots::{SLOT_COUNT, slot_of};

/// The first nodes are the heads of the rings. The key at position `p` has the node `HEADS + p`.
const HEADS: usize = SLOT_COUNT as usize;

#[derive(Clone, Copy)]
struct RingNode {
    previous: u32,
    next: u32,
}

pub struct SlotIndex {
    nodes: PagedVec<RingNode>,
    counts: Vec<u32>,
}

impl Default for SlotIndex {
    fn default() -> Self {
        let mut nodes = PagedVec::default();
        (0..HEADS as u32).for_each(|head| nodes.push(RingNode { previous: head, next: head }));
        Self { nodes, counts: vec![0; HEADS] }
    }
}

impl SlotIndex {
    pub fn heap_bytes(&self) -> usize {
        self.nodes.len() * size_of::<RingNode>() + size_of_val(&*self.counts)
    }

    pub fn count(&self, slot: u16) -> usize {
        self.counts[usize::from(slot)] as usize
    }

    pub fn positions(&self, slot: u16) -> impl Iterator<Item = usize> {
        let nodes = successors(Some(slot.into()), |node| Some(self.nodes[*node].next as usize));
        nodes.skip(1).map_while(|node| node.checked_sub(HEADS))
    }

    /// Follows a table's `push`.
    #[inline(never)]
    pub fn push(&mut self, key: &[u8]) {
        let head = usize::from(slot_of(key));
        self.nodes.push(RingNode { previous: head as u32, next: self.nodes[head].next });
        self.link(self.nodes.len() - 1);
        self.counts[head] += 1;
    }

    /// Follows a table's `swap_remove` of this key.
    #[inline(never)]
    pub fn swap_remove(&mut self, position: usize, key: &[u8]) {
        let node = HEADS + position;
        let RingNode { previous, next } = self.nodes[node];
        self.nodes[previous as usize].next = next;
        self.nodes[next as usize].previous = previous;
        self.nodes.swap_remove(node);
        if node < self.nodes.len() {
            self.link(node);
        }
        self.counts[usize::from(slot_of(key))] -= 1;
    }

    /// Follows a table's `restore` of this key.
    pub fn restore(&mut self, position: usize, key: &[u8]) {
        let (node, head) = (HEADS + position, usize::from(slot_of(key)));
        if node == self.nodes.len() {
            return self.push(key);
        }
        self.nodes.push(self.nodes[node]);
        self.link(self.nodes.len() - 1);
        self.nodes[node] = RingNode { previous: head as u32, next: self.nodes[head].next };
        self.link(node);
        self.counts[head] += 1;
    }

    /// Makes a node's neighbours point at it.
    fn link(&mut self, node: usize) {
        let RingNode { previous, next } = self.nodes[node];
        self.nodes[previous as usize].next = node as u32;
        self.nodes[next as usize].previous = node as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::containers::{Blob, Table};

    #[test]
    fn each_slot_keeps_its_keys_through_removals_and_their_undo() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut table, mut index) = (Table::<Blob>::default(), SlotIndex::default());
        for _ in 0..3000 {
            let key = Blob::new(format!("{{{}}}{}", rng.u8(..4), rng.u8(..20)).as_bytes());
            if let Some(position) = table.find(&key) {
                table.swap_remove(position);
                index.swap_remove(position, &key);
                if rng.bool() {
                    index.restore(position, &key);
                    table.restore(position, key);
                }
            } else {
                index.push(&key);
                table.push(key);
            }
            for slot in [b"0", b"1", b"2", b"3"].map(|tag| slot_of(tag)) {
                let mut found: Vec<usize> = index.positions(slot).collect();
                found.sort_unstable();
                assert_eq!(found.len(), index.count(slot));
                assert!((0..table.len()).filter(|at| slot_of(&table[*at]) == slot).eq(found));
            }
        }
    }
}
