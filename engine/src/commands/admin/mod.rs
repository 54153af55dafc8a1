//! The commands that administer the server.

pub mod acl;
pub mod config;
pub mod debug;
pub mod info;
pub mod introspect;
pub mod observe;
pub mod persist;
pub mod server;
