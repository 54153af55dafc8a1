//! The commands that administer the server.

pub mod acl;
pub mod cluster;
pub mod config;
pub mod debug;
pub mod group;
pub mod info;
pub mod introspect;
pub mod observe;
pub mod persist;
pub mod replication;
pub mod server;
