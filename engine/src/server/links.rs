//! The links to replicas and to a primary, as far as a round or a closed connection can change them.
//! REPLICAOF, FAILOVER and the primary's stream are in `crate::replication`.

use std::mem;

use bytes::Bytes;
use tuttidb_store::db::Store;

use super::Server;
use crate::clients::{Replica, Session};
use crate::disk::history::Author;
use crate::log::psync::{LinkState, probe, random_id};
use crate::message::{LinkOrder, Output};

impl Server {
    /// True on a replica, or on a member of a group that is not the leader.
    pub fn is_follower(&self) -> bool {
        self.replication.is_replica() || self.log.is_follower()
    }

    pub fn is_writable_replica(&self) -> bool {
        self.replication.is_replica() && !self.settings.replica_read_only
    }

    /// Whether `replica-serve-stale-data no` applies now, because this server has lost its primary or
    /// its leader.
    pub fn is_stale(&self) -> bool {
        !self.settings.replica_serve_stale_data
            && (self.replication.is_cut_off() || self.log.lacks_leader())
    }

    pub fn replicas(&self) -> impl Iterator<Item = (&Session, &Replica)> {
        self.replication.replicas(&self.clients)
    }

    /// How many replicas and followers are within `min-replicas-max-lag`.
    pub fn good_replicas(&self) -> usize {
        let (max_lag, uptime) = (self.settings.min_replicas_max_lag, self.clock.uptime());
        self.replication.good_replicas(&self.settings, &self.clients, uptime)
            + self.log.good_followers(max_lag, uptime)
    }

    /// Answers this round's SYNC and PSYNC, and asks for acknowledgements.
    #[inline]
    pub fn serve_replicas(&mut self, store: &mut Store) {
        if !self.replication.requests.is_empty() {
            self.attach_replicas(store);
        }
        if self.replication.probes.has_answers {
            self.act_on_probes(store);
        }
        self.replication.send_getack(store, &self.settings, &mut self.clients);
    }

    /// Cuts off the replicas that have failed a probe, and lets the others go on.
    #[cold]
    fn act_on_probes(&mut self, store: &mut Store) {
        self.replication.probes.has_answers = false;
        for client in self.replication.replicas.clone() {
            if let Some(feature) = self.replication.probes.lacked_by(client) {
                let cause = probe::describe(feature);
                tracing::error!("closing client {client}: the replica cannot apply {cause}");
                self.kill(store, client);
            }
        }
        self.replication.send(&[], &Bytes::new(), &mut self.clients);
        self.refresh(store);
    }

    #[cold]
    fn attach_replicas(&mut self, store: &mut Store) {
        if !self.replication.is_replica() && !self.log.is_raft() {
            self.disk.history.author = Author::Standalone;
        }
        for (client, request) in mem::take(&mut self.replication.requests) {
            let Some(session) = self.clients.sessions.get_mut(&client) else { continue };
            let answer = self.replication.attach(
                session,
                &request,
                store,
                &mut self.disk.history,
                &self.settings,
                &self.clock,
            );
            if let Some(earlier) = session.pushes.take() {
                self.outbox.hold(earlier);
            }
            self.outbox.hold(answer);
        }
        self.disk.publish_history(&self.settings);
        self.handle_disk_events(store);
    }

    /// Closes the replicas' connections, so that they connect again and learn the new replication id.
    pub fn disconnect_replicas(&mut self, store: &mut Store) {
        for replica in self.replication.replicas.clone() {
            self.kill(store, replica);
        }
    }

    /// Starts a new stream, because the data is no longer what the old one has led to. Every replica
    /// then needs a full sync.
    pub fn restart_stream(&mut self, store: &mut Store) {
        self.replication.restart_as(random_id(&mut self.rng));
        self.disconnect_replicas(store);
    }

    /// Ends the connection to the primary, or the attempt at one.
    pub fn drop_link(&mut self, store: &mut Store, next: LinkState, error: Option<String>) {
        let Some(primary) = &mut self.replication.primary else { return };
        if let Some(cause) = error.as_ref().filter(|cause| primary.error.as_ref() != Some(cause)) {
            let state = if next == LinkState::Stopped { "has stopped" } else { "is down" };
            tracing::warn!("the link to {}:{} {state}: {cause}", primary.host, primary.port);
        }
        primary.error = error;
        self.disk.old_data.cancel();
        if let LinkState::Up(client) = mem::replace(&mut primary.link, next) {
            primary.lost_at = Some(self.clock.uptime());
            self.end_session(store, client);
        }
        self.replication.attempt += 1;
        self.outbox.outputs.push(Output::Link(LinkOrder::Connect(None)));
    }

    /// The data is no longer what the offset says. So this server's replicas need a full sync, and so
    /// does the server if it is a replica itself.
    pub fn diverge(&mut self, store: &mut Store, next: LinkState, cause: String) {
        self.drop_link(store, next, Some(cause));
        self.restart_stream(store);
    }
}
