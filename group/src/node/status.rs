//! Tells the engine and Sentinel clients how the group stands.

use std::fmt::{Debug, Display};
use std::io;
use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{Fatal, RaftError};
use openraft::{BasicNode, RaftMetrics};
use tokio::sync::watch;
use tuttidb_engine::{GroupEvent, GroupStatus, MemberStatus};

use super::Node;
use super::members::synced_index;
use crate::net::peers::PeerMonitors;
use crate::runtime::sleep;
use crate::shared::{ReceivedReport, SendFailures, Shared};
use crate::types::Types;

// In election timeouts.
const INDEX_UPDATE_DELAY: f64 = 0.04;

const REMOVED: &str = "This server has been removed from its group.";
const COPY: &str =
    "This member's files are a copy, so it waits for a leader or for every other member.";

pub fn publish(shared: &Shared, latest: &watch::Sender<GroupStatus>, status: GroupStatus) {
    if *latest.borrow() != status {
        latest.send_replace(status.clone());
        (shared.env.tell)(GroupEvent::Status(Box::new(status)));
    }
}

/// The error for a call that openraft has failed.
pub fn raft_error<E: Display + Debug>(error: RaftError<Types, E>) -> io::Error {
    io::Error::other(match error {
        RaftError::Fatal(fatal) => describe_fatal(&fatal),
        RaftError::APIError(error) => error.to_string(),
    })
}

/// Why openraft has stopped, without openraft's jargon.
pub fn describe_fatal(fatal: &Fatal<Types>) -> String {
    let Fatal::StorageError(error) = fatal else { return "it has panicked".into() };
    // The text names openraft's operation, and then our error.
    let text = error.to_string();
    text.split_once(": ").map_or(&*text, |(_, cause)| cause).into()
}

/// A member logs its own problems, and the leader those of the others too.
fn warn_of_others(before: &GroupStatus, now: &GroupStatus) {
    for other in now.others().filter(|_| now.leader == Some(now.id)) {
        let known = before.member(other.id).filter(|_| before.leader == now.leader);
        if let Some(problem) = &other.problem
            && known.is_none_or(|known| known.problem != other.problem)
        {
            tracing::warn!("the member at {} has a problem: {problem}", other.address);
        }
    }
}

impl Node {
    /// Runs until openraft has stopped, and returns why.
    pub(super) async fn report_status(&self, latest: &watch::Sender<GroupStatus>) -> String {
        let (mut watched, mut monitors) =
            (self.raft.metrics(), PeerMonitors::new(Arc::clone(&self.spares)));
        let (mut peers, mut leadership) =
            (self.shared.peers.subscribe(), self.shared.leadership.subscribe());
        let (mut roles, mut knows_time) = (self.raft.server_metrics(), self.knows_time.subscribe());
        let (mut reports, mut problems) =
            (self.shared.reports.subscribe(), self.shared.problems.subscribe());
        loop {
            let metrics = watched.borrow_and_update().clone();
            if let Err(fatal) = &metrics.running_state {
                return describe_fatal(fatal);
            }
            let nodes = metrics.membership_config.nodes().filter(|(id, _)| **id != self.shared.id);
            monitors
                .keep_only(&self.shared, nodes.map(|(id, node)| (node.addr.clone(), Some(*id))));
            let status = self.status(&metrics, &latest.borrow());
            self.warn_of_own_membership(&latest.borrow(), &status);
            warn_of_others(&latest.borrow(), &status);
            publish(&self.shared, latest, status);
            // Under load the indexes change all the time, so report those after a delay. Report a
            // new leader at once.
            let indexes = async {
                sleep(self.shared.env.timeouts(INDEX_UPDATE_DELAY)).await;
                watched.changed().await
            };
            tokio::select! {
                biased;
                _ = leadership.changed() => {}
                _ = peers.changed() => {}
                _ = reports.changed() => {}
                _ = problems.changed() => {}
                _ = knows_time.changed() => {}
                Ok(()) = roles.changed() => {}
                changed = indexes => if changed.is_err() && watched.borrow_watched().running_state.is_ok() {
                    return "it has panicked".into();
                },
            }
        }
    }

