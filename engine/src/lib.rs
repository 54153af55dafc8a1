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
//! | `replication` | The stream, and the state of a primary and of a replica |
//! | `member` | The state of a group's member, and the rounds that its leader has yet to commit |
//! | `cluster` | The slot map, and a shard's state in its cluster |
//! | `server` | All of the above together, and what involves several of them |
//! | `transaction` | Running commands: MULTI, WATCH, EXEC and group commit |
//! | `script` | The Lua runtime |
//! | `commands` | Each command's row of the table, and its handler |
//! | `recovery` | Reading an AOF, a snapshot or a primary's stream back in |
//! | `shard` | The steps by which a shard's leader moves slots and keeps the map |
//! | `engine` | What the host calls |
//!
//! Internal to tuttidb: this API may change in any release.

mod access;
mod clients;
mod clock;
pub mod cluster;
mod commands;
pub mod disk;
mod engine;
mod member;
mod message;
pub mod recovery;
mod replication;
#[cfg(feature = "lua")]
mod script;
mod server;
pub mod settings;
pub mod shard;
pub mod spec;
mod telemetry;
mod transaction;

pub use access::{Admission, AuthState};
pub use clock::{CLOCK_TOLERANCE, MAX_CLOCK_SKEW, TimeSource};
pub use commands::{check_command_names, describe_user, table as command_table};
pub use disk::{Completion, Job};
pub use engine::{Engine, Metrics};
pub use message::{
    Abort, Attempt, Batch, BatchKind, Buffers, Call, Claim, Endpoint, Failure, GroupChange,
    GroupOrder, GroupStatus, Launch, LinkOrder, LogId, MemberStatus, Output, Peer, Problem,
    ProblemKind, Queue, Step, Tenure, Transfer,
};
pub use recovery::group::{Committed, GroupEvent};
pub use recovery::{LinkEvent, StreamParser};
#[cfg(feature = "lua")]
pub use script::codecs as script_codecs;
pub use server::{CpuTime, Host, ProcessUsage, Remote, Resume, StopRequest};
pub use settings::ClientKind;
pub use telemetry::{Activity, Histogram};
pub use transaction::MultiState;
pub use tuttidb_store::containers::Blob;
pub use tuttidb_store::db::{ClientId, DbKey, PREFETCH_FROM_BYTES, WatchEvent};
pub use tuttidb_store::error::Error;
pub use tuttidb_store::rdb::Snapshot;
pub use tuttidb_store::{REDIS_VERSION, VERSION, glob, hash, slots};
