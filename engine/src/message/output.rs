//! What the engine asks its host to do.

use std::sync::Arc;

use bytes::Bytes;
use tuttidb_store::db::ClientId;

use super::{Batch, RoundId};
use crate::clock::TimeSource;
use crate::disk::{Download, Job, Storage};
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

/// What a member of a group wants of its Raft node.
pub enum GroupOrder {
    /// Start the Raft node. The directory is locked.
    Start(Box<Launch>),
    /// Append these effects to the log, right after the earlier ones of this leadership or not at all.
    Propose { leadership: Leadership, effects: Bytes },
    /// Find out whether this member still leads. The answer covers every round up to this one.
    Confirm { leadership: Leadership, round: RoundId },
    /// Take a snapshot, and drop the part of the log that it covers.
    Compact,
    /// Make this change, and report the outcome for this client. A shutdown uses the default id.
    Change(ClientId, GroupChange),
    /// Background saves fail with this error, so the server refuses writes. `None` ends that.
    SaveError(Option<String>),
    /// Ask the other shards whether this shard's map is current.
    CheckMap,
    /// The member's `replica-priority` is now this.
    Priority(u32),
    /// Send these channels and payloads to each of these members of the cluster, with no retry.
    Forward { cluster: u64, messages: Vec<(Bytes, Bytes)>, to: Arc<[String]> },
}

/// What the Raft node is started with.
pub struct Launch {
    pub settings: Settings,
    pub storage: Arc<dyn Storage>,
    pub time: Arc<dyn TimeSource>,
}

/// One unbroken period as the leader. A term has several if the leader loses its majority and
/// regains it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leadership {
    pub term: u64,
    /// The index of the entry with which it began.
    pub since: u64,
}

/// Members are named by their `group-address`.
#[derive(Clone, Debug)]
pub enum GroupChange {
    /// Become a group of one, if this member still waits to be added to a group.
    Found,
    Add(String),
    Remove(String),
    /// Transfer the lead to this member, or else to the one with the longest log.
    Transfer(Option<String>),
}
