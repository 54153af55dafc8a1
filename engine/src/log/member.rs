//! How far a member of a group has applied the log, and what it may serve. `crate::group` changes this
//! state as the Raft node reports.

use bytes::Bytes;
use tuttidb_store::db::ClientId;
use tuttidb_store::error::Error;
use tuttidb_store::rdb::Snapshot;

use super::followers::Followers;
use super::{GroupStatus, Leader, LogContext, LogId, MemberStatus, StreamParser};
use crate::disk::Saves;
use crate::telemetry::Histogram;

/// Takes a snapshot of the data as it is after this entry.
pub type SnapshotTaker = Box<dyn FnOnce(Snapshot, LogId) + Send>;

/// A committed entry of the Raft log.
pub enum Committed {
    /// The next bytes of the leader's effects. An entry may end inside a transaction.
    Effects(Bytes),
    /// A leadership begins. A transaction that the last one left unfinished will never be finished.
    Blank,
    Membership,
}

#[derive(Default)]
pub struct Member {
    /// Set while this member serves as the leader.
    pub leader: Option<Leader>,
    pub status: GroupStatus,
    pub freshness: Freshness,
    /// The last committed entry that the engine has been given.
    pub applied: LogId,
    /// The database that the committed effects have selected.
    pub db: usize,
    /// Committed effects that cannot run yet, because they end in the middle of a transaction.
    pub tail: Vec<u8>,
    /// How far `tail` has been parsed.
    pub tail_parser: Option<StreamParser>,
    /// Entries that were committed while this member led read-only. They run once it has stepped down.
    pub deferred_entries: Vec<(LogId, Committed)>,
    /// Where the log ended when this member started. It may have served all of that before.
    pub last_index_at_start: Option<u64>,
    /// True once this member has left its group or cluster, and its waiting clients have been told.
    pub is_excluded: bool,
    /// They wait for a moment at which memory holds exactly the committed entries.
    pub snapshot_takers: Vec<SnapshotTaker>,
    pub lead_transfer: Option<LeadTransfer>,
    /// The error of background saves, as the Raft node was last told it.
    pub reported_save_error: Option<String>,
    /// The time from the end of a round that wrote until its commit.
    pub commit_latency: Histogram,
    pub(super) followers: Followers,
}

/// How current a member's data is.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Freshness {
    /// Its snapshot is being loaded.
    #[default]
    Loading,
    /// It has not caught up with a leader since its start or its removal, so it may have less data than
    /// it has served before.
    Started,
    /// It has stopped leading, and has not caught up with a leader since.
    Behind,
    Current,
}

/// A GROUP TRANSFER, or the same before a shutdown. Writes pause until it has ended.
pub struct LeadTransfer {
    /// The client that waits for the outcome. A shutdown uses the default id.
    pub client: ClientId,
    pub target: Option<String>,
    /// True once every write is committed, and the Raft node has been told to go ahead.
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

    fn is_listed(&self) -> bool {
        self.status.member(self.status.id).is_some()
    }

    /// Notes that this member has caught up with a leader, or has been removed, if either is so.
    pub fn update_freshness(&mut self) {
        let index_at_start = self.last_index_at_start.unwrap_or(0).min(self.status.last_index);
        let has_caught_up = self.followed().is_some()
            && self.status.knows_time
            && self.applied.term == self.status.term
            && self.applied.index >= index_at_start
            && self.lag() == 0;
        if !self.is_leading() && !self.is_listed() {
            self.freshness = self.freshness.min(Freshness::Started);
        } else if self.freshness > Freshness::Loading && has_caught_up {
            self.freshness = Freshness::Current;
        }
    }

    pub(super) fn release_committed(&mut self, cx: &mut LogContext) {
        if let Some(leader) = &mut self.leader {
            leader.release_committed(cx, &mut self.commit_latency);
        }
    }

    /// Whether the leader's writes must pause: because too many are uncommitted, or because something
    /// waits until all of them are committed.
    pub(super) fn must_drain(&self, saves: &Saves) -> bool {
        let Some(leader) = &self.leader else { return false };
        let is_removed = || self.status.voters() > 0 && !self.is_listed();
        leader.is_overloaded()
            || leader.save_round.is_some()
            || saves.is_due()
            || !self.snapshot_takers.is_empty() && !leader.is_read_only()
            || self.lead_transfer.is_some()
            || is_removed()
    }

    /// The error for writes, unless this member leads.
    pub(super) fn write_refusal(&self) -> Option<Error> {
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
        (self.freshness < Freshness::Current).then_some(Error::new(
            "MASTERDOWN This member has not caught up with a leader. The group needs a majority of \
             its members.",
        ))
    }
}
