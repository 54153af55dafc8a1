//! Writes this shard's state. The state is a record in the store, so it is undone, replicated and
//! compacted together with the keys. In the log it is the command CLUSTER RECORD.

use tuttidb_store::db::Store;
use tuttidb_store::value::Blob;

use crate::server::Server;
use crate::slots::{Import, Losses, Map, Roster, ShardState, SlotSet};

/// This shard's members as they are now, if this member knows its leader.
pub fn own_roster(server: &Server) -> Option<Roster> {
    let state = server.cluster.as_ref().and_then(|cluster| cluster.latest_state());
    let listed = state.and_then(|state| state.map.shard(state.id));
    Roster::of(&server.log.member()?.status, listed.map(|shard| &shard.roster))
}

/// Writes `state`, as a part of the open transaction.
pub fn write_state(server: &mut Server, store: &mut Store, state: &ShardState) {
    if server.shard_state() == Some(state) {
        return;
    }
    if let Some(cluster) = &server.cluster
        && let Some(before) = &cluster.state
    {
        // Stale keys must not come back to life in slots that the shard gains without a move. Only an
        // import that has had its last data is whole.
        let mut stale = before.orphans_in(state);
        if cluster.leader_state.import == Import::Ending {
            stale = stale.difference(&cluster.importing);
        }
        purge_slots(store, &stale, usize::MAX);
    }
    let record = state.record();
    store.set_shard_record(Some(record[..].into()));
    store.propagate(&[b"CLUSTER", &b"RECORD"[..], &record]);
    server.refresh(store);
}

/// Writes `map` into the state, if it is a later version of the map there.
pub fn adopt_map(server: &mut Server, store: &mut Store, map: Map) {
    let is_later = |own: &&ShardState| {
        map.cluster == own.map.cluster && map.version > own.map.version && map.is_valid()
    };
    let Some(state) = server.shard_state().filter(is_later) else { return };
    let has_whole_log =
        server.cluster.as_ref().is_some_and(|cluster| cluster.recovered_as.is_none());
    let next = state.with_map(map, has_whole_log);
    let Losses { without_keys, given_up } = &next.losses;
    if *without_keys != state.losses.without_keys && !without_keys.is_empty() {
        tracing::error!(
            "this shard has the slots {without_keys}, but their keys were lost with the end of its \
             log. It refuses them until `tuttidb-cluster accept-loss`"
        );
    } else if *given_up != state.losses.given_up {
        tracing::error!(
            "this shard was removed with `--lost`, so it serves nothing. It keeps its keys, which \
             SAVE writes out"
        );
    }
    write_state(server, store, &next);
}

/// Deletes up to `limit` keys of slots that this shard does not serve, as a part of the open
/// transaction. Returns how many.
pub fn purge_slots(store: &mut Store, slots: &SlotSet, limit: usize) -> usize {
    let mut left = limit;
    for slot in slots.iter() {
        let keyspace = store.keyspace();
        if left > 0 && keyspace.slot_len(slot) > 0 {
            let positions = keyspace.slot_positions(slot).take(left);
            let keys = positions.map(|position| Blob::new(keyspace.entry(position).key()));
            let words: Vec<Blob> = [Blob::new(b"DEL")].into_iter().chain(keys).collect();
            store.purge(&words[1..]);
            store.propagate(&words);
            left -= words.len() - 1;
        }
    }
    limit - left
}
