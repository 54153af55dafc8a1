//! The group's time: the median of its voters' clocks, so that one wrong clock expires nothing early.
//!
//! A clock is kept as its offset from this member's monotonic clock. So the reading of a member that
//! has gone down still counts, and setting a clock changes its offset. A shard with fewer than
//! three voters also counts the clocks of members of other shards, called *witnesses*.

use std::collections::BTreeMap;
use std::convert::Infallible;

use futures_util::future::join_all;
use tuttidb_engine::{CLOCK_TOLERANCE as TOLERANCE, GroupEvent};

use super::Node;
use crate::runtime::{now, sleep};
use crate::shards;
use crate::shared::Shared;

// In election timeouts.
const CLOCKS_TIMEOUT: f64 = 2.0;
const UPDATE_INTERVAL: f64 = 1.0;
const CLOCKS_POLL_DELAY: f64 = 0.05;
const WITNESS_INTERVAL: f64 = 4.0;
const WITNESS_RETRY_DELAY: f64 = 0.2;

/// How many clocks it takes to outvote one.
const ENOUGH_CLOCKS: usize = 3;
/// A day, in microseconds. This bounds the memory that TX.ONCE's receipts take if a clock is years
/// off.
const MAX_DOUBT: i64 = 86_400_000_000;
/// How often the time is saved in the notes, in microseconds.
const NOTE_INTERVAL: u64 = 60_000_000;

/// Offsets from the monotonic clock, in microseconds.
struct Clocks {
    own: i64,
    /// The other clocks that count, with `None` for one that has not been read.
    others: Vec<Option<i64>>,
    /// The group's time as this member and the others last knew it, the likeliest first.
    previous: Vec<i64>,
    /// A lower bound on the group's time.
    earliest: i64,
}

impl Clocks {
    /// Bounds on the median that hold whatever the unread clocks show. Returns `None` until a
    /// majority of the clocks have been read.
    fn bounds(&self) -> Option<(i64, i64)> {
        let mut known: Vec<i64> = self.others.iter().flatten().copied().chain([self.own]).collect();
        known.sort_unstable();
        let majority = self.others.len().div_ceil(2) + 1;
        let spare = known.len().checked_sub(majority)?;
        Some((known[spare], known[majority - 1]))
    }

    /// How far `time` may jump ahead once the other clocks are read.
    fn doubt(&self, time: i64) -> i64 {
        let disputed = self.bounds().filter(|(low, high)| high - low > TOLERANCE);
        disputed.map_or(0, |(_, high)| (high - time).clamp(0, MAX_DOUBT))
    }

    fn median(&self) -> Option<i64> {
        let (low, high) = self.bounds()?;
        let is_possible = |time: &i64| (low - TOLERANCE..=high + TOLERANCE).contains(time);
        Some(if high - low <= TOLERANCE {
            self.own.clamp(low, high)
        } else if let Some(previous) = self.previous.iter().copied().find(is_possible) {
            previous
        } else if low + TOLERANCE >= self.earliest {
            // A key that expires late does less harm than one that expires early.
            low
        } else {
            high
        })
    }
}

/// What a member knows of the time, beside the reports of its group.
pub(super) struct Timekeeper {
    /// The clocks of the other shards' members that count, by address.
    witnesses: BTreeMap<String, Option<i64>>,
    /// The offset that the time in the notes would have if no time had passed since.
    earliest: i64,
    /// This member's clock when its error was last known, and the group's time at that moment.
    correction: (i64, i64),
}

impl Timekeeper {
    pub(super) fn new(shared: &Shared) -> Self {
        let (notes, own) = (shared.notes.borrow(), own_clock(shared));
        let earliest = notes.time.saturating_sub(shared.env.time.monotonic_micros());
        // The clock may have been corrected since the skew was saved. Take the earlier of the two
        // readings, because a late expiry does less harm.
        let readings = [own, own.saturating_sub(notes.skew)].into_iter();
        let time = readings.filter(|time| time.saturating_add(TOLERANCE) >= earliest).min();
        Self { witnesses: BTreeMap::new(), earliest, correction: (own, time.unwrap_or(own)) }
    }

    /// Takes the last known error off our clock, unless the clock has been set since.
    fn correct(&self, own: i64) -> i64 {
        let (clock, time) = self.correction;
        if (own - clock).abs() <= TOLERANCE { own - (clock - time) } else { own }
    }
}

fn own_clock(shared: &Shared) -> i64 {
    shared.env.time.wall_micros() - shared.env.time.monotonic_micros()
}

impl Node {
    pub(super) async fn keep_time(&self) -> Infallible {
        let (env, mut reports) = (&self.shared.env, self.shared.reports.subscribe());
        let mut led_since = None;
        loop {
            let has_time = self.update_time().await;
            // Members of release 0.1 report no clock, and must not be waited for without end.
            let has_waited_enough = self.shared.hears_from_leader()
                && now() - *led_since.get_or_insert(now()) > env.timeouts(CLOCKS_TIMEOUT);
            if has_time || has_waited_enough {
                self.knows_time.send_if_modified(|knows| !std::mem::replace(knows, true));
            }
            tokio::select! {
                biased;
                _ = reports.changed() => {}
                () = sleep(env.timeouts(UPDATE_INTERVAL)) => {}
            }
        }
    }

    /// Gives a new leader a moment to read a majority of the clocks.
    pub(super) async fn learn_time(&self) {
        let deadline = now() + self.shared.env.timeouts(CLOCKS_TIMEOUT);
        let has_others = || self.current_membership().voter_ids().count() > 1;
        self.read_witnesses().await;
        while !self.update_time().await && has_others() && now() < deadline {
            sleep(self.shared.env.timeouts(CLOCKS_POLL_DELAY)).await;
        }
        self.knows_time.send_replace(true);
        self.update_time().await;
    }

