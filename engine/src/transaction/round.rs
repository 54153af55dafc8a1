//! The end of a round. The batches that are ready together run as one *round*, whose effects the log
//! takes all at once.
//!
//! Until then their transactions are committed only in memory, their undo is kept, and nobody outside
//! has heard of them: replies, messages and the replicas' stream all wait in the outbox. `crate::log`
//! tells what the AOF and a group's log each do with a round.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use tuttidb_store::error::Error;

use super::Engine;
use crate::log::psync::LinkState;
use crate::message::{Abort, Failure};
use crate::server::Server;

/// The engine between two rounds, when the log has been given every effect so far. Work that is right
/// only then, such as taking a snapshot or replacing the data, takes this type.
pub struct Boundary<'a>(&'a mut Engine);

impl Deref for Boundary<'_> {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        self.0
    }
}

impl DerefMut for Boundary<'_> {
    fn deref_mut(&mut self) -> &mut Engine {
        self.0
    }
}

impl Engine {
    /// Ends the round.
    #[inline]
    pub(crate) fn boundary(&mut self) -> Boundary<'_> {
        self.end_round();
        Boundary(self)
    }

    /// Gives the round's effects to the log and to its other readers, and releases the replies that need
    /// not wait. Returns false if the log refused the effects, and the round was revoked.
    pub(crate) fn end_round(&mut self) -> bool {
        self.store.effects.fill_gap();
        self.server.clients.send_pushes(&mut self.server.outbox);
        let appended = self.server.with_log(&mut self.store, |log, cx| log.append(cx));
        if let Err(error) = &appended {
            self.revoke(error);
        }
        self.undelivered.end_round(appended.is_ok());
        self.revocable_select = None;

        self.feed_readers();
        let Self { store, server, .. } = self;
        server.with_log(store, |log, cx| log.seal(cx));
        if server.disk.saves.are_requested() && server.is_serving() {
            server.save_as_requested(store, appended.is_err());
        }
        server.serve_replicas(store);

        server.clients.send_pushes(&mut server.outbox);
        server.with_log(store, |log, cx| log.release(cx));
        server.update_drain(store);
        appended.is_ok()
    }

    /// Passes on what the log has taken: to the replicas, to a slot export, and to other shards'
    /// subscribers.
    #[inline]
    fn feed_readers(&mut self) {
        let Server { replication, cluster, log, outbox, clients, settings, .. } = &mut self.server;
        replication.feed_round(&mut self.store, settings, clients);
        if let Some(cluster) = cluster {
            cluster.capture_round(&self.commands.table, &self.store);
            if !clients.forwarded.is_empty() {
                cluster.forward(mem::take(&mut clients.forwarded), log, outbox);
            }
        }
    }

    /// Undoes the round's transactions, and answers `error` in place of every reply that showed them.
    #[cold]
    fn revoke(&mut self, error: &Error) {
        let Self { store, server, revocable_select, .. } = self;
        store.revoke();
        server.clients.forwarded.clear();
        for client in server.outbox.fail_open_round(error) {
            let stats = &mut server.telemetry.stats.transactions;
            stats.committed = stats.committed.saturating_sub(1);
            stats.rolled_back += 1;
            if let Some(session) = server.clients.sessions.get_mut(&client) {
                let failure = Failure { position: 0, command: "exec".into(), error: error.clone() };
                session.abort.get_or_insert(Arc::new(Abort::Rollback(failure)));
            }
        }
        if let Some((client, db)) = *revocable_select
            && let Some(session) = server.clients.sessions.get_mut(&client)
        {
            session.db = db;
        }
        // Watchers and caches may have seen the writes, so every key counts as changed.
        server.commit(store, None);
        if server.replication.rewind(store) {
            server.diverge(store, LinkState::Waiting(0), error.to_string());
        }
        server.handle_disk_events(store);
    }
}
