//! Lists: a single pack while they are small, then a deque of packs, like Redis's quicklist.

mod chunks;

use std::ops::Range;

use either::Either;
use triomphe::Arc;

use super::{Blob, Editor, PackLimit, ValueType};
use crate::containers::{Hint, Pack, prefetch};
use chunks::{Builder, Chunk, Chunks, has_room};

/// The memory overhead of one chunk.
const CHUNK_BYTES: usize = 48;

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Packed(Pack),
    Chunked(Arc<Chunks>),
}

pub enum Change {
    Inserted {
        index: usize,
    },
    RemovedOne {
        index: usize,
        item: Blob,
        limit: PackLimit,
    },
    Removed {
        index: usize,
        items: Vec<Blob>,
        limit: PackLimit,
    },
    /// The whole list before the change. A clone shares its chunks, so this is the cheapest undo
    /// for a large removal.
    Replaced(List),
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl List {
    pub fn from_items<'a>(items: impl Iterator<Item = &'a [u8]>, limit: PackLimit) -> Self {
        let mut builder = Builder::new(limit);
        items.for_each(|item| builder.push(item));
        Self::from_chunks(builder.finish(), limit)
    }

    fn from_chunks(mut chunks: Chunks, limit: PackLimit) -> Self {
        let fits = |only: &Chunk| only.pack.iter().all(|item| limit.admits(1, item.len()));
        if chunks.packs.len() > 1 || !chunks.packs.iter().all(fits) {
            return Self(Form::Chunked(Arc::new(chunks)));
        }
        let only = chunks.packs.pop_back();
        Self(Form::Packed(only.map(|chunk| Arc::unwrap_or_clone(chunk.pack)).unwrap_or_default()))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
            Form::Chunked(chunks) => chunks.len,
        }
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        if index < self.len() { self.range(index..index + 1).next() } else { None }
    }

    /// Iterates over the items in a range of indexes, which must all exist.
    pub fn range(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (packs, offset) = match &self.0 {
            Form::Packed(pack) => (Either::Left([pack].into_iter()), range.start),
            Form::Chunked(chunks) => {
                let (chunk, offset) = chunks.locate(range.start.min(chunks.len));
                (Either::Right(chunks.packs.range(chunk..).map(|chunk| &*chunk.pack)), offset)
            }
        };
        packs.flat_map(Pack::iter).skip(offset).take(range.len())
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.range(0..self.len())
    }

    /// Iterates over the items from last to first.
    pub fn iter_back(&self) -> impl Iterator<Item = &[u8]> {
        let packs = match &self.0 {
            Form::Packed(pack) => Either::Left([pack].into_iter()),
            Form::Chunked(chunks) => {
                Either::Right(chunks.packs.iter().rev().map(|chunk| &*chunk.pack))
            }
        };
        packs.flat_map(|pack| pack.iter().collect::<Vec<_>>().into_iter().rev())
    }

    fn insert(&mut self, index: usize, item: &[u8], limit: PackLimit) {
        match &mut self.0 {
            Form::Packed(pack) if has_room(pack, item, limit) => pack.splice(index..index, &[item]),
            Form::Packed(pack) => {
                let mut chunks = Chunks::default();
                if pack.len() > 0 {
                    chunks.add_chunk(0, std::mem::take(pack));
                }
                chunks.insert(index, item, limit);
                self.0 = Form::Chunked(Arc::new(chunks));
            }
            Form::Chunked(chunks) => Arc::make_mut(chunks).insert(index, item, limit),
        }
    }

    fn remove(&mut self, range: Range<usize>) -> Option<Vec<Chunk>> {
        match &mut self.0 {
            Form::Packed(pack) => {
                pack.splice(range, &[]);
                None
            }
            Form::Chunked(chunks) => Arc::make_mut(chunks).remove(range),
        }
    }

    fn chunk_count(&self) -> usize {
        if let Form::Chunked(chunks) = &self.0 { chunks.packs.len() } else { 1 }
    }
}

