//! What a leader does about full and failing disks, its own or its followers'.
//!
//! | If | The leader |
//! |---|---|
//! | Its own disk is sick, and the others could commit without it | Transfers the lead |
//! | Its own, or too many of the others, are full or stuck | Refuses writes |
//! | Entries are in the log already, and too many disks are stuck | Undoes their writes, and only reads until they are committed |

use std::cmp::Reverse;
use std::convert::Infallible;
use std::mem;

use tokio::sync::oneshot;
use tuttidb_engine::{GroupEvent, Leadership};

use super::Node;
use super::members::synced_index;
use crate::files::log::{DiskCondition, DiskState};
use crate::runtime::{Instant, now, sleep, timeout};

// In election timeouts.
const SICK_DISK_GRACE: f64 = 1.0;
const ROOM_CHECK_INTERVAL: f64 = 0.2;
const STUCK_CHECK_INTERVAL: f64 = 0.4;
const ENGINE_PING_INTERVAL: f64 = 2.0;
const COMMIT_POLL_DELAY: f64 = 0.1;

/// The engine is told of at most this much room, which is more than any round writes.
const AMPLE_ROOM: u64 = 1 << 35;
/// After this many checks without a commit, which take two election timeouts, a disk is suspected.
const STUCK_CHECKS: u32 = 5;

/// A voter other than this member that is up.
struct Follower {
    id: u64,
    address: String,
    disk: DiskState,
    reported_at: Option<Instant>,
}

impl Node {
    /// Tells the engine how much it may write. Returns once this member is to step aside.
    pub(super) async fn report_room(&self) {
        let (mut told, mut sick_since) = (None, None);
        loop {
            let (bytes, refusal) = (self.room().min(AMPLE_ROOM), self.write_refusal());
            // The engine subtracts its writes from the room, even from an ample one. So tell it
            // again after each commit.
            let news = Some((bytes, refusal.clone(), self.machine.applied()));
            if told != news {
                self.tell(GroupEvent::Room { bytes, refusal });
                told = news;
            }
            let own = self.log.disk();
            sick_since = own.cause.as_ref().map(|_| sick_since.unwrap_or_else(now));
            if let Some((since, cause)) = sick_since.zip(own.cause)
                && self.others_can_lead(since + self.shared.env.timeouts(SICK_DISK_GRACE))
            {
                return tracing::warn!("this member gives up the lead, because {cause}");
            }
            sleep(self.shared.env.timeouts(ROOM_CHECK_INTERVAL)).await;
        }
    }

    /// True if this member's disk is sick, and reports after `since` show that the others can
    /// commit without it. The reports must be recent, or disks that fill or stall together would
    /// pass the lead around.
    pub(super) fn others_can_lead(&self, since: Instant) -> bool {
        let (own, metrics) = (self.log.disk(), self.metrics());
        let is_fit = |follower: &Follower| {
            follower.disk.condition == DiskCondition::Sound
                && follower.reported_at.is_none_or(|at| at >= since)
                && self.shared.env.limits.is_roomy(self.free_at_commit(&follower.disk))
        };
        // If our disk hangs, the others may never get the entries that they lack, so do not wait
        // for that.
        let can_succeed = |follower: &Follower| {
            let synced = synced_index(&metrics, follower.id);
            let is_ahead = synced > own.synced.map(|synced| synced.index);
            (is_ahead || synced == metrics.last_log_index || self.disk_hangs())
                && self.shared.priority_of(follower.id) != Some(0)
        };
        let fit: Vec<Follower> = self.followers().into_iter().filter(is_fit).collect();
        own.condition != DiskCondition::Sound
            && fit.len() >= self.majority()
            && fit.iter().any(can_succeed)
    }

    pub(super) fn disk_hangs(&self) -> bool {
        self.log.disk().condition == DiskCondition::Stuck && !self.log.is_failing()
    }

    /// Returns once entries have waited for a while, and cannot be committed until a disk recovers.
    pub(super) async fn wait_until_stuck(&self) -> String {
        let (mut committed, mut idle_checks) = (self.machine.applied(), 0_u32);
        loop {
            sleep(self.shared.env.timeouts(STUCK_CHECK_INTERVAL)).await;
            let has_advanced = mem::replace(&mut committed, self.machine.applied()) != committed;
            let waits = !has_advanced && self.has_waiting_writes();
            idle_checks = if waits { idle_checks.saturating_add(1) } else { 0 };
            // A read or a compaction may hang while the log has nothing to write, so give the log a
            // write.
            if idle_checks == STUCK_CHECKS {
                self.log.probe_disk();
            }
            if idle_checks >= STUCK_CHECKS
                && let Some(cause) = self.commit_obstacle(DiskCondition::Stuck)
            {
                return cause;
            }
        }
    }

