//! The hash slots of Redis Cluster, and sets of them.

use std::fmt;
use std::ops::Range;

use crc::{CRC_16_XMODEM, Crc, Table};
use serde::{Deserialize, Serialize};

pub const SLOT_COUNT: u16 = 16384;

/// It takes a block of this many bytes in one step, and what is left of a text byte by byte.
const BLOCK: usize = 16;
static CRC: Crc<u16, Table<BLOCK>> = Crc::<u16, Table<BLOCK>>::new(&CRC_16_XMODEM);

/// The text between a key's first `{` and the next `}`, unless that is empty.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|byte| *byte == b'{')? + 1..];
    Some(&rest[..rest.iter().position(|byte| *byte == b'}')?]).filter(|tag| !tag.is_empty())
}

#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    let hashed = hash_tag(key).unwrap_or(key);
    // Leading zeros do not change this CRC, so they can fill the first block.
    let (head, blocks) = hashed.split_at(hashed.len() % BLOCK);
    let (mut first, mut digest) = ([0; BLOCK], CRC.digest());
    first[BLOCK - head.len()..].copy_from_slice(head);
    digest.update(&first);
    digest.update(blocks);
    digest.finalize() % SLOT_COUNT
}

/// Its ranges are in order, and neither empty nor adjacent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Range<u16>>")]
pub struct SlotSet(Vec<Range<u16>>);

impl SlotSet {
    pub fn all() -> Self {
        Self::default().complement()
    }

    pub fn ranges(&self) -> &[Range<u16>] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.0.iter().cloned().flatten()
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(Range::len).sum()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        let next = self.0.partition_point(|range| range.end <= slot);
        self.0.get(next).is_some_and(|range| range.start <= slot)
    }

    /// An empty set does not hash the key.
    #[inline]
    pub fn contains_key(&self, key: &[u8]) -> bool {
        !self.is_empty() && self.contains(slot_of(key))
    }

    pub fn complement(&self) -> Self {
        let starts = [0].into_iter().chain(self.0.iter().map(|range| range.end));
        let ends = self.0.iter().map(|range| range.start).chain([SLOT_COUNT]);
        starts.zip(ends).map(|(start, end)| start..end).collect()
    }

    pub fn union(&self, other: &Self) -> Self {
        self.0.iter().chain(&other.0).cloned().collect()
    }

    pub fn difference(&self, other: &Self) -> Self {
        self.complement().union(other).complement()
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.difference(&other.complement())
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.difference(other).is_empty()
    }

    /// The lowest `count` slots.
    pub fn first(&self, mut count: usize) -> Self {
        let cut = |range: &Range<u16>| {
            let len = range.len().min(count);
            count -= len;
            range.start..range.start + len as u16
        };
        self.0.iter().map(cut).collect()
    }
}

impl FromIterator<Range<u16>> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Range<u16>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self(ranges)
    }
}

impl TryFrom<Vec<Range<u16>>> for SlotSet {
    type Error = &'static str;

    fn try_from(ranges: Vec<Range<u16>>) -> Result<Self, Self::Error> {
        let is_valid = ranges.iter().all(|range| range.end <= SLOT_COUNT);
        is_valid.then(|| ranges.into_iter().collect()).ok_or("a slot is out of range")
    }
}

/// As CLUSTER NODES shows it: `0-99 105`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.0.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { " " }, range.start)?;
            if range.len() > 1 {
                write!(f, "-{}", range.end - 1)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn only_the_first_tag_that_is_not_empty_decides_the_slot() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"foo"), 12182);
        for (key, hashed) in [("a{foo}b{c}", "foo"), ("a{{foo}}", "{foo"), ("}{foo}", "foo")] {
            assert_eq!(slot_of(key.as_bytes()), slot_of(hashed.as_bytes()));
        }
        let long = "0123456789".repeat(5);
        for key in ["{}{foo}", "{foo"].into_iter().chain((0..50).map(|len| &long[..len])) {
            assert_eq!(slot_of(key.as_bytes()), CRC.checksum(key.as_bytes()) % SLOT_COUNT);
        }
    }

    #[test]
    fn sets_of_ranges_agree_with_sets_of_slots() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let [(a, model_a), (b, model_b)] = [(); 2].map(|()| {
                let base = if rng.bool() { 0 } else { SLOT_COUNT - 30 };
                let ranges: Vec<_> =
                    (0..rng.u8(..6)).map(|_| base + rng.u16(..30)..base + rng.u16(..=30)).collect();
                let model: BTreeSet<u16> = ranges.iter().cloned().flatten().collect();
                (ranges.into_iter().collect::<SlotSet>(), model)
            });
            let set = |model: BTreeSet<u16>| model.iter().map(|slot| *slot..slot + 1).collect();
            assert_eq!(a.union(&b), set(&model_a | &model_b));
            assert_eq!(a.difference(&b), set(&model_a - &model_b));
            assert_eq!(a.intersection(&b), set(&model_a & &model_b));
            assert_eq!(a.first(7), set(model_a.iter().copied().take(7).collect()));
            assert!(b.iter().all(|slot| a.contains(slot) == model_a.contains(&slot)));
        }
    }
}
