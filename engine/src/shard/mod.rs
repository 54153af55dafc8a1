//! What a shard's leader does for its cluster, when its Raft node or another shard asks.
//!
//! Each step is one transaction in the shard's log, and its result is given only once that is
//! committed. A move has these, in order:
//!
//! | On | Step | Then |
//! |---|---|---|
//! | The keeper | `Claim` | The map lists the move. |
//! | The target | `Begin`, `Data` | It has a copy of the keys, and then the writes since. It serves none of them. |
//! | The source | `hand_over` | Nobody serves the slots. The source held their writes until the target had all. |
//! | The target | `Accept` | It serves them. |
//! | The keeper | `Finish` | The map has the new owner, and the source deletes its copy. |
//!
//! `hand_over` decides the move. A source that finds a move listed for which it has not taken that
//! step abandons it, and claims the slots anew. After that step, each of its leaders repeats `Accept`
//! and `Finish` until they are answered.

mod keeper;
pub mod recall;
mod recovery;
mod room;
mod source;
mod target;

use tuttidb_store::db::Store;

use crate::cluster::{
    Cluster, Destination, Map, MapCheck, Request, Response, ShardId, ShardState, Stage,
};
use crate::message::Tenure;
use crate::recovery::group::{GroupEvent, ShardWork};
use crate::server::Server;
use crate::transaction::Executor;

pub use source::{Duty, KeyCopy, Plan};

/// This member's part in its cluster. No effects are pending while it is lent out.
pub struct LocalShard<'a>(&'a mut Executor);

/// A report for the map's keeper.
pub struct Report {
    pub request: Request,
    pub keeper: Destination,
    /// Another shard, which may know of a later keeper if that one cannot be reached.
    pub neighbour: Destination,
}

/// Makes the event that has the engine run `work`, and pass its result to `reply` once all that it did
/// or saw is committed. The result is `None` if writes are paused or the disks have no room, and
/// nothing was run.
///
/// `reply` is dropped if the lead is lost first. With a `tenure`, the work runs only within that.
pub fn event<T: 'static>(
    tenure: Option<Tenure>,
    work: impl FnOnce(&mut LocalShard) -> T + Send + 'static,
    reply: impl FnOnce(Option<T>) + Send + 'static,
) -> GroupEvent {
    GroupEvent::Shard(ShardWork(Box::new(move |executor| {
        let current = executor.server.leader().map(|leader| leader.tenure);
        if tenure.is_some() && tenure != current {
            return;
        }
        executor.end_round();
        let has_no_room = executor.server.leader().is_some_and(|leader| leader.room() == 0);
        if executor.server.pauses_writes() || has_no_room {
            return reply(None);
        }
        let result = work(&mut LocalShard(executor));
        match executor.server.member.as_mut().and_then(|member| member.leader.as_mut()) {
            Some(leader) => leader.after_round(Box::new(|_| reply(Some(result)))),
            None => reply(Some(result)),
        }
        executor.end_round();
    })))
}

/// Makes the event that passes `reply` the addresses of up to `count` members of other shards.
pub fn neighbours(count: usize, reply: impl FnOnce(Vec<String>) + Send + 'static) -> GroupEvent {
    GroupEvent::Shard(ShardWork(Box::new(move |executor| {
        let peers = executor.server.cluster.as_ref().map_or(&[][..], |cluster| &cluster.peers);
        // Each shard starts at a place of its own, so that they do not all ask the same members.
        let own = executor.server.shard_state().map_or(0, |state| state.id as usize);
        let (before, after) = peers.split_at(own % peers.len().max(1));
        reply(after.iter().chain(before).take(count).cloned().collect());
    })))
}

