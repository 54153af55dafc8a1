//! The other end of a connection.

use std::sync::Arc;

use crate::telemetry::Activity;

#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    /// The socket's file descriptor, or `None` for a connection inside the process.
    pub descriptor: Option<i32>,
    pub is_unix: bool,
    pub is_tls: bool,
    /// It is inside the process, but reads a stream of bytes as a socket does, so it can subscribe.
    pub is_pipe: bool,
    /// It is on another machine.
    pub is_remote: bool,
    pub activity: Arc<Activity>,
}

impl Peer {
    pub fn is_socket(&self) -> bool {
        self.descriptor.is_some()
    }
}
