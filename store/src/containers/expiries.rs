//! The expiry times of a table's items, by position.
//!
//! A heap would need a pointer from each item to its timer and one back. This is a tree of minima
//! over the positions instead, so an item costs little more than its time, and the items that are
//! due are found in an order that depends on the contents alone.

use std::mem;
use std::ops::Range;

use super::census::Census;
use super::paged::PAGE;
use super::{Marks, PagedVec, prefetch};

/// The tree holds each time less one, because a key may expire at `i64::MAX` itself.
const NEVER: i64 = i64::MAX;
/// Children per node. A page of a [`PagedVec`] holds a whole number of such groups.
const FAN_OUT: usize = 16;

/// A longer tree is kept when its last expiry goes. A lock that comes and goes among millions of
/// lasting keys would otherwise have it built again each time.
const MAX_DROPPED_LEN: usize = 4 * PAGE;

/// It allocates nothing until an item expires.
#[derive(Clone, Default)]
pub struct Expiries(Option<Box<Tree>>);

#[derive(Clone)]
struct Tree {
    /// Level 0 has the items' times, and may end before the table does. Each level above has the
    /// minimum of each group of the one below. The last level is one group.
    levels: Vec<PagedVec<i64>>,
    soonest: i64,
    census: Census,
    /// The latest time of each page in which every item expires, and `NEVER` for the others. A search
    /// for live items steps over whole pages by it, where expired ones may not be removed.
    latest: Vec<i64>,
}

