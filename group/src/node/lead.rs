//! The Raft node's side of a commit. The leader's engine runs commands first, and this file then gets the
//! group to agree on their effects. `engine/src/log/leader.rs` tells the engine's side.
//!
//! 1. This member is elected. [`Node::begin_leadership`] commits a blank entry, and then sends the engine
//!    `GroupEvent::Lead`.
//! 2. The engine sends the effects of each round as a `GroupOrder::Propose`. [`Node::propose_all`] gathers
//!    them into entries. An entry may hold several rounds, or a part of a large one.
//! 3. [`Node::propose`] gives each entry to openraft, which appends it to the log (`files::log`) and sends it
//!    to the followers (`net::client`). The entry is committed once a majority has fsynced it.
//! 4. openraft applies the entry to `machine`, which sends the engine `GroupEvent::Committed`. The engine
//!    then releases the replies. This file watches commits only to limit the entries in flight.
//!
//! A round that only reads has no entry. The engine sends `GroupOrder::Confirm` instead, and
//! [`Node::confirm_all`] answers once a majority has confirmed that this member still leads.
//!
//! Effects are correct only on top of the exact state that produced them. Three rules ensure that state:
//!
//! - **A leadership begins only once its blank entry is applied**, so the engine has run the whole log.
//! - **Each proposal names its term**, so openraft refuses it in any later term.
//! - **No entry is proposed until the one before it is in the log**, so a refusal cannot leave a gap.
//!
//! The leadership ends when the term ends, a proposal is refused, a majority stops answering, or a disk
//! fails (see `disks`). The engine then gets `GroupEvent::StepDown`, and undoes its uncommitted rounds.

use std::collections::{BTreeSet, VecDeque};
use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::pending;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, ForwardReason};
use openraft::impls::ProgressResponder;
use openraft::raft::ClientWriteResult;
use openraft::{ReadPolicy, ServerState};
use tokio::sync::{mpsc, oneshot, watch};
use tuttidb_engine::{GroupEvent, Leadership, RoundId};

use super::Node;
use super::unproposed::Unproposed;
use crate::runtime::{Instant, now, sleep};
use crate::shards;
use crate::types::{EntryEffects, Types};

// In election timeouts.
const MAX_BLANK_RETRY_DELAY: f64 = 0.2;
const MAJORITY_POLL_DELAY: f64 = 0.2;
const SILENCE_DURATION: f64 = 8.0;
const RETRY_DELAY: f64 = 0.05;

/// While this many entries are uncommitted, later rounds are gathered until they fill an entry.
const MAX_SMALL_ENTRIES: usize = 2;
/// More uncommitted entries would only wait in buffers, and leave the log's cache before they are sent.
const MAX_ENTRIES: usize = 8;

pub const LEAD_LOST: &str = "this member has lost the lead, and the change may or may not be made";

type Proposals = mpsc::UnboundedReceiver<(Leadership, Bytes)>;
/// The latest round that waits for a confirmation.
type Confirmations = watch::Receiver<Option<(Leadership, RoundId)>>;
type Commit = oneshot::Receiver<ClientWriteResult<Types>>;

impl Node {
    /// Gives the engine the lead each time this member is elected, and has it step down afterwards.
    pub(super) async fn lead_whenever_elected(
        &self,
        mut proposals: Proposals,
        mut confirmations: Confirmations,
    ) -> Infallible {
        // A sole voter is elected in a moment, so its clients wait for that instead of being
        // refused. Ask openraft's state, because its metrics list no members until its core has
        // first run.
        let id = self.shared.id;
        let is_alone = self
            .raft
            .with_raft_state(move |state| state.membership_state.effective().voter_ids().eq([id]));
        let mut is_open = !is_alone.await.unwrap_or(false);
        if is_open {
            self.tell(GroupEvent::Opened);
        } else {
            let _ = self.raft.trigger().elect(false).await;
        }
        loop {
            let term = self.wait_for_term(|term| term.is_some()).await;
            let leadership = tokio::select! {
                biased;
                _ = self.wait_for_term(|current| current != term) => None,
                leadership = async {
                    self.transfer_lead_if_unfit().await;
                    tokio::select! {
                        biased;
                        leadership = self.begin_leadership() => leadership,
                        never = self.transfer_lead_if_engine_is_busy() => match never {},
                    }
                } => Some(leadership),
            };
            // The engine may have been told to lead already.
            let Some(leadership) = leadership else {
                self.tell(GroupEvent::StepDown);
                continue;
            };
            if !std::mem::replace(&mut is_open, true) {
                self.tell(GroupEvent::Opened);
            }
            self.shared.leadership.send_replace(Some(leadership));
            tokio::select! {
                biased;
                _ = self.wait_for_term(|current| current != Some(leadership.term)) => {}
                () = self.wait_for_majority_loss() => tracing::warn!("a majority of the group has stopped answering"),
                () = self.report_room() => {}
                () = self.propose_until_stuck(leadership, &mut proposals) => {}
                () = self.confirm_all(leadership, &mut confirmations) => {}
                never = self.watch_witnesses() => match never {},
                never = self.watch_laggards() => match never {},
                never = self.probe_disk_if_engine_hangs() => match never {},
                never = shards::lead(&self.shared, leadership) => match never {},
            }
            self.shared.leadership.send_replace(None);
            self.tell(GroupEvent::StepDown);
        }
    }

