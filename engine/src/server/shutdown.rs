//! A stop by request. Writes pause, the replicas catch up, the snapshot is saved, and only then
//! does the server stop.

use tuttidb_store::db::Store;

use super::{Phase, Server};
use crate::clients::{BlockState, PauseReason, Wait};
use crate::log::psync::Ack;

/// Who asks for a stop. It decides what happens if the last snapshot cannot be saved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StopRequest {
    /// SHUTDOWN: the server goes on.
    Command,
    /// SHUTDOWN FORCE: it stops.
    Forced,
    /// SIGTERM or SIGINT: it goes on, unless the log has all the data. Then it stops with an error.
    Signal,
    /// The program that embeds the database: it stops with an error.
    Host,
}

pub struct PendingShutdown {
    request: StopRequest,
    /// SAVE or NOSAVE. Without either, the `save` rules decide.
    saves: Option<bool>,
    /// The offset that every replica is to acknowledge.
    offset: u64,
    /// When to stop waiting for that, in milliseconds of uptime.
    deadline: i64,
    /// True once a group's leader has had its one try at transferring the lead.
    has_tried_transfer: bool,
}

impl Server {
    /// Starts to stop, or changes how a stop that is under way will end.
    pub fn begin_shutdown(
        &mut self,
        store: &Store,
        request: StopRequest,
        saves: Option<bool>,
        waits_for_replicas: bool,
    ) {
        let is_second_signal = request == StopRequest::Signal
            && self.shutdown.as_ref().is_some_and(|earlier| earlier.request == request);
        let waits = waits_for_replicas && !is_second_signal;
        let max_wait = if waits { self.settings.shutdown_timeout * 1000 } else { 0 };
        let (mut deadline, mut offset) =
            (self.clock.uptime() + max_wait, self.replication.offset_after(store));
        if let Some(earlier) = &self.shutdown {
            (deadline, offset) = (deadline.min(earlier.deadline), earlier.offset);
        } else if max_wait > 0 && self.lagging_replicas(offset) > 0 {
            tracing::info!("waiting for the replicas to catch up before the stop");
            self.replication.ask_for(Ack::Applied);
        }
        let has_tried_transfer =
            self.shutdown.as_ref().is_some_and(|earlier| earlier.has_tried_transfer);
        self.shutdown =
            Some(PendingShutdown { request, saves, offset, deadline, has_tried_transfer });
        self.clients.pause.set(PauseReason::Shutdown, true);
    }

    /// Saves and stops, once the replicas are ready or the time is up.
    pub fn advance_shutdown(&mut self, store: &mut Store) {
        store.effects.debug_assert_none_pending();
        let Some(PendingShutdown { request, saves, offset, deadline, .. }) = self.shutdown else {
            return;
        };
        // Writes that the AOF refused never reached the stream.
        let lagging = self.lagging_replicas(offset.min(self.replication.offset));
        if lagging > 0 && self.clock.uptime() < deadline {
            return;
        }
        if self.clock.uptime() < deadline && self.waits_for_successor() {
            return;
        }
        if lagging > 0 {
            tracing::warn!("stopping although {lagging} of the replicas lack the last writes");
        }
        let has_log = self.log.has_files(&self.disk);
        let by_rule = || !(self.settings.save.is_empty() || has_log && self.has_foreign_snapshot());
        // While the files are loading, memory has less than they do.
        let saves = saves.unwrap_or_else(by_rule) && self.disk.loading.is_none();
        let may_save = self.log.may_save_now();
        if saves && !may_save {
            tracing::warn!(
                "no snapshot is saved: this member has not caught up, or has uncommitted writes"
            );
        }
        let saves = saves && may_save;
        let saved = if saves { self.with_disk(store, |disk| disk.save()) } else { Ok(()) };
        self.phase = Phase::Stopping(match (saved, request) {
            (Ok(()), _) | (Err(_), StopRequest::Forced) => Ok(()),
            (Err(cause), StopRequest::Host) => Err(cause),
            (Err(cause), StopRequest::Signal) if has_log => Err(cause),
            (Err(_), StopRequest::Command | StopRequest::Signal) => {
                tracing::error!(
                    "the server goes on, because its snapshot could not be saved; fix the disk, or \
                     send SHUTDOWN NOSAVE"
                );
                self.abort_shutdown();
                return;
            }
        });
    }

    /// Has a group's leader transfer the lead, and returns true until that has ended.
    fn waits_for_successor(&mut self) -> bool {
        if let Some(shutdown) =
            self.shutdown.as_mut().filter(|shutdown| !shutdown.has_tried_transfer)
        {
            shutdown.has_tried_transfer = true;
            self.log.transfer_lead_before_shutdown();
        }
        self.log.delays_shutdown()
    }

    /// Whether someone has replaced the snapshot, as if to restore it. The next start then asks.
    fn has_foreign_snapshot(&self) -> bool {
        let file = self.disk.snapshot_file(&self.settings);
        let is_foreign = file.is_foreign(&*self.disk.storage()).unwrap_or(false);
        if is_foreign {
            let path = file.path.display();
            tracing::warn!("no snapshot is saved, because {path} was put here from elsewhere");
        }
        is_foreign
    }

    /// Calls the stop off, and returns whether there was one. Its clients get an error.
    pub fn abort_shutdown(&mut self) -> bool {
        const FAILED: BlockState =
            BlockState::Refused("ERR Errors trying to SHUTDOWN. Check logs.");
        if self.shutdown.take().is_none() {
            return false;
        }
        self.clients.interrupt_all(|wait| matches!(wait, Wait::Shutdown), FAILED);
        self.clients.pause.set(PauseReason::Shutdown, false);
        true
    }

    /// How much longer a stop will wait for replicas, if one has been asked for.
    pub fn shutdown_millis_left(&self) -> Option<i64> {
        self.shutdown.as_ref().map(|shutdown| (shutdown.deadline - self.clock.uptime()).max(0))
    }

    /// How many replicas have yet to acknowledge `offset`, of those that acknowledge at all.
    fn lagging_replicas(&self, offset: u64) -> usize {
        let replicas = self.replicas().filter(|(_, replica)| replica.acknowledges);
        replicas.filter(|(_, replica)| replica.applied < Some(offset)).count()
    }
}
