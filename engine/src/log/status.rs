//! The group as a member's Raft node reports it.

use crate::settings::Endpoint;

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
    /// This member has no group, no data and no founders, so GROUP FOUND would give it a group.
    pub may_found: bool,
    /// This member has no group, and its directory holds data.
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
    /// The engine has been given the group's time, or the group has no common time.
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
    /// Where the clients of a cluster reach the member.
    pub endpoint: Option<Endpoint>,
    pub sentinel_port: u16,
    /// False while it catches up after GROUP ADD.
    pub is_voter: bool,
    /// True if the member answers this one.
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
    /// The member's own disk is full, fails or hangs.
    Disk,
    /// The member leads, and its writes are refused or are not committed.
    Commit,
    /// The member cannot take the leader's snapshot.
    CatchUp,
    Compaction,
    /// The member leads, and another member has a problem.
    Follower,
    /// The slots of the member's shard do not move.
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