impl Editor<'_, List> {
    /// Inserts an item before `index`, or appends it if `index` is the length.
    pub fn insert(&mut self, index: usize, item: &[u8]) {
        self.value.insert(index, item, self.limits.list);
        self.record(|_| Change::Inserted { index });
    }

    /// Shows `read` the item at `index`, which must exist, and removes it.
    pub fn take(&mut self, index: usize, read: impl FnOnce(&[u8])) {
        let (pack, chunk, offset) = match &self.value.0 {
            Form::Packed(pack) => (pack, 0, index),
            Form::Chunked(chunks) => {
                let (chunk, offset) = chunks.locate(index);
                (&*chunks.packs[chunk].pack, chunk, offset)
            }
        };
        let (cursor, is_alone, limit) = (pack.cursor(offset), pack.len() == 1, self.limits.list);
        let item = pack.iter_from(cursor).next().unwrap_or_default();
        read(item);
        let item = if self.keeps_undo() { Blob::new(item) } else { Blob::default() };
        self.record(|_| Change::RemovedOne { index, item, limit });
        match &mut self.value.0 {
            Form::Packed(pack) => pack.splice_at(cursor, 1, &[]),
            Form::Chunked(chunks) if is_alone => _ = Arc::make_mut(chunks).remove(index..index + 1),
            Form::Chunked(chunks) => Arc::make_mut(chunks).splice_at(chunk, cursor, 1, &[]),
        }
    }

    /// Removes the items in a range of indexes, which must all exist.
    pub fn remove(&mut self, range: Range<usize>) {
        if range.is_empty() {
            return;
        }
        let (index, limit) = (range.start, self.limits.list);
        self.record(|list| {
            let mut items = list.range(range.clone()).map(Blob::new);
            match range.len() {
                1 => Change::RemovedOne { index, item: items.next().unwrap_or_default(), limit },
                len if len >= list.chunk_count() => Change::Replaced(list.clone()),
                _ => Change::Removed { index, items: items.collect(), limit },
            }
        });
        if let Some(chunks) = self.value.remove(range) {
            let bytes = chunks.iter().map(|chunk| chunk.pack.heap_bytes()).sum();
            self.discard(chunks, bytes);
        }
    }

    /// Keeps the items for which `keep(index, item)` is true, in one pass over the whole list.
    pub fn retain(&mut self, mut keep: impl FnMut(usize, &[u8]) -> bool) {
        let (mut indexes, limit) = (0.., self.limits.list);
        let keep = |item: &&[u8]| indexes.next().is_some_and(|index| keep(index, item));
        let kept = match &self.value.0 {
            Form::Packed(pack) => List::from_items(pack.iter().filter(keep), limit),
            Form::Chunked(chunks) => List::from_chunks(chunks.filtered(keep, limit), limit),
        };
        if kept.len() < self.len() {
            let old = std::mem::replace(self.value, kept);
            self.record(|_| Change::Replaced(old));
        }
    }
}

