//! Removes a stream's oldest entries.

use super::{Entry, Id, Stream};
use crate::value::Editor;

/// Which of the oldest entries to remove.
#[derive(Clone, Copy)]
pub struct Trim {
    pub threshold: Threshold,
    /// Set for an approximate trim, which removes only whole nodes and at most this many entries.
    pub whole_nodes: Option<usize>,
}

#[derive(Clone, Copy)]
pub enum Threshold {
    MaxLen(usize),
    MinId(Id),
}

impl Stream {
    /// Returns true if some group has yet to read or to acknowledge `id`.
    pub fn is_awaited(&self, id: Id) -> bool {
        let mut groups = self.groups().at_positions(0..self.groups().len());
        groups.any(|group| group.progress.last_id < id || group.pending(id).is_some())
    }

    /// Lists the entries that `trim` removes when it goes entry by entry, as it must if groups
    /// matter. An approximate trim then keeps only its limit. `spares_awaited` skips the entries
    /// that some group [awaits](Self::is_awaited).
    pub fn trimmable(&self, trim: Trim, spares_awaited: bool) -> Vec<Id> {
        let groups = self.groups().at_positions(0..self.groups().len());
        let read_by_all = groups.map(|group| group.progress.last_id).min().unwrap_or(Id::MAX);
        let mut ids = Vec::new();
        for node in self.nodes() {
            if trim.whole_nodes.is_some_and(|max_entries| ids.len() + node.len() > max_entries) {
                break;
            }
            // As in Redis, MAXLEN looks no further than a node that it could not remove whole.
            let left = self.len() - ids.len() - node.len();
            let is_last = matches!(trim.threshold, Threshold::MaxLen(max) if left < max);
            for Entry { id, .. } in node.entries() {
                let is_done = match trim.threshold {
                    Threshold::MaxLen(max) => self.len() - ids.len() <= max,
                    Threshold::MinId(min) => id >= min,
                };
                if is_done || (spares_awaited && id > read_by_all) {
                    return ids;
                }
                if !(spares_awaited && self.is_awaited(id)) {
                    ids.push(id);
                }
            }
            if is_last {
                break;
            }
        }
        ids
    }
}

impl Editor<'_, Stream> {
    /// Returns the number of entries removed.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let len = self.len();
        while let Some(node) = self.0.nodes.front() {
            let is_trimmed = match trim.threshold {
                Threshold::MaxLen(max) => self.len() - node.len() >= max,
                Threshold::MinId(min) => node.last_added() < min,
            };
            if !is_trimmed
                || trim
                    .whole_nodes
                    .is_some_and(|max_entries| len - self.len() + node.len() > max_entries)
            {
                break;
            }
            self.remove_node(0);
        }
        while trim.whole_nodes.is_none()
            && let Some(Entry { id, offset, .. }) = self.first()
            && match trim.threshold {
                Threshold::MaxLen(max) => self.len() > max,
                Threshold::MinId(min) => id < min,
            }
        {
            self.delete_at(0, offset);
        }
        len - self.len()
    }
}
