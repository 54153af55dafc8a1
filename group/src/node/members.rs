//! Changes of membership.
//!
//! A new member starts as a learner, which gets the log and has no vote. Whoever leads makes it a voter
//! once it has caught up, so a change that one leader began is finished by the next.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io::ErrorKind;

use openraft::errors::{ClientWriteError, ForwardReason, RaftError};
use openraft::{BasicNode, ChangeMembers, RaftMetrics};
use tuttidb_engine::GroupEvent;

use super::Node;
use super::lead::LEAD_LOST;
use super::settings::check_address;
use crate::files::log::DiskCondition;
use crate::format::schema::MAX_MEMBERS;
use crate::net::handshake::dial;
use crate::runtime::{now, sleep};
use crate::types::{Membership, Types};

// In election timeouts.
const RETRY_DELAY: f64 = 0.05;
const STARTUP_GRACE: f64 = 2.0;
const REDIAL_DELAY: f64 = 0.1;
const CATCH_UP_POLL_DELAY: f64 = 0.05;
const STEP_INTERVAL: f64 = 0.2;

pub const STOPPING: &str = "this member is stopping";

fn ids_at(membership: &Membership, address: &str) -> BTreeSet<u64> {
    membership.nodes().filter(|(_, node)| node.addr == address).map(|(id, _)| *id).collect()
}

pub fn synced_index(metrics: &RaftMetrics<Types>, id: u64) -> Option<u64> {
    Some((*metrics.replication.as_ref()?.get(&id)?)?.index)
}

impl Node {
    /// The latest membership, which the metrics may not show yet. Fails on a leader that has
    /// removed itself: it leads for a moment longer, but may change nothing more.
    async fn membership(&self) -> Result<Membership, String> {
        let read = self
            .raft
            .with_raft_state(|state| state.membership_state.effective().membership().clone());
        let membership = read.await.map_err(|_| STOPPING)?;
        let is_voter = membership.voter_ids().any(|id| id == self.shared.id);
        is_voter.then_some(membership).ok_or("this member has been removed from the group".into())
    }

    /// Commits a change of membership. A voter that it drops leaves the group, and does not stay as
    /// a learner.
    async fn commit_change(&self, change: ChangeMembers<u64, BasicNode>) -> Result<(), String> {
        if let Some(cause) = self.commit_obstacle(DiskCondition::Stuck) {
            return Err(format!("the group can commit nothing: {cause}"));
        }
        loop {
            let error = match self.raft.change_membership(change.clone(), false).await {
                Ok(_) => return Ok(()),
                Err(RaftError::Fatal(_)) => return Err(STOPPING.into()),
                Err(RaftError::APIError(error)) => error,
            };
            match error {
                // The lease has run out, but the followers may only be slow, so try again.
                ClientWriteError::ForwardToLeader(refusal)
                    if refusal.reason == ForwardReason::LeaseExpired => {}
                ClientWriteError::ForwardToLeader(_) | ClientWriteError::LogEntryDiscarded(_) => {
                    return Err(LEAD_LOST.into());
                }
                ClientWriteError::ChangeMembershipError(_)
                | ClientWriteError::PreconditionFailed(_) => {
                    tracing::debug!("a change of the group's members is refused: {error}");
                    return Err(
                        "another change of the group's members is under way; try again".into()
                    );
                }
            }
            sleep(self.shared.env.timeouts(RETRY_DELAY)).await;
        }
    }

    /// Adds a learner, which replaces any other learner at that address.
    async fn add_learner(&self, id: u64, address: &str) -> Result<(), String> {
        let membership = self.membership().await?;
        let learners: BTreeSet<u64> = membership.non_write_voter_ids().collect();
        let earlier = &ids_at(&membership, address) & &learners;
        let noted = self.shared.mark_has_others().await;
        noted.map_err(|error| format!("cannot add {address}: {error}"))?;
        self.tell(GroupEvent::Growing);
        self.log.set_alone(false);
        tracing::info!("adding {id:016x} at {address} to the group, without a vote for now");
        let add = ChangeMembers::AddNodes([(id, BasicNode::new(address))].into());
        self.commit_change(ChangeMembers::Batch(vec![ChangeMembers::RemoveNodes(earlier), add]))
            .await
    }

    /// Adds the server at `address`, and returns once it is a voter.
    pub(super) async fn add(&self, address: &str) -> Result<(), String> {
        let env = &self.shared.env;
        check_address(&env.settings, address)?;
        // A server that has just been started may not listen yet.
        let deadline = now() + env.timeouts(STARTUP_GRACE);
        let profile = loop {
            match dial(&self.shared, address, None).await {
                Ok((_, profile)) => break profile,
                Err(error) if error.kind() == ErrorKind::ConnectionRefused && now() < deadline => {
                    sleep(env.timeouts(REDIAL_DELAY)).await;
                }
                Err(error) => return Err(format!("cannot add {address}: {error}")),
            }
        };
        {
            let (_changing, membership) = (self.changing.lock().await, self.membership().await?);
            let others =
                membership.nodes().map(|(_, node)| &node.addr).filter(|listed| *listed != address);
            if others.collect::<BTreeSet<_>>().len() >= MAX_MEMBERS {
                return Err(format!("a group has at most {MAX_MEMBERS} members"));
            }
            match membership.get_node(&profile.id) {
                None => self.add_learner(profile.id, address).await?,
                Some(node) if node.addr == address => {}
                Some(node) => {
                    return Err(format!(
                        "that member is in the group as {}; remove that first",
                        node.addr
                    ));
                }
            }
        }
        let mut answered_at = now();
        loop {
            let committed = self.metrics().committed_membership_config;
            if matches!(&committed.get_joint_config()[..], [voters] if voters.contains(&profile.id))
            {
                return Ok(());
            } else if self.membership().await?.get_node(&profile.id).is_none() {
                return Err(format!("{address} was removed before it had caught up"));
            } else if let Some(cause) =
                self.replication_obstacle(profile.id).or(self.lag_problem(profile.id))
            {
                return Err(format!(
                    "{address} cannot catch up: {cause}. It stays a learner until it can, or is removed"
                ));
            } else if self.shared.is_up(profile.id, address) {
                answered_at = now();
            } else if now() - answered_at > 4 * env.peer_timeout() {
                return Err(format!(
                    "{address} has stopped answering. It stays a learner until it is back or removed"
                ));
            }
            sleep(env.timeouts(CATCH_UP_POLL_DELAY)).await;
        }
    }