impl LocalShard<'_> {
    /// Answers a shard of `cluster`, which takes this member for the leader of `shard`.
    pub fn answer(&mut self, cluster: u64, shard: ShardId, request: Request) -> Response {
        let is_meant = |state: &&ShardState| state.map.cluster == cluster && state.id == shard;
        let Some(state) = self.0.server.shard_state().filter(is_meant) else {
            return Response::NotLeader;
        };
        let is_leader = self.0.server.leader().is_some();
        let is_keeper = is_leader && state.map.keeper == state.id;
        let is_sure = self.0.server.cluster.as_ref().is_some_and(|it| it.recovered_as.is_none());
        let outcome = match request {
            Request::Report { from, roster, version } if is_keeper => {
                Ok(self.take_report(from, roster, version))
            }
            Request::Report { version, .. } if state.map.version > version => {
                Ok(Response::Map(state.map.clone()))
            }
            Request::Offer(map) if state.map.version > map.version => {
                Ok(Response::Map(state.map.clone()))
            }
            Request::Offer(map) if is_leader => {
                self.adopt(map);
                let uptime = self.0.server.clock.uptime();
                Ok(if self.cluster().has_checked_map(uptime) {
                    Response::Done
                } else {
                    Response::Busy
                })
            }
            Request::Fits(need) if is_leader => Ok(self
                .check_room_for_slots(need)
                .map_or_else(Response::NoRoom, |()| Response::Done)),
            Request::Time if is_leader => Ok(Response::Time(self.time())),
            Request::Claim { .. } | Request::Finish { .. } | Request::Begin { .. }
                if is_leader && !is_sure =>
            {
                Ok(Response::Busy)
            }
            Request::Claim { from, to, slots } if is_keeper => Ok(self.claim(from, to, slots)),
            Request::Finish { id, is_done } if is_keeper => Ok(self.finish(id, is_done)),
            Request::Begin { id, map } if is_leader => self.begin_import(id, map),
            Request::Data { id, effects, is_last } if is_leader => {
                self.import(id, effects, is_last)
            }
            Request::Accept { id } if is_leader && is_sure => Ok(self.accept(id)),
            Request::Accept { id } | Request::Settle { id } if is_leader => {
                Ok(self.settle_import(id))
            }
            _ => Ok(Response::NotLeader),
        };
        outcome.unwrap_or_else(Response::Refused)
    }

    /// Returns `None` outside a cluster.
    pub fn report(&mut self) -> Option<Report> {
        let server = &mut self.0.server;
        let (roster, random) = (server.own_roster()?, server.rng.usize(..));
        let state @ ShardState { id, map, .. } = server.shard_state()?;
        Some(Report {
            request: Request::Report { from: *id, roster, version: map.version },
            keeper: state.destination(map.keeper),
            neighbour: state.destination(map.shards[random % map.shards.len()].id),
        })
    }

    pub fn map(&self) -> Option<Map> {
        self.0.server.shard_state().map(|state| state.map.clone())
    }

    /// In microseconds since 1970.
    pub fn time(&self) -> i64 {
        self.0.server.clock.peek()
    }

    /// This shard's map and the other shards in it, unless the map has been checked.
    pub fn shards_to_ask(&mut self) -> Option<(Map, Vec<Destination>)> {
        let cluster = self.cluster();
        let state = cluster.state.as_ref().filter(|_| cluster.map_check != MapCheck::Done)?;
        let mut others: Vec<_> = state.map.shards.iter().map(|shard| shard.id).collect();
        others.retain(|id| *id != state.id);
        others.sort_by_key(|id| *id != state.map.keeper);
        Some((state.map.clone(), others.into_iter().map(|id| state.destination(id)).collect()))
    }

    pub fn set_map_check(&mut self, check: MapCheck) {
        self.cluster().map_check = check;
        self.0.server.clients.pause.resume_all();
    }

    /// Takes the map, if it is later than this shard's.
    pub fn adopt(&mut self, map: Map) {
        self.write(|server, store| server.adopt_map(store, map));
    }

    fn cluster(&mut self) -> &mut Cluster {
        self.0.server.cluster.get_or_insert_default()
    }

    /// Runs `work` as a transaction of the server's own.
    fn write(&mut self, work: impl FnOnce(&mut Server, &mut Store)) {
        let Executor { store, server, .. } = &mut *self.0;
        server.begin(store, None);
        store.db = 0;
        store.begin_command("cluster", false);
        work(server, store);
        store.end_command(&[]);
        server.commit(store, None);
    }

    fn is_listed_move(&self, id: u64) -> bool {
        let current = self.0.server.shard_state().and_then(ShardState::current_move);
        current.is_some_and(|(it, _)| it.id == id)
    }

    fn take_step(&mut self, id: u64, stage: Stage) {
        let Some(state) = self.0.server.shard_state() else { return };
        let state = ShardState { last_move: (id, stage), ..state.clone() };
        self.write(|server, store| server.set_shard_state(store, &state));
    }
}
