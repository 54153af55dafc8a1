//! The Raft node of a group's member. Consensus is openraft's; this crate gives it a log, links to the
//! other members, and the engine as its state machine.
//!
//! The node takes the engine's [`GroupOrder`](tuttidb_engine::GroupOrder)s, and answers with
//! [`GroupEvent`](tuttidb_engine::GroupEvent)s. A module imports only those that are listed before
//! it here. Start reading at `node`, and at `node::lead` for how a write is committed.
//!
//! | Module | Holds |
//! |---|---|
//! | `runtime` | Tasks, timers and random numbers: tokio's, or the simulator's |
//! | `types` | The types that openraft is set up with |
//! | `format` | How records are written, in files and between members |
//! | `environment` | Settings, storage, clocks and the network |
//! | `files` | The member's identity, lineage, log and snapshot |
//! | `machine` | openraft's state machine, which passes entries on to the engine |
//! | `shared` | What the node's tasks share |
//! | `net` | The links between members |
//! | `shards` | The links to the other shards of a cluster |
//! | `sentinel` | Answering Sentinel clients |
//! | `node` | Joining a group, leading it, and changing its members |
//!
//! Internal to tuttidb: this API may change in any release.

mod environment;
mod files;
mod format;
mod machine;
mod net;
mod node;
pub mod runtime;
pub mod sentinel;
mod shards;
mod shared;
#[cfg(test)]
mod tests;
mod types;

pub use environment::{ByteStream, Environment, LogLimits, Network, Opening};
pub use files::check;
pub use net::message::decode_all;
pub use node::{check_settings, run};
