//! The server as its clients and its operator see it.

mod docs;
mod limits;
mod process;
mod protocol;
mod replication;
mod settings;
#[path = "../support/mod.rs"]
mod support;
mod watch;
