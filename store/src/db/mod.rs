//! The data, and the one way to change it.
//!
//! Commands get shared references from [`read`] and change data only through [`write`], which
//! records undo, accounts for memory and records the touched keys. All work runs in a transaction:
//! a single command, or a group such as MULTI/EXEC. Nothing is propagated or announced until the
//! transaction commits.

mod effects;
mod entry;
mod event;
mod fields;
mod keyspace;
mod message;
mod read;
pub mod receipts;
mod shard;
mod slot_index;
mod sweep;
mod transaction;
mod undo;
mod usage;
mod watch;
mod write;

pub use entry::Entry;
pub use event::{Event, EventClass};
pub use fields::LiveHash;
pub use keyspace::{FrozenKeyspace, Keyspace, PREFETCH_FROM_BYTES};
pub use message::{Message, Scope};
pub use shard::{ShardRecord, SlotRules};
pub use sweep::IidSweep;
pub use transaction::{RevocableUndo, Savepoint, Touch};
pub use usage::{LfuConfig, Usage, UsageClock};
pub use watch::{Cause, ClientId, DbKey, WatchEvent, Watches, Watching};

pub use crate::value::Expiry;

use crate::containers::Hint;
use crate::value::{Blob, Garbage, Limits};
use effects::Effects;
pub use effects::{Feature, Position};
use transaction::{SQUASH_BYTES, Span};
use undo::UndoLog;

/// The source code of each function library, in load order.
pub type Libraries = std::sync::Arc<Sources>;

#[derive(Default)]
pub struct Sources {
    pub texts: Vec<Blob>,
    pub bytes: usize,
}

impl Sources {
    pub fn shared(texts: Vec<Blob>) -> Libraries {
        Libraries::new(Self { bytes: texts.iter().map(Blob::heap_bytes).sum(), texts })
    }
}

/// All the data of a store, taken out so that it can replace the data of another store.
pub struct Dataset {
    dbs: Vec<Keyspace>,
    libraries: Libraries,
    shard_record: ShardRecord,
}

impl Dataset {
    pub fn dbs(&self) -> &[Keyspace] {
        &self.dbs
    }

    pub fn libraries(&self) -> &Libraries {
        &self.libraries
    }

    pub fn is_empty(&self) -> bool {
        self.libraries.texts.is_empty() && self.dbs.iter().all(|keyspace| keyspace.len() == 0)
    }
}

/// How a command treats a key that has expired.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ExpiryMode {
    Remove,
    /// Treat the key as absent but do not remove it, because no DEL may be propagated now.
    Hide,
    /// Treat the key as live. The AOF or the primary sends its own DEL when a key expires.
    Ignore,
}

#[derive(Default)]
pub struct StoreStats {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
}

pub struct Store {
    dbs: Vec<Keyspace>,
    libraries: Libraries,
    shard_record: ShardRecord,
    pub slots: SlotRules,
    /// The selected database.
    pub db: usize,
    /// The time at which the current transaction began, in Unix milliseconds.
    pub now: i64,
    pub expiry_mode: ExpiryMode,
    /// True on a replica that may write. The primary does not know about expiry times set by the
    /// replica's own clients, so the replica removes those keys itself.
    pub expires_local_keys: bool,
    pub limits: Limits,
    pub watches: Watches,
    pub effects: Effects,
    /// True if committed transactions keep their undo until [`Self::finalize`], so that they can be
    /// revoked if the AOF write fails.
    pub is_revocable: bool,
    pub stats: StoreStats,
    /// True if every changed key is recorded as a [`Touch`]. Otherwise only watched keys are.
    pub records_all_touches: bool,
    /// Set under an LFU policy, where entries count their accesses instead of keeping the time of
    /// the last one.
    pub lfu: Option<LfuConfig>,
    /// True under an LRU policy, so that snapshots include each key's idle time.
    pub evicts_by_idle_time: bool,
    /// True if the client has set CLIENT NO-TOUCH, so its commands do not update LRU or LFU data.
    pub no_touch: bool,
    /// The prefetch hint for the first key of the running command.
    pub hint: Hint,
    pub garbage: Garbage,
    rng: fastrand::Rng,
    undo: UndoLog,
    /// What may be squashed now, and when the round as a whole is next squashed.
    span: Span,
    round_squash_at: usize,
    touches: Vec<Touch>,
    /// The memory that the open transaction has taken for its touches.
    touch_bytes: usize,
    running: RunningCommand,
    /// The total number of changes, which the `save` rules are checked against.
    changes: u64,
    /// The total number of writes begun. It shows whether a panic may have interrupted one.
    writes_begun: u64,
}

/// The state of the command that is running.
#[derive(Default)]
struct RunningCommand {
    name: &'static str,
    /// True if its lookups count as keyspace hits and misses.
    reads: bool,
    changed: bool,
    propagated: bool,
}

impl Store {
    pub fn new(databases: usize, limits: Limits) -> Self {
        Self {
            dbs: (0..databases).map(|_| Keyspace::default()).collect(),
            libraries: Libraries::default(),
            shard_record: None,
            slots: SlotRules::default(),
            db: 0,
            now: 0,
            expiry_mode: ExpiryMode::Remove,
            expires_local_keys: false,
            limits,
            watches: Watches::new(databases),
            effects: Effects::default(),
            is_revocable: false,
            stats: StoreStats::default(),
            records_all_touches: false,
            lfu: None,
            evicts_by_idle_time: false,
            no_touch: false,
            hint: Hint::None,
            garbage: Garbage::default(),
            rng: fastrand::Rng::with_seed(0),
            undo: UndoLog::default(),
            span: Span::of_round(SQUASH_BYTES),
            round_squash_at: SQUASH_BYTES,
            touches: Vec::new(),
            touch_bytes: 0,
            running: RunningCommand::default(),
            changes: 0,
            writes_begun: 0,
        }
    }

    pub fn dbs(&self) -> &[Keyspace] {
        &self.dbs
    }

    pub fn libraries(&self) -> &Libraries {
        &self.libraries
    }

    pub fn shard_record(&self) -> &ShardRecord {
        &self.shard_record
    }

    pub fn keyspace(&self) -> &Keyspace {
        &self.dbs[self.db]
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Returns the memory that the data and the undo log take.
    pub fn used_bytes(&self) -> usize {
        self.data_bytes() + self.undo.bytes()
    }

    pub fn data_bytes(&self) -> usize {
        self.dbs.iter().map(Keyspace::heap_bytes).sum::<usize>() + self.libraries.bytes
    }

    /// Runs `work` with another database selected.
    pub fn in_db<R>(&mut self, db: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = std::mem::replace(&mut self.db, db);
        let result = work(self);
        self.db = selected;
        result
    }
}
