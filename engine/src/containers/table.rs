//! A hash table whose items lie in numbered slots with no gaps.
//!
//! A removal moves the last item into the hole, so items only ever move down. A scan that walks
//! the slots downward therefore meets every item that stays, and a random slot is a fair sample.

use std::hash::{BuildHasher, Hasher};
use std::hint::black_box;
use std::mem;
use std::ops::{Index, Range};
use std::sync::LazyLock;

use hashbrown::HashTable;
use smallvec::SmallVec;
use triomphe::Arc;

use super::{Blob, Paged};

/// The index gains one shard for this many items, so no step of its growth rehashes much. It is
/// just under what 2,048 buckets hold, so that no shard needs more than twice as many.
const SHARD_LOAD: usize = 1700;
/// The average cost of an item in the index.
const INDEX_BYTES: usize = 10;

pub trait Keyed: Clone {
    fn key(&self) -> &[u8];
    fn heap_bytes(&self) -> usize;

    /// Reads a little of each part that a command would read first.
    #[inline]
    fn probe(&self) -> usize {
        self.key().len()
    }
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
    items: Paged<T>,
    /// Slots by hash. Shards split and merge one at a time, by linear hashing.
    shards: Vec<Arc<HashTable<u32>>>,
    /// The sum of the items' `heap_bytes`.
    payload: usize,
}

/// Keyed at random, because clients choose the keys. No reply depends on a hash value.
#[inline]
fn hash(key: &[u8]) -> u64 {
    static STATE: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
    let mut hasher = STATE.build_hasher();
    hasher.write(key);
    hasher.finish()
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { items: Paged::default(), shards: vec![Arc::default()], payload: 0 }
    }
}

impl<T: Keyed> Table<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.len() * (size_of::<T>() + INDEX_BYTES) + self.payload
    }

    pub fn items(&self) -> &Paged<T> {
        &self.items
    }

    pub fn slots(&self, slots: Range<usize>) -> impl ExactSizeIterator<Item = &T> {
        slots.map(|slot| &self.items[slot])
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        let hash = hash(key);
        let slot = self.shards[self.shard_of(hash)].find(hash, |s| self[*s as usize].key() == key);
        slot.map(|slot| *slot as usize)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.find(key).map(|slot| &self[slot])
    }

    /// Brings the items of these keys into the processor's cache. Nothing here waits for what it
    /// loads, so the loads overlap, which those of one look-up after another cannot.
    pub fn warm<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let hashes: SmallVec<[u64; 64]> = keys.take(64).map(hash).collect();
        let likely = |hash: &u64| self.shards[self.shard_of(*hash)].find(*hash, |_| true).copied();
        let slots: SmallVec<[u32; 64]> = hashes.iter().filter_map(likely).collect();
        black_box(slots.iter().map(|slot| self[*slot as usize].probe()).sum::<usize>());
    }

    /// Adds an item whose key is absent, in the last slot.
    pub fn push(&mut self, item: T) {
        let hash = hash(item.key());
        self.payload += item.heap_bytes();
        self.items.push(item);
        self.link(hash, self.len() - 1);
        if self.len() > self.shards.len() * SHARD_LOAD {
            self.split_shard();
        }
    }

    pub fn swap_remove(&mut self, slot: usize) -> T {
        let last = self.len() - 1;
        self.link_to(slot).remove();
        if slot != last {
            *self.link_to(last).get_mut() = slot as u32;
        }
        let item = self.items.swap_remove(slot);
        self.payload -= item.heap_bytes();
        if self.len() < (self.shards.len() - 1) * SHARD_LOAD / 4 {
            let merged = self.shards.pop().unwrap_or_default();
            self.relink(&merged);
        }
        item
    }

    /// The exact inverse of [`Self::swap_remove`], so that a rollback hides nothing from a scan.
    pub fn restore(&mut self, slot: usize, item: T) {
        if slot == self.len() {
            return self.push(item);
        }
        self.link_to(slot).remove();
        let hash = hash(item.key());
        let displaced = self.update(slot, |held| mem::replace(held, item));
        self.link(hash, slot);
        self.push(displaced);
    }

    /// Changes an item. Its key must stay the same.
    #[inline]
    pub fn update<R>(&mut self, slot: usize, change: impl FnOnce(&mut T) -> R) -> R {
        /// Keeps the sum right even if `change` panics.
        struct Reweigh<'a, T: Keyed>(&'a mut T, &'a mut usize);
        impl<T: Keyed> Drop for Reweigh<'_, T> {
            #[inline]
            fn drop(&mut self) {
                *self.1 += self.0.heap_bytes();
            }
        }
        self.payload -= self.items[slot].heap_bytes();
        let guard = Reweigh(&mut self.items[slot], &mut self.payload);
        change(guard.0)
    }

    /// An item, for a change to neither its key nor its size.
    #[inline]
    pub fn annotate(&mut self, slot: usize) -> &mut T {
        &mut self.items[slot]
    }

    #[inline]
    fn shard_of(&self, hash: u64) -> usize {
        // The shard itself uses the lowest and the highest bits.
        let mask = self.shards.len().next_power_of_two() - 1;
        let shard = (hash >> 28) as usize & mask;
        if shard < self.shards.len() { shard } else { shard & (mask >> 1) }
    }

    fn link(&mut self, item_hash: u64, slot: usize) {
        let shard = self.shard_of(item_hash);
        let rehash = |slot: &u32| hash(self.items[*slot as usize].key());
        Arc::make_mut(&mut self.shards[shard]).insert_unique(item_hash, slot as u32, rehash);
    }

    fn link_to(&mut self, slot: usize) -> hashbrown::hash_table::OccupiedEntry<'_, u32> {
        let hash = hash(self[slot].key());
        let shard = self.shard_of(hash);
        let link = Arc::make_mut(&mut self.shards[shard]).find_entry(hash, |s| *s as usize == slot);
        link.unwrap_or_else(|_| unreachable!("every item is indexed"))
    }

    fn split_shard(&mut self) {
        let source = self.shards.len() - (self.shards.len() + 1).next_power_of_two() / 2;
        let empty = || Arc::new(HashTable::with_capacity(SHARD_LOAD));
        let slots = mem::replace(&mut self.shards[source], empty());
        self.shards.push(empty());
        self.relink(&slots);
    }

    fn relink(&mut self, slots: &HashTable<u32>) {
        // Hashing first lets the processor fetch many items at once.
        let hashes: Vec<u64> = slots.iter().map(|slot| hash(self[*slot as usize].key())).collect();
        for (hash, slot) in hashes.into_iter().zip(slots) {
            self.link(hash, *slot as usize);
        }
    }
}

impl<T> Index<usize> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: usize) -> &T {
        &self.items[slot]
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
            let slot = rng.usize(..table.len());
            let item = table.swap_remove(slot);
            assert_eq!(table.find(&item), None);
            removed.push((slot, item));
        }
        assert_eq!(table.shards.len(), 1);
        removed.into_iter().rev().for_each(|(slot, item)| table.restore(slot, item));
        assert_holds_in_order(&table, 12_000);
    }

    #[test]
    fn a_clone_does_not_see_later_writes() {
        let mut table = numbers(5000);
        let clone = table.clone();
        (0..3000).for_each(|slot| drop(table.swap_remove(slot % 1000)));
        table.push(Blob::new(b"new"));
        assert_holds_in_order(&clone, 5000);
        assert_eq!(clone.find(b"new"), None);
    }
}
