//! Random sampling for SRANDMEMBER, HRANDFIELD, ZRANDMEMBER and SPOP.

use std::ops::Range;

use tuttidb_store::containers::Expiries;
use tuttidb_store::error::{Error, Result};
use tuttidb_store::hash::{HashMap, HashSet};

use crate::spec::args;

const OUT_OF_RANGE: Error = Error::new("ERR value is out of range");
/// The most items that a negative count may ask for.
const MAX_REPEATS: usize = 10_000_000;
/// How often a live item is sought among all positions, before the expired pages are ruled out.
const QUICK_TRIES: usize = 16;

/// A count argument. A positive count asks for distinct items, and a negative one allows repeats.
#[derive(Clone, Copy)]
pub struct Count(i64);

impl Count {
    pub const ONE: Self = Self(-1);

    pub fn parse(arg: &[u8]) -> Result<Self> {
        args::int_in(arg, -i64::MAX..=i64::MAX).map(Self)
    }

    /// Applies the tighter range check that Redis makes with WITHVALUES or WITHSCORES.
    pub fn paired(self) -> Result<Self> {
        if self.0.abs() > i64::MAX / 2 { Err(OUT_OF_RANGE) } else { Ok(self) }
    }

    /// Picks positions below `len`. `reply_len` gives the size of the reply for one position. With
    /// repeats the total must not exceed `max_bytes`, or a short request could use any amount of
    /// memory.
    pub fn pick(
        self,
        rng: &mut fastrand::Rng,
        len: usize,
        max_bytes: usize,
        reply_len: impl Fn(usize) -> usize,
    ) -> Result<Vec<usize>> {
        let count = self.0.unsigned_abs() as usize;
        if self.0 >= 0 || len == 0 {
            return Ok(distinct(rng, len, count));
        }
        if count > MAX_REPEATS {
            return Err(OUT_OF_RANGE);
        }
        self.check_size((0..count).map(|_| rng.usize(..len)).collect(), max_bytes, reply_len)
    }

    /// Fails if positions that may repeat make a reply of more than `max_bytes`.
    pub fn check_size(
        self,
        positions: Vec<usize>,
        max_bytes: usize,
        reply_len: impl Fn(usize) -> usize,
    ) -> Result<Vec<usize>> {
        let bytes = || positions.iter().map(|position| reply_len(*position)).sum::<usize>();
        if self.0 < 0 && bytes() > max_bytes { Err(OUT_OF_RANGE) } else { Ok(positions) }
    }

    /// Picks positions below `len` that are live at `now`, by drawing until it has enough. Returns
    /// `None` once it would be quicker to list the live ones.
    pub fn draw_live(
        self,
        rng: &mut fastrand::Rng,
        expiries: &Expiries,
        len: usize,
        now: i64,
    ) -> Option<Vec<usize>> {
        let count = Some(self.0.unsigned_abs() as usize).filter(|count| *count < MAX_REPEATS)?;
        let is_live = |position| expiries.get(position).is_none_or(|at| at >= now);
        let quick_tries = (QUICK_TRIES * (count + 2)).min(len);
        self.draw(quick_tries, || Some(rng.usize(..len)).filter(|at| is_live(*at))).or_else(|| {
            // Each of these pages has a live item, so a page's worth of tries is enough for a pick.
            let pages: Vec<Range<usize>> = expiries.live_pages(now, len).collect();
            let page_len = pages.first()?.len();
            self.draw(pages.len() * page_len, || {
                let page = &pages[rng.usize(..pages.len())];
                Some(page.start + rng.usize(..page_len)).filter(|at| *at < page.end && is_live(*at))
            })
        })
    }

    fn draw(self, tries: usize, mut draw: impl FnMut() -> Option<usize>) -> Option<Vec<usize>> {
        let count = Some(self.0.unsigned_abs() as usize).filter(|count| *count <= tries)?;
        let mut seen = HashSet::default();
        let drawn = (0..tries).filter_map(|_| draw()).filter(|at| self.0 < 0 || seen.insert(*at));
        Some(drawn.take(count).collect::<Vec<_>>()).filter(|positions| positions.len() == count)
    }
}

/// Picks up to `count` distinct positions below `len`, in time proportional to `count`.
pub fn distinct(rng: &mut fastrand::Rng, len: usize, count: usize) -> Vec<usize> {
    if count >= len {
        return (0..len).collect();
    }
    // A partial Fisher-Yates shuffle, which stores only the positions that it has swapped.
    let mut moved: HashMap<usize, usize> = HashMap::default();
    let pick = |next: usize| {
        let (chosen, displaced) = (rng.usize(next..len), moved.get(&next).copied());
        moved.insert(chosen, displaced.unwrap_or(next)).unwrap_or(chosen)
    };
    (0..count).map(pick).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEN: usize = 200_000;

    /// Items of which each `step`th is live at the time 10.
    fn expiries(step: usize) -> Expiries {
        let mut expiries = Expiries::default();
        for position in 0..LEN {
            expiries.set(position, Some(if position % step == 0 { 20 } else { 5 }));
        }
        expiries
    }

    /// How many numbers a generator has given since it had this seed, if that is under `limit`.
    fn count_draws(rng: &fastrand::Rng, seed: u64, limit: usize) -> Option<usize> {
        let mut fresh = fastrand::Rng::with_seed(seed);
        (0..limit).find(|_| {
            let has_caught_up = fresh.get_seed() == rng.get_seed();
            fresh.u64(..);
            has_caught_up
        })
    }

    #[test]
    fn live_items_are_drawn_in_few_tries_however_many_have_expired() {
        for step in [2, 50, 300, 5000] {
            let (expiries, mut rng) = (expiries(step), fastrand::Rng::with_seed(1));
            let picks = Count(3).draw_live(&mut rng, &expiries, LEN, 10).unwrap();
            assert!(picks.iter().all(|position| position % step == 0));
            assert_eq!(picks.iter().collect::<HashSet<_>>().len(), 3);
            assert!(count_draws(&rng, 1, 5000).is_some(), "one in {step} is live");
        }
    }

    #[test]
    fn nothing_is_drawn_if_too_few_are_live() {
        let mut rng = fastrand::Rng::with_seed(1);
        assert_eq!(Count(2).draw_live(&mut rng, &expiries(LEN), LEN, 10), None);
        assert_eq!(Count::ONE.draw_live(&mut rng, &expiries(LEN), LEN, 30), None);
        assert!(count_draws(&rng, 1, 5000).is_some());
    }
}
