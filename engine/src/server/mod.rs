//! Everything of the engine but the data, and the operations that involve several of its parts.

mod cluster;
mod connections;
mod eviction;
mod failover;
mod group;
mod host;
mod memory;
mod persistence;
mod role;
mod routing;
mod scripts;
mod shutdown;

use std::sync::Arc;

use tuttidb_store::db::{ExpiryMode, Store};
use tuttidb_store::log_privacy;

use crate::access::acl::{self, Acl};
use crate::access::{Admission, Restrictions};
use crate::clients::{Clients, Session};
use crate::clock::Clock;
use crate::cluster::{Cluster, MapCheck};
use crate::disk::{Disk, read_small_file};
use crate::member::{Leader, Member, Progress};
use crate::message::{GroupOrder, Outbox};
use crate::replication::{Replication, random_id};
use crate::settings::Settings;
use crate::spec::{CommandTable, Renames};
use crate::telemetry::{Stats, Telemetry};
use memory::Memory;
use scripts::Scripts;
use shutdown::PendingShutdown;

pub use cluster::purge_slots;
pub use host::{CpuTime, FrozenClockHost, Host, ProcessUsage, Remote, Resume};
#[cfg(feature = "lua")]
pub use memory::cache_share;
pub use routing::{Intent, Routing};
#[cfg(feature = "lua")]
pub use scripts::{BusyScript, ScriptRuntime, ScriptUsage};
pub use shutdown::StopRequest;

#[derive(Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Serving,
    /// It runs no more commands, and stops with this outcome once its files are closed.
    Stopping(Result<(), String>),
    /// The same, but the data in memory cannot be trusted, and must not be saved.
    Failed(String),
    /// It stops by request in the middle of a script, whose writes must not be kept.
    Abandoned,
    Stopped,
}

impl Phase {
    /// Whether memory may hold half a transaction, which must never commit or be saved.
    #[inline]
    pub fn is_unsound(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Abandoned)
    }
}

pub struct Server {
    pub settings: Settings,
    pub host: Box<dyn Host>,
    pub clock: Clock,
    pub rng: fastrand::Rng,
    pub telemetry: Telemetry,
    pub acl: Acl,
    pub admission: Arc<Admission>,
    pub disk: Disk,
    pub outbox: Outbox,
    pub clients: Clients,
    pub replication: Replication,
    /// Set on a member of a group, once it has begun to load.
    pub member: Option<Box<Member>>,
    /// Set with `cluster-enabled`.
    pub cluster: Option<Box<Cluster>>,
    pub scripts: Scripts,
    pub memory: Memory,
    pub phase: Phase,
    shutdown: Option<PendingShutdown>,
}

impl Server {
    pub fn new(
        mut settings: Settings,
        host: Box<dyn Host>,
        commands: &'static CommandTable,
    ) -> Self {
        let room = host.fit_clients(settings.maxclients);
        if room < settings.maxclients {
            tracing::warn!(
                "maxclients is lowered from {} to {room}, because the process may not open more \
                 files; raise `ulimit -n`",
                settings.maxclients
            );
            settings.maxclients = room;
        }
        let (renames, phase) = match Renames::new(commands, &settings.rename_command) {
            Ok(renames) => (renames, Phase::Serving),
            Err(cause) => (Renames::none(commands), Phase::Failed(cause)),
        };
        let (mut rng, clock) = (fastrand::Rng::with_seed(host.seed()), Clock::new(host.time()));
        let (acl, process) = (Acl::new(commands, &settings), host.usage());
        let default_user = Arc::clone(&acl.default);
        let admission = Admission::new(commands, renames, default_user, &settings);
        Self {
            replication: Replication::new(&mut rng),
            telemetry: Telemetry {
                stats: Stats::new(commands),
                logs: Default::default(),
                latency: Default::default(),
                run_id: random_id(&mut rng),
                startup_bytes: process.resident_bytes.saturating_sub(process.mapped_bytes),
            },
            admission: Arc::new(admission),
            disk: Disk::new(host.storage(), clock.now()),
            outbox: Outbox::default(),
            clients: Clients::default(),
            member: None,
            cluster: settings.cluster_enabled.then(Box::default),
            scripts: Scripts::default(),
            memory: Memory::default(),
            shutdown: None,
            settings,
            host,
            clock,
            rng,
            acl,
            phase,
        }
    }

