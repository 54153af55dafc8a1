//! What a shard keeps in its log of its cluster. It is part of the format.

use serde::{Deserialize, Serialize};
use tuttidb_store::slots::SlotSet;

use super::{Destination, Map, Move, ShardId, decode};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardState {
    pub id: ShardId,
    /// The group whose log has every step that the shard has taken. A recovered group has another id.
    pub group: u64,
    /// The latest version that this shard has heard of.
    pub map: Map,
    /// The id of the latest move in which it has taken a step, and that step.
    pub last_move: (u64, Stage),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// The target has begun to take the keys.
    Importing,
    /// The source has handed the slots over, or the target has accepted them.
    Done,
    /// The source will never hand them over, or the target will never accept them.
    Abandoned,
}

impl ShardState {
    pub fn new(id: ShardId, group: u64, map: Map) -> Self {
        Self { id, group, map, last_move: (0, Stage::Abandoned) }
    }

    pub fn read(record: &[u8]) -> Result<Self, String> {
        let state: Self = decode(record)?;
        if state.map.is_valid() { Ok(state) } else { Err("its slot map is malformed".into()) }
    }

    /// False once the shard has been removed. It then only redirects.
    pub fn is_listed(&self) -> bool {
        self.map.shard(self.id).is_some()
    }

    pub fn destination(&self, shard: ShardId) -> Destination {
        let nodes = self.map.shard(shard).into_iter().flat_map(|it| &it.roster.nodes);
        let addresses = nodes.map(|node| node.address.clone()).collect();
        Destination { cluster: self.map.cluster, shard, is_own: shard == self.id, addresses }
    }

    /// The move that the map lists for this shard, with its step in that, if it has taken one.
    pub fn current_move(&self) -> Option<(&Move, Option<Stage>)> {
        let (current, (id, stage)) = (self.map.move_of(self.id)?, self.last_move);
        Some((current, (id == current.id).then_some(stage)))
    }

    /// The slots of a shard: the map's, corrected by a handover that only its two ends know of yet.
    /// A shard serves exactly those that this gives for itself.
    pub fn slots_of(&self, shard: ShardId) -> SlotSet {
        let listed = self.map.shard(shard).map(|it| it.slots.clone()).unwrap_or_default();
        match self.current_move() {
            Some((it, Some(Stage::Done))) if it.from == shard => listed.difference(&it.slots),
            Some((it, Some(Stage::Done))) if it.to == shard => listed.union(&it.slots),
            _ => listed,
        }
    }

    pub fn owner_of(&self, slot: u16) -> Option<ShardId> {
        match self.current_move() {
            Some((it, Some(Stage::Done))) if it.slots.contains(slot) => Some(it.to),
            _ => self.map.shards.iter().find(|it| it.slots.contains(slot)).map(|it| it.id),
        }
    }

    /// The slots that `next` gives this shard without their keys, which were lost with another shard or
    /// a part of this one's log. What it has of those is stale, or half a copy.
    pub fn orphans_in(&self, next: &Self) -> SlotSet {
        let kept = self.map.shard(self.id).map(|it| it.slots.union(&self.slots_of(self.id)));
        let gained = next.slots_of(next.id).difference(&kept.unwrap_or_default());
        if next.last_move == self.last_move { gained } else { SlotSet::default() }
    }

    pub fn importing(&self) -> SlotSet {
        match self.current_move() {
            Some((it, Some(Stage::Importing))) => it.slots.clone(),
            _ => SlotSet::default(),
        }
    }

    /// The slots whose keys may be deleted. A source keeps its copy until the map has the handover.
    pub fn unwanted(&self) -> SlotSet {
        let listed = self.map.shard(self.id).map(|it| it.slots.clone()).unwrap_or_default();
        match self.current_move() {
            Some((it, Some(_))) => listed.union(&it.slots).complement(),
            _ => listed.complement(),
        }
    }
}
