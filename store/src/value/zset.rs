//! Sorted sets: members ordered by score, then by their bytes.

mod indexed;

use std::cmp::Ordering;
use std::mem;
use std::ops::{Range, RangeInclusive};

use either::Either;
use smallvec::SmallVec;
use triomphe::Arc;

use super::{Editor, Limits, ValueType};
use crate::containers::{Cursor, Hint, Keyed, Pack, Remap, is_same, prefetch};
use indexed::{Indexed, Scored};

/// How many members are removed together. Fewer go one by one, which allocates nothing, and more go
/// in parts, which reuse their memory.
const BULK_REMOVAL: RangeInclusive<usize> = 8..=16_384;

#[derive(Clone)]
pub struct Zset(Form);

#[derive(Clone)]
enum Form {
    /// The items are sorted. Each is an eight-byte score followed by the member.
    Packed(Pack),
    Indexed(Arc<Indexed>),
}

pub enum Change {
    Added,
    Rescored {
        position: usize,
        score: f64,
    },
    Removed {
        position: usize,
        item: Scored,
    },
    /// The whole set before a large part of it was removed.
    Replaced(Zset),
}

#[inline]
fn unpack(item: &[u8]) -> (&[u8], f64) {
    item.split_first_chunk().map_or((item, 0.0), |(score, rest)| (rest, f64::from_le_bytes(*score)))
}

#[inline]
fn packed_item(member: &[u8], score: f64) -> SmallVec<[u8; 128]> {
    let mut item = SmallVec::from_slice(&score.to_le_bytes());
    item.extend_from_slice(member);
    item
}

/// Returns where a member is in a pack, and its score.
#[inline]
fn find_packed(pack: &Pack, member: &[u8]) -> Option<(Cursor, f64)> {
    let cursor = pack.search(1, |item| is_same(unpack(item).0, member)).ok()?;
    Some((cursor, unpack(pack.iter_from(cursor).next()?).1))
}

#[inline]
fn compare(a: &(&[u8], f64), b: &(&[u8], f64)) -> Ordering {
    a.1.partial_cmp(&b.1).unwrap_or(Ordering::Equal).then_with(|| a.0.cmp(b.0))
}

impl Default for Zset {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl Zset {
    /// The members must be distinct, and no score may be NaN.
    pub fn from_distinct(mut items: Vec<(&[u8], f64)>, limits: &Limits) -> Self {
        items.sort_unstable_by(compare);
        if !items.iter().all(|(member, _)| limits.zset.admits(items.len(), member.len())) {
            return Self(Form::Indexed(Arc::new(Indexed::from_sorted(items.into_iter()))));
        }
        let packed: Vec<_> = items.iter().map(|item| packed_item(item.0, item.1)).collect();
        let mut pack = Pack::default();
        pack.push(&packed.iter().map(|item| &item[..]).collect::<Vec<_>>());
        Self(Form::Packed(pack))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
            Form::Indexed(indexed) => indexed.by_member.len(),
        }
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(pack) => find_packed(pack, member).map(|(_, score)| score),
            Form::Indexed(indexed) => indexed.by_member.get(member).map(|item| item.score),
        }
    }

    /// Returns a member's rank and score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(pack) => find_packed(pack, member).map(|(at, score)| (at.index, score)),
            Form::Indexed(set) => {
                let position = set.by_member.find(member)?;
                Some((set.rank_of(position), set.by_member[position].score))
            }
        }
    }

    /// Returns the rank of the first member for which `before(member, score)` is false.
    pub fn partition_point(&self, before: impl Fn(&[u8], f64) -> bool) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.iter().map(unpack).take_while(|p| before(p.0, p.1)).count(),
            Form::Indexed(set) => set.partition_point(before),
        }
    }

    /// Like [`Self::partition_point`], and faster, because it reads no member.
    pub fn score_partition_point(&self, before: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Form::Packed(_) => self.partition_point(|_, score| before(score)),
            Form::Indexed(set) => set.score_partition_point(before),
        }
    }

    /// Iterates over the members in a range of ranks, which must all exist.
    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&[u8], f64)> + ExactSizeIterator {
        match &self.0 {
            Form::Packed(_) => {
                Either::Left(self.at_positions(ranks).collect::<SmallVec<[_; 16]>>().into_iter())
            }
            Form::Indexed(set) => Either::Right(set.range(ranks)),
        }
    }

    /// Iterates over the members at `positions`, which must be within `0..len`. Positions are not
    /// ranks: they follow no particular order.
    pub fn at_positions(
        &self,
        positions: Range<usize>,
    ) -> impl ExactSizeIterator<Item = (&[u8], f64)> {
        match &self.0 {
            Form::Packed(pack) => {
                Either::Left(pack.iter().take(positions.end).skip(positions.start).map(unpack))
            }
            Form::Indexed(set) => {
                Either::Right(set.by_member.at_positions(positions).map(Scored::pair))
            }
        }
    }
}

