//! How well a leader's followers keep up, for `min-replicas-to-write` and INFO.

use std::collections::BTreeMap;

use super::{Member, MemberStatus};

/// For each follower that lacks entries: its synced index, and the uptime since which it has had that.
#[derive(Default)]
pub(super) struct Followers(BTreeMap<u64, (Option<u64>, i64)>);

impl Member {
    /// Call it with each new status.
    pub fn note_followers(&mut self, uptime: i64) {
        let before = std::mem::take(&mut self.followers.0);
        if !self.is_leading() {
            return;
        }
        for other in self.status.others().filter(|other| self.status.lag_of(other) != Some(0)) {
            let same = before.get(&other.id).filter(|(index, _)| *index == other.synced_index);
            self.followers.0.insert(other.id, *same.unwrap_or(&(other.synced_index, uptime)));
        }
    }

    /// For how many seconds a follower has lacked entries, and synced none of them.
    pub(super) fn seconds_behind(&self, follower: &MemberStatus, uptime: i64) -> i64 {
        self.followers.0.get(&follower.id).map_or(0, |(_, since)| (uptime - since) / 1000)
    }

    /// How many of a leader's followers vote, answer, and are at most `max_lag` seconds behind.
    pub(super) fn good_followers(&self, max_lag: i64, uptime: i64) -> usize {
        let is_good = |other: &&MemberStatus| {
            other.is_voter && other.is_up && self.seconds_behind(other, uptime) <= max_lag
        };
        if self.is_leading() { self.status.others().filter(is_good).count() } else { 0 }
    }
}
