//! The in-process client.

mod actor;
mod call;
mod command;
mod connection;
mod from_reply;
#[cfg(feature = "json")]
mod json;
mod multi;
mod notices;
mod outcome;
mod plan_future;
mod pool;
#[cfg(feature = "redis")]
mod redis_rs;
mod reply;
mod retry;
mod role;
mod subscription;
mod transaction;

pub use actor::{ConnectionActor, Request};
pub use call::{Call, Convert, Sealed};
pub use command::{Arg, Command};
pub use connection::Connection;
pub use from_reply::FromReply;
#[cfg(feature = "json")]
pub use json::Json;
pub use multi::{Compare, Multi};
pub use notices::{Closed, Dirty, Stopped};
pub use outcome::{Outcome, Queued};
pub use pool::Pool;
pub use reply::Reply;
pub use retry::Retry;
pub use subscription::{KeyEvent, Published, Subscription};
pub use transaction::Transaction;
