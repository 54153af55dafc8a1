//! A short sequence of byte strings in one allocation: the compact form of every collection.

use std::cmp::Ordering;
use std::mem;
use std::ops::Range;

use super::prefetch::{PREFETCHED_BYTES, prefetch_all, prefetch_bytes};
use super::{allocation, is_same};

const MARK: u32 = 1 << 31;

/// The layout is a 32-bit count, then each item as a varint length and its bytes. The top bit of
/// the count is a flag that the owner can set with [`Pack::mark`].
#[derive(Clone, Default)]
pub struct Pack(Box<[u8]>);

/// A place before an item of a pack, or after the last. It saves a second walk to that place, and
/// holds until the pack changes.
#[derive(Clone, Copy)]
pub struct Cursor {
    pub index: usize,
    /// The number of bytes after it.
    rest: usize,
}

/// The number of bytes that the items before some place take.
pub struct Offset(usize);

impl Pack {
    pub const HEADER: usize = 4;

    /// The bytes that an item takes in a pack.
    #[inline]
    pub fn item_bytes(item: &[u8]) -> usize {
        prefix_len(item.len()) + item.len()
    }

    #[inline]
    fn header(&self) -> u32 {
        self.0.first_chunk().map_or(0, |header| u32::from_le_bytes(*header))
    }

    #[inline]
    pub fn len(&self) -> usize {
        (self.header() & !MARK) as usize
    }

    #[inline]
    pub fn is_marked(&self) -> bool {
        self.header() & MARK != 0
    }

    /// Sets the owner's flag. The pack must not be empty.
    pub fn mark(&mut self) {
        let header = self.header() | MARK;
        self.0[..Self::HEADER].copy_from_slice(&header.to_le_bytes());
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        allocation(self.0.len())
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        Iter { rest: self.0.get(Self::HEADER..).unwrap_or_default(), remaining: self.len() }
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_bytes(&self.0);
    }

    /// Each item's place follows from the one before it, so a walk would meet its cache misses one by
    /// one.
    #[inline]
    fn prefetch_for_walk(&self) {
        if self.0.len() > PREFETCHED_BYTES {
            prefetch_all(&self.0[PREFETCHED_BYTES..self.0.len().min(8192)]);
        }
    }

    #[inline]
    pub fn cursor(&self, index: usize) -> Cursor {
        let mut items = self.iter();
        if (16..self.len()).contains(&index) {
            self.prefetch_for_walk();
        }
        items.advance(index);
        Cursor { index, rest: items.rest.len() }
    }

