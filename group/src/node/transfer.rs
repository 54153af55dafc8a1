//! Transfers the lead to another member: on request, or because this member is too busy or unfit to
//! lead.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Node;
use super::members::{STOPPING, synced_index};
use crate::files::log::DiskCondition;
use crate::runtime::{now, random, sleep};

// In election timeouts.
const COMMIT_POLL_DELAY: f64 = 0.2;
const TRANSFER_RETRY_DELAY: f64 = 1.0;
const HUNG_DISK_GRACE: f64 = 1.0;
const FITNESS_POLL_DELAY: f64 = 0.02;
const MAX_RETRY_DELAY: f64 = 0.1;
const SUCCESSOR_TIMEOUT: f64 = 1.0;
const NEW_LEADER_TIMEOUT: f64 = 8.0;

impl Node {
    /// Returns once another member leads. The engine has paused its writes, and all of them are
    /// committed.
    pub(super) async fn transfer(&self, address: Option<&str>) -> Result<(), String> {
        let leadership = self.shared.leadership.borrow().ok_or("this member no longer leads")?;
        if address == Some(self.shared.address()) {
            return Ok(());
        }
        // Choose with care: once asked to transfer, openraft stops leading even if the successor
        // fails.
        let (successor, successor_address) =
            self.retry_for(SUCCESSOR_TIMEOUT, || self.choose_successor(address)).await?;
        tracing::info!("handing the lead to {successor_address}");
        self.raft.trigger().transfer_leader(successor).await.map_err(|_| STOPPING)?;
        let new_leader = || {
            let metrics = self.metrics();
            // The successor serves once its first entry is committed.
            let has_ended =
                metrics.local_committed.is_some_and(|last| last.leader_id.term > leadership.term)
                    && *self.shared.leadership.borrow() != Some(leadership);
            metrics
                .current_leader
                .filter(|_| has_ended)
                .ok_or(format!("{successor_address} has not taken the lead"))
        };
        match self.retry_for(NEW_LEADER_TIMEOUT, new_leader).await {
            Ok(leader) if leader == successor || address.is_none() && leader != self.shared.id => {
                Ok(())
            }
            Ok(_) => Err(format!("another member than {successor_address} was elected")),
            Err(cause) => {
                let _ = self.raft.trigger().elect(true).await;
                Err(cause)
            }
        }
    }

    /// Transfers the lead if the engine is slow to take it, as when the engine is stuck in a
    /// script.
    pub(super) async fn transfer_lead_if_engine_is_busy(&self) -> Infallible {
        // Until the first entry is committed, the delay is the followers', and any successor would
        // have it too.
        let has_committed = || {
            let metrics = self.metrics();
            metrics.local_committed.is_some_and(|last| last.leader_id.term == metrics.current_term)
        };
        self.wait_until(COMMIT_POLL_DELAY, || has_committed().then_some(())).await;
        loop {
            sleep(self.shared.env.peer_timeout()).await;
            if let Ok((successor, successor_address)) = self.choose_successor(None) {
                tracing::warn!(
                    "this member is too busy to lead, and hands the lead to {successor_address}"
                );
                let _ = self.raft.trigger().transfer_leader(successor).await;
            }
        }
    }

    /// Returns once this member is fit to lead, and until then keeps transferring the lead. A
    /// member with `replica-priority 0` is unfit unless it is the only voter. It still stands for
    /// election, because it may be the only one up that has every committed entry. A member with a
    /// sick disk is unfit if the others can do without it.
    pub(super) async fn transfer_lead_if_unfit(&self) {
        let (shared, elected_at) = (&self.shared, now());
        let has_no_priority = || {
            shared.priority_of(shared.id) == Some(0)
                && !self.current_membership().voter_ids().eq([shared.id])
        };
        while has_no_priority() || self.others_can_lead(shared.started_at) {
            match self.choose_successor(None) {
                Ok((successor, _)) => {
                    let _ = self.raft.trigger().transfer_leader(successor).await;
                    sleep(shared.env.timeouts(TRANSFER_RETRY_DELAY)).await;
                }
                // Silence makes the others hold an election.
                Err(_)
                    if now() - elected_at > shared.env.timeouts(HUNG_DISK_GRACE)
                        && self.disk_hangs() =>
                {
                    shared.is_silent.store(true, Relaxed);
                }
                Err(cause) if now() - elected_at > shared.env.peer_timeout() => {
                    let why = if has_no_priority() { "replica-priority 0" } else { "a sick disk" };
                    shared.warn(format!(
                        "the group has no leader: this member has {why}, and {cause}"
                    ));
                }
                Err(_) => {}
            }
            sleep(shared.env.timeouts(FITNESS_POLL_DELAY)).await;
        }
    }

    /// Picks at random among the voters that are ready, so that two busy members cannot pass the
    /// lead back and forth.
    fn choose_successor(&self, address: Option<&str>) -> Result<(u64, String), String> {
        let metrics = self.metrics();
        let membership = &metrics.membership_config;
        let voters = membership.voter_ids().filter(|id| *id != self.shared.id);
        let voters = voters.filter_map(|id| Some((id, membership.get_node(&id)?.addr.clone())));
        let mut wanted = voters
            .filter(|(_, successor_address)| {
                address.is_none_or(|address| address == successor_address)
            })
            .peekable();
        if wanted.peek().is_none() {
            return Err(address.map_or("the group has no other voter".into(), |address| {
                format!("{address} is not a voter of the group")
            }));
        }
        let mut wanted =
            wanted.filter(|(id, _)| self.shared.priority_of(*id) != Some(0)).peekable();
        if wanted.peek().is_none() {
            return Err(format!(
                "{} has replica-priority 0",
                address.unwrap_or("every other voter")
            ));
        }
        let is_sound = |id: &u64| {
            self.shared
                .reports
                .borrow()
                .get(id)
                .is_none_or(|report| report.disk.condition == DiskCondition::Sound)
        };
        // If no disk is sound, any member can lead as well as this one.
        let accepts_sick = self.log.disk().condition != DiskCondition::Sound
            && !membership.voter_ids().any(|id| id != self.shared.id && is_sound(&id));
        let mut wanted = wanted.filter(|(id, _)| accepts_sick || is_sound(id)).peekable();
        if wanted.peek().is_none() {
            return Err(format!(
                "{} has a full or failing disk",
                address.unwrap_or("every other voter")
            ));
        }
        let is_ready = |id: u64, successor_address: &str| {
            self.shared.is_up(id, successor_address)
                && synced_index(&metrics, id) == metrics.last_log_index
        };
        wanted
            .filter(|(id, successor_address)| is_ready(*id, successor_address))
            .min_by_key(|_| random())
            .ok_or_else(|| match address {
                Some(address) => format!("{address} is down, or has not caught up"),
                None => "no other member is up and has caught up".into(),
            })
    }

    /// Tries `attempt` for this many election timeouts, and returns its last result.
    async fn retry_for<T>(
        &self,
        timeouts: f64,
        attempt: impl Fn() -> Result<T, String>,
    ) -> Result<T, String> {
        let (deadline, mut pause) =
            (now() + self.shared.env.timeouts(timeouts), Duration::from_millis(1));
        loop {
            match attempt() {
                Err(_) if now() < deadline => sleep(pause).await,
                result => return result,
            }
            pause =
                (pause + Duration::from_millis(1)).min(self.shared.env.timeouts(MAX_RETRY_DELAY));
        }
    }
}