    /// Probes the disk when the engine stops answering. An engine that hangs in a SAVE proposes
    /// nothing, so no write to the log would show that the disk is the cause.
    pub(super) async fn probe_disk_if_engine_hangs(&self) -> Infallible {
        let interval = self.shared.env.timeouts(ENGINE_PING_INTERVAL);
        loop {
            sleep(interval).await;
            let (done, mut taken) = oneshot::channel::<()>();
            self.tell(GroupEvent::Ping { done: Box::new(done) });
            if timeout(interval, async { Ok((&mut taken).await) }).await.is_err() {
                self.log.probe_disk();
                let _ = taken.await;
            }
        }
    }

    /// Has the engine serve reads of the committed data. Returns once the whole log is committed,
    /// because no leadership could begin before that.
    pub(super) async fn serve_reads(&self, leadership: Leadership, cause: String) {
        self.tell(GroupEvent::Stuck { leadership, cause });
        self.wait_until(COMMIT_POLL_DELAY, || (!self.has_waiting_writes()).then_some(())).await;
    }

    fn has_waiting_writes(&self) -> bool {
        self.log.last() > self.machine.applied() || self.log.is_backlogged()
    }

    fn write_refusal(&self) -> Option<String> {
        self.commit_obstacle(DiskCondition::Full)
    }

    /// Why nothing can be committed, if disks in this condition or a worse one take no entries.
    pub(super) fn commit_obstacle(&self, condition: DiskCondition) -> Option<String> {
        let (own, followers) = (self.log.disk(), self.followers());
        if own.condition >= condition {
            return own.cause.map(|cause| format!("on the leader, {cause}"));
        }
        // A follower that cannot store the snapshot takes no entries either, though its log has not
        // failed.
        let cause_of = |Follower { id, address, disk, .. }: &Follower| {
            let cause = disk.cause.clone().filter(|_| disk.condition >= condition);
            Some((address.clone(), cause.or_else(|| self.replication_obstacle(*id))?))
        };
        let sick: Vec<_> = followers.iter().filter_map(cause_of).collect();
        let lacks_majority = 1 + followers.len() - sick.len() < self.majority();
        let (address, cause) = sick.into_iter().next().filter(|_| lacks_majority)?;
        Some(format!("on the member at {address}, {cause}"))
    }

    /// How many bytes may follow the committed entries, on this member's disk and on a majority's.
    fn room(&self) -> u64 {
        let room = |disk: &DiskState| match disk.condition {
            DiskCondition::Stuck => 0,
            _ => self.shared.env.limits.room(self.free_at_commit(disk)),
        };
        let mut rooms: Vec<u64> =
            self.followers().iter().map(|follower| room(&follower.disk)).collect();
        rooms.sort_unstable_by_key(|room| Reverse(*room));
        rooms.into_iter().take(self.majority() - 1).fold(room(&self.log.disk()), u64::min)
    }

    /// What would be free on a disk if its log ended with the committed entries.
    fn free_at_commit(&self, disk: &DiskState) -> u64 {
        let [uncommitted, unsynced] =
            [self.machine.applied(), disk.synced].map(|last| self.log.bytes_after(last));
        disk.free.saturating_add(uncommitted).saturating_sub(unsynced)
    }

    fn majority(&self) -> usize {
        self.current_membership().voter_ids().count() / 2 + 1
    }

    fn followers(&self) -> Vec<Follower> {
        let (shared, membership) = (&self.shared, self.current_membership());
        let reports = shared.reports.borrow();
        let describe = |id: u64| {
            let address = membership.get_node(&id)?.addr.clone();
            let report = reports.get(&id);
            let disk = report.map(|report| report.disk.clone()).unwrap_or_default();
            let reported_at = report.map(|report| report.asked_at);
            shared.is_up(id, &address).then_some(Follower { id, address, disk, reported_at })
        };
        membership.voter_ids().filter(|id| *id != shared.id).filter_map(describe).collect()
    }
}
