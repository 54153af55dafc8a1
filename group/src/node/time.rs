//! The group's time: the median of its voters' clocks, so that one wrong clock expires nothing early.
//!
//! A clock is kept as its offset from this member's monotonic clock. So the reading of a member that
//! has gone down still counts, and a clock that is set shows as a change. A shard with fewer than
//! three voters also counts the clocks of other shards.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use futures_util::future::join_all;
use tuttidb_engine::{CLOCK_TOLERANCE as TOLERANCE, GroupEvent};

use super::Node;
use crate::cluster;
use crate::files::{last_time, note_time};
use crate::runtime::{blocking, now, sleep, timeout};

/// How many clocks it takes to outvote one.
const ENOUGH_CLOCKS: usize = 3;
/// How often the time is written down, in microseconds.
const NOTE_INTERVAL: i64 = 60_000_000;

/// Offsets from the monotonic clock, in microseconds.
struct Clocks {
    own: i64,
    /// The other clocks that count, with `None` for one that has not been read.
    others: Vec<Option<i64>>,
    /// The time that this member, or else another, has gone by so far.
    previous: Option<i64>,
    /// The time is known to have passed this.
    earliest: i64,
}

impl Clocks {
    fn median(&self) -> Option<i64> {
        let mut known: Vec<i64> = self.others.iter().flatten().copied().chain([self.own]).collect();
        known.sort_unstable();
        let majority = self.others.len().div_ceil(2) + 1;
        let Some(spare) = known.len().checked_sub(majority) else { return self.previous };
        // The median is between these two, whatever the unread clocks show.
        let (low, high) = (known[spare], known[majority - 1]);
        let is_possible = |time: &i64| (low - TOLERANCE..=high + TOLERANCE).contains(time);
        Some(if high - low <= TOLERANCE {
            self.own.clamp(low, high)
        } else if let Some(previous) = self.previous.filter(is_possible) {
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
#[derive(Default)]
pub(super) struct Timekeeper {
    /// The clocks of the other shards' members that count, by address.
    witnesses: BTreeMap<String, Option<i64>>,
    /// Whether the other shards have been asked, if there are any.
    has_asked: bool,
    /// The offset that the last time on disk would have if no time had passed since.
    earliest: i64,
}

impl Node {
    pub(super) async fn keep_time(&self) -> Infallible {
        let (host, mut reports) = (&self.member.host, self.member.reports.subscribe());
        let (mut noted_at, mut led_since) = (None, None);
        loop {
            self.update_time();
            // Members of release 0.1 report no clock, and must not be waited for without end.
            if self.member.hears_from_leader()
                && now() - *led_since.get_or_insert(now()) > host.timeouts(2.0)
            {
                self.knows_time.send_if_modified(|knows| !std::mem::replace(knows, true));
            }
            let (monotonic, offset) = (host.time.monotonic_micros(), *self.member.time.borrow());
            if let Some(offset) = offset
                && noted_at.is_none_or(|at| monotonic - at > NOTE_INTERVAL)
            {
                noted_at = Some(monotonic);
                let host = Arc::clone(host);
                let _ = blocking(move || note_time(&host, monotonic + offset)).await;
            }
            tokio::select! {
                biased;
                _ = reports.changed() => {}
                () = sleep(host.timeouts(1.0)) => {}
            }
        }
    }

    pub(super) async fn read_last_time(&self) {
        let host = Arc::clone(&self.member.host);
        let monotonic = host.time.monotonic_micros();
        let last = blocking(move || last_time(&host)).await.unwrap_or(0);
        self.timekeeper.send_modify(|keeper| keeper.earliest = last - monotonic);
    }

    /// Gives a new leader a moment to read a majority of the clocks. It has just heard from them.
    pub(super) async fn learn_time(&self) {
        self.read_witnesses().await;
        let mut time = self.member.time.subscribe();
        if self.metrics().membership_config.voter_ids().count() > 1 {
            let known = async { Ok(time.wait_for(Option::is_some).await.is_ok()) };
            let _ = timeout(self.member.host.timeouts(2.0), known).await;
        }
        self.knows_time.send_replace(true);
    }

    /// Runs while this member leads.
    pub(super) async fn watch_witnesses(&self) -> Infallible {
        loop {
            sleep(self.member.host.timeouts(4.0)).await;
            self.read_witnesses().await;
        }
    }

    async fn read_witnesses(&self) {
        let (member, voters) =
            (&*self.member, self.metrics().membership_config.voter_ids().count());
        let wanted = ENOUGH_CLOCKS.saturating_sub(voters);
        let read = async |address: String| {
            let known = self.timekeeper.borrow().witnesses.get(&address).copied().flatten();
            let offset = cluster::read_clock(member, &address).await.ok().flatten();
            (address, offset.or(known))
        };
        let witnesses = join_all(cluster::neighbours(member, wanted).await.into_iter().map(read));
        let witnesses = witnesses.await.into_iter().collect();
        self.timekeeper.send_modify(|keeper| {
            keeper.witnesses = witnesses;
            keeper.has_asked = true;
        });
        self.update_time();
    }

    fn update_time(&self) {
        let (member, membership) = (&self.member, self.metrics().membership_config);
        let (keeper, reports) = (self.timekeeper.borrow(), member.reports.borrow());
        let voters = || membership.voter_ids().filter(|id| *id != member.id);
        // Until then, the member cannot tell whether its own clock is the only one.
        let is_alone = membership.voter_ids().eq([member.id]);
        if voters().next().is_none() && !(is_alone && keeper.has_asked) {
            return;
        }
        let clocks = Clocks {
            own: member.host.time.wall_micros() - member.host.time.monotonic_micros(),
            others: voters()
                .map(|id| reports.get(&id)?.clock)
                .chain(keeper.witnesses.values().copied())
                .collect(),
            previous: member.time.borrow().or(voters().find_map(|id| reports.get(&id)?.group_time)),
            earliest: keeper.earliest,
        };
        let Some(offset) = clocks.median() else { return };
        let error = (clocks.own - offset) / 1_000_000;
        if error.abs() > TOLERANCE / 1_000_000 {
            let side = if error > 0 { "ahead of" } else { "behind" };
            member.warn(format!(
                "this machine's clock is {side} the group's time, which is used in its place"
            ));
        }
        member.time.send_replace(Some(offset));
        // With no other clock to go by, a step of its own takes effect at once, as on one server.
        let told = Some(offset).filter(|_| !clocks.others.is_empty());
        self.tell(GroupEvent::Time(told));
        self.knows_time.send_if_modified(|knows| !std::mem::replace(knows, true));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000_000;

    fn median(own: i64, others: &[Option<i64>], previous: Option<i64>) -> Option<i64> {
        Clocks { own, others: others.into(), previous, earliest: -HOUR }.median()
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
        assert_eq!(median(HOUR, &[None, None], Some(0)), Some(0));
        assert_eq!(median(HOUR, &[None, None], None), None);
        assert_eq!(median(HOUR, &[], Some(0)), Some(HOUR));
    }
}
