//! A short sequence of byte strings in one allocation: the compact form of every collection.

use std::mem;
use std::ops::Range;

use super::allocation;

const HEADER: usize = 4;
const MARK: u32 = 1 << 31;

/// The layout is a 32-bit count, then each item as a varint length and its bytes. The top bit of
/// the count is a flag that the owner can set with [`Pack::mark`].
#[derive(Clone, Default)]
pub struct Pack(Box<[u8]>);

impl Pack {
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
        self.0[..HEADER].copy_from_slice(&header.to_le_bytes());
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
        Iter { rest: self.0.get(HEADER..).unwrap_or_default(), remaining: self.len() }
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
    pub fn splice(&mut self, range: Range<usize>, items: &[&[u8]]) {
        let header = self.header() + items.len() as u32 - range.len() as u32;
        let old_len = self.0.len().max(HEADER);
        let Range { start, end } = self.byte_range(range);
        let added: usize = items.iter().map(|item| prefix_len(item.len()) + item.len()).sum();
        let new_len = old_len + added - (end - start);

        let mut bytes = mem::take(&mut self.0).into_vec();
        bytes.reserve_exact(new_len.saturating_sub(bytes.len()));
        bytes.resize(old_len.max(new_len), 0);
        bytes.copy_within(end..old_len, start + added);
        bytes.truncate(new_len);
        bytes[..HEADER].copy_from_slice(&header.to_le_bytes());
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
        self.0 = bytes.into_boxed_slice();
    }

    fn byte_range(&self, range: Range<usize>) -> Range<usize> {
        let total = self.0.len().max(HEADER);
        let mut items = self.iter();
        let mut skip = |count: usize| {
            if count == items.remaining {
                items = Iter { rest: &[], remaining: 0 };
            } else if count > 0 {
                items.nth(count - 1);
            }
            total - items.rest.len()
        };
        skip(range.start)..skip(range.len())
    }
}

fn prefix_len(len: usize) -> usize {
    (len | 1).ilog2() as usize / 7 + 1
}

#[derive(Clone)]
pub struct Iter<'a> {
    rest: &'a [u8],
    remaining: usize,
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (mut len, mut shift) = (0, 0);
        loop {
            let byte = self.rest.split_off_first()?;
            len |= usize::from(byte & 0x7f) << shift;
            if *byte < 0x80 {
                self.remaining -= 1;
                return self.rest.split_off(..len);
            }
            shift += 7;
        }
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
