//! The database as a state machine: batches of commands and clock readings go in, and replies and
//! effects come out. It has no runtime, threads or sockets of its own.
//!
//! A folder imports only those that are listed before it here. Start reading at `transaction`.
//!
//! | Folder | Holds |
//! |---|---|
//! | `clock` | Wall time and uptime |
//! | `settings` | Every setting, and how its value is written |
//! | `spec` | What a command is: its flags, keys and syntax. No handlers. |
//! | `telemetry` | Counters, the slow log and latency events |
//! | `access` | ACL users, and whether a request may run now |
//! | `disk` | Writing the AOF and snapshots |
//! | `message` | What crosses the engine's edge: batches and outputs |
//! | `clients` | Sessions, blocking, pub/sub and tracking |
//! | `log` | Where a round's effects go, and when its replies may leave: the AOF, or a group's commit |
//! | `slots` | The slot map, a shard's state, and who serves a key |
//! | `server` | All of the above together, and what involves several of them |
//! | `transaction` | The engine: running commands, MULTI, WATCH, EXEC, and the end of a round |
//! | `script` | The Lua runtime |
//! | `recovery` | Loading files, and running recorded commands again |
//! | `replication` | Primaries and replicas: REPLICAOF, FAILOVER, and the link between them |
//! | `group` | Being a member of a group: following, leading, and GROUP |
//! | `cluster` | Being a shard of a cluster: moving slots, keeping the map, and CLUSTER |
//! | `commands` | The commands on data, keys and connections, and general administration |
//! | `input` | What the host calls: load, flush, tick and metrics |
//!
//! Internal to tuttidb: this API may change in any release.

mod access;
mod clients;
mod clock;
pub mod cluster;
mod commands;
pub mod disk;
mod group;
mod input;
mod log;
mod message;
pub mod recovery;
mod replication;
#[cfg(feature = "lua")]
mod script;
mod server;
pub mod settings;
pub mod slots;
pub mod spec;
mod telemetry;
mod transaction;

pub use access::{Admission, AuthState};
pub use clock::{CLOCK_TOLERANCE, MAX_CLOCK_SKEW, TimeSource};
pub use commands::{COMMAND_SET, check_command_names, describe_user, table as command_table};
pub use disk::{Completion, Job};
pub use group::GroupEvent;
pub use input::Metrics;
pub use log::{Committed, GroupStatus, LogId, MemberStatus, Problem, ProblemKind, StreamParser};
pub use message::{
    Abort, Attempt, Batch, BatchKind, Buffers, Call, Failure, GroupChange, GroupOrder, Launch,
    Leadership, LinkOrder, Output, Peer, PopGuard, Queue, RoundId, SnapshotWriter, Step,
};
pub use replication::{LinkEvent, load_primary_snapshot};
#[cfg(feature = "lua")]
pub use script::codecs as script_codecs;
pub use server::{CpuTime, Host, ProcessUsage, Remote, Resume, StopRequest};
pub use settings::{ClientKind, Endpoint};
pub use telemetry::{Activity, Histogram};
pub use transaction::{Engine, MultiState};
pub use tuttidb_store::containers::Blob;
pub use tuttidb_store::db::{ClientId, DbKey, PREFETCH_FROM_BYTES, WatchEvent};
pub use tuttidb_store::error::Error;
pub use tuttidb_store::rdb::Snapshot;
pub use tuttidb_store::{REDIS_VERSION, VERSION, glob, hash};
