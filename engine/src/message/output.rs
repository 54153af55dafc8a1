//! What the engine asks its host to do.

use std::sync::Arc;

use tuttidb_store::db::ClientId;

use super::{Batch, GroupOrder};
use crate::clock::TimeSource;
use crate::disk::{Download, Job};
use crate::settings::Settings;

pub enum Output {
    /// Hand this batch to its client actor.
    Replies(Box<Batch>),
    /// End this connection now, without sending it anything more.
    Close(ClientId),
    Job(Job),
    Link(LinkOrder),
    Group(GroupOrder),
    /// The files are loaded, and commands on data are served.
    Loaded,
    /// The engine has stopped: by request, or because of the fault given.
    Stopped(Result<(), String>),
}

/// What a replica wants of its connection to the primary.
pub enum LinkOrder {
    /// Drop the connection, and make this attempt at a new one if there is one.
    Connect(Option<Box<Attempt>>),
    /// Send REPLCONF ACK, with the offsets through which the stream is applied and fsynced.
    Acknowledge { applied: u64, synced: Option<u64> },
}

/// One attempt to connect to a primary and follow it.
pub struct Attempt {
    /// To be given with each event, so that the engine can ignore those of an earlier attempt.
    pub number: u64,
    pub host: String,
    pub port: u16,
    /// The replication id and offset to resume from.
    pub resume: Option<(String, u64)>,
    /// The server that it reaches is a replica of this one, and is to promote itself.
    pub is_failover: bool,
    pub settings: Settings,
    /// Set if the primary's snapshot is to be kept on disk.
    pub(crate) download: Option<Download>,
    /// In milliseconds since 1970.
    pub(crate) now: i64,
    pub time: Arc<dyn TimeSource>,
}
