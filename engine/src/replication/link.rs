//! A replica's side of replication: acts on what its connection to the primary brings.

use tuttidb_store::db::ClientId;

use super::failover::{abort_failover, end_failover};
use super::full_sync::{NO_COPY, offer_snapshot};
use crate::clients::Session;
use crate::disk::LoadedSnapshot;
use crate::log::StreamPart;
use crate::log::psync::{Ack, FullSync, LinkState, probe};
use crate::message::Peer;
use crate::recovery::Origin;
use crate::server::Server;
use crate::transaction::Engine;

/// News from the connection to the primary, for [`Engine::link_event`].
pub enum LinkEvent {
    /// The primary has this `run_id`.
    Identified(String),
    /// The primary has begun a full sync, for the stream with this id.
    Syncing(String),
    /// Its snapshot is loaded. The stream with this id goes on from this offset.
    Loaded {
        id: String,
        offset: u64,
        snapshot: Box<LoadedSnapshot>,
    },
    /// The stream goes on where it was, under this id if one is given.
    Resumed(Option<String>),
    Delivered(Box<StreamPart>),
    Lost(String),
    /// The primary has data that tuttidb cannot hold.
    Refused(String),
}

impl Engine {
    /// Takes news from the attempt with this number.
    pub fn link_event(&mut self, attempt: u64, event: LinkEvent) {
        let Self { store, server, .. } = self;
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
                // The primary has not restarted since its data was refused, so skip the download.
                Some(refusal) if refusal.id == id && refusal.cause != NO_COPY => {
                    let (next, error) = primary.refuse(id, refusal.cause, uptime);
                    server.drop_link(store, next, Some(error));
                }
                _ => {
                    primary.link = LinkState::Syncing;
                    end_failover(server);
                }
            },
            LinkEvent::Loaded { id, offset, snapshot } => {
                if offer_snapshot(&mut self.boundary(), FullSync { id, offset, snapshot }) {
                    open_link(&mut self.server, "has sent its data");
                }
            }
            LinkEvent::Resumed(id) => {
                if let Some(run_id) = &primary.run_id {
                    server.disk.history.note_process(run_id);
                }
                if let Some(id) = id.filter(|id| *id != server.replication.id) {
                    server.replication.continue_as(id);
                    server.disconnect_replicas(store);
                }
                end_failover(server);
                open_link(server, "resumes its stream");
            }
            LinkEvent::Delivered(part) => {
                if let LinkState::Up(client) = primary.link {
                    apply(self, client, &part);
                }
            }
            LinkEvent::Lost(cause) if is_failover => abort_failover(server, store, &cause),
            LinkEvent::Lost(cause) => {
                let next = primary.retry(uptime);
                server.drop_link(store, next, Some(cause));
            }
            LinkEvent::Refused(cause) => server.drop_link(store, LinkState::Stopped, Some(cause)),
        }
        self.finish_input();
    }
}

/// Opens the session that runs the primary's stream.
fn open_link(server: &mut Server, news: &str) {
    let Some(primary) = &mut server.replication.primary else { return };
    // The host numbers its clients from 1, and never gets this far.
    let id = ClientId((1 << 52) + server.replication.attempt);
    primary.set_up(id);
    let peer = Peer { address: format!("{}:{}", primary.host, primary.port), ..Peer::default() };
    tracing::info!("the primary at {} {news}", peer.address);
    let mut session = Session::for_replay(id, peer, server.commands(), server.clock.uptime());
    session.db = server.replication.stream_db;
    server.open_session(session);
}

/// Runs a part of the stream, and passes it on to this server's own replicas.
fn apply(engine: &mut Engine, client: ClientId, part: &StreamPart) {
    if !engine.server.clients.sessions.contains_key(&client) {
        return;
    }
    let mut db = engine.server.replication.stream_db;
    let applied = engine.replay(Origin::Primary(client), &mut db, &part.transactions);
    let Engine { store, server, .. } = engine;
    server.replication.stream_db = db;
    if let Err(error) = applied {
        return server.diverge(store, LinkState::Stopped, error.to_string());
    }
    let start = server.replication.offset;
    if part.written > 0 {
        server.disk.history.reach(server.replication.id.as_bytes(), start + part.written as u64);
    }
    if part.log_mark.is_some() {
        server.disk.history.log_mark = part.log_mark;
    }
    for (feature, _) in store.effects.features().to_vec() {
        for replica in server.replication.probes.relay(feature, start + part.bytes.len() as u64) {
            let cause = probe::describe(feature);
            tracing::warn!("closing client {replica}: the replica may not know {cause}");
            server.kill(store, replica);
        }
    }
    server.replication.feed_from(&part.bytes, &part.bytes, &server.settings, &mut server.clients);
    if let Some(primary) =
        server.replication.primary.as_mut().filter(|_| part.wanted_ack != Ack::None)
    {
        primary.acknowledge_soon();
    }
    if part.wanted_ack == Ack::Synced {
        server.disk.aof.wanted = store.effects.position();
    }
    if let Some(cause) = &part.error {
        // A resumed stream would bring the same command again.
        server.diverge(store, LinkState::Stopped, cause.clone());
    }
}
