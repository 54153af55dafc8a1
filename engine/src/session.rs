//! What the DB knows of one connection. The queue of an open transaction is not part of it.

use std::fmt;

use tuttidb_proto::{Protocol, Reply};

use crate::batch::{Batch, Buffers};
use crate::blocking::Blocked;
use crate::transaction::Abort;
use crate::value::Blob;
use crate::watch::Watching;

/// Never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientId(pub u64);

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a connection comes from.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    /// `None` for a connection inside the process.
    pub descriptor: Option<i32>,
    pub is_unix: bool,
    /// It comes from another machine.
    pub is_remote: bool,
}

#[derive(Default)]
pub struct Session {
    pub id: ClientId,
    pub peer: Peer,
    pub name: Blob,
    pub library: Blob,
    pub library_version: Blob,
    pub db: usize,
    pub protocol: Protocol,
    /// In milliseconds since 1970.
    pub created: i64,
    pub last_active: i64,
    pub last_command: Option<&'static str>,
    pub buffers: Buffers,
    /// How many commands the client has queued, while it is inside MULTI.
    pub queued: Option<usize>,
    pub watching: Watching,
    /// Why the last EXEC did not commit.
    pub abort: Option<Box<Abort>>,
    /// The reply that has just made a TX.REQUIRE false, until EXEC takes it.
    pub unmet: Option<Reply>,
    pub notifies: bool,
    pub blocked: Option<Box<Blocked>>,
    /// Messages that are yet to go to the outbox.
    pub pushes: Option<Box<Batch>>,
    /// The position of the records after the client's last write.
    pub written: u64,
    pub closes: bool,
}

impl Session {
    /// The memory of the connection, as of its latest batch.
    pub fn heap_bytes(&self) -> usize {
        const FIXED_BYTES: usize = 4096;
        FIXED_BYTES + self.buffers.total()
    }
}
