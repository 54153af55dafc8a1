//! A hash table whose items lie in numbered slots with no gaps.
//!
//! A removal moves the last item into the hole, so items only ever move down. A scan that walks
//! the slots downward therefore meets every item that stays, and a random slot is a fair sample.

use std::hash::{BuildHasher, Hasher};
use std::hint::black_box;
use std::mem;
use std::ops::{Index, Range};
use std::sync::LazyLock;

use super::shard::{Cell, Shard};
use super::{Blob, Paged};

/// The index gains one shard for this many items, so no step of its growth rehashes much.
const SHARD_LOAD: usize = 1024;
/// The average cost of an item in the index.
const INDEX_BYTES: usize = 8;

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
    shards: Vec<Shard>,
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

#[inline]
fn tag(hash: u64) -> u16 {
    (hash >> 48) as u16
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { items: Paged::default(), shards: vec![Shard::default()], payload: 0 }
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
        self.shard(hash).slots(tag(hash)).find(|slot| self[*slot].key() == key)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.find(key).map(|slot| &self[slot])
    }

    /// Brings the items of these keys into the processor's cache. Nothing here waits for what it
    /// loads, so the loads overlap, which those of one look-up after another cannot.
    pub fn warm<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let (mut hashes, mut slots) = ([0; 64], [None; 64]);
        let count = hashes.iter_mut().zip(keys).map(|(place, key)| *place = hash(key)).count();
        let hashes = &hashes[..count];
        black_box(hashes.iter().map(|hash| self.shard(*hash).probe(tag(*hash))).sum::<usize>());
        for (slot, hash) in slots.iter_mut().zip(hashes) {
            *slot = self.shard(*hash).slots(tag(*hash)).next().map(|slot| slot as u32);
        }
        let items = slots[..count].iter().flatten().map(|slot| &self[*slot as usize]);
        black_box(items.map(T::probe).sum::<usize>());
    }

    /// Spares an empty table the splits on its way to this many items. It takes little memory.
    pub fn expect(&mut self, items: usize) {
        if self.len() == 0 && items / SHARD_LOAD > self.shards.len() {
            self.shards.resize(items.div_ceil(SHARD_LOAD), Shard::default());
        }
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
        self.unlink(slot);
        if slot != last {
            let (shard, cell) = self.link_to(last);
            shard.redirect(cell, slot as u32);
        }
        let item = self.items.swap_remove(slot);
        self.payload -= item.heap_bytes();
        if self.len() < (self.shards.len() - 1) * SHARD_LOAD / 4 {
            self.merge_shard();
        }
        item
    }

    /// The exact inverse of [`Self::swap_remove`], so that a rollback hides nothing from a scan.
    pub fn restore(&mut self, slot: usize, item: T) {
        if slot == self.len() {
            return self.push(item);
        }
        self.unlink(slot);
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
        let mask = self.shards.len().next_power_of_two() - 1;
        let shard = hash as usize & mask;
        if shard < self.shards.len() { shard } else { shard & (mask >> 1) }
    }

    #[inline]
    fn shard(&self, hash: u64) -> &Shard {
        &self.shards[self.shard_of(hash)]
    }

    fn link(&mut self, hash: u64, slot: usize) {
        let shard = self.shard_of(hash);
        self.shards[shard].insert(Cell { tag: tag(hash), slot: slot as u32 });
    }

    fn link_to(&mut self, slot: usize) -> (&mut Shard, Cell) {
        let hash = hash(self[slot].key());
        let shard = self.shard_of(hash);
        (&mut self.shards[shard], Cell { tag: tag(hash), slot: slot as u32 })
    }

    fn unlink(&mut self, slot: usize) {
        let (shard, cell) = self.link_to(slot);
        shard.remove(cell);
    }

    /// The shard from which the one with this number is split.
    fn origin_of(shard: usize) -> usize {
        shard - (1 << shard.ilog2())
    }

    fn split_shard(&mut self) {
        let (origin, new) = (Self::origin_of(self.shards.len()), self.shards.len());
        let cells = self.shards[origin].cells();
        let item = |cell: &Cell| &self[cell.slot as usize];
        // This lets the processor fetch many items at once.
        black_box(cells.iter().map(|cell| item(cell).key().len()).sum::<usize>());
        let (stay, go): (Vec<Cell>, Vec<Cell>) =
            cells.iter().partition(|cell| hash(item(cell).key()) as usize & (new - origin) == 0);
        self.shards[origin] = Shard::of(&stay);
        self.shards.push(Shard::of(&go));
    }

    fn merge_shard(&mut self) {
        let mut cells = self.shards.pop().unwrap_or_default().cells();
        let origin = Self::origin_of(self.shards.len());
        cells.extend(self.shards[origin].cells());
        cells.sort();
        self.shards[origin] = Shard::of(&cells);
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
