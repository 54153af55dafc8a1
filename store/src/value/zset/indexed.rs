//! The large form of a sorted set: a table of the members, and a tree of their positions by score.

use std::cmp::Ordering;
use std::mem;
use std::ops::Range;

use crate::containers::{Blob, Hint, Keyed, RankTree, Remap, Table, prefetch};

#[derive(Clone)]
pub struct Indexed {
    pub by_member: Table<Scored>,
    by_score: RankTree<Ranked>,
}

/// The score is never NaN.
#[derive(Clone)]
pub struct Scored {
    pub score: f64,
    member: Blob,
}

/// The tree has the score too, so that it reads a member only to break a tie.
#[derive(Clone, Copy, PartialEq)]
#[repr(C, packed(4))]
struct Ranked {
    score: f64,
    position: u32,
}

impl Keyed for Scored {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.member
    }

    fn heap_bytes(&self) -> usize {
        self.member.heap_bytes()
    }

    #[inline]
    fn prefetch_contents(&self) {
        self.member.prefetch();
    }
}

impl Scored {
    pub fn new((member, score): (&[u8], f64)) -> Self {
        Self { score, member: Blob::new(member) }
    }

    #[inline]
    pub fn pair(&self) -> (&[u8], f64) {
        (&self.member, self.score)
    }
}

#[inline]
fn compare(table: &Table<Scored>, a: &Ranked, b: &Ranked) -> Ordering {
    let member = |ranked: &Ranked| &table[ranked.position as usize].member;
    match { a.score }.partial_cmp(&{ b.score }) {
        Some(Ordering::Equal) if a.position != b.position => member(a).cmp(member(b)),
        by_score => by_score.unwrap_or(Ordering::Equal),
    }
}

/// Compares an item of the tree with the member at `position`.
#[inline]
fn order(table: &Table<Scored>, position: usize) -> impl Fn(&Ranked) -> Ordering {
    let ranked = Ranked { score: table[position].score, position: position as u32 };
    move |held| compare(table, held, &ranked)
}

impl Indexed {
    /// The members must be distinct and in order.
    pub fn from_sorted<'a>(items: impl ExactSizeIterator<Item = (&'a [u8], f64)>) -> Self {
        let mut by_member = Table::default();
        by_member.reserve(items.len());
        let by_score = RankTree::from_sorted(items.map(|item| {
            by_member.push(Scored::new(item));
            Ranked { score: item.1, position: by_member.len() as u32 - 1 }
        }));
        Self { by_member, by_score }
    }

    pub fn heap_bytes(&self) -> usize {
        // The tree's spare capacity and its branches add a third.
        self.by_member.heap_bytes() + self.by_score.len() * size_of::<Ranked>() * 4 / 3
    }

    #[inline]
    pub fn partition_point(&self, before: impl Fn(&[u8], f64) -> bool) -> usize {
        let member = |held: &Ranked| &self.by_member[held.position as usize].member;
        self.by_score.partition_point(|held| before(member(held), held.score))
    }

    #[inline]
    pub fn score_partition_point(&self, before: impl Fn(f64) -> bool) -> usize {
        self.by_score.partition_point(|held| before(held.score))
    }

    pub fn rank_of(&self, position: usize) -> usize {
        let order = order(&self.by_member, position);
        self.by_score.partition_point(|held| order(held).is_lt())
    }

    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&[u8], f64)> + ExactSizeIterator {
        let item = |held: &Ranked| &self.by_member[held.position as usize];
        let preview = move |run: &[Ranked]| {
            run.iter().map(item).for_each(prefetch);
            run.iter().map(item).for_each(Scored::prefetch_contents);
        };
        self.by_score.range_with(ranks, preview).map(move |held| item(held).pair())
    }

    pub fn position_of(&self, rank: usize) -> usize {
        self.by_score[rank].position as usize
    }

    fn positions(&self, ranks: Range<usize>) -> impl Iterator<Item = usize> {
        self.by_score.range(ranks).map(|held| held.position as usize)
    }

    pub fn push(&mut self, item: Scored) {
        self.restore(self.by_member.len(), item);
    }

    pub fn remove(&mut self, position: usize) -> Scored {
        self.by_score.remove_by(order(&self.by_member, position));
        self.note_move(self.by_member.len() - 1, position);
        self.by_member.swap_remove(position)
    }

    /// Does what [`Self::remove`] would for each member in a range of ranks, from the highest position
    /// down, and gives `removed` each position and member.
    pub fn remove_range(&mut self, ranks: Range<usize>, mut removed: impl FnMut(usize, Scored)) {
        let mut positions: Vec<usize> = self.positions(ranks.clone()).collect();
        positions.sort_unstable_by(|a, b| b.cmp(a));
        self.by_score.remove_range(ranks);

        let table = &self.by_member;
        let ranked = |(from, to): (usize, usize)| {
            let score = table[from].score;
            (Ranked { score, position: from as u32 }, Ranked { score, position: to as u32 })
        };
        let mut moves: Vec<_> = table.moves_on_removal(&positions).map(ranked).collect();
        let order = |a: &Ranked, b: &Ranked| compare(table, a, b);
        moves.sort_unstable_by(|a, b| order(&a.0, &b.0));
        self.by_score.replace_sorted(&moves, order);

        for group in positions.chunks(Hint::REMOVALS) {
            self.by_member.prefetch_removals(group);
            group.iter().for_each(|at| removed(*at, self.by_member.swap_remove(*at)));
        }
    }

    /// Exactly reverses [`Self::remove`].
    pub fn restore(&mut self, position: usize, item: Scored) {
        self.note_move(position, self.by_member.len());
        self.by_member.restore(position, item);
        self.link(position);
    }

    /// Returns the old score.
    pub fn rescore(&mut self, position: usize, score: f64) -> f64 {
        self.by_score.remove_by(order(&self.by_member, position));
        let old = mem::replace(&mut self.by_member.item_mut(position).score, score);
        self.link(position);
        old
    }

    /// Returns a copy that lacks the members in a range of ranks.
    pub fn without(&self, ranks: Range<usize>) -> Self {
        let len = self.by_member.len();
        let remap = Remap::new(len, self.positions(ranks.clone()));
        let kept = self.by_score.range(0..ranks.start).chain(self.by_score.range(ranks.end..len));
        let moved = |held: &Ranked| Some(Ranked { position: remap.get(held.position)?, ..*held });
        let by_score =
            RankTree::from_sorted(kept.filter_map(moved).collect::<Vec<_>>().into_iter());
        Self { by_member: self.by_member.without(&remap), by_score }
    }

    fn link(&mut self, position: usize) {
        let ranked = Ranked { score: self.by_member[position].score, position: position as u32 };
        self.by_score.insert_by(ranked, order(&self.by_member, position));
    }

    /// Tells the tree that the table is about to move a member.
    fn note_move(&mut self, from: usize, to: usize) {
        if from != to {
            let ranked = Ranked { score: self.by_member[from].score, position: to as u32 };
            self.by_score.replace_by(ranked, order(&self.by_member, from));
        }
    }
}
