//! The large form of a list: a deque of packs, each of which a clone shares until it is written.

use std::collections::VecDeque;
use std::ops::Range;

use triomphe::Arc;

use crate::containers::{Cursor, Pack};
use crate::value::PackLimit;

/// Fewer chunks are dropped in less time than it takes to wake another thread.
const LAZY_FREE_CHUNKS: usize = 256;

/// No chunk is empty.
#[derive(Clone, Default)]
pub struct Chunks {
    pub packs: VecDeque<Chunk>,
    pub len: usize,
    pub bytes: usize,
}

#[derive(Clone)]
pub struct Chunk {
    /// The pack's length. A search for an index reads these, and no pack.
    len: usize,
    pub pack: Arc<Pack>,
}

pub fn has_room(pack: &Pack, item: &[u8], limit: PackLimit) -> bool {
    limit.admits(pack.len() + 1, pack.byte_len() + item.len())
}

impl Chunks {
    /// Returns the chunk that holds `index` and the offset in it, searching from the nearer end.
    pub fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut chunk, mut offset) = (0, index);
            while offset >= self.packs[chunk].len {
                offset -= self.packs[chunk].len;
                chunk += 1;
            }
            return (chunk, offset);
        }
        let (mut chunk, mut start) = (self.packs.len(), self.len);
        while start > index {
            chunk -= 1;
            start -= self.packs[chunk].len;
        }
        (chunk, index - start)
    }

    pub fn add_chunk(&mut self, chunk: usize, pack: Pack) {
        self.add_shared(chunk, Chunk { len: pack.len(), pack: Arc::new(pack) });
    }

    fn add_shared(&mut self, index: usize, chunk: Chunk) {
        self.len += chunk.len;
        self.bytes += chunk.pack.heap_bytes();
        self.packs.insert(index, chunk);
    }

    fn splice(&mut self, chunk: usize, range: Range<usize>, items: &[&[u8]]) {
        self.splice_at(chunk, self.packs[chunk].pack.cursor(range.start), range.len(), items);
    }

    pub fn splice_at(&mut self, chunk: usize, cursor: Cursor, count: usize, items: &[&[u8]]) {
        let Chunk { len, pack } = &mut self.packs[chunk];
        let pack = Arc::make_mut(pack);
        *len = *len + items.len() - count;
        self.len = self.len + items.len() - count;
        self.bytes -= pack.heap_bytes();
        pack.splice_at(cursor, count, items);
        self.bytes += pack.heap_bytes();
    }

    pub fn insert(&mut self, index: usize, item: &[u8], limit: PackLimit) {
        let (mut chunk, offset) = self.locate(index);
        // Stop a chunk of many items just below a power of two, so that the allocator wastes
        // little.
        let spills =
            |pack: &Pack| pack.byte_len() + item.len() >= pack.byte_len().next_power_of_two();
        let fits = |chunk: &Chunk| {
            has_room(&chunk.pack, item, limit) && !(chunk.len >= 64 && spills(&chunk.pack))
        };
        if offset > 0 {
            if fits(&self.packs[chunk]) {
                return self.splice(chunk, offset..offset, &[item]);
            }
            let mut tail = Pack::default();
            tail.push(&self.packs[chunk].pack.iter().skip(offset).collect::<Vec<_>>());
            self.splice(chunk, offset..offset + tail.len(), &[]);
            chunk += 1;
            self.add_chunk(chunk, tail);
        }
        // The item now belongs between two chunks, and may join either.
        if chunk > 0 && fits(&self.packs[chunk - 1]) {
            let end = self.packs[chunk - 1].len;
            self.splice(chunk - 1, end..end, &[item]);
        } else {
            if !self.packs.get(chunk).is_some_and(fits) {
                self.add_chunk(chunk, Pack::default());
            }
            self.splice(chunk, 0..0, &[item]);
        }
    }

    /// Returns the chunks that went whole, if they are too many to be dropped here.
    pub fn remove(&mut self, range: Range<usize>) -> Option<Vec<Chunk>> {
        let (mut chunk, offset) = self.locate(range.start);
        let mut left = range.len();
        if offset > 0 {
            let count = left.min(self.packs[chunk].len - offset);
            self.splice(chunk, offset..offset + count, &[]);
            (chunk, left) = (chunk + 1, left - count);
        }
        let mut end = chunk;
        while let Some(whole) = self.packs.get(end).filter(|chunk| chunk.len <= left) {
            self.len -= whole.len;
            self.bytes -= whole.pack.heap_bytes();
            (end, left) = (end + 1, left - whole.len);
        }
        let whole = (end > chunk).then(|| self.packs.drain(chunk..end));
        let large = whole.filter(|chunks| chunks.len() >= LAZY_FREE_CHUNKS).map(Vec::from_iter);
        if left > 0 {
            self.splice(chunk, 0..left, &[]);
        }
        large
    }

    /// Returns a copy that has only some items. It shares the chunks that lose none.
    pub fn filtered(&self, mut keep: impl FnMut(&&[u8]) -> bool, limit: PackLimit) -> Self {
        let (mut builder, mut kept) = (Builder::new(limit), Vec::new());
        for chunk in &self.packs {
            kept.clear();
            kept.extend(chunk.pack.iter().filter(&mut keep));
            if kept.len() == chunk.len {
                builder.share(chunk);
            } else {
                kept.iter().for_each(|item| builder.push(item));
            }
        }
        builder.finish()
    }
}

/// Appends items to a list a chunk at a time.
pub struct Builder<'a> {
    chunks: Chunks,
    limit: PackLimit,
    /// The items of the next chunk, and the bytes that they take.
    run: Vec<&'a [u8]>,
    bytes: usize,
}

impl<'a> Builder<'a> {
    pub fn new(limit: PackLimit) -> Self {
        Self { chunks: Chunks::default(), limit, run: Vec::new(), bytes: 0 }
    }

    pub fn push(&mut self, item: &'a [u8]) {
        if !self.limit.admits(self.run.len() + 1, Pack::HEADER + self.bytes + item.len()) {
            self.end_chunk();
        }
        self.bytes += Pack::item_bytes(item);
        self.run.push(item);
    }

    fn share(&mut self, chunk: &Chunk) {
        self.end_chunk();
        self.chunks.add_shared(self.chunks.packs.len(), chunk.clone());
    }

    fn end_chunk(&mut self) {
        if !self.run.is_empty() {
            let mut pack = Pack::default();
            pack.push(&self.run);
            self.chunks.add_chunk(self.chunks.packs.len(), pack);
            self.run.clear();
            self.bytes = 0;
        }
    }

    pub fn finish(mut self) -> Chunks {
        self.end_chunk();
        self.chunks
    }
}
