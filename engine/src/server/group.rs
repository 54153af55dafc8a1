//! Leading a group: proposing rounds, releasing them, and giving the lead up.

use std::collections::BTreeSet;
use std::mem;

use tuttidb_store::db::{ClientId, Store};
use tuttidb_store::error::Error;
use tuttidb_store::rdb::Snapshot;

use super::Server;
use crate::clients::{BlockState, PauseReason, Session, Wait};
use crate::cluster::Lead;
use crate::disk::unknown_outcome;
use crate::member::{Handover, Leader, Member, Progress};
use crate::message::{
    Batch, BatchKind, GroupChange, GroupOrder, Output, Problem, ProblemKind, Tenure,
};
use crate::replication::random_id;

impl Server {
    #[inline]
    pub fn leader(&self) -> Option<&Leader> {
        self.member.as_ref()?.leader.as_ref()
    }

    /// Whether the data changes only by another server's word.
    pub fn is_follower(&self) -> bool {
        self.replication.is_replica() || self.member.as_ref().is_some_and(|it| !it.is_leading())
    }

    pub fn order(&mut self, order: GroupOrder) {
        self.outbox.outputs.push(Output::Group(order));
    }

    /// Starts to serve as the leader. Every entry of the log has been applied.
    pub fn lead(&mut self, store: &mut Store, tenure: Tenure, is_alone: bool) {
        let Some(member) = &mut self.member else { return };
        tracing::info!("this member leads the group, in term {}", tenure.term);
        member.leader = Some(Leader::new(tenure, is_alone, store.effects.position()));
        member.progress = Progress::Current;
        store.effects.restart();
        self.reset_cluster_tenure();
    }

    /// Ends a round of the leader. Its effects go to the log, and every reply that depends on the
    /// data waits for [`Self::release_rounds`].
    pub fn propose_round(&mut self, store: &mut Store) {
        self.feed_replicas(store);
        if let Some(export) = self.cluster.as_mut().and_then(|it| it.tenure.export.as_mut()) {
            export.capture(self.admission.commands, store.effects.pending());
        }
        self.forward_messages();
        let effects = store.effects.pending_to_keep();
        let undo = store.take_unconfirmed();
        let saves = self.take_save_request();
        self.serve_replicas(store);
        self.clients.send_pushes(&mut self.outbox);
        self.outbox.hold_stream();

        let Some(leader) = self.member.as_mut().and_then(|it| it.leader.as_mut()) else { return };
        let (tenure, round) = (leader.tenure, leader.next_round());
        let has_held =
            self.outbox.release_written(round, |_| true) || leader.has_work_after_round();
        // A change with no effect needs its undo only to let earlier rounds be undone.
        let keeps_undo = undo.bytes() > 0 && leader.has_rounds();
        if effects.is_empty() && !has_held && !keeps_undo && !saves {
            return store.confirm_taken(undo);
        }
        leader.push(store.effects.position(), effects.clone(), undo, self.clock.peek());
        leader.save_round = leader.save_round.or(saves.then_some(round));
        self.disk.saves.must_wait = !leader.is_drained();
        if !effects.is_empty() {
            self.order(GroupOrder::Propose { tenure, effects });
        } else if leader.is_alone {
            leader.confirm(round);
            self.release_rounds(store);
        } else if has_held {
            self.order(GroupOrder::Confirm { tenure, round });
        }
        self.update_drain(store);
    }

    /// Makes the committed rounds final, and lets their replies go once the lead is confirmed.
    pub fn release_rounds(&mut self, store: &mut Store) {
        let Some(Member { leader: Some(leader), commit_latency, .. }) = self.member.as_deref_mut()
        else {
            return;
        };
        while let Some(round) = leader.pop_committed() {
            if !round.effects.is_empty() {
                commit_latency.add((self.clock.micros() - round.ran_at).max(0) as u64);
            }
            store.confirm_taken(round.undo);
        }
        self.disk.saves.must_wait = !leader.is_drained();
        if !self.disk.saves.holds_replies() {
            self.outbox.release_synced(leader.released_round());
            leader.do_released_work(&mut self.outbox.outputs);
        }
    }

