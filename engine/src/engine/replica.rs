//! Acts on what a replica's connection to its primary brings.

use tuttidb_store::db::ClientId;

use super::Engine;
use crate::clients::Session;
use crate::message::Peer;
use crate::recovery::{Delivery, LinkEvent, LoadedSnapshot, Verdict, check_for_loss, replay};
use crate::replication::{Ack, LinkState, Primary, probe};
use crate::transaction::Executor;

const NO_COPY: &str = "the old data cannot be copied before the full sync";

/// A primary's snapshot, after which the stream `id` goes on from `offset`.
pub(super) struct FullSync {
    id: String,
    offset: u64,
    snapshot: Box<LoadedSnapshot>,
}

impl Engine {
    /// Takes news from the attempt with this number.
    pub fn link_event(&mut self, attempt: u64, event: LinkEvent) {
        let Executor { store, server, .. } = &mut self.executor;
        if attempt != server.replication.attempt || !server.is_serving() {
            return;
        }
        server.clock.sync();
        let (uptime, is_failover) = (server.clock.uptime(), server.replication.failover.is_some());
        let Some(primary) = &mut server.replication.primary else { return };
        primary.heard_at = uptime;
        match event {
            LinkEvent::Identified(run_id) => primary.run_id = Some(run_id),
            LinkEvent::Syncing(id) => match &primary.refusal {
                // It has not restarted since, so its snapshot is not worth the download.
                Some(refusal) if refusal.id == id && refusal.cause != NO_COPY => {
                    let (next, error) = primary.refuse(id, refusal.cause, uptime);
                    server.drop_link(store, next, Some(error));
                }
                _ => {
                    primary.link = LinkState::Syncing;
                    server.end_failover();
                }
            },
            LinkEvent::Loaded { id, offset, snapshot } => {
                self.judge(FullSync { id, offset, snapshot });
            }
            LinkEvent::Resumed(id) => {
                if let Some(run_id) = &primary.run_id {
                    server.disk.history.note_process(run_id);
                }
                if let Some(id) = id.filter(|id| *id != server.replication.id) {
                    server.replication.continue_as(id);
                    server.disconnect_replicas(store);
                }
                server.end_failover();
                self.open_link("resumes its stream");
            }
            LinkEvent::Delivered(delivery) => {
                if let LinkState::Up(client) = primary.link {
                    self.apply(client, &delivery);
                }
            }
            LinkEvent::Lost(cause) if is_failover => server.abort_failover(store, &cause),
            LinkEvent::Lost(cause) => {
                let next = primary.retry(uptime);
                server.drop_link(store, next, Some(cause));
            }
            LinkEvent::Refused(cause) => server.drop_link(store, LinkState::Stopped, Some(cause)),
        }
        self.settle();
    }

    /// Takes the primary's snapshot, holds it until the old data is copied, or refuses it.
    fn judge(&mut self, mut sync: FullSync) {
        self.executor.end_round();
        let Executor { store, server, .. } = &mut self.executor;
        let Some(primary) = &mut server.replication.primary else { return };
        if let Some(run_id) = &primary.run_id {
            sync.snapshot.history.note_process(run_id);
        }
        store.now = server.clock.now();
        match check_for_loss(store, &server.disk.history, &sync.snapshot) {
            Verdict::Loss(cause) if !primary.is_chosen => {
                let (next, error) = primary.refuse(sync.id, cause, server.clock.uptime());
                server.drop_link(store, next, Some(error));
                store.garbage.push(Box::new(sync.snapshot.dataset));
            }
            Verdict::Loss(cause) | Verdict::Doubtful(cause) if server.settings.reads_files() => {
                // Nothing need be buffered meanwhile: the stream resumes from the primary's backlog.
                server.drop_link(store, LinkState::Syncing, None);
                self.held_sync = Some((server.replication.attempt, sync));
                server.with_disk(store, |disk| disk.copy_old_data(cause));
            }
            _ => {
                self.replace_data(sync);
                self.open_link("has sent its data");
            }
        }
    }