impl Editor<'_, Zset> {
    /// Adds a member or changes its score, and returns its old score. `score` must not be NaN.
    pub fn set(&mut self, member: &[u8], score: f64) -> Option<f64> {
        match &mut self.value.0 {
            Form::Indexed(indexed) => {
                let Some(position) = indexed.by_member.find(member) else {
                    Arc::make_mut(indexed).push(Scored::new((member, score)));
                    self.record(|_| Change::Added);
                    return None;
                };
                let old = indexed.by_member[position].score;
                if old != score {
                    Arc::make_mut(indexed).rescore(position, score);
                    self.record(|_| Change::Rescored { position, score: old });
                }
                Some(old)
            }
            Form::Packed(pack) => {
                let found = find_packed(pack, member);
                if found.is_some_and(|(_, old)| old == score) {
                    return found.map(|(_, old)| old);
                }
                if found.is_none() && !self.limits.zset.admits(pack.len() + 1, member.len()) {
                    let indexed = Indexed::from_sorted(pack.iter().map(unpack));
                    self.value.0 = Form::Indexed(Arc::new(indexed));
                    return self.set(member, score);
                }
                let (Ok(to) | Err(to)) =
                    pack.search(1, |held| compare(&unpack(held), &(member, score)).is_gt());
                let item = packed_item(member, score);
                match found {
                    Some((from, _)) => pack.replace_and_move(from, to, &item),
                    None => pack.splice_at(to, 0, &[&item]),
                }
                self.record_compact();
                found.map(|(_, old)| old)
            }
        }
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.value.0 {
            Form::Packed(pack) => {
                let Some((cursor, _)) = find_packed(pack, member) else { return false };
                pack.splice_at(cursor, 1, &[]);
                self.record_compact();
            }
            Form::Indexed(indexed) => {
                let Some(position) = indexed.by_member.find(member) else { return false };
                self.remove_at(position);
            }
        }
        true
    }

    /// Removes each of `members`, and returns how many were there.
    pub fn remove_all(&mut self, members: &[&[u8]]) -> usize {
        let len = self.len();
        for members in members.chunks(Hint::REMOVALS) {
            if let (Form::Indexed(set), [_, _, ..]) = (&self.value.0, members) {
                let positions = set.by_member.find_to_remove(members);
                set.by_member.prefetch_removals(&positions);
                positions.into_iter().for_each(|position| self.remove_at(position));
            } else {
                members.iter().for_each(|member| _ = self.remove(member));
            }
        }
        len - self.len()
    }

    /// Removes the members in a range of ranks, which must all exist.
    pub fn remove_range(&mut self, mut ranks: Range<usize>) {
        let keeps_undo = self.keeps_undo();
        while !ranks.is_empty() {
            match &mut self.value.0 {
                Form::Packed(pack) => {
                    pack.splice(ranks, &[]);
                    return self.record_compact();
                }
                Form::Indexed(set) if Remap::pays_off(ranks.len(), set.by_member.len()) => {
                    let rest = Zset(Form::Indexed(Arc::new(set.without(ranks))));
                    let old = mem::replace(self.value, rest);
                    return self.record(|_| Change::Replaced(old));
                }
                Form::Indexed(set) if ranks.len() < *BULK_REMOVAL.start() => {
                    ranks.end -= 1;
                    let position = set.position_of(ranks.end);
                    self.remove_at(position);
                }
                Form::Indexed(set) => {
                    let (end, mut changes) = (ranks.end, Vec::new());
                    ranks.end -= ranks.len().min(*BULK_REMOVAL.end());
                    Arc::make_mut(set).remove_range(ranks.end..end, |position, item| {
                        changes.extend(keeps_undo.then(|| Change::Removed { position, item }))
                    });
                    self.touch();
                    changes.into_iter().for_each(|change| self.record(|_| change));
                }
            }
        }
    }

    fn remove_at(&mut self, position: usize) {
        if let Form::Indexed(indexed) = &mut self.value.0 {
            let item = Arc::make_mut(indexed).remove(position);
            self.record(|_| Change::Removed { position, item });
        }
    }
}