    /// Runs while this member leads.
    pub(super) async fn watch_witnesses(&self) -> Infallible {
        loop {
            let has_time = self.shared.time.borrow().is_some();
            sleep(self.shared.env.timeouts(if has_time {
                WITNESS_INTERVAL
            } else {
                WITNESS_RETRY_DELAY
            }))
            .await;
            self.read_witnesses().await;
            self.update_time().await;
        }
    }

    async fn read_witnesses(&self) {
        let (shared, voters) = (&*self.shared, self.current_membership().voter_ids().count());
        let wanted = ENOUGH_CLOCKS.saturating_sub(voters);
        let read = async |address: String| {
            let known = self.timekeeper.borrow().witnesses.get(&address).copied().flatten();
            let offset = shards::read_clock(shared, &address).await.ok().flatten();
            (address, offset.or(known))
        };
        let witnesses = join_all(shards::neighbours(shared, wanted).await.into_iter().map(read));
        let witnesses = witnesses.await.into_iter().collect();
        self.timekeeper.send_modify(|timekeeper| timekeeper.witnesses = witnesses);
    }

    /// Gives the engine the time. Returns whether that time is based on a majority of the clocks.
    async fn update_time(&self) -> bool {
        let (shared, clocks) = (&self.shared, self.clocks());
        let corrected = self.timekeeper.borrow().correct(clocks.own);
        let (is_alone, median) = (clocks.others.is_empty(), clocks.median());
        let agreed = median.or(*shared.time.borrow()).filter(|_| !is_alone);
        let time = agreed.unwrap_or(corrected);
        let skew = Some(clocks.own - time).filter(|skew| skew.abs() > TOLERANCE).unwrap_or(0);
        // With no other clock to compare, a step of our own clock takes effect at once, as on a
        // standalone server.
        let offset = Some(time).filter(|_| !is_alone || skew != 0);
        self.tell(GroupEvent::Time { offset, doubt: clocks.doubt(time) });
        // Until it leads, a lone member cannot tell whether there are other shards with clocks.
        if agreed.is_none() && !(is_alone && *self.knows_time.borrow()) {
            return false;
        }
        if skew != 0 {
            let side = if skew > 0 { "ahead of" } else { "behind" };
            shared.warn(format!(
                "this machine's clock is {side} the group's time, which is used in its place"
            ));
        }
        shared.time.send_replace(Some(time));
        self.timekeeper
            .send_modify(|timekeeper| timekeeper.correction = (clocks.own, clocks.own - skew));
        self.note_time(shared.env.time.monotonic_micros() + time, skew).await;
        true
    }

    async fn note_time(&self, time: i64, skew: i64) {
        let is_noted = self.shared.notes.send_if_modified(|notes| {
            let is_due = time.abs_diff(notes.time) > NOTE_INTERVAL
                || skew.abs_diff(notes.skew) > TOLERANCE as u64;
            if is_due {
                notes.time = time;
                notes.skew = skew;
            }
            is_due
        });
        if is_noted {
            self.shared.try_to_save_notes().await;
        }
    }

    fn clocks(&self) -> Clocks {
        let (shared, membership) = (&self.shared, self.current_membership());
        let (timekeeper, reports) = (self.timekeeper.borrow(), shared.reports.borrow());
        let others = membership.voter_ids().filter(|id| *id != shared.id);
        let others: Vec<_> = others.map(|id| reports.get(&id)).collect();
        let (own, reported) = (own_clock(shared), || others.iter().flatten());
        let skewed = reported().filter(|other| other.skew != 0);
        let previous = (*shared.time.borrow())
            .into_iter()
            .chain(reported().filter_map(|other| other.group_time))
            .chain(Some(own.saturating_sub(shared.notes.borrow().skew)).filter(|time| *time != own))
            .chain(skewed.filter_map(|other| Some(other.clock? - other.skew)));
        let clocks = others.iter().map(|other| other.and_then(|other| other.clock));
        Clocks {
            own,
            others: clocks.chain(timekeeper.witnesses.values().copied()).collect(),
            previous: previous.collect(),
            earliest: timekeeper.earliest,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000_000;

    fn median(own: i64, others: &[Option<i64>], previous: Option<i64>) -> Option<i64> {
        Clocks {
            own,
            others: others.into(),
            previous: previous.into_iter().collect(),
            earliest: -HOUR,
        }
        .median()
    }

    #[test]
    fn one_wrong_clock_is_outvoted() {
        for wrong in [2 * HOUR, -2 * HOUR] {
            assert_eq!(median(wrong, &[Some(0), Some(0)], None), Some(0));
            assert_eq!(median(0, &[Some(wrong), Some(0)], Some(wrong)), Some(0));
            assert_eq!(median(wrong, &[Some(wrong), Some(0), Some(0), Some(0)], None), Some(0));
        }
    }

    #[test]
    fn of_two_clocks_the_one_that_fits_the_time_so_far_is_taken() {
        assert_eq!(median(0, &[Some(-HOUR / 2), None], Some(0)), Some(0));
        assert_eq!(median(2 * HOUR, &[Some(0), None], None), Some(0));
        assert_eq!(median(-2 * HOUR, &[Some(0), None], None), Some(0));
    }

    #[test]
    fn the_time_follows_when_most_clocks_are_set() {
        assert_eq!(median(HOUR, &[Some(HOUR), Some(0)], Some(0)), Some(HOUR));
        assert_eq!(median(HOUR, &[None, None], Some(0)), None);
    }
}
