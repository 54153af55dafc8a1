//! The actors of tuttidb.
//!
//! ```text
//! socket <-> Client --Batch--> Db --effects--> log, replicas
//!              ^  ^---replies--'|
//!              |                | Watch / Unwatch / Touched, in commit order
//!              '----Dirty---- WatchRegistry
//! ```
//!
//! Internal to tuttidb: this API may change in any release.

mod client;
mod db;
mod fault;
mod host;
mod lifetime;
mod net;
mod node;
pub mod platform;
mod poll_fn;
mod registry;
mod spin;

pub use client::{
    Delivery, Dirty, Exchange, ExchangeKind, ExchangeReplies, InsideMulti, LocalClient, OnDirty,
};
pub use fault::Fault;
pub use host::{Clock, SystemHost};
pub use net::bind::bind_all;
pub use net::dial::dial;
pub use net::group::check_settings as check_group_settings;
pub use net::listener::Listener;
pub use net::tls::Acceptor;
pub use node::Node;
pub use spin::Spin;

/// The logic of the actors without their mailboxes, threads and timers, for the simulator.
pub mod parts {
    pub use crate::client::{Pipeline, Socket, ToDb};
    pub use crate::net::primary::{LinkProtocol, LinkStep};
    pub use crate::registry::{Notice, Watchers};
}
