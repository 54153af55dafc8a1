//! Lists: a single pack while they are small, then a deque of packs, like Redis's quicklist.

use std::collections::VecDeque;
use std::ops::Range;

use either::Either;
use triomphe::Arc;

use super::{Blob, Editor, PackLimit, ValueType};
use crate::containers::{Cursor, Hint, Pack, prefetch};

/// The memory overhead of one chunk.
const CHUNK_BYTES: usize = 40;

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Packed(Pack),
    Chunked(Arc<Chunks>),
}

/// No chunk is empty.
#[derive(Clone, Default)]
struct Chunks {
    packs: VecDeque<Arc<Pack>>,
    len: usize,
    bytes: usize,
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

fn has_room(pack: &Pack, item: &[u8], limit: PackLimit) -> bool {
    limit.admits(pack.len() + 1, pack.byte_len() + item.len())
}

impl Chunks {
    /// Returns the chunk that holds `index` and the offset in it, searching from the nearer end.
    fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut chunk, mut offset) = (0, index);
            while offset >= self.packs[chunk].len() {
                offset -= self.packs[chunk].len();
                chunk += 1;
            }
            return (chunk, offset);
        }
        let (mut chunk, mut start) = (self.packs.len(), self.len);
        while start > index {
            chunk -= 1;
            start -= self.packs[chunk].len();
        }
        (chunk, index - start)
    }

    fn add_chunk(&mut self, chunk: usize, pack: Pack) {
        self.len += pack.len();
        self.bytes += pack.heap_bytes();
        self.packs.insert(chunk, Arc::new(pack));
    }

    fn splice(&mut self, chunk: usize, range: Range<usize>, items: &[&[u8]]) {
        self.splice_at(chunk, self.packs[chunk].cursor(range.start), range.len(), items);
    }

    fn splice_at(&mut self, chunk: usize, cursor: Cursor, count: usize, items: &[&[u8]]) {
        let pack = Arc::make_mut(&mut self.packs[chunk]);
        self.len = self.len + items.len() - count;
        self.bytes -= pack.heap_bytes();
        pack.splice_at(cursor, count, items);
        self.bytes += pack.heap_bytes();
    }

    fn insert(&mut self, index: usize, item: &[u8], limit: PackLimit) {
        let (mut chunk, offset) = self.locate(index);
        // Stop a chunk of many items just below a power of two, so that the allocator wastes
        // little.
        let spills =
            |pack: &Pack| pack.byte_len() + item.len() >= pack.byte_len().next_power_of_two();
        let fits =
            |pack: &Arc<Pack>| has_room(pack, item, limit) && !(pack.len() >= 64 && spills(pack));
        if offset > 0 {
            if fits(&self.packs[chunk]) {
                return self.splice(chunk, offset..offset, &[item]);
            }
            let mut tail = Pack::default();
            tail.push(&self.packs[chunk].iter().skip(offset).collect::<Vec<_>>());
            self.splice(chunk, offset..offset + tail.len(), &[]);
            chunk += 1;
            self.add_chunk(chunk, tail);
        }
        // The item now belongs between two chunks, and may join either.
        if chunk > 0 && fits(&self.packs[chunk - 1]) {
            let end = self.packs[chunk - 1].len();
            self.splice(chunk - 1, end..end, &[item]);
        } else {
            if !self.packs.get(chunk).is_some_and(fits) {
                self.add_chunk(chunk, Pack::default());
            }
            self.splice(chunk, 0..0, &[item]);
        }
    }

    fn remove(&mut self, range: Range<usize>) {
        let (mut chunk, offset) = self.locate(range.start);
        let mut left = range.len();
        if offset > 0 {
            let count = left.min(self.packs[chunk].len() - offset);
            self.splice(chunk, offset..offset + count, &[]);
            (chunk, left) = (chunk + 1, left - count);
        }
        let mut end = chunk;
        while let Some(whole) = self.packs.get(end).filter(|pack| pack.len() <= left) {
            self.len -= whole.len();
            self.bytes -= whole.heap_bytes();
            (end, left) = (end + 1, left - whole.len());
        }
        if end > chunk {
            self.packs.drain(chunk..end);
        }
        if left > 0 {
            self.splice(chunk, 0..left, &[]);
        }
    }
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl List {
    /// Builds a list a chunk at a time.
    pub fn from_items<'a>(items: impl Iterator<Item = &'a [u8]>, limit: PackLimit) -> Self {
        let pack_of = |items: &[&[u8]]| {
            let mut pack = Pack::default();
            pack.push(items);
            pack
        };
        let (mut chunks, mut run, mut bytes) = (Chunks::default(), Vec::new(), Pack::HEADER);
        for item in items {
            if !run.is_empty() && !limit.admits(run.len() + 1, bytes + item.len()) {
                chunks.add_chunk(chunks.packs.len(), pack_of(&run));
                run.clear();
                bytes = Pack::HEADER;
            }
            bytes += Pack::item_bytes(item);
            run.push(item);
        }
        if chunks.len == 0 && run.iter().all(|item| limit.admits(1, item.len())) {
            return Self(Form::Packed(pack_of(&run)));
        }
        chunks.add_chunk(chunks.packs.len(), pack_of(&run));
        Self(Form::Chunked(Arc::new(chunks)))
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
                (Either::Right(chunks.packs.range(chunk..).map(|pack| &**pack)), offset)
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
            Form::Chunked(chunks) => Either::Right(chunks.packs.iter().rev().map(|pack| &**pack)),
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

    fn remove(&mut self, range: Range<usize>) {
        match &mut self.0 {
            Form::Packed(pack) => pack.splice(range, &[]),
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
                (&*chunks.packs[chunk], chunk, offset)
            }
        };
        let (cursor, is_alone, limit) = (pack.cursor(offset), pack.len() == 1, self.limits.list);
        let item = pack.iter_from(cursor).next().unwrap_or_default();
        read(item);
        let item = if self.keeps_undo() { Blob::new(item) } else { Blob::default() };
        self.record(|_| Change::RemovedOne { index, item, limit });
        match &mut self.value.0 {
            Form::Packed(pack) => pack.splice_at(cursor, 1, &[]),
            Form::Chunked(chunks) if is_alone => Arc::make_mut(chunks).remove(index..index + 1),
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
        self.value.remove(range);
    }

    /// Keeps the items for which `keep(index, item)` is true, in one pass over the whole list.
    pub fn retain(&mut self, mut keep: impl FnMut(usize, &[u8]) -> bool) {
        let kept = self.iter().enumerate().filter(|(index, item)| keep(*index, item));
        let kept = List::from_items(kept.map(|(_, item)| item), self.limits.list);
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
                .for_each(|it| it.prefetch());
        }
        Hint::None
    }

    fn revert(&mut self, change: Change) {
        match change {
            Change::Inserted { index } => self.remove(index..index + 1),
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
}
