//! Runs a transaction for the cluster, when this shard's mover or another shard asks. Its result is given
//! only once the shard's log has committed it.

use tuttidb_store::db::Store;

use super::record::{adopt_map, own_roster, write_state};
use super::{ShardRequest, ShardResponse};
use crate::group::GroupEvent;
use crate::message::Leadership;
use crate::server::Server;
use crate::slots::{Cluster, Destination, Map, MapCheck, ShardId, ShardState, Stage};
use crate::transaction::{Boundary, Engine};

/// This member's shard, lent out for one transaction.
pub struct LocalShard<'a> {
    pub(super) engine: Boundary<'a>,
}

/// A leader's regular report to the keeper.
pub struct KeeperReport {
    pub request: ShardRequest,
    pub keeper: Destination,
    /// A random shard to ask if the keeper cannot be reached. It may know of a later keeper.
    pub neighbour: Destination,
}

/// Makes the event that has the engine run `work`, and pass its result to `reply` once all that it did
/// or saw is committed. The result is `None` if nothing was run, because writes are paused or the disks
/// have no room.
///
/// `reply` is dropped if the lead is lost first. With a `leadership`, the work runs only within that.
pub fn transaction_event<T: 'static>(
    leadership: Option<Leadership>,
    work: impl FnOnce(&mut LocalShard) -> T + Send + 'static,
    reply: impl FnOnce(Option<T>) + Send + 'static,
) -> GroupEvent {
    GroupEvent::work(move |engine| {
        let current = engine.server.log.leader().map(|leader| leader.leadership);
        if leadership.is_some() && leadership != current {
            return;
        }
        let boundary = engine.boundary();
        let has_no_room = boundary.server.log.leader().is_some_and(|leader| leader.room() == 0);
        if boundary.server.pauses_writes() || has_no_room {
            return reply(None);
        }
        let result = work(&mut LocalShard { engine: boundary });
        let Server { log, outbox, .. } = &mut engine.server;
        log.on_release(outbox, |_| reply(Some(result)));
        engine.end_round();
    })
}

impl LocalShard<'_> {
    /// Answers a shard of `cluster`, which takes this member for the leader of `shard`.
    pub fn answer(&mut self, cluster: u64, shard: ShardId, request: ShardRequest) -> ShardResponse {
        let is_leader = self.engine.server.log.leader().is_some();
        let is_recovering = self.cluster().recovered_as.is_some();
        let is_addressed = |state: &&ShardState| state.map.cluster == cluster && state.id == shard;
        let Some(state) = self.state().filter(is_addressed) else {
            return ShardResponse::NotLeader;
        };
        let is_keeper = is_leader && state.map.keeper == state.id;
        match request {
            ShardRequest::Report { from, roster, version } if is_keeper => {
                self.take_report(from, roster, version)
            }
            // Any member passes on a later map.
            ShardRequest::Report { version, .. } | ShardRequest::Offer(Map { version, .. })
                if state.map.version > version =>
            {
                ShardResponse::Map(state.map.clone())
            }
            _ if !is_leader => ShardResponse::NotLeader,
            ShardRequest::Offer(map) => {
                self.adopt(map);
                let uptime = self.engine.server.clock.uptime();
                if self.cluster().has_checked_map(uptime) {
                    ShardResponse::Done
                } else {
                    ShardResponse::Busy
                }
            }
            ShardRequest::Fits(need) => self
                .check_room_for_slots(need)
                .map_or_else(ShardResponse::NoRoom, |()| ShardResponse::Done),
            ShardRequest::Time => ShardResponse::Time(self.time()),
            ShardRequest::Claim { .. }
            | ShardRequest::Finish { .. }
            | ShardRequest::Begin { .. }
                if is_recovering =>
            {
                ShardResponse::Busy
            }
            ShardRequest::Claim { from, to, slots } if is_keeper => self.claim(from, to, slots),
            ShardRequest::Finish { id, is_done } if is_keeper => self.finish(id, is_done),
            ShardRequest::Report { .. }
            | ShardRequest::Claim { .. }
            | ShardRequest::Finish { .. } => ShardResponse::NotLeader,
            ShardRequest::Begin { id, map } => self.begin_import(id, map),
            ShardRequest::Data { id, effects, is_last } => self
                .import(id, effects, is_last)
                .map_or_else(ShardResponse::Refused, |()| ShardResponse::Done),
            ShardRequest::Accept { id } if !is_recovering => self.accept(id),
            ShardRequest::Accept { id } | ShardRequest::Settle { id } => self.settle_import(id),
        }
    }

    /// Returns `None` until this shard has joined a cluster.
    pub fn report(&mut self) -> Option<KeeperReport> {
        let server = &mut self.engine.server;
        let (roster, random) = (own_roster(server)?, server.rng.usize(..));
        let state @ ShardState { id, map, .. } = server.shard_state()?;
        Some(KeeperReport {
            request: ShardRequest::Report { from: *id, roster, version: map.version },
            keeper: state.destination(map.keeper),
            neighbour: state.destination(map.shards[random % map.shards.len()].id),
        })
    }

    pub fn map(&self) -> Option<Map> {
        self.state().map(|state| state.map.clone())
    }

    /// The time by which this shard's keys expire, in microseconds since 1970.
    pub(super) fn time(&self) -> i64 {
        self.engine.server.clock.peek()
    }

    /// While the map is unchecked, returns it and the other shards in it, the keeper first.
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
        self.resume_clients();
    }

    /// Takes the map, if it is later than this shard's.
    pub fn adopt(&mut self, map: Map) {
        self.write(|server, store| adopt_map(server, store, map));
    }

    pub(super) fn cluster(&mut self) -> &mut Cluster {
        self.engine.server.cluster.get_or_insert_default()
    }

    pub(super) fn state(&self) -> Option<&ShardState> {
        self.engine.server.shard_state()
    }

    /// Has the batches that wait for a slot be routed again.
    pub(super) fn resume_clients(&mut self) {
        self.engine.server.clients.pause.resume_all();
    }

    /// Runs `work` as a transaction of the server's own.
    pub(super) fn write(&mut self, work: impl FnOnce(&mut Server, &mut Store)) {
        let Engine { store, server, .. } = &mut *self.engine;
        server.begin(store, None);
        store.db = 0;
        store.begin_command("cluster", false);
        work(server, store);
        store.end_command(&[]);
        server.commit(store, None);
    }

    /// Whether the map lists the move `id` for this shard.
    pub(super) fn is_listed_move(&self, id: u64) -> bool {
        let current = self.state().and_then(ShardState::current_move);
        current.is_some_and(|(listed, _)| listed.id == id)
    }

    /// Writes to the log that this shard has reached `stage` of the move `id`.
    pub(super) fn record_stage(&mut self, id: u64, stage: Stage) {
        let Some(state) = self.state() else { return };
        let state = ShardState { last_move: (id, stage), ..state.clone() };
        self.write(|server, store| write_state(server, store, &state));
    }
}
