//! What the host calls.
//!
//! The host starts with [`Engine::load`]. Then it gives the engine every input that is ready, such as
//! batches with [`Engine::run`], ends that round with [`Engine::flush`], and carries out
//! [`Engine::outputs`]. Any input, and a flush, can end the wait of earlier batches. The host runs
//! those, from [`Engine::next_resumed`], before any new one.

mod flush;
mod group;
mod metrics;
mod replica;
mod tick;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use tuttidb_store::db::{ClientId, DbKey, IidSweep, WatchEvent};
use tuttidb_store::error::Error;
use tuttidb_store::rdb::Snapshot;

use crate::access::Admission;
use crate::clients::{BlockState, Wait};
use crate::commands::COMMAND_SET;
use crate::disk::{Backup, Completion, Storage};
use crate::message::{Batch, Buffers, LogId, Output, Peer};
use crate::recovery::group::Committed;
use crate::recovery::{StreamParser, recover};
use crate::server::{Host, Phase, Server, StopRequest};
use crate::settings::{Events, Settings};
use crate::transaction::Executor;

pub use metrics::Metrics;

pub struct Engine {
    executor: Executor,
    /// When the periodic work is next due, in milliseconds of uptime.
    next_chores: i64,
    /// The uptime at which the host was last told to release memory.
    last_release: i64,
    /// The clients that had passed `timeout` when the periodic work was last done, in order.
    idle_clients: Vec<ClientId>,
    iid_sweep: IidSweep,
    /// How far a follower has parsed the effects that it cannot run yet.
    group_parser: Option<StreamParser>,
    /// Entries that were committed while this leader only reads. They run once it has stepped down.
    unapplied: Vec<(LogId, Committed)>,
    /// The full sync that waits until the old data has been copied, with the number of its attempt.
    held_sync: Option<(u64, replica::FullSync)>,
}

impl Engine {
    pub fn new(settings: Settings, host: Box<dyn Host>) -> Self {
        let executor = Executor::new(settings, host, &COMMAND_SET);
        Self {
            executor,
            next_chores: 0,
            last_release: 0,
            idle_clients: Vec::new(),
            iid_sweep: IidSweep::default(),
            group_parser: None,
            unapplied: Vec::new(),
            held_sync: None,
        }
    }

    /// What client actors share with the DB.
    pub fn admission(&self) -> Arc<Admission> {
        Arc::clone(&self.executor.server.admission)
    }

    /// Starts to load the files. [`Output::Loaded`] or [`Output::Stopped`] follows.
    pub fn load(&mut self) {
        let Executor { store, server, .. } = &mut self.executor;
        if let Err(fault) = server.load_users() {
            server.phase = Phase::Failed(fault);
        }
        if !server.is_serving() {
            return;
        }
        if server.settings.is_member() {
            return self.load_member();
        }
        let (settings, now) = (server.settings.clone(), server.clock.now());
        server.follow_by_setting(store);
        let recover = move |storage: &dyn Storage, progress| {
            recover(storage, &settings, now, progress).map_err(io::Error::other)
        };
        server.with_disk(store, |disk| disk.start_loading(recover));
    }

    pub fn connect(&mut self, id: ClientId, peer: Peer) {
        self.executor.server.connect(id, peer);
    }

    /// Counts a connection that the host turned away itself, for lack of file descriptors.
    pub fn note_rejected_connection(&mut self) {
        self.executor.server.telemetry.stats.rejected_connections += 1;
    }

    pub fn disconnect(&mut self, client: ClientId) {
        self.executor.server.end_session(&mut self.executor.store, client);
        // It may have gone with a pop's reply.
        self.give_back_pops();
    }

    #[inline]
    pub fn run(&mut self, batch: Box<Batch>) {
        self.executor.run(batch);
    }

    /// Runs batches that have arrived together, which is faster than one by one. It leaves the rest in
    /// `batches` as soon as there is a resumed batch, which must run first.
    #[inline]
    pub fn run_all(&mut self, batches: &mut VecDeque<Box<Batch>>) {
        self.executor.run_all(batches);
    }

    /// Takes the oldest batch whose wait has ended, for the host to run like a new one.
    #[inline]
    pub fn next_resumed(&mut self) -> Option<Box<Batch>> {
        self.executor.server.clients.next_resumed()
    }

    #[inline]
    pub fn has_resumed(&self) -> bool {
        self.executor.server.clients.pause.has_resumed()
    }

    /// Makes a client's blocking command time out now.
    pub fn cancel(&mut self, client: ClientId) {
        self.executor.server.clock.sync();
        self.executor.wake(client, BlockState::TimedOut);
    }

