//! A set of a table's positions, which can find the nth position that is not in it.

use super::census::Census;

/// It takes one bit for each position up to the highest that was ever marked.
#[derive(Default)]
pub struct Marks {
    words: Vec<u64>,
    pub(super) census: Census,
}

impl Marks {
    #[inline]
    pub fn len(&self) -> usize {
        self.census.len
    }

    #[inline]
    pub fn contains(&self, position: usize) -> bool {
        self.words.get(position / 64).is_some_and(|word| word >> (position % 64) & 1 == 1)
    }

    /// Returns whether the position was marked.
    #[inline]
    pub fn set(&mut self, position: usize, is_marked: bool) -> bool {
        let was_marked = self.contains(position);
        if was_marked != is_marked {
            self.words.resize(self.words.len().max(position / 64 + 1), 0);
            self.words[position / 64] ^= 1 << (position % 64);
            if is_marked { self.census.add(position) } else { self.census.remove(position) }
        }
        was_marked
    }

    /// Follows a table's `swap_remove`, after which it has `len` items.
    #[inline]
    pub fn swap_remove(&mut self, position: usize, len: usize) {
        let last = self.set(len, false);
        if position != len {
            self.set(position, last);
        }
    }

    /// Exactly reverses [`Self::swap_remove`] with the same arguments.
    pub fn restore(&mut self, position: usize, len: usize, is_marked: bool) {
        let displaced = self.set(position, is_marked);
        if position != len {
            self.set(len, displaced);
        }
    }

    pub fn nth_unmarked(&self, nth: usize) -> Option<usize> {
        if self.len() == 0 {
            return Some(nth);
        }
        let (start, nth) = self.census.locate_unmarked(None, nth)?;
        (start..).filter(|position| !self.contains(*position)).nth(nth)
    }
}
