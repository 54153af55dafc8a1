//! A hash table that stores its items densely, at positions `0..len`.
//!
//! A removal moves the last item into the gap, so items only ever move down. A scan from the
//! highest position down therefore sees every item that is not removed, and a random position is a
//! uniform sample.

use std::hash::{BuildHasher, Hasher};
use std::hint::black_box;
use std::mem;
use std::ops::{Index, Range};

use smallvec::SmallVec;

use super::prefetch::prefetch;
use super::subindex::{Bucket, Subindex};
use super::{Blob, PagedVec, Remap, is_same};

/// The index gains one subindex per this many items, so growing never rehashes many keys at once.
const SUBINDEX_LOAD: usize = 1024;
/// The average memory that the index takes per item.
const INDEX_BYTES: usize = 8;

pub trait Keyed: Clone {
    fn key(&self) -> &[u8];
    fn heap_bytes(&self) -> usize;

    /// Prefetches what the item keeps outside itself.
    #[inline]
    fn prefetch_contents(&self) {}
}

impl Keyed for Blob {
    fn key(&self) -> &[u8] {
        self
    }

    fn heap_bytes(&self) -> usize {
        Blob::heap_bytes(self)
    }
}

#[derive(Clone)]
pub struct Table<T> {
    items: PagedVec<T>,
    /// The index from hash to position. Subindexes split and merge one at a time, by linear hashing.
    subindexes: Vec<Subindex>,
    /// The sum of the items' `heap_bytes`.
    item_bytes: usize,
}

/// What prefetching has learned about a key before its lookup. A stale hint costs time, but never
/// changes the result.
#[derive(Clone, Copy, Default)]
pub enum Hint {
    #[default]
    None,
    /// The bits of the hash that select the subindex, and the bucket within it.
    Hashed {
        low: u32,
        tag: u16,
    },
    Position(u32),
}

impl Hint {
    /// How many keys are prefetched together. More could leave the CPU cache before they are used.
    pub const GROUP: usize = 64;
    /// How many removals are prefetched together. Each also moves another item.
    pub const REMOVALS: usize = Self::GROUP / 2;
}

/// The hash key is random, because clients choose the keys. No reply depends on a hash value.
#[inline]
fn hash(key: &[u8]) -> u64 {
    let mut hasher = crate::hash::state().build_hasher();
    hasher.write(key);
    hasher.finish()
}

#[inline]
fn tag(hash: u64) -> u16 {
    (hash >> 48) as u16
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { items: PagedVec::default(), subindexes: vec![Subindex::default()], item_bytes: 0 }
    }
}

