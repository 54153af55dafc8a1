//! The steps of the shard that keeps the map.

use std::cmp::Ordering;

use tuttidb_store::slots::SlotSet;

use super::LocalShard;
use crate::cluster::{Cluster, Destination, Map, Response, Roster, ShardId, Version};
use crate::server::Server;

/// A shard counts as down after this many times `group-election-timeout` without a report. That is
/// for clients and operators to see, and decides nothing.
const SILENT_TIMEOUTS: i64 = 10;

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

    pub(super) fn take_report(
        &mut self,
        from: ShardId,
        roster: Roster,
        version: Version,
    ) -> Response {
        let server = &mut self.0.server;
        let (uptime, timeout) = (server.clock.uptime(), server.settings.group_election_timeout);
        let cluster = self.cluster();
        let Some(state) = &cluster.state else { return Response::NotLeader };
        if version > state.map.version {
            return Response::Behind;
        }
        cluster.tenure.has_reported.extend(state.map.shard(from).map(|shard| shard.id));
        let (heard_at, mut news) = (&mut cluster.tenure.heard_at, Vec::new());
        if let Some(shard) = state.map.shard(from) {
            heard_at.insert(from, uptime);
            news.extend((shard.roster != roster).then_some((from, roster)));
        }
        // The keeper's own report is the time to look at the others.
        for shard in state.map.shards.iter().filter(|_| from == state.id) {
            let silence = uptime - *heard_at.entry(shard.id).or_insert(uptime);
            if silence > SILENT_TIMEOUTS * timeout as i64 && shard.roster.leader().is_up {
                let mut roster = shard.roster.clone();
                roster.nodes.iter_mut().for_each(|node| node.is_up = false);
                news.push((shard.id, roster));
            }
        }
        if !news.is_empty() {
            self.change_map(|map| news.into_iter().for_each(|(id, it)| map.set_roster(id, it)));
        }
        match self.0.server.shard_state().map(|state| (state.map.version.cmp(&version), state)) {
            Some((Ordering::Greater, state)) => Response::Map(state.map.clone()),
            _ => Response::Done,
        }
    }

    /// On the keeper, the shards that have not reported lately. They may not know where to.
    pub fn silent_shards(&mut self) -> Vec<Destination> {
        let Server { cluster, clock, settings, .. } = &self.0.server;
        let Some(Cluster { state: Some(state), tenure, .. }) = cluster.as_deref() else {
            return Vec::new();
        };
        let since = clock.uptime() - 2 * settings.group_election_timeout as i64;
        let is_silent =
            |id: &ShardId| *id != state.id && tenure.heard_at.get(id).is_some_and(|at| *at < since);
        let ids = state.map.shards.iter().map(|it| it.id).filter(|_| state.map.keeper == state.id);
        ids.filter(is_silent).map(|id| state.destination(id)).collect()
    }

    pub(super) fn claim(&mut self, from: ShardId, to: ShardId, slots: SlotSet) -> Response {
        match self.change_map(|map| map.claim(from, to, slots)) {
            Some((Some(id), map)) => Response::Claimed(id, map),
            _ => Response::Busy,
        }
    }

    pub(super) fn finish(&mut self, id: u64, is_done: bool) -> Response {
        let changed = self.change_map(|map| map.finish(id, is_done));
        changed.map_or(Response::NotLeader, |((), map)| Response::Map(map))
    }
}