    fn warn_of_own_membership(&self, before: &GroupStatus, now: &GroupStatus) {
        let address = |status: &GroupStatus| Some(status.member(status.id)?.address.clone());
        match (address(before), address(now)) {
            (Some(_), None) => {
                tracing::warn!("this member has been removed from the group; stop it")
            }
            (None, Some(listed)) if listed != self.shared.address() => tracing::warn!(
                "the group knows this member as {listed}; remove that address, and add the new one"
            ),
            _ => {}
        }
    }

    fn problem_of(&self, id: u64) -> Option<String> {
        let shared = &self.shared;
        if id == shared.id {
            return shared.gravest_problem();
        }
        let reported = shared.reports.borrow().get(&id).and_then(|report| report.problem.clone());
        let failure = shared.send_failures.borrow().get(&id).and_then(SendFailures::problem);
        reported
            .or(failure.or(self.lag_problem(id)).filter(|_| shared.leadership.borrow().is_some()))
    }

    fn status(&self, metrics: &RaftMetrics<Types>, before: &GroupStatus) -> GroupStatus {
        let (shared, membership) = (&self.shared, &metrics.membership_config);
        let describe = |(id, BasicNode { addr }): (&u64, &BasicNode)| {
            let known = shared.peers.borrow().get(addr).map(|peer| peer.profile.clone());
            let profile = if *id == shared.id { Some(shared.profile()) } else { known };
            MemberStatus {
                id: *id,
                address: addr.clone(),
                sentinel_port: profile.as_ref().map_or(0, |profile| profile.sentinel_port),
                endpoint: profile.as_ref().map(|profile| profile.endpoint.clone()),
                client_address: profile.map(|profile| profile.client_address),
                is_voter: membership.voter_ids().any(|voter| voter == *id),
                is_up: self.shared.is_up(*id, addr),
                priority: shared.priority_of(*id),
                synced_index: synced_index(metrics, *id),
                problem: self.problem_of(*id).filter(|_| shared.is_up(*id, addr)),
            }
        };
        let mut members: Vec<MemberStatus> = membership.nodes().map(describe).collect();
        if shared.unlisted_at() > *membership.log_id() {
            members.clear();
        }
        members.sort_by(|a, b| a.address.cmp(&b.address));
        // A member that is being added is unlisted at first too. Unlike a removed member, it hears
        // from a leader.
        let was_listed = before.exclusion.as_deref() == Some(REMOVED)
            || before.member(shared.id).is_some()
            || membership.log_id().is_some() && !shared.hears_from_leader();
        let exclusion = if was_listed && members.iter().all(|listed| listed.id != shared.id) {
            Some(REMOVED)
        } else {
            shared.is_distrusted().then_some(COPY)
        };
        let is_serving = |leader: &u64| match *leader == shared.id {
            true => self.shared.leadership.borrow().is_some(),
            false => {
                let passes_lead_on =
                    |report: &ReceivedReport| report.priority == 0 && !report.is_leading;
                shared.hears_from_leader()
                    && !shared.reports.borrow().get(leader).is_some_and(passes_lead_on)
            }
        };
        let log_bytes = self.log.bytes_after(metrics.snapshot);
        GroupStatus {
            group: shared.group(),
            ancestors: before.ancestors.clone(),
            may_found: false,
            has_files: false,
            id: shared.id,
            term: metrics.current_term,
            leader: metrics.current_leader.filter(is_serving),
            commit_index: metrics
                .cluster_committed
                .max(metrics.local_committed)
                .map_or(0, |committed| committed.index),
            last_index: metrics.last_log_index.unwrap_or(0),
            last_term: self.log.last().map_or(0, |last| last.leader_id.term),
            log_bytes,
            cached_log_bytes: self.log.cached_bytes(),
            is_short_of_space: log_bytes > self.log.disk().free.max(shared.env.limits.segment),
            problems: shared.problems.borrow().clone(),
            snapshot_bytes: self.machine.snapshot_bytes(),
            members,
            knows_time: *self.knows_time.borrow(),
            exclusion: exclusion.map(String::from),
        }
    }
}