impl ValueType for List {
    type Change = Change;

    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_bytes(),
            Form::Chunked(chunks) => chunks.bytes + chunks.packs.len() * CHUNK_BYTES,
        }
    }

    fn is_compact(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    fn is_empty_collection(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        if self.is_compact() { "listpack" } else { "quicklist" }
    }

    #[inline]
    fn prefetch(&self) {
        match &self.0 {
            Form::Packed(pack) => pack.prefetch(),
            Form::Chunked(large) => prefetch(&**large),
        }
    }

    /// A list is mostly used at its ends.
    fn prefetch_member(&self, _: &[u8], _: Hint) -> Hint {
        if let Form::Chunked(chunks) = &self.0 {
            chunks
                .packs
                .front()
                .into_iter()
                .chain(chunks.packs.back())
                .for_each(|chunk| chunk.pack.prefetch());
        }
        Hint::None
    }

    fn revert(&mut self, change: Change) {
        match change {
            Change::Inserted { index } => _ = self.remove(index..index + 1),
            Change::RemovedOne { index, item, limit } => self.insert(index, &item, limit),
            Change::Removed { index, items, limit } => {
                (index..).zip(items).for_each(|(index, item)| self.insert(index, &item, limit));
            }
            Change::Replaced(old) => *self = old,
        }
    }

    fn change_bytes(change: &Change) -> usize {
        match change {
            Change::Inserted { .. } => 0,
            Change::RemovedOne { item, .. } => item.heap_bytes(),
            Change::Removed { items, .. } => {
                items.iter().map(|item| size_of::<Blob>() + item.heap_bytes()).sum()
            }
            Change::Replaced(old) => old.heap_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::{Changes, Limits, Value, Variant};

    #[test]
    fn edits_agree_with_a_vector_and_revert_exactly() {
        let mut rng = fastrand::Rng::with_seed(6);
        let limits = Limits { list: PackLimit { items: 4, bytes: 40 }, ..Limits::default() };
        let (mut list, mut undo) = (List::default(), Changes::default());
        let mut model: Vec<Vec<u8>> = Vec::new();
        let mut before = Vec::new();
        for step in 0..4000 {
            if step == 2000 {
                before = model.clone();
            }
            let mut editor = Editor::new(&mut list, &limits, (step >= 2000).then_some(&mut undo));
            let index = [0, model.len(), rng.usize(..=model.len())][rng.usize(..3)];
            if rng.u8(..5) > 0 {
                let item = vec![rng.u8(..); [0, 3, 50][rng.usize(..3)]];
                editor.insert(index, &item);
                model.insert(index, item);
            } else {
                let range = index..model.len().min(index + rng.usize(..10));
                editor.remove(range.clone());
                model.drain(range);
            }
            assert_eq!(list.get(index), model.get(index).map(|item| &item[..]));
        }
        assert!(list.iter_back().eq(model.iter().rev()));
        let mut value = Value::from(list);
        undo.stack.into_iter().rev().for_each(|change| value.revert(change));
        assert!(List::of(&value).unwrap().iter().eq(before.iter()));
    }

    #[test]
    fn only_a_large_removal_leaves_garbage_for_another_thread() {
        let limits = Limits { list: PackLimit { items: 4, bytes: 40 }, ..Limits::default() };
        let items: Vec<Blob> = (0..20_000).map(Blob::from_int).collect();
        let mut list = List::from_items(items.iter().map(|item| &item[..]), limits.list);
        let mut garbage = crate::value::Garbage::default();
        Editor::new(&mut list, &limits, None).with_garbage(&mut garbage).remove(1..100);
        assert_eq!(garbage.pending(), 0);
        Editor::new(&mut list, &limits, None).with_garbage(&mut garbage).remove(1..5001);
        assert_eq!(garbage.pending(), 1);
        assert!(list.iter().skip(1).eq(items[5100..].iter().map(|item| &item[..])));
    }

    #[test]
    fn a_filtered_list_shares_the_chunks_that_lose_nothing_and_may_become_compact() {
        let limits = Limits { list: PackLimit { items: 4, bytes: 40 }, ..Limits::default() };
        let items: Vec<Blob> = (0..100).map(Blob::from_int).collect();
        let before = List::from_items(items.iter().map(|item| &item[..]), limits.list);
        let (mut list, goes) = (before.clone(), |at: usize| [1, 5, 6, 99].contains(&at));
        Editor::new(&mut list, &limits, None).retain(|at, _| !goes(at));
        assert!(list.iter().eq((0..100).filter(|at| !goes(*at)).map(|at| &items[at][..])));
        let is_shared = |item: &&[u8]| before.iter().any(|old| std::ptr::eq(old, *item));
        assert_eq!(list.iter().filter(is_shared).count(), 100 - 3 * 4);

        Editor::new(&mut list, &limits, None).retain(|at, _| at % 50 == 0);
        assert!(list.is_compact() && list.iter().eq([&b"0"[..], b"53"]));
    }
}