    /// Does the work that needs memory to hold exactly what is committed, if it now does. No
    /// effects may be pending.
    pub fn use_committed_state(&mut self, store: &mut Store) {
        let Some(member) = &mut self.member else { return };
        // A leader that only reads may have half a transaction in its last entry. That rules out only a
        // snapshot of the log.
        let is_at_entry = member.is_at_entry();
        if !is_at_entry && !member.leader.as_ref().is_some_and(Leader::is_read_only) {
            return;
        }
        for take in member.snapshot_takers.extract_if(.., |_| is_at_entry) {
            store.now = self.clock.now();
            let mut snapshot = Snapshot::of(store, self.settings.rdbcompression);
            snapshot.aux_fields.push(("repl-stream-db", member.db.to_string()));
            snapshot.shard_record = store.shard_record().clone();
            self.disk.history.add_marks_to(&mut snapshot);
            take(snapshot, member.applied);
        }
        // A shard holds new reads meanwhile, so it can first answer those that have run.
        let has_answered = self.cluster.is_none() && !self.disk.saves.holds_replies()
            || !self.outbox.has_unsynced();
        if let Some(handover) = member.handover.as_mut().filter(|it| !it.is_ordered && has_answered)
        {
            handover.is_ordered = true;
            let change = GroupChange::Transfer(handover.target.clone());
            self.outbox.outputs.push(Output::Group(GroupOrder::Change(handover.client, change)));
        }
        if member.leader.as_mut().and_then(|leader| leader.save_round.take()).is_some() {
            self.save_and_answer(store);
        }
        self.release_rounds(store);
        self.with_disk(store, |disk| disk.bgsave_if_scheduled());
    }

    /// Pauses the leader's writes while something waits for all of them to be committed, or while
    /// too many are not.
    pub fn update_drain(&mut self, store: &mut Store) {
        let Some(member) = &self.member else { return };
        let is_removed = || member.status.voters() > 0 && !member.is_listed();
        let drains = member.leader.as_ref().is_some_and(|leader| {
            leader.is_overloaded()
                || leader.save_round.is_some()
                || self.disk.saves.is_due()
                || !member.snapshot_takers.is_empty() && !leader.is_read_only()
                || member.handover.is_some()
                || is_removed()
        });
        if self.clients.pause.set(PauseReason::Drain, drains) {
            self.refresh(store);
        }
    }

    /// A member whose saves fail refuses writes, so it should not lead.
    #[inline]
    pub fn report_save_error(&mut self) {
        let error = self.disk.save_error(&self.settings);
        if let Some(member) = self.member.as_mut().filter(|it| it.save_error.as_ref() != error) {
            member.save_error = error.cloned();
            self.outbox.outputs.push(Output::Group(GroupOrder::SaveError(error.cloned())));
        }
    }

    /// Fails on a member that refuses reads, with the error that a read would get.
    pub fn check_has_data(&self) -> Result<(), Error> {
        self.member.as_ref().and_then(|member| member.read_refusal()).map_or(Ok(()), Err)
    }

    /// Fails on a server that no longer belongs to its group or its cluster, and so gets no messages.
    pub fn check_belongs(&self) -> Result<(), Error> {
        let member = self.member.as_ref().filter(|member| member.is_excluded);
        let removed = Error::new("CLUSTERDOWN This shard has been removed from its cluster.");
        member.map_or(Ok(()), |member| match member.status.exclusion {
            Some(_) => self.check_has_data(),
            None => Err(removed),
        })
    }

    /// Once this server no longer belongs, it lets go of the clients that would wait for ever: blocked
    /// ones, subscribers, replicas, and those whose caches it would never invalidate.
    pub(super) fn dismiss_clients_if_excluded(&mut self, store: &mut Store) {
        let is_removed_shard = self.shard_state().is_some_and(|state| !state.is_listed());
        let Some(member) = &mut self.member else { return };
        // A shard's state counts only once it is current: its log may show a removal and a return.
        let is_excluded = member.status.exclusion.is_some()
            || is_removed_shard && member.progress == Progress::Current;
        if mem::replace(&mut member.is_excluded, is_excluded) || !is_excluded {
            return;
        }
        let listens = |session: &Session| {
            !session.subscriptions.is_empty()
                || session.tracking.is_some()
                || session.replica.is_some()
        };
        let listeners = self.clients.sessions.values().filter(|session| listens(session));
        let listeners = listeners.map(|session| session.id);
        for client in listeners.collect::<BTreeSet<_>>() {
            self.kill(store, client);
        }
        self.clients.interrupt_all(Wait::is_open_ended, BlockState::Demoted);
    }