    /// Waits until the term in which this member is Raft's leader, if any, passes `test`.
    async fn wait_for_term(&self, test: impl Fn(Option<u64>) -> bool) -> Option<u64> {
        let mut server = self.raft.server_metrics();
        loop {
            let (state, vote) = {
                let server = server.borrow_watched();
                (server.state, server.vote)
            };
            let term = Some(vote.leader_id.term).filter(|_| state == ServerState::Leader);
            if test(term) {
                return term;
            }
            if server.changed().await.is_err() {
                return pending().await;
            }
        }
    }

    /// Commits a blank entry, and then gives the engine the lead. Returns once the engine has taken
    /// it.
    async fn begin_leadership(&self) -> Leadership {
        let mut pause = Duration::from_millis(1);
        loop {
            // openraft refuses the entry until a majority has answered this leader.
            if let Ok(blank) = self.raft.write_blank().await {
                let leadership =
                    Leadership { term: blank.log_id.leader_id.term, since: blank.log_id.index };
                self.learn_time().await;
                let (done, taken) = oneshot::channel::<()>();
                let id = self.shared.id;
                let is_alone = self.raft.with_raft_state(move |state| {
                    let memberships =
                        [state.membership_state.committed(), state.membership_state.effective()];
                    memberships
                        .iter()
                        .all(|membership| membership.nodes().map(|(id, _)| *id).eq([id]))
                });
                let is_alone = is_alone.await.unwrap_or(false);
                self.log.set_alone(is_alone);
                self.tell(GroupEvent::Lead { leadership, is_alone, done: Box::new(done) });
                let _ = taken.await;
                return leadership;
            }
            sleep(pause).await;
            pause = (pause * 2).min(self.shared.env.timeouts(MAX_BLANK_RETRY_DELAY));
        }
    }

    /// Returns once no majority has answered for a peer timeout. Safety does not depend on this: it
    /// only bounds how long clients wait.
    async fn wait_for_majority_loss(&self) {
        let mut answered_at = now();
        while now() - answered_at < self.shared.env.peer_timeout() {
            sleep(self.shared.env.timeouts(MAJORITY_POLL_DELAY)).await;
            answered_at = answered_at.max(self.majority_answered_at().unwrap_or(answered_at));
        }
    }

    /// When a majority last answered. This goes by when the responses arrived, which on a slow link
    /// is long after the requests left.
    fn majority_answered_at(&self) -> Option<Instant> {
        let (membership, times) = (self.current_membership(), self.shared.answered_at.borrow());
        let time =
            |id: &u64| if *id == self.shared.id { Some(now()) } else { times.get(id).copied() };
        let of_majority = |voters: &BTreeSet<u64>| {
            let mut times: Vec<_> = voters.iter().map(time).collect();
            times.sort_unstable();
            times.get(times.len().saturating_sub(1) / 2).copied().flatten()
        };
        membership.get_joint_config().iter().map(of_majority).min().flatten()
    }

    /// Makes a leader that has no majority stop sending for long enough for an election, and then
    /// try again. A follower that still hears a leader votes for nobody else, and the others may
    /// need its vote.
    pub(super) async fn fall_silent_without_majority(&self) -> Infallible {
        let (env, is_silent) = (&self.shared.env, &self.shared.is_silent);
        loop {
            let term = self.wait_for_term(|term| term.is_some()).await;
            let keep_silent = async {
                self.wait_for_majority_loss().await;
                is_silent.store(true, Relaxed);
                let (answered_at, until) =
                    (self.majority_answered_at(), now() + env.timeouts(SILENCE_DURATION));
                while now() < until && self.majority_answered_at() == answered_at {
                    sleep(env.timeouts(MAJORITY_POLL_DELAY)).await;
                }
            };
            tokio::select! {
                biased;
                _ = self.wait_for_term(|current| current != term) => {}
                () = keep_silent => {}
            }
            is_silent.store(false, Relaxed);
        }
    }

