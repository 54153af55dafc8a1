//! Commands as data. MULTI, ACL rules, COMMAND and the docs all read the same table. Its rows are
//! declared beside their handlers, in `commands` and `transaction`.

pub mod args;
mod family;
pub(crate) mod foreign;
mod keys;
mod pop;
mod renames;
pub mod syntax;
mod table;
pub mod tips;

use bitflags::bitflags;

pub use args::Args;
pub use family::Family;
pub use keys::{Access, FoundKeys, KeySpec, Place, Route, place};
pub use pop::{ListEnd, Pop};
pub use renames::{Hidden, Renames};
pub use table::{CommandTable, Unresolved};

bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u64 {
        // COMMAND shows these, under the same names as Redis and in this order.
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        const NO_MANDATORY_KEYS = 1 << 13;
        const NO_MULTI = 1 << 14;
        const ALLOW_BUSY = 1 << 15;

        /// In the ACL category `@dangerous`, though not an admin command.
        const DANGEROUS = 1 << 16;
        /// The command changes how later requests are parsed or admitted, so they wait for the next
        /// batch.
        const ENDS_BATCH = 1 << 17;
        /// A rollback cannot undo the command.
        const NO_UNDO = 1 << 18;
        /// It may write or publish, though it is not a write command.
        const MAY_WRITE = 1 << 19;
        /// TX.ATOMIC or TX.REQUIRE: a transaction that has it rolls back on an error.
        const ATOMIC = 1 << 20;
        /// TX.DURABLE: a transaction that has it is answered after an fsync.
        const DURABLE = 1 << 21;
        /// TX.REQUIRE: its last arguments are another command.
        const GUARD = 1 << 22;
        /// With small arguments and a small reply, it takes microseconds whatever the data. `FAST`
        /// does not say that: PUBLISH and XADD have it, and can take long.
        const CONSTANT_TIME = 1 << 23;
        /// A write command whose lookups count as keyspace hits and misses, like those of a read.
        const READS = 1 << 24;
        /// The command needs `enable-debug-command`, even to be queued.
        const DEBUG = 1 << 25;
        /// TX.ONCE: a transaction that has it leaves a receipt, and does not run if it finds one.
        const ONCE = 1 << 26;
        /// The reply shows function libraries or the keys of a slot, though COMMAND does not call it a read.
        const SHOWS_STATE = 1 << 27;
        /// PING: it fails while the disk refuses writes, so that Sentinel replaces the server.
        const HEALTH_CHECK = 1 << 28;
        /// It may run Lua, which needs a stack that can be suspended.
        const SCRIPT = 1 << 29;
        /// It adds to the script cache, so a later EVALSHA of its transaction may find its script.
        const LOADS_SCRIPT = 1 << 30;
        /// It changes the keys of a whole database without naming them.
        const WHOLE_DATABASE = 1 << 31;
        /// It does that by exchanging two databases, so it can bring keys as well as remove them.
        const SWAPS_DATABASES = 1 << 32;
        /// The later commands of the connection may work on another database.
        const SELECTS_DATABASE = 1 << 33;
        /// A log may contain it, although it is an admin command or does not work on the data.
        const REPLAYABLE = 1 << 34;
        /// It subscribes to the channels that its arguments name. Any member of a shard serves it.
        const LISTENS = 1 << 35;
        /// Those arguments are patterns.
        const PATTERNS = 1 << 36;
        /// It ends subscriptions, so it is served even after their slots have left the shard.
        const STOPS_LISTENING = 1 << 37;
        /// A RESP2 connection may send it while it is subscribed, as it may the commands that listen.
        const ALLOW_SUBSCRIBED = 1 << 38;
        /// TX.REQUIRE may run it, although it reads no data.
        const REQUIRABLE = 1 << 39;
        /// It saves a snapshot, unless it is given NOSAVE.
        const MAY_SAVE = 1 << 40;
        /// CLIENT CACHING: what it sets lasts through the next command.
        const SETS_CACHING = 1 << 41;
    }
}

impl Flags {
    pub const SHOWN: Self = Self::from_bits_retain((1 << 16) - 1);
    /// It works on the data.
    pub const DATA: Self = Self::WRITE.union(Self::READONLY).union(Self::MAY_WRITE);
    /// The reply depends on the data.
    pub const SHOWS_DATA: Self = Self::DATA.union(Self::SHOWS_STATE);
}

/// The commands that a client actor handles itself, because they control its transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Quit,
}

#[derive(Clone)]
pub struct Command {
    /// In lower case. A subcommand is `container|name`.
    pub name: &'static str,
    /// The number of words, including the name. A negative arity `-n` means at least `n`.
    pub arity: i32,
    pub flags: Flags,
    pub keys: &'static [KeySpec],
    /// The arguments, as a manual would write them.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub family: Family,
    /// Set if the command takes items out of a key and returns them.
    pub pop: Option<Pop>,
    /// `CommandTable::new` fills in this field and those below.
    pub id: usize,
    pub control: Option<Control>,
    pub is_container: bool,
}

impl Command {
    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        if self.arity < 0 { words >= arity } else { words == arity }
    }

    pub fn is_subcommand(&self) -> bool {
        self.name.contains('|')
    }

    /// Whether TX.REQUIRE may run it: it only reads, and cannot block.
    pub fn can_be_required(&self) -> bool {
        self.is(Flags::READONLY | Flags::REQUIRABLE) && !self.is(Flags::BLOCKING | Flags::GUARD)
    }

    /// Whether the AOF, a primary's stream or a group's log may contain it.
    #[inline]
    pub fn is_replayable(&self) -> bool {
        self.is(Flags::DATA) && !self.is(Flags::ADMIN | Flags::ONCE) || self.is(Flags::REPLAYABLE)
    }

    /// The ACL categories, without their `@`.
    pub fn categories(&self) -> impl Iterator<Item = &'static str> + use<> {
        let by_flag = [
            (self.is(Flags::READONLY) && !self.is(Flags::GUARD | Flags::SCRIPT), "read"),
            (self.is(Flags::WRITE), "write"),
            (self.is(Flags::ADMIN), "admin"),
            (self.is(Flags::FAST), "fast"),
            (!self.is(Flags::FAST), "slow"),
            (self.is(Flags::BLOCKING), "blocking"),
            (self.is(Flags::ADMIN | Flags::DANGEROUS), "dangerous"),
        ];
        // ACL rules written for Redis must mean the same here, so copy Redis's irregular
        // categories.
        let exception: Option<&[&str]> = match self.name {
            "sort" | "sort_ro" => Some(&["set", "sortedset", "list"]),
            "lastsave" | "role" => Some(&["admin"]),
            "asking" | "readonly" | "readwrite" => Some(&["connection"]),
            "clusterscan" | "trimslots" => Some(&["keyspace"]),
            "pubsub|help" => Some(&[]),
            _ if self.is_container && !self.accepts(1) => Some(&[]),
            _ => None,
        };
        let usual = self.family.category.filter(|_| exception.is_none());
        let own = exception.unwrap_or_default().iter().copied().chain(usual);
        own.chain(by_flag.into_iter().filter(|(is, _)| *is).map(|(_, name)| name))
    }
}
