//! What a shard keeps in its log of its cluster. It is part of the format.

use serde::{Deserialize, Serialize};
use tuttidb_store::slots::SlotSet;

use super::{Map, Move, ShardId, decode};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardState {
    pub id: ShardId,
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
    /// The source will never hand them over.
    Abandoned,
}

impl ShardState {
    pub fn new(id: ShardId, map: Map) -> Self {
        Self { id, map, last_move: (0, Stage::Abandoned) }
    }

    pub fn read(record: &[u8]) -> Result<Self, String> {
        let state: Self = decode(record)?;
        if state.map.is_valid() { Ok(state) } else { Err("its slot map is malformed".into()) }
    }

    /// False once the shard has been removed. It then only redirects.
    pub fn is_listed(&self) -> bool {
        self.map.shard(self.id).is_some()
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
