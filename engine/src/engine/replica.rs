//! Acts on what a replica's connection to its primary brings.

use tuttidb_store::db::ClientId;

use super::Engine;
use crate::clients::Session;
use crate::message::Peer;
use crate::recovery::{Delivery, LinkEvent, LoadedSnapshot, check_for_loss, replay};
use crate::replication::{Ack, LinkState, Primary, probe};
use crate::transaction::Executor;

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
            LinkEvent::Syncing(id) => match &primary.refusal {
                // It has not restarted since, so its snapshot is not worth the download.
                Some(refusal) if refusal.id == id => {
                    let (next, error) = primary.refuse(id, refusal.cause, uptime);
                    server.drop_link(store, next, Some(error));
                }
                _ => {
                    primary.link = LinkState::Syncing;
                    server.end_failover();
                }
            },
            LinkEvent::Loaded { id, offset, snapshot } => {
                store.now = server.clock.now();
                let checked = match primary.is_chosen {
                    true => Ok(()),
                    false => check_for_loss(store, &server.disk.history, &snapshot),
                };
                match checked {
                    Ok(()) => self.replace_data(id, offset, *snapshot),
                    Err(cause) => {
                        let (next, error) = primary.refuse(id, cause, uptime);
                        server.drop_link(store, next, Some(error));
                        store.garbage.push(Box::new(snapshot.dataset));
                    }
                }
            }
            LinkEvent::Resumed(id) => {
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

    /// Ends a full sync.
    fn replace_data(&mut self, id: String, offset: u64, snapshot: LoadedSnapshot) {
        self.executor.end_round();
        let Executor { store, server, .. } = &mut self.executor;
        store.replace(snapshot.dataset);
        server.disk.history.continue_with(&snapshot.history);
        server.commit(store, None);
        server.with_disk(store, |disk| disk.persist_full_sync(snapshot.copy));
        server.replication.start_at(id, offset, snapshot.stream_db);
        server.disconnect_replicas(store);
        self.open_link("has sent its data");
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
        for (feature, _) in store.effects.features().to_vec() {
            let end = start + delivery.bytes.len() as u64;
            for replica in server.replication.probes.relay(feature, end) {
                let cause = probe::describe(feature);
                tracing::warn!("closing client {replica}: the replica may not know {cause}");
                server.kill(store, replica);
            }
        }
        server.replication.feed(&delivery.bytes, &server.settings, &mut server.clients);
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
