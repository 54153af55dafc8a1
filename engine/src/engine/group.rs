//! Acts on the news from a member's Raft node.

use std::mem;

use tuttidb_store::db::ClientId;

use super::Engine;
use crate::clients::{BlockState, Session, Wait};
use crate::disk::history::{Author, Mark};
use crate::member::{Leader, Member, Progress};
use crate::message::{GroupOrder, GroupStatus, Launch, LogId, Output, Peer, Tenure};
use crate::recovery::group::{Committed, GroupEvent};
use crate::recovery::{LoadedSnapshot, StreamParser, replay};
use crate::replication::random_id;
use crate::server::Phase;
use crate::transaction::Executor;

impl Engine {
    /// Has the host start the Raft node, which reads the member's files.
    pub(super) fn load_member(&mut self) {
        let Executor { store, server, .. } = &mut self.executor;
        if let Err(error) = server.disk.lock_dir(&server.settings.dir) {
            return server.phase = Phase::Failed(error.to_string());
        }
        server.member = Some(Box::default());
        let (storage, time) = (server.disk.storage(), server.clock.source());
        let launch = Launch { settings: server.settings.clone(), storage, time };
        server.order(GroupOrder::Start(Box::new(launch)));
        server.refresh(store);
    }

    pub fn group_event(&mut self, event: GroupEvent) {
        let server = &mut self.executor.server;
        if !server.is_serving() {
            return;
        }
        server.clock.sync();
        let Some(member) = &mut server.member else { return };
        match event {
            GroupEvent::Restored(at, snapshot) => self.restore(at, *snapshot),
            GroupEvent::Opened => {
                member.progress = member.progress.max(Progress::Started);
                server.outbox.outputs.push(Output::Loaded);
            }
            GroupEvent::Committed { entries, receipt: _applied } => {
                entries.into_iter().for_each(|(at, entry)| self.apply_entry(at, entry));
                self.executor.server.clients.blocked.signal_acks();
            }
            // An entry of a later term may have overtaken the news.
            GroupEvent::Lead { tenure, is_alone, .. } if tenure.term == member.applied.term => {
                self.step_down();
                self.executor.server.lead(&mut self.executor.store, tenure, is_alone);
            }
            GroupEvent::Lead { .. } | GroupEvent::Ping { .. } => {}
            GroupEvent::StepDown => self.step_down(),
            GroupEvent::Room { bytes, refusal } => {
                if let Some(leader) = &mut member.leader {
                    leader.set_room(bytes, refusal);
                }
            }
            GroupEvent::Stuck { tenure, cause } => self.turn_read_only(tenure, cause),
            GroupEvent::Confirmed { tenure, round } => {
                let leader = member.leader.iter_mut().filter(|leader| leader.tenure == tenure);
                leader.for_each(|leader| leader.confirm(round));
            }
            GroupEvent::Time { offset, doubt } => {
                server.clock.group_offset = offset;
                server.clock.doubt = doubt;
                server.clock.sync();
            }
            GroupEvent::TakeSnapshot(taker) => member.snapshot_takers.push(taker),
            GroupEvent::Status(status) => self.take_status(*status),
            GroupEvent::Changed(client, outcome) => self.answer_change(client, outcome),
            GroupEvent::Growing => {
                member.leader.iter_mut().for_each(|leader| leader.is_alone = false)
            }
            GroupEvent::Shard(work) => work.0(&mut self.executor),
            GroupEvent::Forwarded { cluster, messages, .. } => {
                server.deliver_forwarded(cluster, &messages)
            }
            GroupEvent::Failed(cause) => server.phase = Phase::Failed(cause),
        }
        let Executor { store, server, .. } = &mut self.executor;
        server.member.iter_mut().for_each(|member| member.update_progress());
        server.release_rounds(store);
        self.settle();
    }

    /// A group of one fsyncs on its Raft node's thread, so only the engine can tell that it hangs.
    pub(super) fn check_commits(&mut self, uptime: i64) {
        const MIN_WAIT: i64 = 3000;
        let server = &mut self.executor.server;
        if let Some(leader) = server.member.as_mut().and_then(|member| member.leader.as_mut()) {
            let limit = 6 * server.settings.group_election_timeout as i64;
            leader.check_progress(uptime, limit.max(MIN_WAIT));
        }
    }

    /// Follows the end of each round of a member.
    pub(super) fn advance_member(&mut self) {
        let Executor { store, server, .. } = &mut self.executor;
        server.forward_messages();
        server.report_save_error();
        server.use_committed_state(store);
        server.update_drain(store);
        if server.clients.blocked.has_ready() && !server.pauses_writes() {
            self.settle();
            self.executor.end_round();
        }
        if self.executor.server.send_log_position() {
            self.executor.end_round();
        }
    }

    fn member(&mut self) -> &mut Member {
        self.executor.server.member.get_or_insert_default()
    }

    fn step_down(&mut self) {
        self.executor.end_round();
        if self.member().is_leading() {
            self.executor.forget_pops();
            self.executor.server.step_down(&mut self.executor.store);
            // The part of a round that was committed has been undone with the rest of it.
            self.replay_tail();
            for (at, entry) in mem::take(&mut self.unapplied) {
                self.apply_entry(at, entry);
            }
        }
    }

