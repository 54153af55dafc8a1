//! The slot map: the shards, their members, their slots, and the moves that are under way. It is part
//! of the format.

use serde::{Deserialize, Serialize};
use tuttidb_store::slots::{SLOT_COUNT, SlotSet};

use crate::message::{Endpoint, GroupStatus};
use crate::settings::split_address;

pub const MAX_SHARDS: usize = 1024;
const MAX_NODES: usize = 16;

/// The id that the shard's group had when it joined.
pub type ShardId = u64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Map {
    pub cluster: u64,
    pub version: Version,
    /// The only shard that may change this version of the map.
    pub keeper: ShardId,
    pub shards: Vec<Shard>,
    /// A shard takes part in one at most.
    pub moves: Vec<Move>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Counts the changes to shards, slots and moves.
    pub epoch: u64,
    /// Counts the changes to rosters.
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub id: ShardId,
    /// They include the slots of its outgoing move, until that is finished.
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
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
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
        let known = |id| earlier?.nodes.iter().find(|node| node.id == id);
        let listed = status.members.iter().filter(|it| it.is_voter).filter_map(|member| {
            let endpoint = member.endpoint.as_ref().or(known(member.id).map(|it| &it.endpoint))?;
            let (address, endpoint) = (member.address.clone(), endpoint.clone());
            Some(Node { id: member.id, address, endpoint, is_up: member.is_up })
        });
        let mut nodes: Vec<Node> = listed.collect();
        nodes.sort_by_key(|node| Some(node.id) != status.leader);
        nodes.first_mut().filter(|first| Some(first.id) == status.leader)?.is_up = true;
        Some(Self { group: status.group?, term: status.term, nodes })
    }

    pub fn leader(&self) -> &Node {
        &self.nodes[0]
    }

    pub fn is_valid(&self) -> bool {
        let is_valid = |it: &Node| split_address(&it.address).is_some() && it.endpoint.is_valid();
        (1..=MAX_NODES).contains(&self.nodes.len()) && self.nodes.iter().all(is_valid)
    }
}

impl Map {
    /// The map of a new cluster, whose only shard has every slot.
    pub fn new(cluster: u64, roster: Roster) -> Self {
        let (id, slots, goal) = (roster.group, SlotSet::all(), SlotSet::all());
        let shards = vec![Shard { id, slots, goal, is_leaving: false, roster }];
        let version = Version { epoch: 1, revision: 0 };
        Self { cluster, version, keeper: id, shards, moves: Vec::new() }
    }

    pub fn shard(&self, id: ShardId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.id == id)
    }

    pub(super) fn shard_mut(&mut self, id: ShardId) -> Option<&mut Shard> {
        self.shards.iter_mut().find(|shard| shard.id == id)
    }

    pub fn move_of(&self, shard: ShardId) -> Option<&Move> {
        self.moves.iter().find(|it| it.from == shard || it.to == shard)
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
        let is_valid_move = |it: &Move| {
            [it.from, it.to].into_iter().all(|end| self.move_of(end) == Some(it))
                && self.shard(it.to).is_some()
                && it.from != it.to
                && self.shard(it.from).is_some_and(|from| it.slots.is_subset(&from.slots))
        };
        let is_valid_shard = |shard: &Shard| {
            shard.roster.is_valid()
                && self.shard(shard.id).is_some_and(|it| std::ptr::eq(it, shard))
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
