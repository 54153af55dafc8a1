//! The links between members. The dialer sends requests, and gets one response to each, in order.

pub mod client;
mod connection;
pub mod handshake;
pub mod link;
pub mod message;
pub mod peers;
pub mod report;
pub mod server;
mod snapshot;
pub mod spares;
mod window;