    fn turn_read_only(&mut self, tenure: Tenure, cause: String) {
        self.executor.end_round();
        if self.executor.server.leader().is_some_and(|leader| leader.tenure == tenure) {
            self.executor.forget_pops();
            let leader = self.executor.server.turn_read_only(&mut self.executor.store, cause);
            self.replay_tail();
            self.executor.end_round();
            self.member().leader = leader;
        }
    }

    fn restore(&mut self, at: LogId, snapshot: LoadedSnapshot) {
        self.step_down();
        self.drop_tail();
        let member = self.member();
        (member.applied, member.db) = (at, snapshot.stream_db);
        let is_first = member.progress == Progress::Loading;
        let Executor { store, server, .. } = &mut self.executor;
        store.replace(snapshot.dataset);
        server.disk.history.inherit(snapshot.history.marks());
        server.commit(store, None);
        if is_first {
            server.disk.saves.saved_changes = store.changes();
        }
        server.replication.restart_as(random_id(&mut server.rng));
        server.disconnect_replicas(store);
    }

    fn apply_entry(&mut self, at: LogId, entry: Committed) {
        if self.member().leader.as_ref().is_some_and(|leader| leader.tenure.term != at.term) {
            self.step_down();
        }
        let member = self.member();
        if member.leader.as_ref().is_some_and(Leader::is_read_only) {
            return self.unapplied.push((at, entry));
        }
        member.applied = at;
        match (entry, &mut member.leader) {
            // Within a tenure, the log has no effects but the leader's own, in their order.
            (Committed::Effects(effects), Some(leader)) => {
                leader.commit(at.index, effects.len());
                self.executor.server.release_rounds(&mut self.executor.store);
                let member = self.member();
                member.own_tail =
                    member.leader.as_ref().map(Leader::committed_part).unwrap_or_default();
            }
            (Committed::Effects(effects), None) => {
                member.tail.extend(&effects[..]);
                self.replay_tail();
            }
            (Committed::Blank, None) => self.drop_tail(),
            (Committed::Blank, Some(_)) | (Committed::Membership, _) => {}
        }
    }

    fn drop_tail(&mut self) {
        (self.member().tail, self.group_parser) = (Vec::new(), None);
    }

    /// Runs the whole transactions of the committed effects.
    fn replay_tail(&mut self) {
        let server = &mut self.executor.server;
        let (Some(member), Phase::Serving) = (&mut server.member, &server.phase) else { return };
        member.tail.extend_from_slice(&mem::take(&mut member.own_tail));
        let is_catching_up = member.progress <= Progress::Started;
        let renames = &server.admission.renames;
        let parser = self.group_parser.get_or_insert_with(|| StreamParser::new(renames.clone()));
        let Some(delivery) = parser.read(&mut member.tail) else { return };
        let (db, index, uptime) = (member.db, member.applied.index, server.clock.uptime());
        let mut session =
            Session::for_replay(ClientId::default(), Peer::default(), server.commands(), uptime);
        session.db = db;
        // Until it has caught up, it replays messages and events that subscribers have had before.
        server.clients.pubsub.is_muted = is_catching_up;
        let replayed = replay(&mut self.executor, &mut session, &delivery.transactions, false);
        self.executor.server.clients.pubsub.is_muted = false;
        self.member().db = session.db;
        if let Some(cause) = replayed.err().map(|error| error.to_string()).or(delivery.error) {
            let cause = format!("this member cannot follow entry {index} of the log: {cause}");
            self.executor.server.phase = Phase::Failed(cause);
        }
    }

    /// The log is compacted by the rules that rewrite an AOF.
    fn take_status(&mut self, status: GroupStatus) {
        let (log, snapshot, is_short) =
            (status.log_bytes, status.snapshot_bytes, status.is_short_of_space);
        if let Some(group) = status.group {
            self.executor.server.disk.history.author = Author::Group(group);
        }
        if status.ancestors != self.member().status.ancestors {
            let ends = status
                .ancestors
                .iter()
                .filter_map(|(group, at)| Mark::in_log(*group, at.term, at.index));
            self.executor.server.disk.history.inherit(ends);
        }
        if !status.members.is_empty() {
            self.member().inherited_index.get_or_insert(status.last_index);
        }
        let has_changed = mem::replace(&mut self.member().status, status).log_bytes != log;
        let server = &mut self.executor.server;
        let is_due = server.settings.calls_for_rewrite(snapshot, snapshot + log)
            || is_short && server.settings.auto_aof_rewrite_percentage > 0;
        if has_changed && is_due {
            server.order(GroupOrder::Compact);
        }
        server.clients.blocked.signal_acks();
        let uptime = server.clock.uptime();
        self.member().note_followers(uptime);
    }

    fn answer_change(&mut self, client: ClientId, outcome: Result<(), String>) {
        let handover = self.member().handover.take_if(|handover| handover.client == client);
        let is_for_stop = handover.is_some() && client == ClientId::default();
        if let (true, Err(cause)) = (is_for_stop, &outcome) {
            tracing::warn!("the lead was not handed over: {cause}");
        }
        let session = self.executor.server.clients.sessions.get_mut(&client);
        if let Some(Wait::Group(answer)) =
            session.and_then(|it| Some(&mut it.blocked.as_mut()?.wait))
        {
            *answer = Some(outcome);
            self.executor.wake(client, BlockState::Woken);
        }
    }
}
