//! The slot map: the shards, their members, their slots, and the moves that are under way. It is stored
//! and sent, so the order of its fields must not change.

use serde::{Deserialize, Serialize};
use tuttidb_store::slots::{SLOT_COUNT, SlotSet};

use crate::log::GroupStatus;
use crate::settings::{Endpoint, split_address};

pub const MAX_SHARDS: usize = 1024;
const MAX_MEMBERS: usize = 16;

/// The id that the shard's group had when it joined.
pub type ShardId = u64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Map {
    pub cluster: u64,
    pub version: MapVersion,
    /// The only shard that may change this version of the map.
    pub keeper: ShardId,
    pub shards: Vec<Shard>,
    /// A shard takes part in at most one move at a time.
    pub moves: Vec<Move>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MapVersion {
    /// Counts the changes to shards, slots and moves.
    pub epoch: u64,
    /// Counts the changes to rosters.
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub id: ShardId,
    /// The slots that the shard owns. They include those of its outgoing move, until that is finished.
    pub slots: SlotSet,
    /// The slots that it is meant to have. Their owners move them here by themselves.
    pub goal: SlotSet,
    pub is_leaving: bool,
    pub roster: Roster,
}

/// A shard's members, as its leader has reported them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub group: u64,
    pub term: u64,
    /// The leader comes first.
    pub members: Vec<ShardMember>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardMember {
    pub id: u64,
    /// Its `group-address`.
    pub address: String,
    pub endpoint: Endpoint,
    pub is_up: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Move {
    /// The epoch that began it. A move is tried once, and a second try is a new move.
    pub id: u64,
    pub from: ShardId,
    pub to: ShardId,
    pub slots: SlotSet,
}

impl Roster {
    /// Returns `None` while the member knows of no leader. A member that has not been reached since
    /// the start is described as in `earlier`.
    pub fn of(status: &GroupStatus, earlier: Option<&Self>) -> Option<Self> {
        let known = |id| earlier?.members.iter().find(|member| member.id == id);
        let voters = status.members.iter().filter(|member| member.is_voter);
        let listed = voters.filter_map(|member| {
            let endpoint =
                member.endpoint.as_ref().or_else(|| Some(&known(member.id)?.endpoint))?;
            let (address, endpoint) = (member.address.clone(), endpoint.clone());
            Some(ShardMember { id: member.id, address, endpoint, is_up: member.is_up })
        });
        let mut members: Vec<ShardMember> = listed.collect();
        members.sort_by_key(|member| Some(member.id) != status.leader);
        members.first_mut().filter(|first| Some(first.id) == status.leader)?.is_up = true;
        Some(Self { group: status.group?, term: status.term, members })
    }

    pub fn leader(&self) -> &ShardMember {
        &self.members[0]
    }

    pub fn is_valid(&self) -> bool {
        let is_valid = |member: &ShardMember| {
            split_address(&member.address).is_some() && member.endpoint.is_valid()
        };
        (1..=MAX_MEMBERS).contains(&self.members.len()) && self.members.iter().all(is_valid)
    }
}

impl Map {
    /// The map of a new cluster, whose only shard has every slot.
    pub fn new(cluster: u64, roster: Roster) -> Self {
        let (id, slots, goal) = (roster.group, SlotSet::all(), SlotSet::all());
        let shards = vec![Shard { id, slots, goal, is_leaving: false, roster }];
        let version = MapVersion { epoch: 1, revision: 0 };
        Self { cluster, version, keeper: id, shards, moves: Vec::new() }
    }

    pub fn shard(&self, id: ShardId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.id == id)
    }

    pub(crate) fn shard_mut(&mut self, id: ShardId) -> Option<&mut Shard> {
        self.shards.iter_mut().find(|shard| shard.id == id)
    }

    pub fn move_of(&self, shard: ShardId) -> Option<&Move> {
        self.moves.iter().find(|listed| listed.from == shard || listed.to == shard)
    }

    /// Counts the slots that are not yet where they are meant to be.
    pub fn misplaced(&self) -> usize {
        self.shards.iter().map(|shard| shard.slots.difference(&shard.goal).len()).sum()
    }

    /// Whether a map from elsewhere has all that the code relies on.
    pub fn is_valid(&self) -> bool {
        let is_partition = |of: fn(&Shard) -> &SlotSet| {
            let ranges = self.shards.iter().flat_map(|shard| of(shard).ranges()).cloned();
            self.shards.iter().map(|shard| of(shard).len()).sum::<usize>() == SLOT_COUNT.into()
                && ranges.collect::<SlotSet>() == SlotSet::all()
        };
        let is_valid_move = |listed: &Move| {
            [listed.from, listed.to].into_iter().all(|end| self.move_of(end) == Some(listed))
                && self.shard(listed.to).is_some()
                && listed.from != listed.to
                && self.shard(listed.from).is_some_and(|from| listed.slots.is_subset(&from.slots))
        };
        let is_valid_shard = |shard: &Shard| {
            shard.roster.is_valid()
                && self.shard(shard.id).is_some_and(|first| std::ptr::eq(first, shard))
        };
        self.shards.len().max(self.moves.len()) <= MAX_SHARDS
            && self.version.epoch.max(self.version.revision) < u64::MAX / 2
            && self.shard(self.keeper).is_some()
            && self.shards.iter().all(is_valid_shard)
            && is_partition(|shard| &shard.slots)
            && is_partition(|shard| &shard.goal)
            && self.moves.iter().all(is_valid_move)
    }
}
