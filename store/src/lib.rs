//! The data of tuttidb: keys and values, the undo of changes to them, and Redis's RDB format. It
//! knows nothing of commands or clients.
//!
//! Each folder imports only those before it: `containers`, `value`, `db`, `rdb`.
//!
//! Internal to tuttidb: this API may change in any release.

// Commands delete a value that becomes empty, so few of these types have a use for `is_empty`.
#![allow(clippy::len_without_is_empty)]

pub mod containers;
pub mod db;
pub mod error;
pub mod float;
pub mod glob;
pub mod hash;
pub mod log_privacy;
pub mod rdb;
pub mod slots;
pub mod value;

/// The Redis version that tuttidb gives in its files, and to clients unless a setting says otherwise.
pub const REDIS_VERSION: &str = "8.6.2";
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
