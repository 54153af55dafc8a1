//! One part of a table's hash index. It maps a tag (16 bits of a key's hash) to item positions,
//! using linear probing with the buckets sorted by tag.
//!
//! An ordinary hash table of positions must rehash every key when it grows, and each key it reads
//! is a cache miss. Here the tag alone gives the home bucket at any size, so growing reads no keys.
//! That makes it cheap to grow in small steps, which keep the buckets about 80% full.

use triomphe::Arc;

use super::prefetch::prefetch;

/// Extra buckets after the last home bucket, so that probing never has to wrap around.
const OVERFLOW_BUCKETS: usize = 16;
/// Most searches end within this many buckets of the home.
const NEAR: usize = 8;

/// An occupied bucket is at its tag's home or after it, with no vacant bucket in between.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(2))]
pub struct Bucket {
    pub tag: u16,
    pub position: u32,
}

const VACANT: Bucket = Bucket { tag: u16::MAX, position: u32::MAX };

#[derive(Clone)]
pub struct Subindex {
    buckets: Arc<[Bucket]>,
    homes: u32,
    len: u32,
}

#[inline]
fn home(tag: u16, homes: u32) -> usize {
    ((u64::from(tag) * u64::from(homes)) >> 16) as usize
}

impl Default for Subindex {
    fn default() -> Self {
        Self { buckets: Arc::from(&[VACANT][..]), homes: 0, len: 0 }
    }
}

impl Subindex {
    /// `sorted` must be sorted by tag.
    pub fn from_sorted(sorted: &[Bucket]) -> Self {
        // Allocators have about four size classes per doubling. Round up to fill one of them.
        let min_bytes = size_of::<usize>()
            + (sorted.len() * 5 / 4 + OVERFLOW_BUCKETS + 4) * size_of::<Bucket>();
        let bytes = min_bytes.next_multiple_of(1 << (min_bytes.ilog2() - 2));
        let size = (bytes - size_of::<usize>()) / size_of::<Bucket>();
        let (homes, mut buckets) =
            ((size - OVERFLOW_BUCKETS) as u32, vec![VACANT; size + sorted.len()]);
        let mut free = 0;
        for bucket in sorted {
            let at = home(bucket.tag, homes).max(free);
            (buckets[at], free) = (*bucket, at + 1);
        }
        Self { buckets: Arc::from(&buckets[..size.max(free + 1)]), homes, len: sorted.len() as u32 }
    }

    /// Returns the occupied buckets, sorted by tag.
    pub fn buckets(&self) -> Vec<Bucket> {
        let mut buckets = self.buckets.to_vec();
        buckets.retain(|bucket| *bucket != VACANT);
        buckets
    }

    /// Prefetches the buckets where a search for `tag` starts.
    #[inline]
    pub fn prefetch(&self, tag: u16) {
        self.buckets[home(tag, self.homes)..].first_chunk::<NEAR>().map(prefetch);
    }

    /// Prefetches what an insert or a removal touches: the reference count, which lies just before the
    /// first bucket, and the buckets that it shifts.
    pub fn prefetch_for_write(&self, tag: u16) {
        self.buckets.first().map(prefetch);
        let after_home = &self.buckets[home(tag, self.homes)..];
        after_home.iter().step_by(10).take(4).for_each(prefetch);
    }

    /// Returns the positions stored under `tag`.
    #[inline(always)]
    pub fn positions(&self, tag: u16) -> impl Iterator<Item = usize> {
        let buckets = self.buckets[self.start(tag)..].iter();
        buckets
            .take_while(move |bucket| bucket.tag == tag && **bucket != VACANT)
            .map(|bucket| bucket.position as usize)
    }

    pub fn insert(&mut self, bucket: Bucket) {
        let start = self.start(bucket.tag);
        let end =
            start + self.buckets[start..].iter().take_while(|other| **other != VACANT).count();
        // The last bucket must stay vacant, so that every search terminates.
        if end + 1 == self.buckets.len() || self.len >= self.homes - self.homes / 8 {
            let mut sorted = self.buckets();
            sorted.insert(sorted.partition_point(|other| other.tag < bucket.tag), bucket);
            return *self = Self::from_sorted(&sorted);
        }
        let buckets = self.buckets_mut();
        buckets.copy_within(start..end, start + 1);
        buckets[start] = bucket;
        self.len += 1;
    }

    pub fn remove(&mut self, bucket: Bucket) {
        let (mut at, homes) = (self.index_of(bucket), self.homes);
        let buckets = self.buckets_mut();
        while buckets[at + 1] != VACANT && home(buckets[at + 1].tag, homes) <= at {
            buckets[at] = buckets[at + 1];
            at += 1;
        }
        buckets[at] = VACANT;
        self.len -= 1;
    }

    /// Points a bucket at its item's new position.
    pub fn redirect(&mut self, bucket: Bucket, position: u32) {
        let at = self.index_of(bucket);
        self.buckets_mut()[at].position = position;
    }

    /// Returns the first bucket with this tag, or where such a bucket would be inserted.
    #[inline]
    fn start(&self, tag: u16) -> usize {
        let home = home(tag, self.homes);
        // The buckets with lower tags all come first, so counting them finds the place. That needs
        // no branch, which would mostly be mispredicted.
        let near = self.buckets[home..].first_chunk::<NEAR>();
        match near.map(|near| near.iter().filter(|bucket| bucket.tag < tag).count()) {
            Some(count @ ..NEAR) => home + count,
            _ => home + self.buckets[home..].iter().take_while(|bucket| bucket.tag < tag).count(),
        }
    }

    fn index_of(&self, bucket: Bucket) -> usize {
        let start = self.start(bucket.tag);
        let offset = self.buckets[start..].iter().position(|other| *other == bucket);
        start + offset.unwrap_or_else(|| unreachable!("every item is indexed"))
    }

    fn buckets_mut(&mut self) -> &mut [Bucket] {
        if !self.buckets.is_unique() {
            self.buckets = Arc::from(&self.buckets[..]);
        }
        Arc::get_mut(&mut self.buckets).unwrap_or_else(|| unreachable!("it has just been copied"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_list_however_the_tags_crowd() {
        let mut rng = fastrand::Rng::with_seed(3);
        for tags in [0..=u16::MAX, 0..=9, u16::MAX - 9..=u16::MAX] {
            let (mut subindex, mut model) = (Subindex::default(), Vec::new());
            for position in 0..1500 {
                let tag = rng.u16(tags.clone());
                subindex.insert(Bucket { tag, position });
                model.push(Bucket { tag, position });
                if rng.u8(..3) == 0 {
                    subindex.remove(model.swap_remove(rng.usize(..model.len())));
                }
                let with_tag = model.iter().filter(|bucket| bucket.tag == tag);
                assert_eq!(subindex.positions(tag).count(), with_tag.count());
            }
            assert_eq!(subindex.buckets().len(), model.len());
            assert!(model.iter().all(|bucket| {
                subindex.positions(bucket.tag).any(|at| at == bucket.position as usize)
            }));
        }
    }
}
