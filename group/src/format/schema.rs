//! The stored forms of openraft's types. Each `read` converts back, and checks the invariants that
//! openraft assumes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;
use openraft::{BasicNode, EntryPayload};
use serde::{Deserialize, Serialize};
use tuttidb_engine::settings::split_address;

use super::invalid;
use crate::types::{self, EntryEffects};

/// No term or index gets this far, so adding to one never overflows.
const MAX_NUMBER: u64 = 1 << 62;
/// A group of five, and two members that are about to replace others.
pub const MAX_MEMBERS: usize = 7;

/// openraft's storage suite gives its members the default address, which has no port.
fn is_address(address: &str) -> bool {
    split_address(address).is_some() || address == BasicNode::default().addr
}

/// Whether a host is safe to show in INFO and in the metrics.
pub fn is_printable(address: &str) -> bool {
    address.len() < 300
        && address.bytes().all(|byte| byte.is_ascii_graphic() && !b",\"\\".contains(&byte))
}

fn bounded(number: u64) -> io::Result<u64> {
    if number > MAX_NUMBER {
        Err(invalid("a term or an index is out of range"))
    } else {
        Ok(number)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogId {
    pub term: u64,
    pub index: u64,
}

impl From<types::LogId> for LogId {
    fn from(id: types::LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl LogId {
    pub fn read(self) -> io::Result<types::LogId> {
        Ok(types::log_id(bounded(self.term)?, bounded(self.index)?))
    }

    pub fn read_optional(id: Option<Self>) -> io::Result<Option<types::LogId>> {
        id.map(Self::read).transpose()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub candidate: u64,
    /// True once a majority has granted the vote.
    pub is_won: bool,
}

impl From<types::Vote> for Vote {
    fn from(vote: types::Vote) -> Self {
        let leader = vote.leader_id;
        Self { term: leader.term, candidate: leader.voted_for, is_won: vote.committed }
    }
}

impl Vote {
    pub fn read(self) -> io::Result<types::Vote> {
        let vote = types::Vote::new(bounded(self.term)?, self.candidate);
        Ok(types::Vote { committed: self.is_won, ..vote })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    /// There are two sets during a change, and a decision needs a majority of each.
    pub voters: Vec<BTreeSet<u64>>,
    pub addresses: BTreeMap<u64, String>,
}

impl From<&types::Membership> for Membership {
    fn from(membership: &types::Membership) -> Self {
        let addresses = membership.nodes().map(|(id, node)| (*id, node.addr.clone())).collect();
        Self { voters: membership.get_joint_config().clone(), addresses }
    }
}

impl Membership {
    pub fn read(self) -> io::Result<types::Membership> {
        if self.voters.is_empty() && self.addresses.is_empty() {
            return Ok(types::Membership::default());
        }
        // Each address may be listed twice: for a member, and for the learner that is replacing it.
        let is_valid = self.voters.len() <= 2
            && self.addresses.len() <= 2 * MAX_MEMBERS
            && self.addresses.values().all(|address| is_address(address));
        let nodes = self.addresses.into_iter().map(|(id, addr)| (id, BasicNode { addr }));
        let membership = types::Membership::new(self.voters, nodes.collect::<BTreeMap<_, _>>());
        membership.ok().filter(|_| is_valid).ok_or_else(|| invalid("a membership is impossible"))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub id: LogId,
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Payload {
    Blank,
    Effects(Bytes),
    Membership(Membership),
}

impl From<&types::Entry> for Entry {
    fn from(entry: &types::Entry) -> Self {
        let payload = match &entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(effects) => Payload::Effects(effects.0.clone()),
            EntryPayload::Membership(membership) => Payload::Membership(membership.into()),
        };
        Self { id: entry.log_id.into(), payload }
    }
}

impl Entry {
    pub fn read(self) -> io::Result<types::Entry> {
        let payload = match self.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Effects(bytes) => EntryPayload::Normal(EntryEffects(bytes)),
            Payload::Membership(membership) => EntryPayload::Membership(membership.read()?),
        };
        Ok(types::Entry { log_id: self.id.read()?, payload })
    }
}

/// What a snapshot covers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SnapshotMeta {
    pub last: Option<LogId>,
    pub membership_entry: Option<LogId>,
    pub membership: Membership,
}

impl From<&types::SnapshotMeta> for SnapshotMeta {
    fn from(meta: &types::SnapshotMeta) -> Self {
        Self {
            last: meta.last_log_id.map(LogId::from),
            membership_entry: meta.last_membership.log_id().map(LogId::from),
            membership: meta.last_membership.membership().into(),
        }
    }
}

impl SnapshotMeta {
    pub fn read(self) -> io::Result<types::SnapshotMeta> {
        let last_log_id = LogId::read_optional(self.last)?;
        let entry = LogId::read_optional(self.membership_entry)?;
        if entry > last_log_id {
            return Err(invalid("a snapshot ends before its membership"));
        }
        let last_membership = types::StoredMembership::new(entry, self.membership.read()?);
        Ok(types::SnapshotMeta { last_log_id, last_membership })
    }
}