    /// Has the lead handed over, if another member could take it. Returns true until that has ended.
    pub(super) fn hand_over_for_stop(&mut self, has_begun: bool) -> bool {
        let Some(member) = &mut self.member else { return false };
        let has_successor = member.status.others().any(|other| other.is_voter && other.is_up);
        if !has_begun && member.is_leading() && has_successor {
            let handover =
                Handover { client: ClientId::default(), target: None, is_ordered: false };
            member.handover.get_or_insert(handover);
        }
        member.handover.is_some() || member.leader.as_ref().is_some_and(|it| !it.is_drained())
    }

    /// Undoes all that is not committed. It may yet be committed by the next leader, so its clients
    /// get no answer at all. No effects may be pending.
    pub fn step_down(&mut self, store: &mut Store) {
        let Some(member) = &mut self.member else { return };
        let Some(mut leader) = member.leader.take() else { return };
        tracing::info!("this member no longer leads the group");
        member.progress = Progress::Behind;
        self.undo_rounds(store, &mut leader);
        for client in self.outbox.drop_unsynced() {
            self.kill(store, client);
        }
        self.close_sockets(store);
        self.clients.interrupt_all(Wait::is_open_ended, BlockState::Demoted);
        self.commit(store, None);
        self.update_drain(store);
        self.refresh(store);
    }

    /// Undoes all that is not committed, so that reads need not wait for it. It may yet be committed once a
    /// disk recovers, so its clients are told that the outcome is unknown. No effects may be pending.
    ///
    /// Returns the leader, which the caller puts back once memory holds all that is committed.
    pub fn turn_read_only(&mut self, store: &mut Store, cause: String) -> Option<Leader> {
        let mut leader = self.member.as_mut()?.leader.take()?;
        self.undo_rounds(store, &mut leader);
        let error = unknown_outcome(&cause);
        self.outbox.drop_unsynced_stream();
        self.outbox.answer_saves(Some(&error));
        self.outbox.fail_unsynced(&error);
        leader.set_read_only(cause);
        self.commit(store, None);
        self.refresh(store);
        Some(leader)
    }

    fn undo_rounds(&mut self, store: &mut Store, leader: &mut Leader) {
        self.disk.saves.must_wait = false;
        self.reset_cluster_tenure();
        store.revoke();
        leader.take_rounds().for_each(|round| store.revoke_taken(round.undo));
        // Replicas are fed ahead of the commit.
        self.replication.restart_as(random_id(&mut self.rng));
        self.disconnect_replicas(store);
    }

    /// What cannot make progress on this member, the gravest first.
    pub fn problems(&self) -> Vec<Problem> {
        let Some(member) = &self.member else { return Vec::new() };
        let mut problems = member.status.problems.clone();
        if let Some(leader) = &member.leader {
            let followers = member.status.others().filter_map(|other| {
                let cause = format!("the member at {}: {}", other.address, other.problem.as_ref()?);
                Some((ProblemKind::Follower, cause))
            });
            let commit = leader.problem().map(|cause| (ProblemKind::Commit, cause));
            let trouble = self.cluster.as_ref().and_then(|cluster| cluster.tenure.trouble.as_ref());
            let moves =
                trouble.map(|cause| (ProblemKind::Move, format!("slots do not move: {cause}")));
            let causes = commit.into_iter().chain(followers).chain(moves);
            problems.extend(causes.map(|(kind, cause)| Problem { kind, cause }));
        }
        problems.sort_by_key(|problem| problem.kind);
        problems
    }

    /// Ends each connection over a socket once it has its earlier replies, so that its client looks
    /// for the new leader instead of reading stale data here. A shard that has handed over redirects
    /// its clients instead, except the blocked ones.
    fn close_sockets(&mut self, store: &mut Store) {
        let redirects = self.cluster.as_ref().is_some_and(|it| it.lead == Lead::HandingOver);
        let stays = |session: &Session| match session.blocked.as_ref().map(|it| &it.wait) {
            Some(Wait::Group(_) | Wait::Shutdown) => true,
            Some(wait) if wait.is_open_ended() => false,
            _ => redirects,
        };
        let sessions = self.clients.sessions.values();
        let sockets = sessions.filter(|it| it.peer.is_socket() && !stays(it));
        for client in sockets.map(|session| session.id).collect::<Vec<_>>() {
            self.end_session(store, client);
            let mut last = Batch::new(client, BatchKind::Replies);
            last.closes = true;
            self.outbox.hold(last);
        }
    }
}