impl ValueType for Zset {
    type Change = Change;

    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_bytes(),
            Form::Indexed(set) => set.heap_bytes(),
        }
    }

    fn is_compact(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    fn is_empty_collection(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        if self.is_compact() { "listpack" } else { "skiplist" }
    }

    #[inline]
    fn prefetch(&self) {
        match &self.0 {
            Form::Packed(pack) => pack.prefetch(),
            Form::Indexed(large) => prefetch(&**large),
        }
    }

    fn prefetch_member(&self, member: &[u8], hint: Hint) -> Hint {
        let Form::Indexed(set) = &self.0 else { return Hint::None };
        set.by_member.prefetch_next_stage(member, hint)
    }

    fn revert(&mut self, change: Change) {
        let Form::Indexed(set) = &mut self.0 else {
            unreachable!("it never becomes compact again")
        };
        let set = Arc::make_mut(set);
        match change {
            Change::Added => drop(set.remove(set.by_member.len() - 1)),
            Change::Rescored { position, score } => _ = set.rescore(position, score),
            Change::Removed { position, item } => set.restore(position, item),
            Change::Replaced(old) => *self = old,
        }
    }

    fn change_bytes(change: &Change) -> usize {
        match change {
            Change::Added | Change::Rescored { .. } => 0,
            Change::Removed { item, .. } => item.heap_bytes(),
            Change::Replaced(old) => old.heap_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::{Changes, PackLimit, Value};

    type Items = Vec<(Vec<u8>, f64)>;

    fn owned<'a>(items: impl Iterator<Item = (&'a [u8], f64)>) -> Items {
        items.map(|(member, score)| (member.to_vec(), score)).collect()
    }

    /// Makes a random change to both. Scores are few, so that many members tie.
    fn change(rng: &mut fastrand::Rng, zset: &mut Editor<Zset>, model: &mut Items, names: u32) {
        let name = rng.u32(..names);
        let member = format!("{name:0width$}", width = name as usize % 30).into_bytes();
        let rank = model.iter().position(|(held, _)| *held == member);
        assert_eq!(zset.rank(&member), rank.map(|rank| (rank, model[rank].1)));
        match rng.u16(..400) {
            0 => {
                let start = rng.usize(..=model.len());
                let ranks = start..rng.usize(start..=model.len()).min(start + (1 << rng.u8(..11)));
                zset.remove_range(ranks.clone());
                model.drain(ranks);
            }
            1..4 => {
                let mut members = vec![member];
                let held =
                    (0..rng.usize(..50)).filter_map(|_| model.get(rng.usize(..=model.len())));
                members.extend(held.map(|(member, _)| member.clone()));
                let len = model.len();
                model.retain(|(held, _)| !members.contains(held));
                let members: Vec<&[u8]> = members.iter().map(|member| &member[..]).collect();
                assert_eq!(zset.remove_all(&members), len - model.len());
            }
            4..60 => assert_eq!(zset.remove(&member), rank.map(|at| model.remove(at)).is_some()),
            _ => {
                let score = f64::from(rng.u8(..20));
                assert_eq!(zset.set(&member, score), rank.map(|rank| model.remove(rank).1));
                let rank = model.partition_point(|held| (held.1, &held.0) < (score, &member));
                model.insert(rank, (member, score));
            }
        }
    }

    #[test]
    fn both_forms_match_a_sorted_vector() {
        let limits = Limits { zset: PackLimit { items: 128, bytes: 64 }, ..Limits::default() };
        let mut rng = fastrand::Rng::with_seed(2);
        for names in [40, 1500] {
            let (mut zset, mut model) = (Zset::default(), Items::new());
            for _ in 0..60 {
                let mut editor = Editor::new(&mut zset, &limits, None);
                (0..200).for_each(|_| change(&mut rng, &mut editor, &mut model, names));
                assert_eq!(owned(zset.range(0..zset.len())), model);
            }
            let copy = Zset::from_distinct(zset.at_positions(0..zset.len()).collect(), &limits);
            assert_eq!((owned(copy.range(0..copy.len())), copy.is_compact()), (model, names < 128));
        }
    }

    #[test]
    fn a_removal_in_several_parts_leaves_the_rest_and_can_be_undone() {
        let (limits, mut changes) = (Limits::default(), Changes::default());
        let (len, ranks) = (52_000usize, 9000..9000 + BULK_REMOVAL.end() + 100);
        let mut zset = limits.build::<Zset>(|zset| {
            (0..len).for_each(|n| _ = zset.set(&n.to_le_bytes(), (n * 7919 % 1000) as f64))
        });
        let (before, mut model) = (zset.clone(), owned(zset.range(0..len)));
        Editor::new(&mut zset, &limits, Some(&mut changes)).remove_range(ranks.clone());
        model.drain(ranks.clone());
        assert!(owned(zset.range(0..zset.len())) == model);
        assert_eq!(changes.stack.len(), ranks.len());

        let mut undone = Value::from(zset);
        changes.stack.drain(..).rev().for_each(|change| undone.revert(change));
        let Value::Zset(undone) = undone else { unreachable!() };
        assert!(undone.range(0..len).eq(before.range(0..len)));
        assert!(undone.at_positions(0..len).eq(before.at_positions(0..len)));
    }

    #[test]
    fn an_undo_restores_each_rank_and_position() {
        let (limits, mut rng) = (Limits::default(), fastrand::Rng::with_seed(3));
        let mut zset = Zset::from_distinct(vec![(b"first", 0.0)], &limits);
        let mut model = owned(zset.range(0..1));
        for round in 0..60 {
            let (before, mut changes) = (zset.clone(), Changes::default());
            let mut editor = Editor::new(&mut zset, &limits, Some(&mut changes));
            (0..200).for_each(|_| change(&mut rng, &mut editor, &mut model, 1500));
            let mut undone = Value::from(zset.clone());
            changes.stack.drain(..).rev().for_each(|change| undone.revert(change));
            let (Value::Zset(undone), all) = (undone, 0..before.len()) else { unreachable!() };
            assert_eq!(owned(undone.range(all.clone())), owned(before.range(all.clone())));
            let positions = [&undone, &before].map(|zset| owned(zset.at_positions(all.clone())));
            assert_eq!(positions[0], positions[1], "round {round}");
        }
    }
}
