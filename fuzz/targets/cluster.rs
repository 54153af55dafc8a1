//! A message between shards or from `tuttidb-cluster`, or a shard's stored state.

#![no_main]

use tuttidb_engine::cluster::{MapChange, ShardCall, ShardResponse, ToolRequest};
use tuttidb_engine::slots::{ShardState, decode, encode};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = (decode::<ShardCall>(data), decode::<ShardResponse>(data), decode::<ToolRequest>(data));
    let Ok(state) = ShardState::read(data) else { return };
    assert!(ShardState::read(&encode(&state)).as_ref() == Ok(&state));
    let _ = (state.slots_of(state.id), state.importing(), state.unwanted(), state.owner_of(0));
    let changes = [MapChange::Drain, MapChange::Remove, MapChange::Forget, |_| MapChange::Balance];
    for change in changes {
        let mut map = state.map.clone();
        if map.apply(change(state.id), map.keeper).is_ok() {
            map.version = state.map.version;
            assert!(map.is_valid());
        }
    }
});
