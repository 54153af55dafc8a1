//! Being a primary or a replica, and changing from one to the other.

use std::mem;

use bytes::Bytes;
use tuttidb_store::db::Store;

use super::Server;
use crate::clients::{BlockState, Replica, Session, Wait};
use crate::disk::history::{Author, Mark};
use crate::message::{LinkOrder, Output};
use crate::replication::{LinkState, Primary, probe, random_id};
use crate::settings::ClientKind;

impl Server {
    pub fn replicas(&self) -> impl Iterator<Item = (&Session, &Replica)> {
        self.replication.replicas(&self.clients)
    }

    /// How many replicas and followers are within `min-replicas-max-lag`.
    pub fn good_replicas(&self) -> usize {
        let (max_lag, uptime) = (self.settings.min_replicas_max_lag, self.clock.uptime());
        self.replication.good_replicas(&self.settings, &self.clients, uptime)
            + self.member.as_ref().map_or(0, |member| member.good_followers(max_lag, uptime))
    }

    pub fn is_writable_replica(&self) -> bool {
        self.replication.is_replica() && !self.settings.replica_read_only
    }

    /// Adds this round's effects to the stream.
    #[inline]
    pub fn feed_replicas(&mut self, store: &mut Store) {
        if self.replication.is_feeding() {
            store.effects.share_if_large();
            self.replication.feed_effects(store, &self.settings, &mut self.clients);
        }
    }

    /// Answers this round's SYNC and PSYNC, and asks for acknowledgements. No effects may be pending.
    #[inline]
    pub fn serve_replicas(&mut self, store: &mut Store) {
        if !self.replication.requests.is_empty() {
            self.attach_replicas(store);
        }
        if self.replication.probes.has_answers {
            self.act_on_answers(store);
        }
        self.replication.send_getack(&self.settings, &mut self.clients);
    }

    /// Tells a member's replicas their place in its log, if that is due and every write is committed.
    /// Returns whether it has. No effects may be pending.
    #[inline]
    pub fn send_log_position(&mut self) -> bool {
        let Self { member, replication, disk, settings, clients, .. } = self;
        let member = member.as_ref().filter(|member| {
            replication.is_position_due(clients) && member.is_at_entry() && member.lag() == 0
        });
        let position = member.and_then(|member| {
            Mark::in_log(member.status.group?, member.applied.term, member.applied.index)
        });
        let Some(position) = position else { return false };
        disk.history.reach(replication.id.as_bytes(), replication.offset);
        replication.send_position(position, settings, clients);
        true
    }

    /// Cuts off the replicas that have failed a probe, and lets the others go on.
    #[cold]
    fn act_on_answers(&mut self, store: &mut Store) {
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
        if !self.is_follower() && self.member.is_none() {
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
            session.pushes.take().into_iter().for_each(|earlier| self.outbox.hold(earlier));
            self.outbox.hold(answer);
        }
        self.disk.publish_history(&self.settings);
        self.handle_disk_events(store);
    }

    /// Pings the replicas, and drops those that have fallen silent. No effects may be pending.
    pub fn check_replicas(&mut self, store: &mut Store) {
        let uptime = self.clock.uptime();
        // A ping would move the offset that a shutdown or a failover waits for them to reach.
        if !self.is_handing_over() {
            self.replication.ping_if_due(&self.settings, &mut self.clients, uptime);
        }
        for client in self.replication.silent_replicas(&self.settings, &self.clients, uptime) {
            tracing::warn!("closing client {client}: the replica has been silent for repl-timeout");
            self.kill(store, client);
        }
        let limit = self.settings.client_output_buffer_limit.of(ClientKind::Replica).hard;
        let most_held = limit.max(self.settings.repl_backlog_size);
        for client in self.replication.replicas.clone() {
            if limit > 0 && self.replication.probes.held_len(client) > most_held {
                tracing::warn!("closing client {client}: the replica has fallen too far behind");
                self.kill(store, client);
            }
        }
    }

    /// Call it when the replication id has changed. To connect again is how replicas learn the new one.
    pub fn disconnect_replicas(&mut self, store: &mut Store) {
        for replica in self.replication.replicas.clone() {
            self.kill(store, replica);
        }
    }

    /// Becomes a replica of the server at `host` and `port`, and takes whatever data that has.
    pub fn follow(&mut self, store: &mut Store, host: &str, port: u16) {
        self.set_primary(store, Primary::new(host, port, true));
    }

    /// Becomes a replica at the start, if `replicaof` is set. The primary may have lost its data since.
    pub fn follow_by_setting(&mut self, store: &mut Store) {
        if let Some((host, port)) = self.settings.replicaof.clone() {
            self.set_primary(store, Primary::new(&host, port, false));
        }
    }

    fn set_primary(&mut self, store: &mut Store, primary: Primary) {
        let Primary { host, port, .. } = &primary;
        tracing::info!("following the primary at {host}:{port}");
        self.drop_link(store, LinkState::Stopped, None);
        self.clients.interrupt_all(Wait::is_open_ended, BlockState::Demoted);
        self.settings.replicaof = Some((host.clone(), *port));
        self.replication.primary = Some(primary);
    }

    /// Becomes a primary. Its replicas can resume, and so can its old primary if that is not ahead.
    pub fn promote(&mut self, store: &mut Store) {
        self.drop_link(store, LinkState::Stopped, None);
        if self.replication.primary.take().is_none() {
            return;
        }
        tracing::info!("this server is now a primary");
        self.settings.replicaof = None;
        self.replication.continue_as(random_id(&mut self.rng));
        self.disconnect_replicas(store);
        self.replication.start_feeding(store);
        self.replication.probes.ask_again();
        self.disk.history.supersede_latest();
        self.disk.history.author = Author::Standalone;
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
        self.replication.restart_as(random_id(&mut self.rng));
        self.disconnect_replicas(store);
    }
}
