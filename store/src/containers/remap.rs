//! Where the items of a table move when many are removed at once.

/// A bit for each position, and a running count, so that it fits in the CPU cache for millions.
pub struct Remap(Vec<Word>);

#[derive(Clone, Copy, Default)]
struct Word {
    removed: u32,
    removed_before: u32,
}

impl Remap {
    /// `removed` are distinct positions of a table of `len` items.
    pub fn new(len: usize, removed: impl Iterator<Item = usize>) -> Self {
        let mut words = vec![Word::default(); len.div_ceil(32)];
        removed.for_each(|position| words[position / 32].removed |= 1 << (position % 32));
        words.iter_mut().fold(0, |count, word| {
            word.removed_before = count;
            count + word.removed.count_ones()
        });
        Self(words)
    }

    /// Returns true if it is cheaper to copy the rest of `len` items than to remove `count` of them
    /// one by one.
    pub fn pays_off(count: usize, len: usize) -> bool {
        count >= 64 && count >= len / 3
    }

    /// Returns an item's new position, or `None` if it is removed.
    #[inline]
    pub fn get(&self, position: u32) -> Option<u32> {
        let (word, bit) = (self.0[position as usize / 32], 1 << (position % 32));
        let gap = word.removed_before + (word.removed & (bit - 1)).count_ones();
        (word.removed & bit == 0).then_some(position - gap)
    }
}
