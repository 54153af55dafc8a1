//! The Raft node of a group's member. Consensus is openraft's; this crate gives it a log, links to the
//! other members, and the engine as its state machine.
//!
//! It takes the engine's [`GroupOrder`](tuttidb_engine::GroupOrder)s, and answers with
//! [`GroupEvent`](tuttidb_engine::GroupEvent)s. A module imports only those that are listed before it
//! here. Start reading at `node`.
//!
//! | Module | Holds |
//! |---|---|
//! | `runtime` | Tasks, time and chance: tokio's, or the simulator's |
//! | `types` | The types that openraft is set up with |
//! | `format` | How records are written, in files and between members |
//! | `host` | What the node needs of the world |
//! | `files` | The member's identity, lineage, log and snapshot |
//! | `machine` | openraft's state machine, which passes entries on to the engine |
//! | `member` | What the node's tasks share |
//! | `net` | The links between members |
//! | `cluster` | Moving slots to other shards, and following the slot map |
//! | `sentinel` | Answering Sentinel clients |
//! | `node` | Joining a group, leading it, and changing its members |
//!
//! Internal to tuttidb: this API may change in any release.

mod cluster;
mod files;
mod format;
mod host;
mod machine;
mod member;
mod net;
mod node;
pub mod runtime;
pub mod sentinel;
#[cfg(test)]
mod tests;
mod types;

pub use files::check;
pub use host::{Host, Limits, Network, Opening, Stream};
pub use net::message::decode_all;
pub use node::{check_settings, run};