    #[inline]
    pub fn commands(&self) -> &'static CommandTable {
        self.admission.commands
    }

    #[inline]
    pub fn is_serving(&self) -> bool {
        self.phase == Phase::Serving
    }

    /// Hands the settings to the parts that keep their own copy.
    pub fn apply_settings(&mut self, store: &mut Store) {
        if self.settings.hide_user_data_from_log {
            log_privacy::hide_keys();
        }
        store.limits = self.settings.limits();
        store.watches.ignore_expiry = self.settings.watch_ignores_expiry;
        store.lfu = self.settings.frequency();
        store.evicts_by_idle_time = self.settings.maxmemory_policy.is_lru();
        self.replication.trim_backlog(self.settings.repl_backlog_size);
        self.admission.configure(&self.settings);
        if self.member.is_some() {
            self.order(GroupOrder::Priority(self.settings.replica_priority));
        }
    }

    /// Derives the store's modes and the restrictions on commands from the state of the server.
    ///
    /// No handler needs to call this. It runs after every admin command, after every input that is
    /// not a batch, and when the disk, the memory limit, the replicas or a pause change by themselves.
    pub fn refresh(&mut self, store: &mut Store) {
        if self.member.is_some() {
            self.refresh_cluster(store);
            self.dismiss_clients_if_excluded(store);
        }
        let Self { settings, disk, replication, .. } = &*self;
        let member = self.member.as_deref();
        store.is_revocable = disk.aof.is_on || self.leader().is_some();
        store.effects.enabled = store.is_revocable || replication.is_feeding();
        let log_fault = self.leader().and_then(Leader::write_refusal);
        let may_write = disk.aof.fault.is_none() && log_fault.is_none() && !self.pauses_writes();
        store.expires_local_keys = may_write && replication.is_replica();
        if store.expiry_mode != ExpiryMode::Ignore {
            // A shard that has not heard from the others may have a wrong clock.
            let is_checked = self.cluster.as_ref().is_none_or(|it| it.map_check == MapCheck::Done);
            let removes = may_write && !self.is_follower() && is_checked;
            store.expiry_mode = if removes { ExpiryMode::Remove } else { ExpiryMode::Hide };
        }
        let restrictions = Restrictions {
            is_loading: disk.loading.is_some()
                || member.is_some_and(|member| member.progress == Progress::Loading),
            is_out_of_memory: self.memory.is_full,
            is_stale: replication.is_stale(settings)
                || !settings.replica_serve_stale_data
                    && member.is_some_and(|it| !it.is_leading() && it.followed().is_none()),
            no_data: self.refusal_if_given_up().or(member.and_then(Member::read_refusal)),
            disk_fault: log_fault.or_else(|| disk.fault(settings)),
            read_only: member
                .and_then(Member::write_refusal)
                .or_else(|| replication.refusal(settings, || self.good_replicas())),
        };
        self.admission.restrict(restrictions, self.acl.requires_login());
    }

    /// Takes the users from the ACL file, or else from the settings.
    pub fn load_users(&mut self) -> Result<(), String> {
        let (settings, path) = (&self.settings, &self.settings.locate(&self.settings.aclfile));
        let text = match (&settings.user[..], &**path) {
            (_, "") => settings.user_records(),
            ([], _) => read_small_file(path.as_ref())
                .map_err(|error| format!("cannot read {path}: {error}"))?,
            _ => return Err("users can be in 'aclfile' or in 'user' lines, but not in both".into()),
        };
        let origin = if path.is_empty() { "user" } else { path };
        let users = acl::parse_acl_file(self.commands(), &text, settings.acl_pubsub_default);
        let users = users.map_err(|(line, cause)| format!("{origin}:{line}: {cause}"))?;
        if !path.is_empty() {
            self.acl.check_file(&users, settings).map_err(|cause| format!("{path}: {cause}"))?;
        }
        self.acl.replace(users, settings);
        Ok(())
    }

    /// Whether nothing may change the data now: neither clients, nor expiry, nor eviction.
    #[inline]
    pub fn pauses_writes(&self) -> bool {
        self.clients.pause.stops_writes()
    }

    /// Whether a shutdown or a failover waits for replicas to reach the end of the stream.
    #[inline]
    pub fn is_handing_over(&self) -> bool {
        self.shutdown.is_some() || self.replication.failover.is_some()
    }

    /// Begins a transaction in the store, for `session` or else for the server itself.
    #[inline]
    pub fn begin(&self, store: &mut Store, session: Option<&Session>) {
        store.begin(self.clock.now());
        store.records_all_touches =
            self.clients.observe_all_keys(self.settings.notify_keyspace_events);
        if let Some(session) = session {
            (store.db, store.no_touch) = (session.db, session.no_touch);
        }
    }

    /// Commits that transaction in memory, and tells clients what it has changed. Their messages, like
    /// its reply, leave when the round ends.
    #[inline]
    pub fn commit(&mut self, store: &mut Store, session: Option<&mut Session>) {
        if self.clients.commit(store) {
            let (events, unsynced) =
                (self.settings.notify_keyspace_events, self.has_unsynced_writes(store));
            if self.clients.announce(store, session, events, unsynced) {
                self.disk.saves.request().has_flushed = true;
            }
        }
    }

    /// Whether a reply about the data must be held, because it may show a write that the AOF does not
    /// have yet or, under `appendfsync always`, has not fsynced. On the leader of a group, every such
    /// reply is held.
    #[inline]
    pub fn has_unsynced_writes(&self, store: &Store) -> bool {
        store.is_revocable
            && (store.effects.pending_len() > 0
                || self.disk.aof.holds_replies
                || self.member.is_some())
    }
}
