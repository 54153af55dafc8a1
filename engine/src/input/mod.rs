//! What the host calls.
//!
//! The host starts with [`Engine::load`]. Then it gives the engine every input that is ready, such as
//! batches with [`Engine::run`], ends that round with [`Engine::flush`], and carries out
//! [`Engine::outputs`]. Any input, and a flush, can end the wait of earlier batches. The host runs
//! those, from [`Engine::next_resumed`], before any new one.
//!
//! Two inputs lie with their features: [`Engine::link_event`] and [`Engine::group_event`].

mod flush;
mod metrics;
mod tick;

use std::io;
use std::sync::Arc;

use tuttidb_store::db::{ClientId, DbKey, WatchEvent};
use tuttidb_store::error::Error;

use crate::access::Admission;
use crate::clients::{BlockState, Wait};
use crate::disk::{Backup, Completion, Storage};
use crate::message::{Batch, Buffers, Output, Peer};
use crate::recovery::recover;
use crate::server::{Phase, StopRequest};
use crate::settings::Events;
use crate::transaction::Engine;
use crate::{group, replication};

pub use metrics::Metrics;

impl Engine {
    /// What client actors share with the DB.
    pub fn admission(&self) -> Arc<Admission> {
        Arc::clone(&self.server.admission)
    }

    /// Starts to load the files. [`Output::Loaded`] or [`Output::Stopped`] follows.
    pub fn load(&mut self) {
        let Self { store, server, commands, .. } = self;
        if let Err(fault) = server.load_users() {
            server.phase = Phase::Failed(fault);
        }
        if !server.is_serving() {
            return;
        }
        if server.settings.is_member() {
            return group::load(self);
        }
        let (settings, commands, now) = (server.settings.clone(), *commands, server.clock.now());
        replication::follow_by_setting(server, store);
        let recover = move |storage: &dyn Storage, progress| {
            recover(storage, &settings, commands, now, progress).map_err(io::Error::other)
        };
        server.with_disk(store, |disk| disk.start_loading(recover));
    }

    pub fn connect(&mut self, id: ClientId, peer: Peer) {
        self.server.connect(id, peer);
    }

    /// Counts a connection that the host turned away itself, for lack of file descriptors.
    pub fn note_rejected_connection(&mut self) {
        self.server.telemetry.stats.rejected_connections += 1;
    }

    pub fn disconnect(&mut self, client: ClientId) {
        self.server.end_session(&mut self.store, client);
        // It may have gone with a pop's reply.
        self.requeue_pops();
    }

    /// Takes the oldest batch whose wait has ended, for the host to run like a new one.
    #[inline]
    pub fn next_resumed(&mut self) -> Option<Box<Batch>> {
        self.server.clients.next_resumed()
    }

    #[inline]
    pub fn has_resumed(&self) -> bool {
        self.server.clients.pause.has_resumed()
    }

    /// Makes a client's blocking command time out now.
    pub fn cancel(&mut self, client: ClientId) {
        self.server.clock.sync();
        self.wake(client, BlockState::TimedOut);
    }

    /// A [`PopGuard`](crate::PopGuard) has been dropped untaken.
    pub fn requeue_pops(&mut self) {
        self.server.clock.sync();
        self.requeue_forfeited(false);
        self.finish_input();
    }

    /// Turns on the keyspace channels of `notify-keyspace-events`, and the usual classes of events
    /// unless those channels were on with classes of their own.
    pub fn enable_keyspace_events(&mut self) {
        let events = &mut self.server.settings.notify_keyspace_events;
        if !events.contains(Events::KEYSPACE) || (*events - Events::KEYEVENT) == Events::KEYSPACE {
            *events |= Events::KEYSPACE | Events::USUAL;
        }
    }

    /// Gives `take` every committed transaction so far, or drops it if the server is stopping. A member
    /// that refuses reads refuses this too, with the same error.
    pub fn backup(&mut self, take: impl FnOnce(Backup) + Send + 'static) -> Result<(), Error> {
        if !self.server.is_serving() {
            return Ok(());
        }
        self.server.log.check_has_data()?;
        let Self { store, server, .. } = &mut *self.boundary();
        server.clock.sync();
        store.now = server.clock.now();
        let backup = Backup::for_database(&server.settings, server.disk.history.clone());
        server.with_log(store, |log, cx| log.snapshot(cx, |data| take(backup(data))));
        Ok(())
    }

    /// A client's buffers have changed their size between two batches.
    pub fn note_buffers(&mut self, client: ClientId, buffers: Buffers) {
        let Self { store, server, .. } = self;
        if let Some(session) = server.clients.sessions.get_mut(&client) {
            session.buffers = buffers;
            session.recount(&mut server.clients.bytes);
        }
        if server.clients_exceed_limit() {
            server.evict_clients(store);
        }
    }

    /// Takes the result of an [`Output::Job`].
    pub fn complete(&mut self, completion: Completion) {
        if self.server.phase == Phase::Stopped {
            return;
        }
        // What follows a job, such as a snapshot, needs the AOF to have every effect so far.
        let Self { store, server, .. } = &mut *self.boundary();
        server.clock.sync();
        server.with_disk(store, |disk| disk.complete(completion));
        // Replies may have waited for this job.
        server.with_log(store, |log, cx| log.release_committed(cx));
        // The job may have loaded the data.
        server.commit(store, None);
        replication::end_held_sync(self);
        self.finish_input();
    }

    /// Stops as SHUTDOWN does. A second signal ends the wait for replicas.
    pub fn shut_down(&mut self, request: StopRequest) {
        self.begin_shutdown(request, true);
    }

    /// Stops without waiting for replicas, because the host's runtime is going away.
    pub fn shut_down_now(&mut self) {
        self.begin_shutdown(StopRequest::Host, false);
    }

    fn begin_shutdown(&mut self, request: StopRequest, waits_for_replicas: bool) {
        let Self { store, server, .. } = self;
        if server.is_serving() {
            server.clock.sync();
            server.begin_shutdown(store, request, None, waits_for_replicas);
            self.finish_input();
        }
    }

    /// Whether a stop has been asked for, and has not been called off.
    pub fn is_stopping(&self) -> bool {
        self.server.shutdown_millis_left().is_some() || !self.server.is_serving()
    }

    #[inline]
    pub fn outputs(&mut self) -> &mut Vec<Output> {
        &mut self.server.outbox.outputs
    }

    /// What the watch registry has yet to hear.
    #[inline]
    pub fn watch_events(&mut self) -> &mut Vec<WatchEvent> {
        &mut self.store.watches.events
    }

    /// Replaces the events for the registry with those that bring a new registry up to date.
    pub fn reseed_registry(&mut self) {
        let events = &mut self.store.watches.events;
        events.clear();
        for (client, session) in &self.server.clients.sessions {
            events.extend(session.watching.replay(*client));
            if let Some(Wait::Conflicts { count, .. }) =
                session.blocked.as_ref().map(|blocked| &blocked.wait)
            {
                events.push(WatchEvent::ReportConflicts { client: *client, count: *count });
            }
        }
    }

    /// Takes the registry's answer to [`WatchEvent::ReportConflicts`].
    pub fn report_conflicts(&mut self, client: ClientId, conflicts: Vec<(DbKey, u64)>) {
        let session = self.server.clients.sessions.get_mut(&client);
        let wait = session.and_then(|session| Some(&mut session.blocked.as_mut()?.wait));
        if let Some(Wait::Conflicts { report, .. }) = wait {
            *report = Some(conflicts);
            self.wake(client, BlockState::Woken);
        }
    }
}
