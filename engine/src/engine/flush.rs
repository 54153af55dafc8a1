//! The end of a round, and the background work that it starts.

use super::Engine;
use crate::message::Output;
use crate::server::{Phase, Server};
use crate::transaction::Executor;

impl Engine {
    /// Ends the round, and releases the replies that need not wait for an fsync.
    pub fn flush(&mut self) {
        if self.executor.server.phase == Phase::Stopped {
            return;
        }
        self.executor.end_round();
        if self.executor.server.is_handing_over() {
            self.advance_handover();
        }
        if self.executor.server.is_serving() {
            self.start_background_work();
        }
        let Executor { store, server, .. } = &mut self.executor;
        server.with_disk(store, |disk| disk.sync_if_due());
        if !server.is_serving() {
            self.stop_if_idle();
        }
    }

    #[cold]
    fn advance_handover(&mut self) {
        if self.is_stopping() {
            self.executor.give_back_pops(true);
        }
        let Executor { store, server, .. } = &mut self.executor;
        if server.is_serving() {
            server.advance_failover(store);
            server.advance_shutdown(store);
            self.settle();
            self.executor.end_round();
        }
    }

    #[inline]
    fn start_background_work(&mut self) {
        let Executor { store, server, .. } = &mut self.executor;
        if server.member.is_some() {
            server.with_disk(store, |disk| disk.note_if_behind_log());
            return self.advance_member();
        }
        server.with_disk(store, |disk| {
            disk.apply_appendonly();
            disk.rewrite_if_due();
        });
        let Server { replication, disk, settings, clock, outbox, .. } = server;
        outbox
            .outputs
            .extend(replication.poll_link(store, disk, settings, clock).map(Output::Link));
        // To close the AOF fsyncs it, which a WAITAOF may have waited for.
        if server.clients.blocked.has_ready() {
            self.executor.serve_blocked();
            self.executor.end_round();
        }
    }

    /// Closes the files and reports the stop, once no job is at work on them.
    #[cold]
    fn stop_if_idle(&mut self) {
        let Executor { store, server, .. } = &mut self.executor;
        let outcome = match &server.phase {
            Phase::Serving | Phase::Stopped => return,
            Phase::Stopping(outcome) => outcome.clone(),
            Phase::Abandoned => Ok(()),
            Phase::Failed(fault) => Err(fault.clone()),
        };
        let is_sound = !server.phase.is_unsound();
        if let Some(closed) = server.with_disk(store, |disk| disk.wind_down(is_sound)) {
            self.executor.end_round();
            self.executor.server.phase = Phase::Stopped;
            self.outputs().push(Output::Stopped(outcome.and(closed)));
        }
    }
}