impl Expiries {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Counts the items that have an expiry.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |tree| tree.census.len)
    }

    /// Estimates the memory for a table of `items` items.
    #[inline]
    pub fn heap_bytes(&self, items: usize) -> usize {
        // The pages in which nothing expires are one shared page.
        let pages = self.0.as_ref().map_or(0, |tree| tree.census.used_pages);
        items.min(pages * PAGE) * size_of::<i64>() * FAN_OUT / (FAN_OUT - 1)
    }

    #[inline]
    pub fn get(&self, position: usize) -> Option<i64> {
        let times = &self.0.as_ref()?.levels[0];
        (position < times.len()).then(|| times[position]).and_then(decode)
    }

    #[inline]
    pub fn prefetch(&self, position: usize) {
        if let Some(times) = self.0.as_ref().map(|tree| &tree.levels[0])
            && position < times.len()
        {
            prefetch(&times[position]);
        }
    }

    #[inline]
    pub fn soonest(&self) -> Option<i64> {
        decode(self.0.as_ref()?.soonest)
    }

    /// Returns the soonest expiry that is not before `now`.
    pub fn soonest_from(&self, now: i64) -> Option<i64> {
        let tree = self.0.as_ref()?;
        decode(tree.soonest_from(encode(now), tree.levels.len() - 1, 0))
    }

    /// Returns the pages of a table of `len` items that have an item which is live at `now`.
    pub fn live_pages(&self, now: i64, len: usize) -> impl Iterator<Item = Range<usize>> {
        let is_live = move |page: &usize| {
            self.0.as_ref().is_none_or(|tree| !tree.has_page_expired(*page, encode(now)))
        };
        let pages = (0..len.div_ceil(PAGE)).filter(is_live);
        pages.map(move |page| page * PAGE..len.min((page + 1) * PAGE))
    }

    /// Returns the positions of a table of `len` items that are live at `now`.
    pub fn live(&self, now: i64, len: usize) -> impl Iterator<Item = usize> {
        self.live_pages(now, len).flat_map(move |page| {
            let times = self.0.as_ref().map(|tree| &tree.levels[0]);
            let times = times.filter(|times| page.start < times.len());
            let times = times.map_or(&[][..], |times| times.rest_of_page(page.start));
            page.filter(move |at| times.get(at % PAGE).is_none_or(|time| *time >= encode(now)))
        })
    }

    /// Returns the highest position whose expiry is before `now`.
    pub fn last_expired(&self, now: i64) -> Option<usize> {
        let now = encode(now);
        let tree = self.0.as_ref().filter(|tree| tree.soonest < now)?;
        tree.descend(|group| group.iter().rposition(|at| *at < now))
    }

    /// Like [`Self::last_expired`], among the positions below `end`.
    pub fn last_expired_before(&self, now: i64, end: usize) -> Option<usize> {
        let tree = self.0.as_ref()?;
        tree.last_before(encode(now), end, tree.levels.len() - 1, 0)
    }

    /// Returns the position that expires first, if that is before `now`.
    pub fn first_expired(&self, now: i64) -> Option<usize> {
        self.soonest().filter(|at| *at < now).and_then(|_| self.soonest_position())
    }

    pub fn soonest_position(&self) -> Option<usize> {
        let tree = self.0.as_ref().filter(|tree| tree.census.len > 0)?;
        tree.descend(|group| group.iter().rposition(|at| *at == tree.soonest))
    }

    /// Returns the `nth` position that has an expiry.
    pub fn nth(&self, nth: usize) -> Option<usize> {
        let tree = self.0.as_ref()?;
        if tree.census.len == tree.levels[0].len() {
            return Some(nth).filter(|nth| *nth < tree.census.len);
        }
        let (start, nth) = tree.census.locate(nth)?;
        let times = (start..).zip(tree.levels[0].rest_of_page(start));
        times.filter(|(_, at)| **at != NEVER).nth(nth).map(|(position, _)| position)
    }

    /// Like [`Self::nth`], but skips the marked positions, which must all have an expiry.
    pub fn nth_unmarked(&self, marks: &Marks, nth: usize) -> Option<usize> {
        if marks.len() == 0 {
            return self.nth(nth);
        }
        let tree = self.0.as_ref()?;
        let (start, nth) = marks.census.locate_unmarked(Some(&tree.census), nth)?;
        let times = (start..).zip(tree.levels[0].rest_of_page(start));
        let mut unmarked =
            times.filter(|(position, at)| **at != NEVER && !marks.contains(*position));
        unmarked.nth(nth).map(|(position, _)| position)
    }

    /// Returns the old expiry.
    #[inline]
    pub fn set(&mut self, position: usize, expiry: Option<i64>) -> Option<i64> {
        let old = self.get(position);
        if old != expiry {
            self.change(position, old, expiry);
        }
        old
    }

    /// Follows a table's `swap_remove`, after which it has `len` items. Returns the removed expiry.
    #[inline]
    pub fn swap_remove(&mut self, position: usize, len: usize) -> Option<i64> {
        self.0.as_ref()?;
        let last = self.set(len, None);
        let removed = if position == len { last } else { self.set(position, last) };
        self.0.iter_mut().for_each(|tree| tree.truncate(len));
        self.drop_if_unused();
        removed
    }

    /// Exactly reverses [`Self::swap_remove`] with the same arguments.
    pub fn restore(&mut self, position: usize, len: usize, expiry: Option<i64>) {
        let displaced = self.set(position, expiry);
        if position != len {
            self.set(len, displaced);
        }
    }

    fn change(&mut self, position: usize, old: Option<i64>, new: Option<i64>) {
        let empty = || {
            Box::new(Tree {
                levels: Vec::with_capacity(1),
                soonest: NEVER,
                census: Census::default(),
                latest: Vec::new(),
            })
        };
        let tree = self.0.get_or_insert_with(empty);
        match (old, new) {
            (None, _) => tree.census.add(position),
            (_, None) => tree.census.remove(position),
            _ => {}
        }
        tree.grow(position + 1);
        tree.set(position, new.map_or(NEVER, encode));
        tree.update_latest(position, old.map_or(NEVER, encode));
        self.drop_if_unused();
    }

    fn drop_if_unused(&mut self) {
        self.0.take_if(|tree| tree.census.len == 0 && tree.levels[0].len() <= MAX_DROPPED_LEN);
    }
}

