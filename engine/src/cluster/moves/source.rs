//! The stages of a move on its source, the shard that gives slots away.

use std::mem;

use tuttidb_proto::{write_bulk, write_bulk_with, write_header};
use tuttidb_store::containers::Keyed;
use tuttidb_store::db::{Entry, Keyspace, Usage, UsageClock};
use tuttidb_store::rdb::payload;
use tuttidb_store::value::Blob;

use crate::cluster::record::purge_slots;
use crate::cluster::{LocalShard, Need, ShardRequest};
use crate::slots::{Destination, Export, Map, Move, ShardState, SlotSet, Stage};
use crate::transaction::Engine;

/// A move takes more slots until it has this many slots, keys or bytes. They bound the memory that it
/// needs, and how many clients it holds up.
const MAX_SLOTS: usize = 4096;
const MAX_KEYS: usize = 16_000;
const MAX_BYTES: usize = 16 << 20;
/// How many keys of other shards are deleted at a time.
const PURGED_KEYS: usize = 4000;

/// What the mover is to do next.
pub enum MoveAction {
    /// Nothing, until the map changes.
    Idle,
    AskAgain,
    AskLater,
    /// Make this move.
    Start(MovePlan),
    /// The move has been handed over to `target`, or abandoned. Tell any target, and then the keeper.
    Conclude {
        id: u64,
        target: Option<Destination>,
        keeper: Destination,
    },
    /// This shard has been recovered. Ask the target whether it has accepted this move.
    Settle {
        id: u64,
        target: Destination,
    },
}

/// If `target` has the room that is needed, send `claim` to `keeper`, and carry the move out.
pub struct MovePlan {
    pub target: Destination,
    pub need: Need,
    pub keeper: Destination,
    pub claim: ShardRequest,
}

/// The keys of a move as they were at its start. Another thread may read it.
pub struct KeyCopy {
    entries: Box<dyn Iterator<Item = (Entry, Option<i64>)> + Send>,
    /// Set if the keys' LRU or LFU data matters.
    usage_clock: Option<UsageClock>,
}

impl KeyCopy {
    /// The next RESTORE commands, until they take `len` bytes. There are none after the last key.
    pub fn next_chunk(&mut self, len: usize) -> Vec<u8> {
        let mut chunk = Vec::new();
        while chunk.len() < len
            && let Some((entry, expiry)) = self.entries.next()
        {
            // To RESTORE, 0 means no expiry.
            let at = Blob::from_int(expiry.map_or(0, |at| at.max(1)));
            let (option, usage) = match self.usage_clock.map(|clock| clock.read(&entry)) {
                Some(Usage::IdleSeconds(idle)) => (&b"IDLETIME"[..], Blob::from_int(idle as i64)),
                Some(Usage::Count(count)) => (&b"FREQ"[..], Blob::from_int(count.into())),
                None => (&b""[..], Blob::default()),
            };
            let options = &[b"ABSTTL", option, &usage][..if option.is_empty() { 1 } else { 3 }];
            write_header(&mut chunk, b'*', 4 + options.len());
            [b"RESTORE", entry.key(), &at].iter().for_each(|word| write_bulk(&mut chunk, word));
            write_bulk_with(&mut chunk, |out| payload::append_value(out, &entry.value, false));
            options.iter().for_each(|word| write_bulk(&mut chunk, word));
        }
        chunk
    }
}

/// The memory that each key of a slot takes.
fn key_sizes(keyspace: &Keyspace, slot: u16) -> impl Iterator<Item = usize> {
    let entries = keyspace.slot_positions(slot).map(|position| keyspace.entry(position));
    entries.map(|entry| size_of::<Entry>() + entry.heap_bytes())
}

/// The first slots of `due`, as many as make one move, and the memory that they take.
fn slots_of_one_move(keyspace: &Keyspace, due: &SlotSet) -> (SlotSet, usize) {
    let (mut count, mut keys, mut bytes) = (0, 0, 0);
    for slot in due.iter().take(MAX_SLOTS) {
        keys += keyspace.slot_len(slot);
        let more = estimate_bytes(keyspace, slot, MAX_KEYS);
        if count > 0 && (keys > MAX_KEYS || bytes + more > MAX_BYTES) {
            break;
        }
        (count, bytes) = (count + 1, bytes + more);
    }
    (due.first(count), bytes)
}

/// Measures `samples` keys of a slot, and counts each other key as the smallest of those.
fn estimate_bytes(keyspace: &Keyspace, slot: u16, samples: usize) -> usize {
    let sizes = key_sizes(keyspace, slot).take(samples);
    let (sum, least) =
        sizes.fold((0, usize::MAX), |(sum, least), size| (sum + size, least.min(size)));
    sum + keyspace.slot_len(slot).saturating_sub(samples) * least
}

