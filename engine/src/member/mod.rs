//! The state of a server that is a member of a group.
//!
//! The leader runs first and agrees after. Each round's effects go to the Raft log, while the round
//! keeps its undo and its replies wait. A follower applies only what is committed.
//!
//! Consensus is the host's job. What the engine does with its news is in `server::group`.

mod followers;
mod leader;

use bytes::Bytes;
use tuttidb_store::db::ClientId;
use tuttidb_store::error::Error;
use tuttidb_store::rdb::Snapshot;

use crate::message::{GroupStatus, LogId, MemberStatus};
use crate::telemetry::Histogram;

pub use followers::Followers;
pub use leader::Leader;

/// Takes a snapshot of the data as it is after this entry.
pub type SnapshotTaker = Box<dyn FnOnce(Snapshot, LogId) + Send>;

#[derive(Default)]
pub struct Member {
    /// Set while this member serves as the leader.
    pub leader: Option<Leader>,
    pub status: GroupStatus,
    /// The last committed entry that the engine has been given.
    pub applied: LogId,
    /// Committed effects that end in the middle of a transaction.
    pub tail: Vec<u8>,
    /// On the leader, those that end in the middle of a round. They become `tail` if that is undone.
    pub own_tail: Bytes,
    /// The database that the committed effects have selected.
    pub db: usize,
    pub progress: Progress,
    /// Where its log ended at its start. It may have applied all of that before.
    pub inherited_index: Option<u64>,
    /// It no longer belongs to its group or cluster, and the clients that waited have been told.
    pub is_excluded: bool,
    /// They wait for a moment at which memory holds exactly the committed entries.
    pub snapshot_takers: Vec<SnapshotTaker>,
    pub handover: Option<Handover>,
    pub followers: Followers,
    /// The failure of a save that the Raft node has last been told of.
    pub save_error: Option<String>,
    /// The time from the end of a round that wrote until its commit.
    pub commit_latency: Histogram,
}

/// How current the member's data is.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    /// Its snapshot is being loaded.
    #[default]
    Loading,
    /// It has not caught up with a leader since its start or its removal, and may have less than it had
    /// before.
    Started,
    /// It has stopped leading, and has not caught up with a leader since.
    Behind,
    Current,
}

/// A transfer of the lead. Writes pause until it has ended.
pub struct Handover {
    /// The default id stands for a shutdown.
    pub client: ClientId,
    pub target: Option<String>,
    /// All writes were committed, and the Raft node has been told to go ahead.
    pub is_ordered: bool,
}

impl Member {
    pub fn is_leading(&self) -> bool {
        self.leader.is_some()
    }

    /// The leader, if that is another member.
    pub fn followed(&self) -> Option<&MemberStatus> {
        self.status.leading_member().filter(|leader| leader.id != self.status.id)
    }

    /// How many committed entries this member has yet to apply.
    pub fn lag(&self) -> u64 {
        self.status.commit_index.saturating_sub(self.applied.index)
    }

    pub fn role(&self) -> &'static str {
        match self.status.member(self.status.id) {
            _ if self.is_leading() => "leader",
            None => "waiting",
            Some(own) if own.is_voter => "follower",
            Some(_) => "learner",
        }
    }

    /// Whether memory holds exactly the committed entries, once the round has ended.
    pub fn is_at_entry(&self) -> bool {
        self.tail.is_empty() && self.leader.as_ref().is_none_or(Leader::is_drained)
    }

    pub fn is_listed(&self) -> bool {
        self.status.member(self.status.id).is_some()
    }

    /// Notes it if this member has now caught up with a leader, or has been removed.
    pub fn update_progress(&mut self) {
        let inherited = self.inherited_index.unwrap_or(0).min(self.status.last_index);
        let has_caught_up = self.followed().is_some()
            && self.status.knows_time
            && self.applied.term == self.status.term
            && self.applied.index >= inherited
            && self.lag() == 0;
        if !self.is_leading() && !self.is_listed() {
            self.progress = self.progress.min(Progress::Started);
        } else if self.progress > Progress::Loading && has_caught_up {
            self.progress = Progress::Current;
        }
    }

    /// The error for writes, unless this member leads.
    pub fn write_refusal(&self) -> Option<Error> {
        if let Some(cause) = &self.status.exclusion {
            return Some(format!("READONLY {cause}").into());
        }
        Some(Error::new(match self.followed() {
            _ if self.is_leading() => return None,
            _ if !self.is_listed() => {
                "READONLY This server waits for a group to be founded, or to add it."
            }
            Some(_) => "READONLY You can't write against a read only replica.",
            None => {
                "READONLY This member knows of no leader. The group needs a majority of its members."
            }
        }))
    }

    /// The error for reads, if the data may be older than what this server has already shown.
    pub fn read_refusal(&self) -> Option<Error> {
        if let Some(cause) = &self.status.exclusion {
            return Some(format!("MASTERDOWN {cause}").into());
        }
        (self.progress < Progress::Current).then_some(Error::new(
            "MASTERDOWN This member has not caught up with a leader. The group needs a majority of \
             its members.",
        ))
    }
}
