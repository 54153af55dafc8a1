//! The start and the end of a connection.

use std::collections::BinaryHeap;

use tuttidb_store::db::{ClientId, Store};

use super::Server;
use crate::clients::{Clients, Session};
use crate::log::psync::LinkState;
use crate::message::{Batch, BatchKind, Output, Peer};
use crate::settings::ClientKind;

const PROTECTED: &str = "DENIED tuttidb is running in protected mode: no password is set, so it \
    accepts connections from this machine only. To accept others, set a password, or set \
    'protected-mode no' if the network is trusted.";

impl Server {
    /// Admits a connection, or answers it with the reason why not.
    pub fn connect(&mut self, id: ClientId, peer: Peer) {
        let refusal = if peer.is_socket() && self.clients.sessions.len() >= self.settings.maxclients
        {
            "ERR max number of clients reached"
        } else if peer.is_remote
            && self.settings.protected_mode
            && self.acl.default.rules().takes_any_password
        {
            PROTECTED
        } else {
            self.clock.read();
            let auth = self.admission.initial_auth(peer.is_remote);
            return self.open_session(Session::new(id, peer, auth, self.clock.uptime()));
        };
        self.telemetry.stats.rejected_connections += 1;
        let mut answer = Batch::new(id, BatchKind::Replies);
        answer.replies.error(refusal);
        answer.closes = true;
        self.outbox.hold(answer);
    }

    pub fn open_session(&mut self, session: Session) {
        self.telemetry.stats.connections += 1;
        self.clients.add(session);
    }

    /// Releases all that a connection holds in the DB, however it ended.
    pub fn end_session(&mut self, store: &mut Store, client: ClientId) {
        let Some(mut session) = self.clients.sessions.remove(&client) else { return };
        self.discard_transaction(store, &mut session);
        self.clients.blocked.unblock(&mut session);
        self.clients.stop_pushes(&mut session);
        self.clients.bytes -= session.counted_bytes;
        self.replication.snapshot_readers.remove(&client);
        self.replication.probes.detach(client);
        if self.replication.replicas.remove(&client) {
            tracing::info!("the replica at {} has gone", session.peer.address);
        }
        if self
            .replication
            .primary
            .as_ref()
            .is_some_and(|primary| primary.link == LinkState::Up(client))
        {
            self.drop_link(store, LinkState::Waiting(0), Some("the connection was killed".into()));
        }
    }

    /// Ends a connection other than the one whose command is running.
    pub fn kill(&mut self, store: &mut Store, client: ClientId) {
        self.end_session(store, client);
        self.outbox.outputs.push(Output::Close(client));
    }

    /// Whether the connections may hold more than `maxmemory-clients`.
    #[inline]
    pub fn clients_exceed_limit(&self) -> bool {
        let Clients { bytes, unevictable_bytes, .. } = self.clients;
        let limit = self.settings.client_memory_limit();
        limit.is_some_and(|limit| bytes.saturating_sub(unevictable_bytes) > limit)
    }

    /// Closes the largest connections until the rest fit `maxmemory-clients`. No batch may be running.
    #[inline(never)]
    pub fn evict_clients(&mut self, store: &mut Store) {
        let Some(limit) = self.settings.client_memory_limit() else { return };
        let is_evictable = |session: &&Session| {
            session.peer.is_socket()
                && !session.no_evict
                && matches!(session.kind(), ClientKind::Normal | ClientKind::Pubsub)
        };
        let evictable =
            self.clients.sessions.values().map(|session| &**session).filter(is_evictable);
        let mut held: usize = evictable.clone().map(|session| session.counted_bytes).sum();
        self.clients.unevictable_bytes = self.clients.bytes.saturating_sub(held);
        if held <= limit {
            return;
        }
        let mut by_size: BinaryHeap<_> =
            evictable.map(|session| (session.counted_bytes, session.id)).collect();
        while let Some((bytes, client)) = by_size.pop().filter(|_| held > limit) {
            tracing::warn!(
                "closing client {client}: it holds {bytes} bytes, past maxmemory-clients"
            );
            self.telemetry.stats.evicted_clients += 1;
            self.kill(store, client);
            held -= bytes;
        }
    }

    /// Ends the session's MULTI, if it has one, and drops its watches.
    pub fn discard_transaction(&mut self, store: &mut Store, session: &mut Session) {
        self.telemetry.stats.transactions.discarded += u64::from(session.queued.take().is_some());
        self.unwatch(store, session);
    }

    #[inline]
    pub fn unwatch(&mut self, store: &mut Store, session: &mut Session) {
        let are_many = session.watching.keys().len() > 64;
        store.watches.unwatch(session.id, &mut session.watching);
        // That took long enough that the next transaction needs a new reading of the clock.
        if are_many {
            self.clock.read();
        }
    }
}
