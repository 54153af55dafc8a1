//! The changes that the keeper makes to the map. A request for one may come twice, or late, so each
//! change does no harm then.

use std::cmp::Reverse;
use std::mem;

use serde::{Deserialize, Serialize};

use crate::slots::{
    MAX_SHARDS, Map, Move, Roster, SLOT_COUNT, Shard, ShardId, ShardMember, SlotSet,
};

/// What an operator can ask for. It is sent, so the order of its variants must not change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MapChange {
    /// Lists a shard, with no slots. If it is listed and leaving, it stays after all.
    Add(ShardId, Roster),
    /// Aims at equal shares for the shards that stay.
    Balance,
    /// Has a shard give its slots away, and the map too if it is the keeper.
    Drain(ShardId),
    /// Drops a shard that has been drained.
    Remove(ShardId),
    /// Drops a shard that is lost for good. The others get its slots, without their keys.
    Forget(ShardId),
    /// Calls off every planned move and removal. The moves that are under way go on.
    Cancel,
}

impl Map {
    /// Whether the shard `own` may make this change. Any shard may take over from a lost keeper.
    pub fn allows(&self, change: &MapChange, own: ShardId) -> bool {
        let replaces_keeper = matches!(change, MapChange::Forget(lost) if *lost == self.keeper);
        own == self.keeper || replaces_keeper && self.shard(own).is_some()
    }

    /// Makes a change that [`Self::allows`]. After an error, the map must not be used.
    pub fn apply(&mut self, change: MapChange, own: ShardId) -> Result<(), String> {
        let before = self.clone();
        match change {
            MapChange::Add(id, roster) => self.add(id, roster)?,
            MapChange::Balance => self.balance(),
            MapChange::Cancel => self.cancel(),
            MapChange::Drain(id) => self.drain(id)?,
            MapChange::Remove(id) => {
                let is_busy = |shard: &Shard| !shard.slots.is_empty() || !shard.goal.is_empty();
                if self.shard(id).is_some_and(is_busy) || self.move_of(id).is_some() || id == own {
                    return Err("the shard has not been drained".into());
                }
                self.shards.retain(|shard| shard.id != id);
            }
            MapChange::Forget(id) if id == own => return Err("this shard is not lost".into()),
            MapChange::Forget(id) => {
                self.keeper = own;
                self.forget(id)?;
            }
        }
        self.version.epoch += u64::from(*self != before);
        Ok(())
    }

    fn add(&mut self, id: ShardId, roster: Roster) -> Result<(), String> {
        if let Some(shard) = self.shard_mut(id) {
            shard.is_leaving = false;
        } else if self.shards.len() == MAX_SHARDS {
            return Err(format!("a cluster has at most {MAX_SHARDS} shards"));
        } else if !roster.is_valid() {
            return Err("the shard's addresses are malformed".into());
        } else if let Some(taken) = roster.members.iter().find(|member| self.lists(member)) {
            return Err(format!(
                "the map has {}:{} as a member of another shard. If that one has lost its files, use \
                 `remove --lost` first",
                taken.endpoint.ip,
                taken.endpoint.port_for(false)
            ));
        } else {
            let (slots, goal) = Default::default();
            self.shards.push(Shard { id, slots, goal, is_leaving: false, roster });
        }
        Ok(())
    }

    fn lists(&self, member: &ShardMember) -> bool {
        let mut listed = self.shards.iter().flat_map(|shard| &shard.roster.members);
        listed.any(|other| other.address == member.address || other.endpoint == member.endpoint)
    }

    fn drain(&mut self, id: ShardId) -> Result<(), String> {
        let heir = self.shards.iter().find(|shard| shard.id != id && !shard.is_leaving);
        let heir = heir.ok_or("the last shard of a cluster cannot be removed")?.id;
        let Some(shard) = self.shard_mut(id) else { return Ok(()) };
        shard.is_leaving = true;
        if self.keeper == id {
            self.keeper = heir;
        }
        self.balance();
        Ok(())
    }

    fn forget(&mut self, id: ShardId) -> Result<(), String> {
        // The other end of its move may have the keys.
        if let Some(&Move { id: open, from, .. }) = self.move_of(id) {
            self.finish(open, from == id);
        }
        self.drain(id)?;
        let lost = self.shards.extract_if(.., |shard| shard.id == id).next();
        let orphans = lost.map(|shard| shard.slots).unwrap_or_default();
        for shard in &mut self.shards {
            shard.slots = shard.slots.union(&shard.goal.intersection(&orphans));
        }
        Ok(())
    }

    /// The map as it is once the moves that are under way have succeeded.
    fn after_moves(&self) -> Self {
        let mut after_moves = self.clone();
        self.moves.iter().for_each(|open| after_moves.finish(open.id, true));
        after_moves
    }

    fn cancel(&mut self) {
        let after_moves = self.after_moves();
        for (shard, held) in self.shards.iter_mut().zip(after_moves.shards) {
            shard.goal = held.slots;
            shard.is_leaving = false;
        }
    }

