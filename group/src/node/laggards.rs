//! Finds the members that take the log more slowly than the leader writes it.
//!
//! A *lap* is the time that a member takes to get all that was committed when the lap began. The member
//! catches up only if its laps get shorter.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use super::Node;
use super::members::synced_index;
use crate::runtime::{now, sleep};

// In election timeouts.
const CHECK_INTERVAL: f64 = 1.0;

const FALLS_BEHIND: &str = "it falls ever further behind: the writes outrun its link or its disk";

#[derive(Default)]
struct Laps {
    /// The index that ends the current lap.
    goal: Option<u64>,
    current: Duration,
    previous: Duration,
    is_falling_behind: bool,
}

impl Laps {
    /// Adds `time` to the current lap. A lap that is shorter than `harmless` is not compared with
    /// the next.
    fn advance(
        &mut self,
        time: Duration,
        synced: Option<u64>,
        committed: Option<u64>,
        harmless: Duration,
    ) {
        self.current += time;
        let is_longer = self.previous >= harmless && self.current > self.previous;
        self.is_falling_behind |= is_longer;
        if synced >= self.goal {
            let (previous, current) = (self.current, Duration::ZERO);
            *self = Self { goal: committed, current, previous, is_falling_behind: is_longer };
        }
    }
}

impl Node {
    /// Runs while this member leads.
    pub(super) async fn watch_laggards(&self) -> Infallible {
        let (mut all, env) = (BTreeMap::<u64, Laps>::new(), &self.shared.env);
        let mut checked_at = now();
        loop {
            let (metrics, time) = (self.metrics(), now() - checked_at);
            let committed = metrics.local_committed.map(|committed| committed.index);
            let others = metrics.membership_config.nodes();
            let others = others
                .filter(|(id, node)| **id != self.shared.id && self.shared.is_up(**id, &node.addr));
            let advance = |(id, _): (&u64, _)| {
                let mut laps = all.remove(id).unwrap_or_default();
                laps.advance(time, synced_index(&metrics, *id), committed, 2 * env.peer_timeout());
                (*id, laps)
            };
            all = others.map(advance).collect();
            let laggards = all.iter().filter(|(_, laps)| laps.is_falling_behind);
            self.laggards.send_replace(laggards.map(|(id, _)| *id).collect());
            checked_at = now();
            sleep(env.timeouts(CHECK_INTERVAL)).await;
        }
    }

    pub(super) fn lag_problem(&self, id: u64) -> Option<String> {
        self.laggards.borrow().contains(&id).then(|| FALLS_BEHIND.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns for each second whether the member counts as falling behind. The log grows at the given
    /// rates, and the member takes 10 entries a second.
    fn verdicts(start: u64, rates: impl Iterator<Item = u64>) -> Vec<bool> {
        let (mut laps, mut synced, mut committed) = (Laps::default(), 0, start);
        let second = Duration::from_secs(1);
        let step = |rate: u64| {
            committed += rate;
            synced = committed.min(synced + 10);
            laps.advance(second, Some(synced), Some(committed), 4 * second);
            laps.is_falling_behind
        };
        rates.map(step).collect()
    }

    #[test]
    fn a_member_that_gains_however_slowly_is_no_laggard() {
        assert!(!verdicts(1000, (0..2000).map(|_| 9)).contains(&true));
    }

    #[test]
    fn one_burst_makes_no_laggard() {
        let rates = (0..200).map(|second| if second == 5 { 1000 } else { 1 });
        assert!(!verdicts(0, rates).contains(&true));
    }

    #[test]
    fn a_member_that_is_outrun_is_a_laggard_until_the_writes_slow_down() {
        let verdicts = verdicts(0, (0..300).map(|second| if second < 60 { 20 } else { 1 }));
        assert!(verdicts[20..60].iter().all(|is_laggard| *is_laggard));
        assert!(!verdicts[299]);
    }
}
