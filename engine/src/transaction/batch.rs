//! Runs the batches that clients send, and sends each back with its replies.

use std::collections::VecDeque;
use std::mem;

use super::Engine;
use super::step::Stepped;
use crate::clients::{BlockState, Session, Wait};
use crate::message::{Batch, BatchKind, Outbox};

/// A batch goes back unfinished once it has run this many steps and also for this many microseconds,
/// so that other clients get their turn.
const TURN_STEPS: usize = 32;
const TURN_MICROS: i64 = 1000;
/// After a batch that took this many microseconds, its client lets the other sockets be polled first.
const SLOW_MICROS: i64 = 100;

impl Engine {
    /// Runs batches that have arrived together, in order. It leaves the rest in `batches` as soon as
    /// there is a resumed batch, which must run first.
    ///
    /// While one batch runs, the CPU prefetches the keys of the next, and the index entries of the one
    /// after that.
    pub fn run_all(&mut self, batches: &mut VecDeque<Box<Batch>>) {
        batches.iter_mut().take(2).for_each(|batch| batch.prefetch_index(&self.store));
        if let Some(first) = batches.front_mut() {
            first.prefetch_entries(&self.store);
        }
        self.server.clock.sync();
        let mut was_small = None;
        while !self.server.clients.pause.has_resumed()
            && let Some(batch) = batches.pop_front()
        {
            if let Some(next) = batches.front_mut() {
                next.prefetch_entries(&self.store);
            }
            if let Some(after_next) = batches.get_mut(1) {
                after_next.prefetch_index(&self.store);
            }
            // Small batches that follow each other share one reading of the clock.
            let is_small = batch.is_small();
            if let Some(follows_small) = was_small.replace(is_small)
                && !(is_small && follows_small && self.server.clock.is_stale)
            {
                self.server.clock.read();
            }
            self.run_prefetched(batch);
        }
    }

    pub fn run(&mut self, mut batch: Box<Batch>) {
        batch.prefetch_index(&self.store);
        self.server.clock.sync();
        batch.prefetch_entries(&self.store);
        self.run_prefetched(batch);
    }

    fn run_prefetched(&mut self, mut batch: Box<Batch>) {
        if !self.server.is_serving() {
            return;
        }
        batch.prefetch_contents(&self.store);
        // A client that was killed may have had a batch on its way.
        let Some(mut session) = self.server.clients.sessions.remove(&batch.client) else { return };
        session.buffers = batch.buffers;
        session.last_active = self.server.clock.uptime();
        session.recount(&mut self.server.clients.bytes);
        // Clients go before keys do.
        if self.server.clients_exceed_limit() {
            self.server.clients.sessions.insert(batch.client, session);
            self.server.evict_clients(&mut self.store);
            let Some(same) = self.server.clients.sessions.remove(&batch.client) else { return };
            session = same;
        }
        let (first, started) = (batch.done, self.server.clock.micros());
        while !batch.is_finished() {
            match self.step(&mut session, &mut batch) {
                Stepped::Answered => continue,
                Stepped::Ran => {}
                Stepped::Stop => break,
            }
            if self.server.clock.micros() - started > TURN_MICROS
                && batch.done - first >= TURN_STEPS
            {
                break;
            }
            if self.server.clients.blocked.has_ready() {
                // What the woken clients do may push to this one, or kill it.
                self.server.clients.sessions.insert(batch.client, session);
                self.serve_blocked();
                let Some(same) = self.server.clients.sessions.remove(&batch.client) else { return };
                session = same;
            }
        }
        batch.was_slow = self.server.clock.micros() - started > SLOW_MICROS;
        session.recount(&mut self.server.clients.bytes);
        // Client actors must know of a lack of memory before they queue anything more.
        self.server.make_room(&mut self.store, Some(&mut session));
        self.finish(session, batch);
        self.end_client_pause_if_due();
        self.serve_blocked();
    }

    /// Puts the session back among the others. The batch goes to the outbox, or stays with the session
    /// if its command waits.
    pub(super) fn finish(&mut self, mut session: Box<Session>, mut batch: Box<Batch>) {
        let server = &mut self.server;
        session.last_active = server.clock.uptime();
        // Whether or not pushes split the batch, its replies are the next that the outbox gets.
        let index = server.outbox.next_index();
        if session.pushes.is_some() {
            send_pushes_ahead(&mut server.outbox, &mut session, &mut batch);
        }
        match session.blocked.as_deref_mut().filter(|blocked| blocked.state == BlockState::Waiting)
        {
            Some(blocked) => {
                if !mem::replace(&mut blocked.has_earlier_replies, true) {
                    let may_last =
                        blocked.wait.is_open_ended() || matches!(blocked.wait, Wait::Pause);
                    let kind = if may_last {
                        BatchKind::RepliesBeforeBlocking
                    } else {
                        BatchKind::Replies
                    };
                    server.outbox.hold(batch.split_replies(kind));
                }
                blocked.batch = Some(batch);
            }
            None => {
                server.clients.blocked.unblock(&mut session);
                session.copy_state_to(&mut batch);
                batch.free_long_requests();
                server.outbox.hold(batch);
            }
        }
        session.recount(&mut server.clients.bytes);
        server.clients.sessions.insert(session.id, session);
        if server.disk.saves.are_requested() && server.is_serving() {
            server.disk.saves.request().batch = Some(index);
            self.end_round();
        } else if self.revocable_select.is_some() || self.store.is_round_full() {
            self.end_round();
        }
    }
}

/// Sends the replies that `batch` has so far, and then the session's pushes.
#[cold]
pub(super) fn send_pushes_ahead(outbox: &mut Outbox, session: &mut Session, batch: &mut Batch) {
    let Some(pushes) = session.pushes.take() else { return };
    if !batch.replies.is_empty() {
        outbox.hold(batch.split_replies(BatchKind::Replies));
    }
    outbox.hold(pushes);
}