    /// Goes on with the full sync that is held, if the copy of the old data has ended.
    pub(super) fn end_held_sync(&mut self) {
        let Executor { store, server, .. } = &mut self.executor;
        let Some(copied) = server.disk.old_data.take_result() else { return };
        let Some((attempt, sync)) = self.held_sync.take() else { return };
        let is_wanted = attempt == server.replication.attempt && server.is_serving();
        let Some(primary) = server.replication.primary.as_mut().filter(|_| is_wanted) else {
            return store.garbage.push(Box::new(sync.snapshot.dataset));
        };
        if let Err(error) = copied {
            // A server without persistence may well have no disk that it can write to.
            if server.settings.writes_files() {
                let next = primary.back_off(sync.id, NO_COPY, server.clock.uptime());
                let error = format!("{NO_COPY}, so this replica keeps its data: {error}");
                server.drop_link(store, next, Some(error));
                return store.garbage.push(Box::new(sync.snapshot.dataset));
            }
            tracing::warn!("{NO_COPY}, and is dropped: {error}");
        }
        (primary.link, primary.is_chosen, primary.refusal) = (LinkState::Waiting(0), false, None);
        self.replace_data(sync);
    }

    /// Ends a full sync.
    fn replace_data(&mut self, sync: FullSync) {
        let (id, offset, snapshot) = (sync.id, sync.offset, *sync.snapshot);
        self.executor.end_round();
        let Executor { store, server, .. } = &mut self.executor;
        store.replace(snapshot.dataset);
        server.disk.history.continue_with(&snapshot.history);
        server.commit(store, None);
        server.with_disk(store, |disk| disk.persist_full_sync(snapshot.copy));
        server.replication.start_at(id, offset, snapshot.stream_db);
        server.disconnect_replicas(store);
    }

    /// Opens the session that runs the primary's stream.
    fn open_link(&mut self, news: &str) {
        let server = &mut self.executor.server;
        let Some(primary) = &mut server.replication.primary else { return };
        // The host numbers its clients from 1, and never gets this far.
        let id = ClientId((1 << 52) + server.replication.attempt);
        primary.set_up(id);
        let peer =
            Peer { address: format!("{}:{}", primary.host, primary.port), ..Peer::default() };
        tracing::info!("the primary at {} {news}", peer.address);
        let mut session = Session::for_replay(id, peer, server.commands(), server.clock.uptime());
        session.db = server.replication.stream_db;
        server.open_session(session);
    }

    fn apply(&mut self, client: ClientId, delivery: &Delivery) {
        let Some(mut session) = self.executor.server.clients.sessions.remove(&client) else {
            return;
        };
        let applied = replay(&mut self.executor, &mut session, &delivery.transactions, true);
        let Executor { store, server, .. } = &mut self.executor;
        (server.replication.stream_db, session.last_active) = (session.db, server.clock.uptime());
        server.clients.sessions.insert(client, session);
        if let Err(error) = applied {
            return server.diverge(store, LinkState::Stopped, error.to_string());
        }
        let start = server.replication.offset;
        if delivery.written > 0 {
            let id = server.replication.id.as_bytes();
            server.disk.history.reach(id, start + delivery.written as u64);
        }
        if delivery.position.is_some() {
            server.disk.history.position = delivery.position;
        }
        for (feature, _) in store.effects.features().to_vec() {
            let end = start + delivery.bytes.len() as u64;
            for replica in server.replication.probes.relay(feature, end) {
                let cause = probe::describe(feature);
                tracing::warn!("closing client {replica}: the replica may not know {cause}");
                server.kill(store, replica);
            }
        }
        let bytes = &delivery.bytes;
        server.replication.feed_from(bytes, bytes, &server.settings, &mut server.clients);
        if delivery.wanted_ack != Ack::None {
            server.replication.primary.iter_mut().for_each(Primary::acknowledge_soon);
        }
        if delivery.wanted_ack == Ack::Synced {
            server.disk.aof.wanted = store.effects.position();
        }
        if let Some(cause) = &delivery.error {
            // To resume would be to meet the same command again.
            server.diverge(store, LinkState::Stopped, cause.clone());
        }
    }
}
