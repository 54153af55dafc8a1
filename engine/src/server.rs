//! Everything of the engine that is not the data itself.

use std::sync::Arc;

use crate::HashMap;
use crate::blocking::Waiters;
use crate::disk::Disk;
use crate::gate::Gate;
use crate::host::Host;
use crate::outbox::{Outbox, Output};
use crate::session::{ClientId, Session};
use crate::settings::Settings;
use crate::stats::Stats;
use crate::store::{Expiring, Store, Touch};

#[derive(Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Serving,
    /// It runs no more commands, and stops with this outcome once its files are closed.
    Stopping(Result<(), String>),
    /// The same, but the data in memory is not to be trusted or saved.
    Failed(String),
    /// It stops by request in the middle of a script, whose writes must not be kept.
    Abandoned,
    Stopped,
}

impl Phase {
    /// Whether the open unit must never commit, nor memory be saved.
    #[inline]
    pub fn drops_unit(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Abandoned)
    }
}

pub struct Server {
    pub settings: Settings,
    /// Every connection but the one whose batch is running.
    pub sessions: HashMap<ClientId, Box<Session>>,
    pub stats: Stats,
    pub gate: Arc<Gate>,
    pub outbox: Outbox,
    /// Clients that may have pushes to send.
    pub pushed: Vec<ClientId>,
    pub waiters: Waiters,
    pub disk: Disk,
    #[cfg(feature = "lua")]
    pub scripts: crate::commands::script::Scripts,
    pub host: Box<dyn Host>,
    pub rng: fastrand::Rng,
    pub phase: Phase,
    pub run_id: String,
    /// In milliseconds since 1970.
    pub started: i64,
    /// The latest reading of the clock.
    pub micros: i64,
    /// The memory that connections hold.
    pub client_bytes: usize,
    /// Empty between units. Kept for its allocation.
    touches: Vec<Touch>,
}

impl Server {
    pub fn new(settings: Settings, host: Box<dyn Host>) -> Self {
        let (mut rng, micros) = (fastrand::Rng::with_seed(host.seed()), host.now_micros());
        Self {
            settings,
            sessions: HashMap::default(),
            stats: Stats::default(),
            gate: Arc::default(),
            outbox: Outbox::default(),
            pushed: Vec::new(),
            waiters: Waiters::default(),
            disk: Disk::new(host.storage(), micros / 1000),
            #[cfg(feature = "lua")]
            scripts: Default::default(),
            host,
            phase: Phase::Serving,
            run_id: (0..40).map(|_| rng.digit(16)).collect(),
            rng,
            started: micros / 1000,
            micros,
            client_bytes: 0,
            touches: Vec::new(),
        }
    }

    /// Reads the clock, and returns the microseconds since the last reading.
    #[inline]
    pub fn read_clock(&mut self) -> u64 {
        let before = std::mem::replace(&mut self.micros, self.host.now_micros());
        (self.micros - before).max(0) as u64
    }

    /// The latest reading of the clock, in milliseconds.
    #[inline]
    pub fn now(&self) -> i64 {
        self.micros / 1000
    }

    pub fn used_memory(&self, store: &Store) -> usize {
        store.used_bytes() + self.client_bytes
    }

    /// Hands the settings to the parts that keep their own copy.
    pub fn apply_settings(&mut self, store: &mut Store) {
        store.limits = self.settings.limits();
        store.watches.ignore_expiry = self.settings.watch_ignores_expiry;
        self.gate.configure(&self.settings);
        self.refresh(store);
    }

    /// Brings the store and the gate in line with the state of the server.
    pub fn refresh(&mut self, store: &mut Store) {
        let log = &self.disk.log;
        (store.is_revocable, store.records.enabled) = (log.is_on, log.is_on);
        store.expiring = if log.fault.is_some() { Expiring::Hide } else { Expiring::Remove };
        self.gate.restrict(|restrictions| {
            restrictions.loading = self.disk.loading.is_some();
            restrictions.disk_fault = self.disk_fault();
        });
    }

    /// Readies the store for a unit of this session.
    #[inline]
    pub fn prepare(&self, store: &mut Store, session: &Session) {
        store.db = session.db;
        store.observed = self.waiters.key_count() > 0;
    }

    /// Whether a reply about the data may reveal something that the log could still lose.
    #[inline]
    pub fn is_exposed(&self, store: &Store) -> bool {
        store.is_revocable && (!store.records.pending().is_empty() || self.disk.log.holds_replies)
    }

    /// Commits the open unit, and lets others know what it touched.
    #[inline]
    pub fn commit(&mut self, store: &mut Store, by: Option<&Session>) {
        store.commit(&mut self.touches);
        if !self.touches.is_empty() {
            self.announce(store, by);
        }
    }

    fn announce(&mut self, store: &mut Store, by: Option<&Session>) {
        let client = by.map(|session| (session.id, &session.name));
        for touch in self.touches.drain(..) {
            match touch {
                Touch::Key { db, key, cause, .. } => {
                    store.watches.touch(db, &key, cause, client, store.now);
                    self.waiters.signal(db, key);
                }
                Touch::Event { db, key, wakes, .. } => {
                    if wakes {
                        self.waiters.signal(db, key);
                    }
                }
                Touch::Database { db, watched, cause } => {
                    for key in &watched {
                        store.watches.touch(db, key, cause, client, store.now);
                    }
                    self.waiters.signal_all(db);
                }
            }
        }
        self.touches.shrink_to(1024);
    }

    pub fn open_session(&mut self, session: Session) {
        self.stats.connections += 1;
        self.client_bytes += session.heap_bytes();
        self.sessions.insert(session.id, Box::new(session));
    }

    /// Releases all that a connection holds in the DB, however it ended.
    pub fn end_session(&mut self, store: &mut Store, client: ClientId) {
        let Some(mut session) = self.sessions.remove(&client) else { return };
        self.discard_transaction(store, &mut session);
        self.waiters.unblock(&mut session);
        self.client_bytes -= session.heap_bytes();
    }

    pub fn kill(&mut self, store: &mut Store, client: ClientId) {
        self.end_session(store, client);
        self.outbox.outputs.push(Output::Close(client));
    }

    pub fn discard_transaction(&mut self, store: &mut Store, session: &mut Session) {
        self.stats.transactions.discarded += u64::from(session.queued.take().is_some());
        store.watches.unwatch(session.id, &mut session.watching);
    }
}
