//! The actors of tuttidb.
//!
//! ```text
//! socket <-> Client --Batch--> Db --effects--> log, replicas
//!              ^  ^---replies--'|
//!              |                | Watch / Unwatch / Touched, in commit order
//!              '----Dirty---- WatchRegistry
//! ```
//!
//! A module imports only those that are listed before it here. The three actors send each other
//! messages, so their own files may import each other too. Start reading at `db`.
//!
//! | Module | Holds |
//! |---|---|
//! | `platform` | What differs between Linux and other systems |
//! | `poll_fn` | Lets an actor poll its sockets and timers |
//! | `spin` | Busy-waiting for in-process connections |
//! | `fault` | Breaking the actors on purpose |
//! | `lifetime` | Whether a database has loaded, or has stopped |
//! | `net` | Sockets, TLS, the link to a primary, and the Raft node's thread |
//! | `db_loop` | The order in which the engine gets its inputs, and the stack for scripts |
//! | `host` | The real clock, file system and process, for the engine |
//! | `client`, `db`, `registry` | The three actors |
//! | `listener` | Accepting connections, and serving the metrics |
//! | `instance` | Starting and stopping one database |
//!
//! Internal to tuttidb: this API may change in any release.

mod client;
mod db;
mod db_loop;
mod fault;
mod host;
mod instance;
mod lifetime;
mod listener;
mod net;
pub mod platform;
mod poll_fn;
mod registry;
mod spin;

pub use client::{
    Dirty, Exchange, ExchangeKind, ExchangeReplies, InsideMulti, LocalClient, OnDirty, PopDelivery,
};
pub use fault::Fault;
pub use host::{Clock, SystemHost};
pub use instance::Instance;
pub use listener::Listener;
pub use net::bind::bind_all;
pub use net::dial::dial;
pub use net::raft_thread::check_settings as check_group_settings;
pub use net::tls::Acceptor;
pub use spin::Spin;

/// The logic of the actors without their mailboxes, threads and timers, for the simulator.
pub mod parts {
    pub use crate::client::{Pipeline, Socket, ToDb};
    pub use crate::db_loop::{DbLoop, NextRound, pause_script};
    pub use crate::net::primary::{LinkProtocol, LinkStep};
    pub use crate::registry::{Notice, Watchers};
}