impl<T: Keyed> Table<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.len() * (size_of::<T>() + INDEX_BYTES) + self.item_bytes
    }

    pub fn items(&self) -> &PagedVec<T> {
        &self.items
    }

    pub fn at_positions(&self, positions: Range<usize>) -> impl ExactSizeIterator<Item = &T> {
        positions.map(|position| &self.items[position])
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        let hash = hash(key);
        self.subindex(hash)
            .positions(tag(hash))
            .find(|position| is_same(self[*position].key(), key))
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.find(key).map(|position| &self[position])
    }

    /// Like [`Self::find`], but checks the hinted position first.
    #[inline]
    pub fn find_with(&self, key: &[u8], hint: Hint) -> Option<usize> {
        match hint {
            Hint::Position(position)
                if (position as usize) < self.len()
                    && is_same(self[position as usize].key(), key) =>
            {
                Some(position as usize)
            }
            _ => self.find(key),
        }
    }

    /// Prefetches the key's part of the index.
    #[inline]
    pub fn prefetch_index(&self, key: &[u8]) -> Hint {
        let hash = hash(key);
        self.subindex(hash).prefetch(tag(hash));
        Hint::Hashed { low: hash as u32, tag: tag(hash) }
    }

    /// Prefetches the item. This reads the index, so do other work between [`Self::prefetch_index`]
    /// and this call.
    #[inline]
    pub fn prefetch_item(&self, hint: Hint) -> Hint {
        let Hint::Hashed { low, tag } = hint else { return hint };
        let Some(position) = self.subindex(low.into()).positions(tag).next() else {
            self.subindex(low.into()).prefetch_for_write(tag);
            return Hint::None;
        };
        prefetch(&self[position]);
        Hint::Position(position as u32)
    }

    /// Prefetches what the item keeps outside itself. This reads the item, so do other work between
    /// [`Self::prefetch_item`] and this call.
    #[inline]
    pub fn prefetch_contents(&self, hint: Hint) {
        if let Hint::Position(position) = hint
            && (position as usize) < self.len()
        {
            self[position as usize].prefetch_contents();
        }
    }

    /// Runs the stage of prefetching that comes after `hint`. It returns [`Hint::None`] after the last.
    #[inline]
    pub fn prefetch_next_stage(&self, key: &[u8], hint: Hint) -> Hint {
        match hint {
            Hint::None => self.prefetch_index(key),
            Hint::Hashed { .. } => self.prefetch_item(hint),
            Hint::Position(_) => {
                self.prefetch_contents(hint);
                Hint::None
            }
        }
    }

    /// Prefetches what it takes to look up the first [`Hint::GROUP`] of `keys`.
    pub fn prefetch_keys<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        self.prefetch_items(keys.take(Hint::GROUP));
    }

    #[inline]
    fn prefetch_items<'a>(
        &self,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> SmallVec<[Hint; Hint::GROUP]> {
        let mut hints: SmallVec<_> = keys.map(|key| self.prefetch_index(key)).collect();
        hints.iter_mut().for_each(|hint| *hint = self.prefetch_item(*hint));
        hints
    }

    /// Returns the distinct positions of those of `keys` that are present, from the highest down. In
    /// that order, no removal moves an item that is yet to go.
    pub fn find_to_remove(&self, keys: &[&[u8]]) -> SmallVec<[usize; Hint::GROUP]> {
        let hints = self.prefetch_items(keys.iter().copied());
        hints.iter().for_each(|hint| self.prefetch_contents(*hint));
        let mut positions: SmallVec<[usize; Hint::GROUP]> =
            keys.iter().zip(hints).filter_map(|(key, hint)| self.find_with(key, hint)).collect();
        positions.sort_unstable_by(|a, b| b.cmp(a));
        positions.dedup();
        positions
    }

    /// Returns the old and the new position of each item that stays and is moved, if those at
    /// `descending` are removed in that order.
    pub fn moves_on_removal(&self, descending: &[usize]) -> impl Iterator<Item = (usize, usize)> {
        let new_len = self.len() - descending.len();
        // The old position of what is at each place from `new_len` on.
        let mut tail: Vec<usize> = (new_len..self.len()).collect();
        descending.iter().filter_map(move |&position| match position.checked_sub(new_len) {
            Some(index) => {
                tail.swap_remove(index);
                None
            }
            None => Some((tail.pop()?, position)),
        })
    }

    /// Prefetches what it takes to remove the items at `positions`, of which there should be few.
    pub fn prefetch_removals(&self, positions: &[usize]) {
        let moved = self.len() - positions.len()..self.len();
        let items = positions.iter().copied().chain(moved).map(|position| &self[position]);
        items.clone().for_each(prefetch);
        items.clone().for_each(T::prefetch_contents);
        for item in items {
            let hash = hash(item.key());
            self.subindex(hash).prefetch_for_write(tag(hash));
        }
    }

    /// Returns a copy that lacks some items. The others keep their order, so they too only move down.
    /// Unlike a removal of each item, this reads memory in order and hashes no key.
    pub fn without(&self, remap: &Remap) -> Self {
        let mut table = Self { items: PagedVec::default(), subindexes: Vec::new(), item_bytes: 0 };
        for position in (0..self.len()).filter(|position| remap.get(*position as u32).is_some()) {
            table.item_bytes += self[position].heap_bytes();
            table.items.push(self[position].clone());
        }
        let moved =
            |bucket: Bucket| Some(Bucket { position: remap.get(bucket.position)?, ..bucket });
        let kept = |subindex: &Subindex| {
            subindex.buckets().into_iter().filter_map(moved).collect::<Vec<_>>()
        };
        table.subindexes =
            self.subindexes.iter().map(|subindex| Subindex::from_sorted(&kept(subindex))).collect();
        while table.has_too_many_subindexes() {
            table.merge_subindex();
        }
        table
    }

    /// Creates the subindexes for `items` items in an empty table, so that filling it needs no splits.
    /// Empty subindexes take little memory.
    pub fn reserve(&mut self, items: usize) {
        if self.len() == 0 && items / SUBINDEX_LOAD > self.subindexes.len() {
            self.subindexes.resize(items.div_ceil(SUBINDEX_LOAD), Subindex::default());
        }
    }

    /// Appends an item, whose key must not be present already.
    pub fn push(&mut self, item: T) {
        let hash = hash(item.key());
        self.item_bytes += item.heap_bytes();
        self.items.push(item);
        self.link(hash, self.len() - 1);
        if self.len() > self.subindexes.len() * SUBINDEX_LOAD {
            self.split_subindex();
        }
    }

    pub fn swap_remove(&mut self, position: usize) -> T {
        let last = self.len() - 1;
        self.unlink(position);
        if position != last {
            let (subindex, bucket) = self.bucket_of(last);
            subindex.redirect(bucket, position as u32);
        }
        let item = self.items.swap_remove(position);
        self.item_bytes -= item.heap_bytes();
        if self.has_too_many_subindexes() {
            self.merge_subindex();
        }
        item
    }

    /// Exactly reverses [`Self::swap_remove`], so that a rollback cannot make a scan miss an item.
    pub fn restore(&mut self, position: usize, item: T) {
        if position == self.len() {
            return self.push(item);
        }
        self.unlink(position);
        let hash = hash(item.key());
        let displaced = self.update(position, |held| mem::replace(held, item));
        self.link(hash, position);
        self.push(displaced);
    }

    /// Changes an item. Its key must stay the same.
    #[inline]
    pub fn update<R>(&mut self, position: usize, change: impl FnOnce(&mut T) -> R) -> R {
        /// Keeps `item_bytes` correct even if `change` panics.
        struct SizeGuard<'a, T: Keyed>(&'a mut T, &'a mut usize);
        impl<T: Keyed> Drop for SizeGuard<'_, T> {
            #[inline]
            fn drop(&mut self) {
                *self.1 += self.0.heap_bytes();
            }
        }
        self.item_bytes -= self.items[position].heap_bytes();
        let guard = SizeGuard(&mut self.items[position], &mut self.item_bytes);
        change(guard.0)
    }

    /// Returns an item for a change that affects neither its key nor its `heap_bytes`.
    #[inline]
    pub fn item_mut(&mut self, position: usize) -> &mut T {
        &mut self.items[position]
    }

    fn has_too_many_subindexes(&self) -> bool {
        self.len() < (self.subindexes.len() - 1) * SUBINDEX_LOAD / 4
    }

    #[inline]
    fn subindex_of(&self, hash: u64) -> usize {
        let mask = self.subindexes.len().next_power_of_two() - 1;
        let subindex = hash as usize & mask;
        if subindex < self.subindexes.len() { subindex } else { subindex & (mask >> 1) }
    }

    #[inline]
    fn subindex(&self, hash: u64) -> &Subindex {
        &self.subindexes[self.subindex_of(hash)]
    }

    fn link(&mut self, hash: u64, position: usize) {
        let subindex = self.subindex_of(hash);
        self.subindexes[subindex].insert(Bucket { tag: tag(hash), position: position as u32 });
    }

    fn bucket_of(&mut self, position: usize) -> (&mut Subindex, Bucket) {
        let hash = hash(self[position].key());
        let subindex = self.subindex_of(hash);
        (&mut self.subindexes[subindex], Bucket { tag: tag(hash), position: position as u32 })
    }

    fn unlink(&mut self, position: usize) {
        let (subindex, bucket) = self.bucket_of(position);
        subindex.remove(bucket);
    }

    /// Returns the subindex that `subindex` splits off from.
    fn parent_of(subindex: usize) -> usize {
        subindex - (1 << subindex.ilog2())
    }

    fn split_subindex(&mut self) {
        let (parent, new) = (Self::parent_of(self.subindexes.len()), self.subindexes.len());
        let buckets = self.subindexes[parent].buckets();
        let item = |bucket: &Bucket| &self[bucket.position as usize];
        // Touch every key first, so that the CPU overlaps the cache misses.
        black_box(buckets.iter().map(|bucket| item(bucket).key().len()).sum::<usize>());
        let (stay, moved): (Vec<Bucket>, Vec<Bucket>) = buckets
            .iter()
            .partition(|bucket| hash(item(bucket).key()) as usize & (new - parent) == 0);
        self.subindexes[parent] = Subindex::from_sorted(&stay);
        self.subindexes.push(Subindex::from_sorted(&moved));
    }

    fn merge_subindex(&mut self) {
        let mut buckets = self.subindexes.pop().unwrap_or_default().buckets();
        let parent = Self::parent_of(self.subindexes.len());
        buckets.extend(self.subindexes[parent].buckets());
        buckets.sort();
        self.subindexes[parent] = Subindex::from_sorted(&buckets);
    }
}