    /// Returns when the leadership is to end.
    async fn propose_until_stuck(&self, leadership: Leadership, proposals: &mut Proposals) {
        tokio::select! {
            biased;
            () = self.propose_all(leadership, proposals) => {}
            cause = self.wait_until_stuck() => self.serve_reads(leadership, cause).await,
        }
    }

    /// Gathers the engine's effects into entries, and proposes them in order. Returns if one is
    /// refused.
    async fn propose_all(&self, leadership: Leadership, proposals: &mut Proposals) {
        let (entry_len, mut commits) = (self.shared.env.limits.entry, VecDeque::<Commit>::new());
        let mut gathered = Unproposed::default();
        loop {
            // A lone member fsyncs on this thread, so a second entry would delay the commit of the
            // first.
            let max_small = if self.log.is_alone() { 1 } else { MAX_SMALL_ENTRIES };
            let max = if gathered.len() >= entry_len { MAX_ENTRIES } else { max_small };
            let is_due = !gathered.is_empty() && commits.len() < max;
            tokio::select! {
                biased;
                Some(_) = async { Some(commits.front_mut()?.await) } => drop(commits.pop_front()),
                Some((proposed_in, effects)) = proposals.recv(), if gathered.len() < entry_len => {
                    if proposed_in == leadership {
                        gathered.push(effects);
                    }
                }
                () = async {}, if is_due => {
                    let effects = gathered.take_entry(&self.shared.env.limits);
                    let Some(commit) = self.propose(leadership, EntryEffects(effects)).await else { return };
                    commits.extend(commit);
                }
                else => return,
            }
        }
    }

    /// Returns once the entry is in the log, or `None` if it is refused. The inner value is the
    /// commit to wait for, unless the entry is committed already.
    async fn propose(
        &self,
        leadership: Leadership,
        effects: EntryEffects,
    ) -> Option<Option<Commit>> {
        // The followers can commit without this member's disk, so bound how far that disk may fall
        // behind.
        self.log.wait_until_not_backlogged().await;
        loop {
            let (responder, mut commit) = ProgressResponder::complete_only();
            let write = self.raft.write(effects.clone()).with_leader(leadership.term);
            write.responder(responder).await.ok()?;
            // openraft takes its requests in order, so after this it has taken or refused the entry.
            self.raft.with_raft_state(|_| ()).await.ok()?;
            match commit.try_recv() {
                Err(oneshot::error::TryRecvError::Empty) => return Some(Some(commit)),
                Ok(Ok(_)) => return Some(None),
                // The lease has run out, but the followers may only be slow, so try again.
                Ok(Err(ClientWriteError::ForwardToLeader(refusal)))
                    if refusal.reason == ForwardReason::LeaseExpired =>
                {
                    sleep(self.shared.env.timeouts(RETRY_DELAY)).await;
                }
                _ => return None,
            }
        }
    }

    /// Confirms the lead for rounds that only read. One round trip to a majority covers all the
    /// rounds that ran before it began.
    async fn confirm_all(&self, leadership: Leadership, confirmations: &mut Confirmations) {
        let mut confirmed = RoundId::default();
        loop {
            let is_new = |latest: &Option<(Leadership, RoundId)>| {
                latest.is_some_and(|(asked_in, round)| asked_in == leadership && round > confirmed)
            };
            let Ok(Some((_, round))) = confirmations.wait_for(is_new).await.map(|latest| *latest)
            else {
                return;
            };
            match self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await {
                Ok(read) if read.read_log_id().log_id().leader_id.term == leadership.term => {
                    confirmed = round;
                    self.tell(GroupEvent::Confirmed { leadership, round });
                }
                Ok(_) => return,
                Err(_) => sleep(self.shared.env.timeouts(RETRY_DELAY)).await,
            }
        }
    }

    /// Runs `work`, and abandons it if the leadership ends first.
    pub(super) async fn while_leading(
        &self,
        work: impl Future<Output = Result<(), String>>,
    ) -> Result<(), String> {
        let mut leadership = self.shared.leadership.subscribe();
        let began = leadership.borrow().ok_or("this member no longer leads")?;
        tokio::select! {
            biased;
            outcome = work => outcome,
            _ = leadership.wait_for(|current| *current != Some(began)) => Err(LEAD_LOST.into()),
        }
    }
}
