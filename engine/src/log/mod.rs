//! The log: where a round's effects go, and when its replies may leave.
//!
//! A round's transactions first commit only in memory, and keep their undo. `transaction::round` then
//! ends every round with the same three calls:
//!
//! | Call | On one server (`local`) | On a group's leader (`leader`) |
//! |---|---|---|
//! | [`Log::append`] | Writes the effects to the AOF. | Checks that the members' disks have room. |
//! | [`Log::seal`] | Drops the undo. | Proposes the effects to the Raft node, and keeps the undo. |
//! | [`Log::release`] | Lets the replies go. Some wait for an fsync. | Holds the replies that show data. |
//!
//! If `append` fails, the round is revoked: its transactions are undone, and its replies that show data
//! become errors. Between `append` and `seal`, the other readers get the effects: the replicas' stream
//! (`psync`), and the export of slots that are moving.
//!
//! `leader` tells how a group goes on to commit a round. A follower ends its rounds as a server
//! without an AOF does, because it only runs effects that are already committed.
//!
//! | File | Holds |
//! |---|---|
//! | `local` | The rounds that wait for an fsync of the AOF |
//! | `leader` | The leader's uncommitted rounds |
//! | `health` | Whether the leader's disks have room, and whether its commits have stalled |
//! | `member`, `status`, `followers` | How far a member is, and what it knows of the others |
//! | `queries` | What the rest of the engine asks of the log |
//! | `psync` | The stream of Redis's replication protocol |
//! | `parser`, `replay_queue` | Cutting recorded effects into whole transactions |

mod followers;
mod health;
mod leader;
mod local;
mod member;
mod parser;
pub mod psync;
mod queries;
mod replay_queue;
mod status;

use tuttidb_store::db::{Position, Store};
use tuttidb_store::error::Error;
use tuttidb_store::rdb::Snapshot;

use crate::clock::Clock;
use crate::disk::Disk;
use crate::message::{GroupOrder, Outbox, Output};
use crate::settings::Settings;
use local::LocalLog;
use psync::Replication;

pub use leader::Leader;
pub use member::{Committed, Freshness, LeadTransfer, Member, SnapshotTaker};
pub use parser::{StreamParser, StreamPart};
pub use queries::{PrimaryInfo, ReplicaInfo};
pub use replay_queue::{ReplayQueue, cannot_apply};
pub use status::{GroupStatus, LogId, MemberStatus, Problem, ProblemKind};

pub enum Log {
    /// The AOF, which may be off.
    Local(LocalLog),
    /// A group's Raft log. A member has this from when it begins to load.
    Raft(Box<Member>),
}

/// The parts of the server that the log works with.
pub struct LogContext<'a> {
    pub store: &'a mut Store,
    pub disk: &'a mut Disk,
    pub outbox: &'a mut Outbox,
    pub replication: &'a Replication,
    pub settings: &'a Settings,
    pub clock: &'a Clock,
}

impl Default for Log {
    fn default() -> Self {
        Self::Local(LocalLog::default())
    }
}

impl Log {
    /// Takes the round's effects. After an error, the caller must revoke the round.
    #[inline]
    pub fn append(&self, cx: &mut LogContext) -> Result<(), Error> {
        match self.leader() {
            Some(leader) => leader.append(cx),
            None => local::append(cx),
        }
    }

    /// Takes the round's effects and undo out of the store, once every reader has had the effects.
    #[inline]
    pub fn seal(&mut self, cx: &mut LogContext) {
        match self.leader_mut() {
            Some(leader) => leader.propose(cx),
            None => cx.store.finalize(),
        }
    }

    /// Returns true if SAVE and BGSAVE must wait until the writes before them are committed. If so, and
    /// the round `has_save`, its replies wait too. Call it between [`Self::seal`] and [`Self::release`].
    pub fn defer_saves(&mut self, has_save: bool, outbox: &Outbox) -> bool {
        let Some(leader) = self.leader_mut() else { return false };
        if has_save {
            leader.save_round.get_or_insert(outbox.round());
        }
        true
    }

    /// Ends the round, and releases the replies that need not wait.
    #[inline]
    pub fn release(&mut self, cx: &mut LogContext) {
        match self {
            Self::Local(local) => local.release(cx),
            Self::Raft(member) => match &mut member.leader {
                Some(leader) => {
                    leader.hold_replies(cx.outbox);
                    member.release_committed(cx);
                }
                None => _ = cx.outbox.close_round(|_| false),
            },
        }
    }

    /// Releases the replies that have waited for an fsync of the AOF through `synced`.
    pub fn release_synced(&mut self, synced: Position, outbox: &mut Outbox) {
        if let Self::Local(local) = self {
            local.release_synced(synced, outbox);
        }
    }

    /// Finalizes the rounds that the group has committed, and releases the replies that may now leave.
    pub fn release_committed(&mut self, cx: &mut LogContext) {
        if let Some(member) = self.member_mut() {
            member.release_committed(cx);
        }
    }

    /// Does `work` when the open round is released on a leader, and at once anywhere else. The work is
    /// dropped if the lead is lost first.
    pub fn on_release(
        &mut self,
        outbox: &mut Outbox,
        work: impl FnOnce(&mut Vec<Output>) + 'static,
    ) {
        match self.leader_mut() {
            Some(leader) => leader.on_release(outbox.round(), Box::new(work)),
            None => work(&mut outbox.outputs),
        }
    }

    /// Gives `take` a snapshot that has only committed data: at once, or when a member next has that.
    pub fn snapshot(&mut self, cx: &LogContext, take: impl FnOnce(Snapshot) + Send + 'static) {
        cx.store.effects.debug_assert_none_pending();
        match self.member_mut() {
            Some(member) => member.snapshot_takers.push(Box::new(|snapshot, _| take(snapshot))),
            None => take(Snapshot::of(cx.store, cx.settings.rdbcompression)),
        }
    }

    /// BGREWRITEAOF. Returns whether the work starts as soon as the running command has ended.
    pub fn compact(&self, cx: &mut LogContext, is_nested: bool) -> Result<bool, Error> {
        let Some(member) = self.member() else {
            return local::rewrite(cx, is_nested).map(|()| !is_nested);
        };
        if member.status.voters() == 0 {
            return Err(Error::new("ERR This member has no log to compact yet"));
        }
        cx.outbox.order(GroupOrder::Compact);
        Ok(false)
    }

    /// Passes the settings that can change on to a member's Raft node.
    pub fn apply_settings(&self, settings: &Settings, outbox: &mut Outbox) {
        if self.is_raft() {
            outbox.order(GroupOrder::Priority(settings.replica_priority));
        }
    }
}

/// Only `log`, `slots`, `group` and `cluster` may call these. The other folders ask what is in `queries`,
/// so that they work the same with either kind of log.
impl Log {
    #[inline]
    pub fn member(&self) -> Option<&Member> {
        match self {
            Self::Local(_) => None,
            Self::Raft(member) => Some(member),
        }
    }

    #[inline]
    pub fn member_mut(&mut self) -> Option<&mut Member> {
        match self {
            Self::Local(_) => None,
            Self::Raft(member) => Some(member),
        }
    }

    #[inline]
    pub fn leader(&self) -> Option<&Leader> {
        self.member()?.leader.as_ref()
    }

    #[inline]
    pub fn leader_mut(&mut self) -> Option<&mut Leader> {
        self.member_mut()?.leader.as_mut()
    }
}
