//! Everything of the engine but the data, and the operations that involve several of its parts.

mod connections;
mod eviction;
mod host;
mod links;
mod memory;
mod persistence;
mod refresh;
mod scripts;
mod shutdown;

use std::sync::Arc;

use tuttidb_store::db::{ClientId, IidSweep, Store};
use tuttidb_store::log_privacy;

use crate::access::Admission;
use crate::access::acl::{self, Acl};
use crate::clients::{Clients, Session};
use crate::clock::Clock;
use crate::disk::{Disk, read_small_file};
use crate::log::psync::{Replication, random_id};
use crate::log::{Log, LogContext};
use crate::message::Outbox;
use crate::settings::Settings;
use crate::slots::{Cluster, Router, ShardState};
use crate::spec::{CommandTable, Renames};
use crate::telemetry::{Stats, Telemetry};
use memory::Memory;
use scripts::Scripts;
use shutdown::PendingShutdown;

pub use host::{CpuTime, FrozenClockHost, Host, ProcessUsage, Remote, Resume};
#[cfg(feature = "lua")]
pub use memory::cache_share;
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

/// What the periodic work remembers from one tick to the next. Times are in milliseconds of uptime.
#[derive(Default)]
pub struct Chores {
    pub due_at: i64,
    /// When the host was last told to release memory.
    pub released_at: i64,
    /// The clients that had passed `timeout` at the last check, in order.
    pub idle_clients: Vec<ClientId>,
    pub iid_sweep: IidSweep,
}

pub(crate) struct Server {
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
    pub log: Log,
    pub replication: Replication,
    /// Set with `cluster-enabled`.
    pub cluster: Option<Box<Cluster>>,
    pub scripts: Scripts,
    pub memory: Memory,
    pub chores: Chores,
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
            log: Log::default(),
            chores: Chores::default(),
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
        self.log.apply_settings(&self.settings, &mut self.outbox);
    }

    /// Lends out the log, and the parts of the server that it works with.
    #[inline]
    pub fn with_log<R>(
        &mut self,
        store: &mut Store,
        work: impl FnOnce(&mut Log, &mut LogContext) -> R,
    ) -> R {
        let Self { log, disk, outbox, replication, settings, clock, .. } = self;
        work(log, &mut LogContext { store, disk, outbox, replication, settings, clock })
    }

    /// Returns `None` outside a cluster, where every key is served here.
    #[inline]
    pub fn router(&self) -> Option<Router<'_>> {
        let Self { log, settings, clock, .. } = self;
        Some(Router { cluster: self.cluster.as_deref()?, log, settings, uptime: clock.uptime() })
    }

    pub fn shard_state(&self) -> Option<&ShardState> {
        self.cluster.as_ref()?.state.as_ref()
    }

    /// As INFO and HELLO name it.
    pub fn mode(&self) -> &'static str {
        if self.cluster.is_some() { "cluster" } else { "standalone" }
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
    pub fn waits_for_replicas(&self) -> bool {
        self.shutdown.is_some() || self.replication.failover.is_some()
    }

    /// Begins a transaction in the store, for `session` or else for the server itself.
    #[inline]
    pub fn begin(&self, store: &mut Store, session: Option<&Session>) {
        store.begin(self.clock.now());
        store.records_all_touches =
            self.clients.observe_all_keys(self.settings.notify_keyspace_events);
        if let Some(session) = session {
            store.db = session.db;
            store.no_touch = session.no_touch;
        }
    }

    /// Commits that transaction in memory, and tells clients what it has changed. Their messages, like
    /// its reply, leave when the round ends.
    #[inline]
    pub fn commit(&mut self, store: &mut Store, session: Option<&mut Session>) {
        if self.clients.commit(store) {
            let is_held = self.log.holds_replies(store, &self.disk);
            if self.clients.announce(store, session, self.settings.notify_keyspace_events, is_held)
            {
                self.disk.saves.request().has_flushed = true;
            }
        }
    }
}
