//! The in-process client.

mod actor;
mod command;
mod connection;
#[cfg(feature = "redis")]
mod redis_rs;
mod reply;
mod retry;
mod transaction;

pub use actor::{Dirty, Request};
pub use command::{Arg, Command};
pub use connection::Connection;
pub use reply::{FromReply, Reply};
pub use retry::Retry;
pub use transaction::{Compare, Outcome, Transaction};