impl Tree {
    fn set(&mut self, mut index: usize, mut at: i64) {
        for depth in 0..self.levels.len() {
            let old = mem::replace(&mut self.levels[depth][index], at);
            index /= FAN_OUT;
            let minimum = self.levels.get(depth + 1).map_or(self.soonest, |above| above[index]);
            // The rest of the group is read only if its minimum may have gone.
            if at > old && old == minimum {
                at = group(&self.levels[depth], index).iter().fold(NEVER, |min, at| min.min(*at));
            } else if at > minimum {
                return;
            }
            if at == minimum {
                return;
            }
        }
        self.soonest = at;
    }

    /// Call it when the time at `position` has changed from `old`.
    #[inline]
    fn update_latest(&mut self, position: usize, old: i64) {
        let (page, new) = (position / PAGE, self.levels[0][position]);
        if !self.census.is_full(page) {
            if let Some(latest) = self.latest.get_mut(page) {
                *latest = NEVER;
            }
            return;
        }
        if page >= self.latest.len() {
            self.latest.resize(page + 1, NEVER);
        }
        if new > self.latest[page] {
            self.latest[page] = new;
        } else if old == self.latest[page] {
            let times = self.levels[0].rest_of_page(page * PAGE);
            // Items often share their time, and then the search ends at once.
            if !times.contains(&old) {
                self.latest[page] = times.iter().fold(i64::MIN, |max, at| max.max(*at));
            }
        }
    }

    #[inline]
    fn has_page_expired(&self, page: usize, now: i64) -> bool {
        self.latest.get(page).is_some_and(|latest| *latest < now)
    }

    /// Walks from the root to a position, through the child that `choose` picks in each group.
    fn descend(&self, mut choose: impl FnMut(&[i64]) -> Option<usize>) -> Option<usize> {
        let step = |parent, level| Some(parent * FAN_OUT + choose(group(level, parent))?);
        self.levels.iter().rev().try_fold(0, step)
    }

    fn grow(&mut self, mut len: usize) {
        for depth in 0.. {
            if depth == self.levels.len() {
                self.levels.push(PagedVec::default());
                self.levels[depth].push(self.soonest);
            }
            if self.levels[depth].len() >= len {
                return;
            }
            self.levels[depth].grow(len, NEVER);
            if len <= FAN_OUT {
                return;
            }
            len = len.div_ceil(FAN_OUT);
        }
    }

    /// No position from `len` on may have an expiry.
    fn truncate(&mut self, mut len: usize) {
        for level in &mut self.levels {
            while level.len() > len {
                level.swap_remove(level.len() - 1);
            }
            len = len.div_ceil(FAN_OUT);
        }
    }

    fn last_before(&self, now: i64, end: usize, depth: usize, parent: usize) -> Option<usize> {
        let children = group(&self.levels[depth], parent).iter().enumerate().rev();
        let due = children.filter(|(_, at)| **at < now).map(|(child, _)| parent * FAN_OUT + child);
        due.filter(|index| index * FAN_OUT.pow(depth as u32) < end).find_map(|index| match depth {
            0 => Some(index),
            _ => self.last_before(now, end, depth - 1, index),
        })
    }

    fn soonest_from(&self, now: i64, depth: usize, parent: usize) -> i64 {
        let children = (parent * FAN_OUT..).zip(group(&self.levels[depth], parent));
        let soonest = children.map(|(index, at)| match depth {
            _ if *at >= now => *at,
            0 => NEVER,
            _ if FAN_OUT.pow(depth as u32) == PAGE && self.has_page_expired(index, now) => NEVER,
            _ => self.soonest_from(now, depth - 1, index),
        });
        soonest.min().unwrap_or(NEVER)
    }
}

#[inline]
fn encode(at: i64) -> i64 {
    at.saturating_sub(1)
}

#[inline]
fn decode(stored: i64) -> Option<i64> {
    stored.checked_add(1)
}

