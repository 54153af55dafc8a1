//! Group commit. The batches that are ready together run as one *round*, which ends with a single
//! write to the AOF.
//!
//! Until then their transactions are committed only in memory, their undo is kept, and nobody outside
//! has heard of them: replies, messages and the replicas' stream all wait in the outbox.
//!
//! On the leader of a group, a round ends with a proposal instead: see `server::group`.

use std::sync::Arc;

use tuttidb_store::error::Error;

use super::Executor;
use crate::message::{Abort, Failure, Hold};
use crate::replication::LinkState;

impl Executor {
    /// Writes the round's effects to the AOF and the stream, and releases the replies that need not
    /// wait for an fsync. Returns false if the round was revoked.
    pub fn end_round(&mut self) -> bool {
        self.store.effects.fill_gap();
        self.server.clients.send_pushes(&mut self.server.outbox);
        if let Some(leader) = self.server.leader() {
            // A step of the cluster is alone in its round, and has been checked beforehand.
            let len =
                if leader.has_work_after_round() { 0 } else { self.store.effects.pending_len() };
            let fits = leader.check_room(len);
            if let Err(error) = &fits {
                self.revoke(error);
                self.server.clients.forwarded.clear();
            }
            self.server.propose_round(&mut self.store);
            self.unclaimed.end_round(fits.is_ok());
            self.revocable_select = None;
            return fits.is_ok();
        }
        let appended = self.server.append_round(&self.store);
        if let Err(error) = &appended {
            self.revoke(error);
        }
        self.unclaimed.end_round(appended.is_ok());
        let Self { store, server, revocable_select, .. } = self;
        server.feed_replicas(store);
        store.confirm();
        *revocable_select = None;
        if server.disk.saves.are_requested() && server.is_serving() {
            server.save_as_requested(store, appended.is_err());
        }
        server.serve_replicas(store);
        server.clients.send_pushes(&mut server.outbox);

        let (written, always) =
            (store.effects.position(), server.disk.syncs_always(&server.settings));
        let aof = &mut server.disk.aof;
        let is_unsynced = aof.is_on && !aof.is_durable_through(written);
        // Or a power loss could leave a replica ahead of this server, which it would then not follow.
        if always && is_unsynced && !server.replication.replicas.is_empty() {
            server.outbox.hold_stream();
        }
        if server
            .outbox
            .release_written(written, |hold| is_unsynced && (always || hold == Hold::Durable))
        {
            aof.wanted = written;
        }
        appended.is_ok()
    }

    /// The AOF or the group's log did not take the round's effects. Undoes its transactions, and answers `error` in place
    /// of every reply that showed them.
    #[cold]
    fn revoke(&mut self, error: &Error) {
        let Self { store, server, revocable_select, .. } = self;
        store.revoke();
        for client in server.outbox.fail_unwritten(error) {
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
