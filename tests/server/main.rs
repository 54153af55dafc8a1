//! The server as its clients and its operator see it.

mod clients;
mod clocks;
mod debug;
mod docs;
mod eviction;
mod field_expiry;
mod info;
mod large_values;
mod limits;
mod links;
mod migrate;
mod privacy;
mod process;
mod protocol;
mod replication;
mod settings;
mod shutdown_and_failover;
mod stream;
mod stream_formats;
#[path = "../support/mod.rs"]
mod support;