    /// Why a member takes no entries although it answers.
    pub(super) fn replication_obstacle(&self, id: u64) -> Option<String> {
        let (reports, failures) =
            (self.shared.reports.borrow(), self.shared.send_failures.borrow());
        let report = reports.get(&id)?;
        let has_failed = failures.get(&id).is_some_and(|failures| failures.problem().is_some());
        report
            .problem
            .clone()
            .filter(|_| has_failed || report.disk.condition == DiskCondition::Stuck)
    }

    pub(super) async fn remove(&self, address: &str) -> Result<(), String> {
        let (_changing, membership) = (self.changing.lock().await, self.membership().await?);
        let ids = ids_at(&membership, address);
        if ids.is_empty() {
            return Err(format!("{address} is not a member of the group"));
        }
        let rest: BTreeSet<u64> = membership.voter_ids().filter(|id| !ids.contains(id)).collect();
        if rest.is_empty() {
            return Err("the last member of a group cannot be removed".into());
        }
        let up = membership
            .nodes()
            .filter(|(id, node)| rest.contains(id) && self.shared.is_up(**id, &node.addr));
        if up.count() <= rest.len() / 2 {
            return Err(
                "too few of the other members are up: the group would have no majority".into()
            );
        }
        if rest.len() > 1 && rest.iter().all(|id| self.shared.priority_of(*id) == Some(0)) {
            return Err(
                "every other voter has replica-priority 0: the group would have no leader".into()
            );
        }
        tracing::info!("removing {address} from the group");
        let learners = &ids & &membership.non_write_voter_ids().collect();
        let steps =
            vec![ChangeMembers::RemoveNodes(learners), ChangeMembers::ReplaceAllVoters(rest)];
        self.commit_change(ChangeMembers::Batch(steps)).await
    }

    /// Whether a change that removes this member is committed, so that any leader would finish it.
    pub(super) fn is_voted_out(&self) -> bool {
        let committed = self.metrics().committed_membership_config;
        committed.get_joint_config().last().is_some_and(|goal| !goal.contains(&self.shared.id))
    }

    pub(super) async fn keep_changing_members(&self) -> Infallible {
        let mut leadership = self.shared.leadership.subscribe();
        loop {
            let _ = leadership.wait_for(Option::is_some).await;
            let before = self.metrics().local_committed.map(|committed| committed.index);
            sleep(self.shared.env.timeouts(STEP_INTERVAL)).await;
            if let Err(error) = self.while_leading(self.advance_membership(before)).await {
                tracing::debug!("a change of the group's members has failed: {error}");
            }
        }
    }

    /// Makes the next change that is due: finishes a joint membership, updates our address,
    /// replaces a member that has lost its files, or promotes a learner. A learner has caught up
    /// once it has the entry `recent`, which was the last committed one a moment ago.
    async fn advance_membership(&self, recent: Option<u64>) -> Result<(), String> {
        let (_changing, metrics) = (self.changing.lock().await, self.metrics());
        let membership = &self.membership().await?;
        if let [_, goal] = &membership.get_joint_config()[..] {
            return self.commit_change(ChangeMembers::ReplaceAllVoters(goal.clone())).await;
        }
        let own = BasicNode::new(self.shared.address());
        if membership.get_node(&self.shared.id) != Some(&own) {
            tracing::info!("this member's address in the group is now {}", own.addr);
            return self
                .commit_change(ChangeMembers::SetNodes([(self.shared.id, own)].into()))
                .await;
        }
        for (id, BasicNode { addr }) in membership.nodes() {
            let is_voter = membership.voter_ids().any(|voter| voter == *id);
            match self.shared.id_at(addr) {
                Some(new) if membership.get_node(&new).is_none() => {
                    tracing::warn!("the member at {addr} has lost its files, and is added again");
                    return self.add_learner(new, addr).await;
                }
                Some(own) if own == *id && !is_voter && synced_index(&metrics, *id) >= recent => {
                    tracing::info!("the member at {addr} has caught up, and gets a vote");
                    let replaced = ids_at(membership, addr);
                    let voters = membership.voter_ids().filter(|voter| !replaced.contains(voter));
                    return self
                        .commit_change(ChangeMembers::ReplaceAllVoters(
                            voters.chain([*id]).collect(),
                        ))
                        .await;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
