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
//! The database runs on threads of its own, so it works under any tokio or actix runtime. It never
//! exits the process, prints, or installs a signal handler, logger or allocator. It logs through
//! [`tracing`].

#![warn(missing_docs)]

mod client;
mod database;
mod error;
mod settings;
#[doc(hidden)]
pub mod unstable;

pub use client::{
    Arg, Command, Compare, Connection, Dirty, FromReply, Outcome, Reply, Request, Retry,
    Transaction,
};
pub use database::Database;
pub use error::{Error, ServerError};
pub use settings::Settings;
