//! The work that time brings: timeouts, active expiry, `save` rules and pings.

use std::mem;
use std::time::Duration;

use crate::clients::{BlockState, Session};
use crate::settings::ClientKind;
use crate::transaction::Engine;
use crate::{cluster, group, replication};

/// How often the periodic work is done, in milliseconds.
const CHORE_INTERVAL: i64 = 100;
/// The same while large values are yet to be freed by another thread. An allocator may have to take
/// those back on this thread, and that must not pile up.
const INTERVAL_WHILE_FREEING: i64 = 2;

impl Engine {
    /// How long the host may wait before it calls [`Self::tick`].
    pub fn idle_time(&self) -> Duration {
        let server = &self.server;
        if !server.is_serving() {
            return Duration::from_millis(CHORE_INTERVAL as u64);
        }
        let deadline = server.clients.blocked.next_deadline().map_or(i64::MAX, |(at, _)| at);
        let pause = server.clients.pause.by_client().map_or(i64::MAX, |pause| pause.until);
        let alarm = server.clients.blocked.next_alarm().unwrap_or(i64::MAX);
        let wait =
            deadline.min(alarm).min(pause).min(self.server.chores.due_at) - server.clock.uptime();
        Duration::from_millis(wait.clamp(0, self.release_interval()) as u64)
    }

    pub fn tick(&mut self) {
        if !self.server.is_serving() {
            return;
        }
        self.server.clock.sync();
        let uptime = self.server.clock.uptime();
        self.server.admission.traffic.set_uptime(uptime);
        self.server.clients.blocked.signal_due(uptime);
        while let Some((deadline, client)) = self.server.clients.blocked.next_deadline()
            && deadline <= uptime
        {
            self.wake(client, BlockState::TimedOut);
        }
        self.requeue_forfeited(false);
        if uptime >= self.server.chores.due_at {
            let has_more = self.do_chores(uptime);
            self.server.chores.due_at = uptime + if has_more { 0 } else { CHORE_INTERVAL };
        }
        self.release_memory(uptime);
        self.finish_input();
    }

    fn release_memory(&mut self, uptime: i64) {
        // This waits for a tick, because the thread that it wakes could hold up the round's replies.
        self.server.free_garbage(&mut self.store);
        if uptime >= self.server.chores.released_at + self.release_interval() {
            let Self { store, server, .. } = &*self;
            let is_freeing = store.garbage.pending() > 0;
            server.host.release_memory(server.used_memory(store), is_freeing);
            self.server.chores.released_at = uptime;
        }
    }

    fn release_interval(&self) -> i64 {
        if self.store.garbage.pending() > 0 { INTERVAL_WHILE_FREEING } else { CHORE_INTERVAL }
    }

    /// Does all the periodic work now, because a test has moved the clock.
    pub fn catch_up(&mut self) {
        self.server.chores.due_at = 0;
        self.tick();
    }

    /// Returns true if it has more to do at once.
    fn do_chores(&mut self, uptime: i64) -> bool {
        self.close_idle_clients(uptime);
        let Self { store, server, .. } = self;
        group::tick(server, uptime);
        cluster::tick(server, uptime);
        let has_expired_all = server.expire_due_keys(store);
        server.begin(store, None);
        store.sweep_iids(&mut server.chores.iid_sweep);
        server.commit(store, None);
        server.evict_clients(store);
        server.make_room(store, None);
        if let Some(loading) = &mut server.disk.loading {
            loading.report_if_due(uptime);
        }
        // A ping and a snapshot must each come after every effect so far.
        replication::check_replicas(&mut self.boundary());
        let Self { store, server, .. } = self;
        if server.log.is_current() {
            server.with_disk(store, |persister| {
                persister.disk.check_aof_in_place();
                persister.disk.probe_for_room();
                persister.bgsave_if_due();
            });
        }
        server.clients.limit_tracked_keys(
            None,
            server.settings.tracking_table_max_keys,
            &mut server.rng,
        );
        let used = server.used_memory(store);
        server.telemetry.stats.sample(uptime, used, &server.admission.traffic);
        !has_expired_all || server.memory.is_evicting() || !server.chores.idle_clients.is_empty()
    }

    /// A client is closed the second time that it is found idle. If the DB itself has stalled, the
    /// client's socket is polled in between, and shows whether it has sent anything meanwhile.
    fn close_idle_clients(&mut self, uptime: i64) {
        let Self { store, server, .. } = self;
        let (timeout, found_before) =
            (server.settings.timeout as i64 * 1000, mem::take(&mut server.chores.idle_clients));
        if timeout == 0 {
            return;
        }
        let can_time_out = |session: &Session| {
            session.peer.is_socket()
                && session.kind() == ClientKind::Normal
                && !session.is_monitor
                && session.blocked.is_none()
        };
        let sessions = server.clients.sessions.values();
        let idle = sessions
            .filter(|session| can_time_out(session) && session.idle_millis(uptime) > timeout);
        for client in idle.map(|session| session.id).collect::<Vec<_>>() {
            match found_before.binary_search(&client) {
                Ok(_) => server.kill(store, client),
                Err(_) => server.chores.idle_clients.push(client),
            }
        }
        server.chores.idle_clients.sort_unstable();
    }
}
