//! The transactions of the keeper, which is the shard whose log has the slot map.

use super::{LocalShard, ShardResponse};
use crate::server::Server;
use crate::slots::{Cluster, Destination, Map, MapVersion, Roster, ShardId, SlotSet};

/// The map shows a shard as down after this many election timeouts without a report. That is for
/// clients and operators to see, and decides nothing.
const DOWN_TIMEOUTS: i64 = 10;
/// The keeper sends its map to a shard that has not reported for this many.
const SILENT_TIMEOUTS: i64 = 2;

impl LocalShard<'_> {
    /// Returns what `change` returns, and the map after it.
    fn change_map<T>(&mut self, change: impl FnOnce(&mut Map) -> T) -> Option<(T, Map)> {
        let mut map = self.map()?;
        let before = map.version;
        let result = change(&mut map);
        if map.version != before {
            self.adopt(map.clone());
        }
        Some((result, map))
    }

    /// Takes the report of the shard `from`, which has this `version` of the map. Answers with the map
    /// if that is later.
    pub(super) fn take_report(
        &mut self,
        from: ShardId,
        roster: Roster,
        version: MapVersion,
    ) -> ShardResponse {
        let Server { clock, settings, .. } = &self.engine.server;
        let uptime = clock.uptime();
        let max_silence = settings.election_timeouts(DOWN_TIMEOUTS);
        let Cluster { state: Some(state), leader_state, .. } = self.cluster() else {
            return ShardResponse::NotLeader;
        };
        if version > state.map.version {
            return ShardResponse::Behind;
        }
        let mut new_rosters = Vec::new();
        if let Some(shard) = state.map.shard(from) {
            leader_state.has_reported.insert(from);
            leader_state.heard_at.insert(from, uptime);
            new_rosters.extend((shard.roster != roster).then_some((from, roster)));
        }
        // The keeper reports to itself too, and then looks for shards that are down.
        for shard in state.map.shards.iter().filter(|_| from == state.id) {
            let silence = uptime - *leader_state.heard_at.entry(shard.id).or_insert(uptime);
            if silence > max_silence && shard.roster.leader().is_up {
                let mut roster = shard.roster.clone();
                roster.members.iter_mut().for_each(|member| member.is_up = false);
                new_rosters.push((shard.id, roster));
            }
        }
        if !new_rosters.is_empty() {
            self.change_map(|map| {
                new_rosters.into_iter().for_each(|(id, roster)| map.set_roster(id, roster))
            });
        }
        match self.state() {
            Some(state) if state.map.version > version => ShardResponse::Map(state.map.clone()),
            _ => ShardResponse::Done,
        }
    }

    /// On the keeper, the shards that have not reported lately. They may not know the keeper's current
    /// members.
    pub fn silent_shards(&mut self) -> Vec<Destination> {
        let Server { clock, settings, .. } = &self.engine.server;
        let since = clock.uptime() - settings.election_timeouts(SILENT_TIMEOUTS);
        let Cluster { state: Some(state), leader_state, .. } = self.cluster() else {
            return Vec::new();
        };
        if state.map.keeper != state.id {
            return Vec::new();
        }
        let others = state.map.shards.iter().map(|shard| shard.id).filter(|id| *id != state.id);
        let silent =
            others.filter(|id| leader_state.heard_at.get(id).is_some_and(|at| *at < since));
        silent.map(|id| state.destination(id)).collect()
    }

    pub(super) fn claim(&mut self, from: ShardId, to: ShardId, slots: SlotSet) -> ShardResponse {
        match self.change_map(|map| map.claim(from, to, slots)) {
            Some((Some(id), map)) => ShardResponse::Claimed(id, map),
            _ => ShardResponse::Busy,
        }
    }

    pub(super) fn finish(&mut self, id: u64, is_done: bool) -> ShardResponse {
        let changed = self.change_map(|map| map.finish(id, is_done));
        changed.map_or(ShardResponse::NotLeader, |((), map)| ShardResponse::Map(map))
    }
}
