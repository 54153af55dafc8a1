//! What the engine of a group's member asks of its Raft node, and what it knows of the group.

use std::sync::Arc;

use bytes::Bytes;
use tuttidb_store::db::ClientId;

use crate::clock::TimeSource;
use crate::disk::Storage;
use crate::settings::Settings;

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
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MemberStatus {
    pub id: u64,
    pub address: String,
    /// The host and port for clients, once the member has been reached.
    pub client_address: Option<(String, u16)>,
    pub sentinel_port: u16,
    /// False while it catches up after GROUP ADD.
    pub is_voter: bool,
    /// It answers this member.
    pub is_up: bool,
    /// The index through which it has synced the log. Only the leader knows it.
    pub synced_index: Option<u64>,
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
