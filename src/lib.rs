//! A Redis-compatible database built around transactions, to run inside your own program.
//!
//! ```
//! use tuttidb::{Compare, Database, Outcome, Settings};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), tuttidb::Error> {
//! let db = Database::open(Settings::default()).await?;
//! let mut conn = db.connect().await?;
//! conn.call::<()>(("SET", "balance:a", 150)).await?;
//!
//! let outcome = conn
//!     .transaction()
//!     .require(Compare::Ge, 100, ("GET", "balance:a"))
//!     .queue(("DECRBY", "balance:a", 100))
//!     .queue(("INCRBY", "balance:b", 100))
//!     .exec()
//!     .await?;
//! assert!(matches!(outcome, Outcome::Committed(_)));
//! assert_eq!(conn.call::<i64>(("GET", "balance:a")).await?, 50);
//! # Ok(())
//! # }
//! ```
//!
//! | To | Start at |
//! |---|---|
//! | Keep the data on disk, and back it up | [`Settings::persistent`], [`Database::backup`] |
//! | Share one handle among tasks | [`Pool`] |
//! | Call `get`, `set` and the like, and store serde values | [`typed::Commands`], `Json` |
//! | Run a transaction | [`Transaction`], [`Multi`], [`Connection::transact`] |
//! | Listen to channels and to keys | [`Pool::subscribe`], [`Pool::keyspace_events`] |
//! | Use it from actors | [`Database::open_on`], [`Connection::into_actor`] |
//! | Have a Redis in a test | [`testing`] |
//!
//! The database runs on threads of its own, so it works under any tokio or actix runtime. It never
//! exits the process, prints, or installs a signal handler, logger or allocator. It logs through
//! [`tracing`].

#![warn(missing_docs)]

mod arguments;
mod backup;
mod client;
mod clock;
mod database;
mod error;
mod settings;
pub mod testing;
pub mod typed;
#[doc(hidden)]
pub mod unstable;

#[cfg(feature = "json")]
pub use client::Json;
pub use client::{
    Arg, Closed, Command, Compare, Connection, ConnectionActor, Dirty, FromReply, KeyEvent, Multi,
    Outcome, Pool, Published, Reply, Request, Retry, Stopped, Subscription, Transaction,
};
pub use database::Database;
pub use error::{Error, ErrorKind, ServerError};
pub use futures_core::Stream;
#[cfg(feature = "redis")]
pub use redis;
pub use settings::Settings;
pub use {actix, bytes};