impl<T> Index<usize> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, position: usize) -> &T {
        &self.items[position]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(count: i64) -> Table<Blob> {
        let mut table = Table::default();
        (0..count).for_each(|n| table.push(Blob::from_int(n)));
        table
    }

    fn assert_holds_in_order(table: &Table<Blob>, count: i64) {
        assert_eq!(table.len(), count as usize);
        for n in 0..count {
            assert_eq!(table.find(&Blob::from_int(n)), Some(n as usize));
        }
    }

    #[test]
    fn restoring_removals_puts_every_item_back_in_its_slot() {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut table = numbers(12_000);
        let mut removed = Vec::new();
        while table.len() > 0 {
            let position = rng.usize(..table.len());
            let item = table.swap_remove(position);
            assert_eq!(table.find(&item), None);
            removed.push((position, item));
        }
        assert_eq!(table.subindexes.len(), 1);
        removed.into_iter().rev().for_each(|(position, item)| table.restore(position, item));
        assert_holds_in_order(&table, 12_000);
    }

    #[test]
    fn a_hint_that_is_out_of_date_changes_no_answer() {
        let mut table = numbers(12_000);
        let keys: Vec<Blob> = (0..13_000).map(Blob::from_int).collect();
        let hashed: Vec<Hint> = keys.iter().map(|key| table.prefetch_index(key)).collect();
        let positions: Vec<Hint> = hashed.iter().map(|hint| table.prefetch_item(*hint)).collect();
        let mut rng = fastrand::Rng::with_seed(5);
        for len in [12_000, 6000, 100, 0] {
            while table.len() > len {
                table.swap_remove(rng.usize(..table.len()));
            }
            for (index, key) in keys.iter().enumerate() {
                let of_another = positions[rng.usize(..positions.len())];
                for hint in [positions[index], table.prefetch_item(hashed[index]), of_another] {
                    assert_eq!(table.find_with(key, hint), table.find(key));
                }
            }
        }
    }

    #[test]
    fn a_clone_does_not_see_later_writes() {
        let mut table = numbers(5000);
        let clone = table.clone();
        (0..3000).for_each(|position| drop(table.swap_remove(position % 1000)));
        table.push(Blob::new(b"new"));
        assert_holds_in_order(&clone, 5000);
        assert_eq!(clone.find(b"new"), None);
    }
}
