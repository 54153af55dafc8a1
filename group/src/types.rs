//! The types that openraft is set up with.

use std::fmt;

use bytes::Bytes;
use openraft::BasicNode;
use openraft::alias;
use openraft::impls::leader_id_std::LeaderId;
use openraft::vote::leader_id_std::CommittedLeaderId;

use crate::runtime::RaftRuntime;

openraft::declare_raft_types!(
    /// A member's id is random, and lives as long as its files. A term has at most one leader.
    pub Types: D = EntryEffects, R = (), LeaderId = LeaderId<u64, u64>, AsyncRuntime = RaftRuntime
);

pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Membership = openraft::Membership<u64, BasicNode>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;

/// A slice of the commands that the leader has run, in the form that an AOF has them.
#[derive(Clone)]
pub struct EntryEffects(pub Bytes);

/// Only the length is shown, so that no data reaches a log.
impl fmt::Display for EntryEffects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for EntryEffects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub fn log_id(term: u64, index: u64) -> LogId {
    LogId::new(CommittedLeaderId::new(term), index)
}