impl LocalShard<'_> {
    /// Abandons any move that is undecided, so call it only between moves. `mover_error` is why the last
    /// action failed.
    pub(super) fn next_action(&mut self, mover_error: Option<String>) -> MoveAction {
        let leader_state = &mut self.cluster().leader_state;
        let earlier_error = mem::replace(&mut leader_state.last_error, mover_error.clone());
        if leader_state.export.take().is_some() {
            self.resume_clients();
        }
        let Some(state) = self.state().cloned() else { return MoveAction::Idle };
        if let Some(group) = self.cluster().recovered_as {
            return self.recover(state, group);
        }
        if let Some((own, stage)) = state.current_move().filter(|(own, _)| own.from == state.id) {
            if stage.is_none() {
                self.record_stage(own.id, Stage::Abandoned);
            }
            let target = (stage == Some(Stage::Done)).then(|| state.destination(own.to));
            let keeper = state.destination(state.map.keeper);
            return MoveAction::Conclude { id: own.id, target, keeper };
        }
        if self.purge(&state.purgeable()) {
            return MoveAction::AskAgain;
        }
        let plan = self.plan_move(&state);
        // Log a cause that planning has just found. The mover logs its own.
        let error = &self.cluster().leader_state.last_error;
        if let Some(cause) =
            error.as_ref().filter(|_| *error != earlier_error && *error != mover_error)
        {
            tracing::warn!("slots do not move: {cause}");
        }
        plan.map_or(MoveAction::Idle, MoveAction::Start)
    }

    /// Deletes some keys of these slots. Returns false if there were none.
    fn purge(&mut self, slots: &SlotSet) -> bool {
        let mut count = 0;
        if self.engine.store.own_len(0) < self.engine.store.dbs()[0].len() {
            self.write(|_, store| count = purge_slots(store, slots, PURGED_KEYS));
        }
        count > 0
    }

    fn plan_move(&mut self, state: &ShardState) -> Option<MovePlan> {
        let ShardState { id, map, losses, .. } = state;
        // Another shard would serve lost slots as if they were empty.
        let own = &map.shard(*id)?.slots.difference(&losses.without_keys);
        if !losses.without_keys.is_empty() {
            self.cluster().leader_state.last_error =
                Some("the keys of some are lost; see `tuttidb-cluster status`".into());
        }
        let others = map.shards.iter().filter(|shard| shard.id != *id);
        let due = others
            .map(|to| (to, own.intersection(&to.goal)))
            .filter(|(_, slots)| !slots.is_empty());
        let (due, down): (Vec<_>, Vec<_>) = due.partition(|(to, _)| to.roster.leader().is_up);
        if let ([], [(to, _), ..]) = (&due[..], &down[..]) {
            self.cluster().leader_state.last_error = Some(format!(
                "the shard of {} is down, has a disk that hangs, or cannot reach the map's keeper with its group-secret",
                to.roster.leader().address
            ));
        }
        // A target that always fails must not starve the others.
        let (to, slots) = self.engine.server.rng.choice(&due)?;
        let keyspace = &self.engine.store.dbs()[0];
        let (moved, next) = slots_of_one_move(keyspace, slots);
        let rest = slots.difference(&moved);
        let rest: usize = rest.iter().map(|slot| estimate_bytes(keyspace, slot, 2)).sum();
        Some(MovePlan {
            target: state.destination(to.id),
            need: Need { next: next as u64, total: (next + rest) as u64 },
            keeper: state.destination(map.keeper),
            claim: ShardRequest::Claim { from: *id, to: to.id, slots: moved },
        })
    }

    /// Begins the move that the keeper has just listed. Returns its target, and its keys.
    pub(super) fn begin_export(
        &mut self,
        id: u64,
        map: Map,
    ) -> Result<(Destination, KeyCopy), String> {
        self.adopt(map);
        let Engine { store, server, .. } = &mut *self.engine;
        let state = server.shard_state().ok_or("this shard has left the cluster")?;
        let is_new = |(own, stage): &(&Move, Option<Stage>)| {
            own.id == id && own.from == state.id && stage.is_none()
        };
        let (own, _) = state.current_move().filter(is_new).ok_or("the move has been called off")?;
        let (target, slots) = (state.destination(own.to), own.slots.clone());
        let counts_usage = store.lfu.is_some() || store.evicts_by_idle_time;
        let usage_clock = counts_usage.then(|| store.usage_clock());
        let entries = Box::new(store.copy_slots(slots.clone()));
        self.cluster().leader_state.export = Some(Export::new(id, slots));
        Ok((target, KeyCopy { entries, usage_clock }))
    }

    fn export(&mut self) -> Result<&mut Export, String> {
        let export = self.cluster().leader_state.export.as_mut().filter(|export| !export.is_broken);
        export.ok_or_else(|| "the source was flushed".into())
    }

    /// The target has committed this many more bytes.
    pub(super) fn count_sent(&mut self, len: usize) {
        let leader_state = &mut self.cluster().leader_state;
        leader_state.sent_bytes += len as u64;
        if let Some(export) = &mut leader_state.export {
            let was_held = export.holds_writes();
            export.count_sent(len);
            if was_held {
                self.resume_clients();
            }
        }
    }

    /// Returns about `len` bytes of the next writes to the moving slots, and whether they are the last.
    pub(super) fn take_writes(&mut self, len: usize) -> Result<(Vec<u8>, bool), String> {
        Ok(self.export()?.take(len))
    }

    /// Call it once the target has committed the last writes. Returns false if there has been another
    /// since, such as a read's removal of an expired key, or if a cancelled pop may still requeue an item.
    pub(super) fn hand_over(&mut self) -> Result<bool, String> {
        let export = self.export()?;
        let (id, slots) = (export.id, export.slots.clone());
        if export.backlog() > 0 || self.engine.may_requeue_to(&slots) {
            return Ok(false);
        }
        self.cluster().leader_state.export = None;
        self.record_stage(id, Stage::Done);
        Ok(true)
    }
}
