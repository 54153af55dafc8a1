//! What the engine of a group's member asks of its Raft node, and what it knows of the group.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tuttidb_store::db::ClientId;

use crate::clock::TimeSource;
use crate::disk::Storage;
use crate::settings::{EndpointType, Settings, split_address};

pub enum GroupOrder {
    /// Start the Raft node. The directory is locked.
    Start(Box<Launch>),
    /// Append these effects to the log, right after the earlier ones of this tenure or not at all.
    Propose { tenure: Tenure, effects: Bytes },
    /// Find out whether this member still leads. The answer covers every round up to this one.
    Confirm { tenure: Tenure, round: u64 },
    /// Take a snapshot, and drop the part of the log that it covers.
    Compact,
    /// Make this change, and answer for this client. The server itself asks with the default id.
    Change(ClientId, GroupChange),
    /// A background save has failed so, and the server refuses writes until one succeeds.
    SaveError(Option<String>),
    /// Ask the other shards whether this one's map is current.
    CheckMap,
    /// The member's `replica-priority` is now this.
    Priority(u32),
    /// Send this encoded call to each of these members of the cluster, and do not try again.
    Forward { call: Bytes, to: Arc<[String]> },
}

pub struct Launch {
    pub settings: Settings,
    pub storage: Arc<dyn Storage>,
    pub time: Arc<dyn TimeSource>,
}

/// One unbroken spell as the leader. A term has several if the leader loses its majority and
/// regains it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenure {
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
    /// To this member, or else to the one that is furthest.
    Transfer(Option<String>),
}

/// An entry's place in the Raft log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogId {
    pub term: u64,
    pub index: u64,
}

/// The group as this member's Raft node last saw it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GroupStatus {
    /// `None` until the group is founded or has added this member.
    pub group: Option<u64>,
    /// The groups whose log this member has continued under a new id, each with its last entry.
    pub ancestors: Vec<(u64, LogId)>,
    /// It has no group, and neither data nor founders, so GROUP FOUND would give it one.
    pub may_found: bool,
    /// It has no group, and its directory holds data.
    pub has_files: bool,
    pub id: u64,
    pub term: u64,
    /// The leader's id, if it has been heard from lately.
    pub leader: Option<u64>,
    /// The index through which the log is known to be committed.
    pub commit_index: u64,
    /// The index and the term of the log's last entry.
    pub last_index: u64,
    pub last_term: u64,
    /// The sizes of the log after the snapshot, and of the snapshot.
    pub log_bytes: u64,
    pub snapshot_bytes: u64,
    /// How much of the log is in memory.
    pub cached_log_bytes: u64,
    /// The log takes more of the disk than is left, so it is to be compacted early.
    pub is_short_of_space: bool,
    /// What cannot make progress in the Raft node, the gravest first.
    pub problems: Vec<Problem>,
    pub members: Vec<MemberStatus>,
    /// The engine has been given the group's time, or there is none to be had.
    pub knows_time: bool,
    /// Why this server serves nothing, however many members are up. It is a whole sentence.
    pub exclusion: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MemberStatus {
    pub id: u64,
    pub address: String,
    /// The host and port for clients, once the member has been reached.
    pub client_address: Option<(String, u16)>,
    /// The same for the clients of a cluster.
    pub endpoint: Option<Endpoint>,
    pub sentinel_port: u16,
    /// False while it catches up after GROUP ADD.
    pub is_voter: bool,
    /// It answers this member.
    pub is_up: bool,
    /// Its `replica-priority`, once it has been reached.
    pub priority: Option<u32>,
    /// The index through which it has synced the log. Only the leader knows it.
    pub synced_index: Option<u64>,
    /// The gravest of its problems that this member knows of.
    pub problem: Option<String>,
}

/// Something that cannot make progress on a member.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub kind: ProblemKind,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProblemKind {
    /// Its own disk is full, fails or hangs.
    Disk,
    /// It leads, and its writes are refused or are not committed.
    Commit,
    /// It cannot take the leader's snapshot.
    CatchUp,
    Compaction,
    /// It leads, and another member has a problem.
    Follower,
    /// Its shard's slots do not move.
    Move,
}

impl ProblemKind {
    pub const ALL: [Self; 6] =
        [Self::Disk, Self::Commit, Self::CatchUp, Self::Compaction, Self::Follower, Self::Move];

    pub fn name(self) -> &'static str {
        match self {
            Self::Disk => "disk",
            Self::Commit => "commit",
            Self::CatchUp => "catch-up",
            Self::Compaction => "compaction",
            Self::Follower => "follower",
            Self::Move => "move",
        }
    }

    /// Whether clients would be better off with another member.
    pub fn harms_clients(self) -> bool {
        self <= Self::CatchUp
    }
}

/// Where the clients of a cluster reach a member. It is part of the format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    pub ip: String,
    /// Empty if it has announced none.
    pub hostname: String,
    /// 0 if it has no such port.
    pub port: u16,
    pub tls_port: u16,
}

impl Endpoint {
    pub fn of(settings: &Settings) -> Self {
        let own_host = split_address(&settings.group_address).map_or("", |(host, _)| host);
        let hosts = [&settings.cluster_announce_ip, &settings.replica_announce_ip, own_host];
        let first = |ports: &[u16]| ports.iter().copied().find(|port| *port != 0).unwrap_or(0);
        // As in Redis, `cluster-announce-port` is that for TLS on a member with no other port.
        let only_port = if settings.port == 0 { settings.cluster_announce_port } else { 0 };
        Self {
            ip: hosts.into_iter().find(|host| !host.is_empty()).unwrap_or_default().into(),
            hostname: settings.cluster_announce_hostname.clone(),
            port: first(&[
                settings.cluster_announce_port,
                settings.replica_announce_port,
                settings.port,
            ]),
            tls_port: first(&[settings.cluster_announce_tls_port, only_port, settings.tls_port]),
        }
    }

    /// The host to send clients to. `None` tells them to keep the one that they have.
    pub fn host(&self, settings: &Settings) -> Option<&str> {
        match settings.cluster_preferred_endpoint_type {
            EndpointType::Hostname if !self.hostname.is_empty() => Some(&self.hostname),
            EndpointType::Ip | EndpointType::Hostname => Some(&self.ip),
            EndpointType::Unknown => None,
        }
    }

    /// The port of the kind that a client has connected with, or else the other.
    pub fn port_for(&self, is_tls: bool) -> u16 {
        if is_tls && self.tls_port != 0 || self.port == 0 { self.tls_port } else { self.port }
    }

    /// Whether its names are safe to print in CLUSTER NODES and in an error.
    pub fn is_valid(&self) -> bool {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._:%".contains(c);
        [&self.ip, &self.hostname].iter().all(|it| it.len() < 256 && it.chars().all(is_allowed))
    }
}

impl GroupStatus {
    pub fn member(&self, id: u64) -> Option<&MemberStatus> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn leading_member(&self) -> Option<&MemberStatus> {
        self.member(self.leader?)
    }

    /// Every member but this one.
    pub fn others(&self) -> impl Iterator<Item = &MemberStatus> {
        self.members.iter().filter(|member| member.id != self.id)
    }

    /// How many entries of this member's log another has yet to sync.
    pub fn lag_of(&self, other: &MemberStatus) -> Option<u64> {
        Some(self.last_index.saturating_sub(other.synced_index?))
    }

    pub fn voters(&self) -> usize {
        self.members.iter().filter(|member| member.is_voter).count()
    }
}
