//! The end of a round, and the background work that it starts.

use crate::message::Output;
use crate::server::{Phase, Server};
use crate::transaction::{Boundary, Engine};
use crate::{group, replication};

impl Engine {
    /// Ends the round, and releases the replies that need not wait for an fsync or a commit.
    pub fn flush(&mut self) {
        if self.server.phase == Phase::Stopped {
            return;
        }
        if self.server.waits_for_replicas() {
            self.advance_failover_and_shutdown();
        }
        let boundary = &mut self.boundary();
        match boundary.server.is_serving() {
            true if boundary.server.log.is_raft() => group::after_flush(boundary),
            true => start_background_work(boundary),
            false => {}
        }
        self.server.with_disk(&mut self.store, |disk| disk.sync_if_due());
        if !self.server.is_serving() {
            self.stop_if_idle();
        }
    }

    #[cold]
    fn advance_failover_and_shutdown(&mut self) {
        if self.is_stopping() {
            self.requeue_forfeited(true);
        }
        let boundary = &mut self.boundary();
        if boundary.server.is_serving() {
            replication::advance_failover(boundary);
            self.server.advance_shutdown(&mut self.store);
            self.finish_input();
        }
    }

    /// Closes the files and reports the stop, once no job is at work on them.
    #[cold]
    fn stop_if_idle(&mut self) {
        let Self { store, server, .. } = self;
        let outcome = match &server.phase {
            Phase::Serving | Phase::Stopped => return,
            Phase::Stopping(outcome) => outcome.clone(),
            Phase::Abandoned => Ok(()),
            Phase::Failed(fault) => Err(fault.clone()),
        };
        let is_sound = !server.phase.is_unsound();
        if let Some(closed) = server.with_disk(store, |disk| disk.wind_down(is_sound)) {
            self.end_round();
            self.server.phase = Phase::Stopped;
            self.outputs().push(Output::Stopped(outcome.and(closed)));
        }
    }
}

/// Starts the work on the AOF and on the link to a primary. A member of a group has neither.
#[inline]
fn start_background_work(boundary: &mut Boundary) {
    let Engine { store, server, .. } = &mut **boundary;
    server.with_disk(store, |disk| {
        disk.apply_appendonly();
        disk.rewrite_if_due();
    });
    let Server { replication, disk, settings, clock, outbox, .. } = server;
    outbox.outputs.extend(replication.poll_link(store, disk, settings, clock).map(Output::Link));
    // Turning the AOF off fsyncs it, which a WAITAOF may have waited for.
    if server.clients.blocked.has_ready() {
        boundary.serve_blocked();
        boundary.end_round();
    }
}