    #[inline]
    pub fn iter_from(&self, Cursor { index, rest }: Cursor) -> Iter<'_> {
        Iter { rest: &self.0[self.0.len() - rest..], remaining: self.len() - index }
    }

    /// Finds the first of every `stride` items that `is_wanted`. If none is, the error is the end.
    #[inline(always)]
    pub fn search(
        &self,
        stride: usize,
        mut is_wanted: impl FnMut(&[u8]) -> bool,
    ) -> Result<Cursor, Cursor> {
        let (mut items, mut index) = (self.iter(), 0);
        self.prefetch_for_walk();
        loop {
            let cursor = Cursor { index, rest: items.rest.len() };
            if is_wanted(items.next().ok_or(cursor)?) {
                return Ok(cursor);
            }
            (1..stride).for_each(|_| _ = items.next());
            index += stride;
        }
    }

    /// Like [`Self::search`], for an item that equals `wanted`.
    #[inline(always)]
    pub fn find(&self, stride: usize, wanted: &[u8]) -> Result<Cursor, Cursor> {
        self.search(stride, |item| is_same(item, wanted))
    }

    /// A binary search, for a sorted pack whose items are 1 to 31 bytes of printable text. A length
    /// then looks like no other byte, so the item around any byte can be found. The error is where
    /// the item would belong.
    #[inline]
    pub fn search_sorted_text(&self, order: impl Fn(&[u8]) -> Ordering) -> Result<Offset, Offset> {
        let items = self.iter().rest;
        let (mut start, mut end) = (0, items.len());
        while start < end {
            let first_half = &items[start..=start + (end - start) / 2];
            let at = start + first_half.iter().rposition(|byte| is_length(*byte)).unwrap_or(0);
            let item = &items[at + 1..][..items[at].into()];
            match order(item) {
                Ordering::Equal => return Ok(Offset(at)),
                Ordering::Less => start = at + 1 + item.len(),
                Ordering::Greater => end = at,
            }
        }
        Err(Offset(start))
    }

    /// Returns the place that [`Self::search_sorted_text`] has found.
    pub fn cursor_in_text(&self, Offset(offset): Offset) -> Cursor {
        let (before, rest) = self.iter().rest.split_at(offset);
        // The compiler vectorizes a sum of bytes far better than a count.
        let lengths = |run: &[u8]| run.iter().map(|byte| u8::from(is_length(*byte))).sum::<u8>();
        Cursor {
            index: before.chunks(128).map(|run| usize::from(lengths(run))).sum(),
            rest: rest.len(),
        }
    }

    /// Iterates over the items two at a time.
    #[inline]
    pub fn pairs(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        let mut items = self.iter();
        let mut next = move || items.next().unwrap_or_default();
        (0..self.len() / 2).map(move |_| (next(), next()))
    }

    pub fn push(&mut self, items: &[&[u8]]) {
        self.splice(self.len()..self.len(), items);
    }

    /// Replaces the items in `range` with `items`.
    #[inline]
    pub fn splice(&mut self, range: Range<usize>, items: &[&[u8]]) {
        self.splice_at(self.cursor(range.start), range.len(), items);
    }

    /// Replaces the item at `from` with one of the same length, and moves it to the place `to`.
    pub fn replace_and_move(&mut self, from: Cursor, to: Cursor, item: &[u8]) {
        let (len, prefix) = (self.0.len(), prefix_len(item.len()));
        let (from, to, size) = (len - from.rest, len - to.rest, prefix + item.len());
        self.0[from + prefix..from + size].copy_from_slice(item);
        if to > from {
            self.0[from..to].rotate_left(size)
        } else {
            self.0[to..from + size].rotate_right(size)
        }
    }

    /// Replaces the `count` items after `cursor` with `items`.
    pub fn splice_at(&mut self, cursor: Cursor, count: usize, items: &[&[u8]]) {
        let header = self.header() + items.len() as u32 - count as u32;
        let (old_len, mut later) = (self.0.len().max(Self::HEADER), self.iter_from(cursor));
        later.advance(count);
        let (start, end) = (old_len - cursor.rest, old_len - later.rest.len());
        let added: usize = items.iter().map(|item| Self::item_bytes(item)).sum();
        let new_len = old_len + added - (end - start);

        if new_len != self.0.len() {
            let mut bytes = mem::take(&mut self.0).into_vec();
            bytes.reserve_exact(new_len.saturating_sub(bytes.len()));
            bytes.resize(old_len.max(new_len), 0);
            bytes.copy_within(end..old_len, start + added);
            bytes.truncate(new_len);
            self.0 = bytes.into_boxed_slice();
        }
        let bytes = &mut self.0;
        bytes[..Self::HEADER].copy_from_slice(&header.to_le_bytes());
        let mut at = start;
        for item in items {
            let mut len = item.len();
            while len >= 0x80 {
                bytes[at] = len as u8 | 0x80;
                (at, len) = (at + 1, len >> 7);
            }
            bytes[at] = len as u8;
            bytes[at + 1..][..item.len()].copy_from_slice(item);
            at += 1 + item.len();
        }
    }
}

#[inline]
fn is_length(byte_of_text: u8) -> bool {
    byte_of_text < b' '
}

fn prefix_len(len: usize) -> usize {
    (len | 1).ilog2() as usize / 7 + 1
}

#[derive(Clone)]
pub struct Iter<'a> {
    rest: &'a [u8],
    remaining: usize,
}

impl Iter<'_> {
    #[inline]
    fn advance(&mut self, count: usize) {
        if count == self.remaining {
            *self = Iter { rest: &[], remaining: 0 };
        } else {
            (0..count).for_each(|_| _ = self.next());
        }
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let mut len = usize::from(*self.rest.split_off_first()?);
        // A walk waits for each length in turn, so a one-byte length skips even the masking.
        if len >= 0x80 {
            let (mut byte, mut shift) = (len, 0);
            len &= 0x7f;
            while byte >= 0x80 {
                (byte, shift) = (usize::from(*self.rest.split_off_first()?), shift + 7);
                len |= (byte & 0x7f) << shift;
            }
        }
        self.remaining -= 1;
        self.rest.split_off(..len)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splices_like_a_vector() {
        let mut rng = fastrand::Rng::with_seed(3);
        let (mut pack, mut model) = (Pack::default(), Vec::<Vec<u8>>::new());
        for _ in 0..2000 {
            let start = rng.usize(..=model.len());
            let range = start..rng.usize(start..=model.len().min(start + 3));
            let items: Vec<Vec<u8>> = (0..rng.usize(..3))
                .map(|_| vec![rng.u8(..); [0, 1, 127, 128, 16_384][rng.usize(..5)]])
                .collect();
            pack.splice(range.clone(), &items.iter().map(|item| &item[..]).collect::<Vec<_>>());
            model.splice(range, items);
            assert_eq!(pack.len(), model.len());
            assert!(pack.iter().eq(model.iter()));
        }
    }
}