#[inline]
fn group(level: &PagedVec<i64>, parent: usize) -> &[i64] {
    let rest = level.rest_of_page(parent * FAN_OUT);
    &rest[..rest.len().min(FAN_OUT)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_list_of_times() {
        let mut rng = fastrand::Rng::with_seed(9);
        for (len, most_unset) in [(3, 1), (40, 2), (700, 1), (700, 30), (5000, 8)] {
            let (mut expiries, mut model) = (Expiries::default(), vec![None; len]);
            for _ in 0..1500 {
                let position = rng.usize(..model.len());
                let expiry = (rng.u8(..=most_unset) == 0).then(|| rng.i64(0..100));
                assert_eq!(
                    expiries.set(position, expiry),
                    mem::replace(&mut model[position], expiry)
                );
                let (position, len) = (rng.usize(..model.len()), model.len() - 1);
                let removed = expiries.swap_remove(position, len);
                assert_eq!(removed, model[position]);
                if len == 0 || rng.bool() {
                    expiries.restore(position, len, removed);
                } else {
                    model.swap_remove(position);
                    model.extend((rng.u8(..4) == 0).then_some(None));
                }
                let (now, times) = (rng.i64(0..100), || model.iter().flatten().copied());
                assert_eq!(expiries.len(), times().count());
                assert_eq!(expiries.soonest(), times().min());
                assert_eq!(expiries.soonest_from(now), times().filter(|at| *at >= now).min());
                let last = model.iter().rposition(|at| at.is_some_and(|at| at < now));
                assert_eq!(expiries.last_expired(now), last);
                let live = (0..model.len()).filter(|at| model[*at].is_none_or(|at| at >= now));
                assert!(expiries.live(now, model.len()).eq(live));
            }
            assert!(model.iter().enumerate().all(|(position, at)| expiries.get(position) == *at));
        }
    }

    #[test]
    fn a_search_for_live_items_reads_only_the_pages_that_have_any() {
        let (mut rng, mut expiries) = (fastrand::Rng::with_seed(3), Expiries::default());
        let mut model = vec![Some(5); 4 * PAGE];
        (0..model.len()).for_each(|position| _ = expiries.set(position, Some(5)));
        for _ in 0..3000 {
            let position = rng.usize(..8) * PAGE / 2;
            model[position] = [None, Some(1), Some(5), Some(8), Some(20)][rng.usize(..5)];
            expiries.set(position, model[position]);
            let now = rng.i64(0..25);
            let is_live = |at: &usize| model[*at].is_none_or(|at| at >= now);
            let pages = (0..4).map(|page| page * PAGE..(page + 1) * PAGE);
            let pages = pages.filter(|page| page.clone().any(|at| is_live(&at)));
            assert!(expiries.live_pages(now, model.len()).eq(pages));
            assert!(expiries.live(now, model.len()).eq((0..model.len()).filter(is_live)));
            let soonest = model.iter().flatten().filter(|at| **at >= now).min();
            assert_eq!(expiries.soonest_from(now), soonest.copied());
        }
    }

    #[test]
    fn crowded_and_lone_expiries_count_alike_and_take_only_their_pages() {
        let mut expiries = Expiries::default();
        let positions: Vec<usize> = (0..3).map(|n| n * 70_000).chain(200_000..200_600).collect();
        positions.iter().for_each(|position| _ = expiries.set(*position, Some(1)));
        assert!((0..).map_while(|nth| expiries.nth(nth)).eq(positions));
        assert!(expiries.heap_bytes(1_000_000) < 7 * PAGE * 9);
    }

    #[test]
    fn a_long_tree_outlives_its_last_expiry_until_the_table_shrinks() {
        let mut expiries = Expiries::default();
        expiries.set(5000, Some(7));
        assert_eq!(expiries.nth(0), Some(5000));
        expiries.set(5000, None);
        assert!(expiries.0.is_some() && expiries.is_empty());
        assert_eq!((expiries.soonest(), expiries.soonest_position()), (None, None));
        assert_eq!((expiries.last_expired(i64::MAX), expiries.nth(0)), (None, None));
        (0..=5000).rev().for_each(|last| _ = expiries.swap_remove(0, last));
        assert!(expiries.0.is_none());
    }
}
