//! Hands the lead to another member. The engine has paused its writes, and all of them are committed.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Node;
use super::members::{STOPPING, synced_index};
use crate::files::log::Condition;
use crate::runtime::{now, random, sleep};

impl Node {
    /// Returns once another member leads.
    pub(super) async fn transfer(&self, address: Option<&str>) -> Result<(), String> {
        let leadership = self.member.leadership.borrow().ok_or("this member no longer leads")?;
        if address == Some(self.member.address()) {
            return Ok(());
        }
        // Once it is asked to hand over, openraft stops leading even if the successor fails.
        let (successor, at) = self.wait_for(1.0, || self.choose_successor(address)).await?;
        tracing::info!("handing the lead to {at}");
        self.raft.trigger().transfer_leader(successor).await.map_err(|_| STOPPING)?;
        let new_leader = || {
            let metrics = self.metrics();
            // The successor serves once its first entry is committed.
            let has_ended =
                metrics.local_committed.is_some_and(|it| it.leader_id.term > leadership.term)
                    && *self.member.leadership.borrow() != Some(leadership);
            metrics
                .current_leader
                .filter(|_| has_ended)
                .ok_or(format!("{at} has not taken the lead"))
        };
        match self.wait_for(8.0, new_leader).await {
            Ok(leader) if leader == successor || address.is_none() && leader != self.member.id => {
                Ok(())
            }
            Ok(_) => Err(format!("another member than {at} was elected")),
            Err(cause) => {
                let _ = self.raft.trigger().elect(true).await;
                Err(cause)
            }
        }
    }

    /// Passes the lead on if the engine is slow to take it, as when it is stuck in a script.
    pub(super) async fn give_way(&self) -> Infallible {
        // Until its first entry is committed it waits for the followers, as any successor would.
        let has_committed = || {
            let metrics = self.metrics();
            metrics.local_committed.is_some_and(|last| last.leader_id.term == metrics.current_term)
        };
        while !has_committed() {
            sleep(self.member.host.timeouts(0.2)).await;
        }
        loop {
            sleep(self.member.host.patience()).await;
            if let Ok((successor, at)) = self.choose_successor(None) {
                tracing::warn!("this member is too busy to lead, and hands the lead to {at}");
                let _ = self.raft.trigger().transfer_leader(successor).await;
            }
        }
    }

    /// A member with `replica-priority 0` does not serve as the leader, unless it is the only voter.
    /// It still stands for election, because it may be the only one up that has every committed entry.
    /// Nor does one with a sick disk, if the others can do without it.
    pub(super) async fn pass_lead_on_if_unwanted(&self) {
        let (member, elected_at) = (&self.member, now());
        let has_no_priority = || {
            member.priority_of(member.id) == Some(0)
                && !self.membership_now().voter_ids().eq([member.id])
        };
        while has_no_priority() || self.others_can_lead(member.started_at) {
            match self.choose_successor(None) {
                Ok((successor, _)) => {
                    let _ = self.raft.trigger().transfer_leader(successor).await;
                    sleep(member.host.timeouts(1.0)).await;
                }
                // Silence makes the others hold an election.
                Err(_) if now() - elected_at > member.host.timeouts(1.0) && self.disk_hangs() => {
                    member.is_silent.store(true, Relaxed);
                }
                Err(cause) if now() - elected_at > member.host.patience() => {
                    let why = if has_no_priority() { "replica-priority 0" } else { "a sick disk" };
                    member.warn(format!(
                        "the group has no leader: this member has {why}, and {cause}"
                    ));
                }
                Err(_) => {}
            }
            sleep(member.host.timeouts(0.02)).await;
        }
    }

    /// Any of those that are ready, so that two busy members cannot pass the lead back and forth.
    fn choose_successor(&self, address: Option<&str>) -> Result<(u64, String), String> {
        let metrics = self.metrics();
        let membership = &metrics.membership_config;
        let voters = membership.voter_ids().filter(|id| *id != self.member.id);
        let voters = voters.filter_map(|id| Some((id, membership.get_node(&id)?.addr.clone())));
        let mut wanted =
            voters.filter(|(_, at)| address.is_none_or(|address| address == at)).peekable();
        if wanted.peek().is_none() {
            return Err(address.map_or("the group has no other voter".into(), |it| {
                format!("{it} is not a voter of the group")
            }));
        }
        let mut wanted =
            wanted.filter(|(id, _)| self.member.priority_of(*id) != Some(0)).peekable();
        if wanted.peek().is_none() {
            return Err(format!(
                "{} has replica-priority 0",
                address.unwrap_or("every other voter")
            ));
        }
        let is_sound = |id: &u64| {
            self.member
                .reports
                .borrow()
                .get(id)
                .is_none_or(|it| it.disk.condition == Condition::Sound)
        };
        // If no disk is sound, any member can lead as well as this one.
        let accepts_sick = self.log.disk().condition != Condition::Sound
            && !membership.voter_ids().any(|id| id != self.member.id && is_sound(&id));
        let mut wanted = wanted.filter(|(id, _)| accepts_sick || is_sound(id)).peekable();
        if wanted.peek().is_none() {
            return Err(format!(
                "{} has a full or failing disk",
                address.unwrap_or("every other voter")
            ));
        }
        let is_ready = |id: u64, at: &str| {
            self.member.is_up(id, at) && synced_index(&metrics, id) == metrics.last_log_index
        };
        wanted.filter(|(id, at)| is_ready(*id, at)).min_by_key(|_| random()).ok_or_else(|| {
            match address {
                Some(address) => format!("{address} is down, or has not caught up"),
                None => "no other member is up and has caught up".into(),
            }
        })
    }

    /// Tries `attempt` for this many election timeouts, and returns its last result.
    async fn wait_for<T>(
        &self,
        timeouts: f64,
        attempt: impl Fn() -> Result<T, String>,
    ) -> Result<T, String> {
        let (deadline, mut pause) =
            (now() + self.member.host.timeouts(timeouts), Duration::from_millis(1));
        loop {
            match attempt() {
                Err(_) if now() < deadline => sleep(pause).await,
                result => return result,
            }
            pause = (pause + Duration::from_millis(1)).min(self.member.host.timeouts(0.1));
        }
    }
}