    /// A [`Claim`](crate::Claim) has been dropped untaken.
    pub fn give_back_pops(&mut self) {
        self.executor.server.clock.sync();
        self.executor.give_back_pops(false);
        self.settle();
    }

    /// Turns on the keyspace channels of `notify-keyspace-events`, and the usual classes of events
    /// unless those channels were on with classes of their own.
    pub fn enable_keyspace_events(&mut self) {
        let events = &mut self.executor.server.settings.notify_keyspace_events;
        if !events.contains(Events::KEYSPACE) || (*events - Events::KEYEVENT) == Events::KEYSPACE {
            *events |= Events::KEYSPACE | Events::USUAL;
        }
    }

    /// Gives `take` every committed transaction so far, or drops it if the server is stopping. A member
    /// that refuses reads refuses this too, with the same error.
    pub fn backup(&mut self, take: impl FnOnce(Backup) + Send + 'static) -> Result<(), Error> {
        if !self.executor.server.is_serving() {
            return Ok(());
        }
        self.executor.server.check_has_data()?;
        self.executor.end_round();
        let Executor { store, server, .. } = &mut self.executor;
        server.clock.sync();
        store.now = server.clock.now();
        let backup = Backup::for_database(&server.settings, server.disk.history.clone());
        match &mut server.member {
            Some(member) => member.snapshot_takers.push(Box::new(|data, _| take(backup(data)))),
            None => take(backup(Snapshot::of(store, server.settings.rdbcompression))),
        }
        Ok(())
    }

    /// A client's buffers have changed their size between two batches.
    pub fn note_buffers(&mut self, client: ClientId, buffers: Buffers) {
        let Executor { store, server, .. } = &mut self.executor;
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
        if self.executor.server.phase == Phase::Stopped {
            return;
        }
        // What follows a job, such as a snapshot, needs the AOF to have every effect so far.
        self.executor.end_round();
        let Executor { store, server, .. } = &mut self.executor;
        server.clock.sync();
        server.with_disk(store, |disk| disk.complete(completion));
        server.release_rounds(store);
        // The job may have loaded the data.
        server.commit(store, None);
        self.end_held_sync();
        self.settle();
    }

    /// A replica has been sent its whole snapshot.
    pub fn transfer_done(&mut self, client: ClientId) {
        let Server { clients, clock, .. } = &mut self.executor.server;
        clock.sync();
        if let Some(replica) = clients.sessions.get_mut(&client).and_then(|it| it.replica.as_mut())
        {
            (replica.is_online, replica.heard_at) = (true, clock.uptime());
        }
        self.settle();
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
        let Executor { store, server, .. } = &mut self.executor;
        if server.is_serving() {
            server.clock.sync();
            server.begin_shutdown(store, request, None, waits_for_replicas);
            self.settle();
        }
    }

    /// Whether a stop has been asked for, and has not been called off.
    pub fn is_stopping(&self) -> bool {
        self.executor.server.shutdown_millis_left().is_some() || !self.executor.server.is_serving()
    }

    #[inline]
    pub fn outputs(&mut self) -> &mut Vec<Output> {
        &mut self.executor.server.outbox.outputs
    }

    /// What the watch registry has yet to hear.
    #[inline]
    pub fn watch_events(&mut self) -> &mut Vec<WatchEvent> {
        &mut self.executor.store.watches.events
    }

    /// Replaces the events for the registry with those that bring a new registry up to date.
    pub fn reseed_registry(&mut self) {
        let events = &mut self.executor.store.watches.events;
        events.clear();
        for (client, session) in &self.executor.server.clients.sessions {
            events.extend(session.watching.replay(*client));
            if let Some(Wait::Conflicts { count, .. }) = session.blocked.as_ref().map(|it| &it.wait)
            {
                events.push(WatchEvent::ReportConflicts { client: *client, count: *count });
            }
        }
    }

    /// Takes the registry's answer to [`WatchEvent::ReportConflicts`].
    pub fn report_conflicts(&mut self, client: ClientId, conflicts: Vec<(DbKey, u64)>) {
        let session = self.executor.server.clients.sessions.get_mut(&client);
        let wait = session.and_then(|session| Some(&mut session.blocked.as_mut()?.wait));
        if let Some(Wait::Conflicts { report, .. }) = wait {
            *report = Some(conflicts);
            self.executor.wake(client, BlockState::Woken);
        }
    }

    /// Ends an input that may have changed the state of the server: derives what follows from the new
    /// state, and lets the clients that waited for it go on.
    fn settle(&mut self) {
        self.executor.server.refresh(&mut self.executor.store);
        self.executor.end_client_pause_if_due();
        self.executor.serve_blocked();
    }
}
