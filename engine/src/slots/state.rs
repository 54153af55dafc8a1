//! What a shard records in its log about its cluster. It is stored, so the order of its fields must not
//! change.

use serde::{Deserialize, Serialize};
use tuttidb_store::slots::SlotSet;

use super::{Map, Move, ShardId, decode, encode};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardState {
    pub id: ShardId,
    /// The id of the group whose log has every stage that the shard has reached. After a recovery from one
    /// survivor, the shard's group has another id.
    pub group: u64,
    /// The latest version of the map that this shard has heard of.
    pub map: Map,
    /// The id of the latest move in which it has reached a stage, and that stage.
    pub last_move: (u64, Stage),
    /// Only the shard's own record has this, and no message.
    #[serde(skip)]
    pub losses: Losses,
}

/// Where the map and the keys disagree. A record that has any is of version 2.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Losses {
    /// Slots that the shard has, but whose keys it has lost. They are refused until an operator
    /// accepts that.
    pub without_keys: SlotSet,
    /// Slots that were taken from the shard when it was given up as lost. It keeps their keys.
    pub given_up: SlotSet,
}

/// The first byte of a record with losses. The state and its losses follow, as one message.
const WITH_LOSSES: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// The target has begun to take the keys.
    Importing,
    /// The source has handed the slots over, or the target has accepted them.
    Done,
    /// The source will never hand them over, or the target will never accept them.
    Abandoned,
}

/// A shard, and the `group-address` of its members, the last known leader first.
#[derive(Clone)]
pub struct Destination {
    pub cluster: u64,
    pub shard: ShardId,
    /// True for the sender's own shard, whose members the map may not know yet.
    pub is_own: bool,
    pub addresses: Vec<String>,
}

impl ShardState {
    pub fn new(id: ShardId, group: u64, map: Map) -> Self {
        Self { id, group, map, last_move: (0, Stage::Abandoned), losses: Losses::default() }
    }

    pub fn read(record: &[u8]) -> Result<Self, String> {
        let state = match record {
            [WITH_LOSSES, rest @ ..] => {
                let (state, losses) = decode(rest)?;
                Self { losses, ..state }
            }
            _ => decode(record)?,
        };
        if state.map.is_valid() { Ok(state) } else { Err("its slot map is malformed".into()) }
    }

    pub fn record(&self) -> Vec<u8> {
        if self.losses == Losses::default() {
            return encode(self);
        }
        [vec![WITH_LOSSES], encode(&(self, &self.losses))].concat()
    }

    /// This state with a later map. `has_whole_log` is false on a shard that has been recovered.
    pub fn with_map(&self, map: Map, has_whole_log: bool) -> Self {
        let mut next = Self { map, ..self.clone() };
        // An operator has already accepted the loss of a shard that has left the map with its slots.
        let forgotten = self.map.shards.iter().filter(|shard| next.map.shard(shard.id).is_none());
        let accepted = forgotten.filter(|_| has_whole_log).flat_map(|shard| shard.slots.ranges());
        let missing = self.orphans_in(&next).difference(&accepted.cloned().collect());
        next.losses.without_keys =
            self.losses.without_keys.union(&missing).intersection(&next.slots_of(next.id));
        if self.is_listed() && !next.is_listed() {
            next.losses.given_up = self.slots_of(self.id);
        }
        next
    }

    /// The slots that this shard serves.
    pub fn served(&self) -> SlotSet {
        self.slots_of(self.id).difference(&self.losses.without_keys)
    }

    /// False once the shard has been removed. It then only redirects.
    pub fn is_listed(&self) -> bool {
        self.map.shard(self.id).is_some()
    }

    /// The `group-address` of each member of the other shards.
    pub(super) fn peers(&self) -> impl Iterator<Item = String> {
        let others = self.map.shards.iter().filter(|shard| shard.id != self.id);
        others.flat_map(|shard| &shard.roster.members).map(|member| member.address.clone())
    }

    pub fn destination(&self, shard: ShardId) -> Destination {
        let members = self.map.shard(shard).into_iter().flat_map(|shard| &shard.roster.members);
        let addresses = members.map(|node| node.address.clone()).collect();
        Destination { cluster: self.map.cluster, shard, is_own: shard == self.id, addresses }
    }

    /// The move that the map lists for this shard, with its stage in that, if it has reached one.
    pub fn current_move(&self) -> Option<(&Move, Option<Stage>)> {
        let (current, (id, stage)) = (self.map.move_of(self.id)?, self.last_move);
        Some((current, (id == current.id).then_some(stage)))
    }

    /// The slots of a shard: the map's, corrected by a handover that only its two ends know of yet.
    pub fn slots_of(&self, shard: ShardId) -> SlotSet {
        let listed = self.map.shard(shard).map(|shard| shard.slots.clone()).unwrap_or_default();
        match self.current_move() {
            Some((current, Some(Stage::Done))) if current.from == shard => {
                listed.difference(&current.slots)
            }
            Some((current, Some(Stage::Done))) if current.to == shard => {
                listed.union(&current.slots)
            }
            _ => listed,
        }
    }

    pub fn owner_of(&self, slot: u16) -> Option<ShardId> {
        match self.current_move() {
            Some((current, Some(Stage::Done))) if current.slots.contains(slot) => Some(current.to),
            _ => self
                .map
                .shards
                .iter()
                .find(|shard| shard.slots.contains(slot))
                .map(|shard| shard.id),
        }
    }

    /// The slots that `next` gives this shard although no move has brought their keys. Those were lost
    /// with another shard, or with a part of this shard's log. Any keys that it has of such a slot are
    /// stale, or half a copy.
    pub fn orphans_in(&self, next: &Self) -> SlotSet {
        let kept = self.map.shard(self.id).map(|shard| shard.slots.union(&self.slots_of(self.id)));
        let gained = next.slots_of(next.id).difference(&kept.unwrap_or_default());
        if next.last_move == self.last_move { gained } else { SlotSet::default() }
    }

    pub fn importing(&self) -> SlotSet {
        match self.current_move() {
            Some((current, Some(Stage::Importing))) => current.slots.clone(),
            _ => SlotSet::default(),
        }
    }

    /// The slots whose keys may be deleted. A source keeps its copy until the map has the handover.
    pub fn purgeable(&self) -> SlotSet {
        let listed = self.map.shard(self.id).map(|shard| shard.slots.clone()).unwrap_or_default();
        match self.current_move() {
            Some((current, Some(_))) => listed.union(&current.slots).complement(),
            _ => listed.union(&self.losses.given_up).complement(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shard 7, alone in its map, without the keys of the first two slots. Never change current.
    #[rustfmt::skip]
    const VERSION_2: &[u8] = &[
        2, 1, 7, 7, // the versions, the shard and its group
        9, 1, 0, 7, 1, // the map's cluster, version, keeper and number of shards
        7, 1, 0, 128, 128, 1, 1, 0, 128, 128, 1, 0, // the shard, its slots and its goal
        7, 1, 1, 5, 3, b'a', b':', b'1', 1, b'a', 0, 1, 0, 1, // its roster
        0, 0, 2, // no moves
        1, 0, 2, 0, // the losses
    ];

    #[test]
    fn a_record_is_of_version_2_only_while_it_has_losses() {
        let mut state = ShardState::read(VERSION_2).unwrap();
        assert_eq!(state.losses.without_keys, SlotSet::all().first(2));
        assert_eq!(state.record(), VERSION_2);
        state.losses = Losses::default();
        assert_eq!(state.record(), VERSION_2[1..VERSION_2.len() - 4]);
    }
}