    /// Sets the goals so that the fewest slots move. A move that is under way counts as finished.
    fn balance(&mut self) {
        let after_moves = self.after_moves();
        let mut staying: Vec<&Shard> =
            after_moves.shards.iter().filter(|shard| !shard.is_leaving).collect();
        staying.sort_by_key(|shard| Reverse(shard.slots.len()));
        let (total, count) = (usize::from(SLOT_COUNT), staying.len());
        let share = |id| {
            let rank = staying.iter().position(|shard| shard.id == id);
            rank.map_or(0, |rank| total / count + usize::from(rank < total % count))
        };
        if count == 0 {
            return;
        }
        let mut free = SlotSet::all();
        for (shard, held) in self.shards.iter_mut().zip(&after_moves.shards) {
            shard.goal = held.slots.first(share(shard.id));
            free = free.difference(&shard.goal);
        }
        for shard in &mut self.shards {
            let gained = free.first(share(shard.id) - shard.goal.len());
            free = free.difference(&gained);
            shard.goal = shard.goal.union(&gained);
        }
    }

    /// Lists a move, and returns its id. It refuses if either shard is in another, or if the goals
    /// have changed.
    pub fn claim(&mut self, from: ShardId, to: ShardId, slots: SlotSet) -> Option<u64> {
        let due = self.shard(from)?.slots.intersection(&self.shard(to)?.goal);
        let are_free = self.move_of(from).is_none() && self.move_of(to).is_none();
        (are_free && from != to && slots.is_subset(&due)).then(|| {
            self.version.epoch += 1;
            self.moves.push(Move { id: self.version.epoch, from, to, slots });
            self.version.epoch
        })
    }

    /// Ends a move, if it is still listed. With `is_done`, its slots have changed hands.
    pub fn finish(&mut self, id: u64, is_done: bool) {
        let Some(ended) = self.moves.extract_if(.., |open| open.id == id).next() else { return };
        self.version.epoch += 1;
        for shard in self.shards.iter_mut().filter(|_| is_done) {
            if shard.id == ended.from {
                shard.slots = shard.slots.difference(&ended.slots);
            } else if shard.id == ended.to {
                shard.slots = shard.slots.union(&ended.slots);
            }
        }
    }

    /// Takes a shard's roster, unless it comes from an earlier leader.
    pub fn set_roster(&mut self, id: ShardId, roster: Roster) {
        let Some(known) = self.shard_mut(id).map(|shard| &mut shard.roster) else { return };
        let is_current = roster.group != known.group || roster.term >= known.term;
        if is_current && roster.is_valid() && mem::replace(known, roster) != *known {
            self.version.revision += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Endpoint;
    use crate::slots::{decode, encode};

    fn roster(group: u64) -> Roster {
        let endpoint = Endpoint { ip: format!("h{group}"), ..Endpoint::default() };
        let members =
            vec![ShardMember { id: group, address: format!("h:{group}"), endpoint, is_up: true }];
        Roster { group, term: 1, members }
    }

    fn settle(map: &mut Map) {
        map.moves.clone().iter().for_each(|open| map.finish(open.id, true));
        map.shards.iter_mut().for_each(|shard| shard.slots = shard.goal.clone());
    }

    #[test]
    fn a_new_shard_gets_its_share_and_nothing_else_moves() {
        let mut map = Map::new(7, roster(1));
        for id in 2..=20 {
            map.apply(MapChange::Add(id, roster(id)), 1).unwrap();
            map.apply(MapChange::Balance, 1).unwrap();
            assert_eq!(map.misplaced(), usize::from(SLOT_COUNT) / id as usize);
            settle(&mut map);
        }
        let version = map.version;
        map.apply(MapChange::Balance, 1).unwrap();
        assert_eq!(map.version, version);
    }

    #[test]
    fn every_slot_keeps_one_owner_and_one_goal_through_any_changes() {
        let (mut map, mut rng) = (Map::new(7, roster(1)), fastrand::Rng::with_seed(3));
        for _ in 0..3000 {
            let (id, other, mut changed) = (rng.u64(1..7), rng.u64(1..7), map.clone());
            let changes =
                [MapChange::Drain, MapChange::Remove, MapChange::Forget, |_| MapChange::Balance];
            let result = match rng.usize(..12) {
                kind @ ..4 if !map.allows(&changes[kind](id), other) => continue,
                kind @ ..4 => changed.apply(changes[kind](id), other),
                4 => changed.apply(MapChange::Add(id, roster(id)), map.keeper),
                5 | 6 => {
                    changed.finish(map.move_of(id).map_or(0, |open| open.id), rng.bool());
                    Ok(())
                }
                _ => {
                    let ends = map.shard(id).zip(map.shard(other));
                    let due = ends.map(|(from, to)| from.slots.intersection(&to.goal));
                    changed.claim(id, other, due.unwrap_or_default().first(rng.usize(..3000)));
                    Ok(())
                }
            };
            if result.is_ok() {
                assert!(changed == map || changed.version > map.version);
                map = changed;
            }
            assert!(map.is_valid(), "{map:?}");
            assert_eq!(decode::<Map>(&encode(&map)).unwrap(), map);
        }
    }
}
