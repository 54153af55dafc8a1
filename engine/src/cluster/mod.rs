//! Being a shard of a cluster: keeping the slot map, and moving slots. Which shard serves a request is
//! decided in `crate::slots`.
//!
//! Each shard is a group. One of them, the keeper, has the slot map in its log. The other shards' leaders
//! report to it a few times a second, and copy any later map into their own logs, so that each shard can
//! serve alone. `tuttidb-cluster` only sets in the map which slots each shard is meant to have. The shards
//! then move the slots by themselves.
//!
//! | File | Holds |
//! |---|---|
//! | `moves` | How a slot moves. Start here. |
//! | `message` | What shards send each other, and what `tuttidb-cluster` sends them |
//! | `local_shard` | Running a transaction in this shard's log, and answering other shards |
//! | `keeper`, `plan` | The keeper's transactions, and the changes that they make to the map |
//! | `record` | Writing this shard's state to its log |
//! | `recall` | Finding that state in the log at a start |
//! | `commands`, `topology`, `control` | CLUSTER, for clients and for `tuttidb-cluster` |
//!
//! The links between shards are in the `group` crate, beside those between members.

mod commands;
mod control;
mod keeper;
mod local_shard;
mod message;
mod moves;
mod plan;
mod recall;
mod record;
mod topology;

use bytes::Bytes;
use tuttidb_store::db::Scope;

use crate::group::GroupEvent;
use crate::message::GroupOrder;
use crate::server::Server;
use crate::slots::MapCheck;

pub(crate) use commands::COMMANDS;
pub use local_shard::{KeeperReport, LocalShard, transaction_event};
pub use message::{
    Description, NO_ROOM, Need, ShardCall, ShardRequest, ShardResponse, ToolRequest, encode_call,
};
pub use moves::{MoverRuntime, move_slots};
pub use plan::MapChange;
pub use recall::StateFinder;

/// The periodic work.
pub(crate) fn tick(server: &mut Server, uptime: i64) {
    let Some(cluster) = &mut server.cluster else { return };
    // A shard that has been frozen may have been given up as lost meanwhile.
    if cluster.was_frozen(uptime) && cluster.map_check == MapCheck::Done {
        cluster.map_check = MapCheck::Asking;
        server.outbox.order(GroupOrder::CheckMap);
    }
    cluster.awake_at = uptime;
    // Clients that wait for an import look again, and are redirected once that takes too long.
    if !cluster.importing.is_empty() {
        server.clients.pause.resume_all();
    }
}

/// Makes the event that gives this member's subscribers the channels and payloads which another member
/// of `cluster` has forwarded. `done` is dropped once they are delivered.
pub fn forwarded_event(
    cluster: u64,
    messages: Vec<(Bytes, Bytes)>,
    done: impl Send + 'static,
) -> GroupEvent {
    GroupEvent::work(move |engine| {
        if engine.server.shard_state().is_some_and(|state| state.map.cluster == cluster) {
            for (channel, payload) in &messages {
                engine.server.clients.deliver(Scope::Channel, channel, payload);
            }
        }
        drop(done);
    })
}

/// Makes the event that passes `reply` the addresses of up to `count` members of other shards.
pub fn neighbours_event(
    count: usize,
    reply: impl FnOnce(Vec<String>) + Send + 'static,
) -> GroupEvent {
    GroupEvent::work(move |engine| {
        let peers = engine.server.cluster.as_ref().map_or(&[][..], |cluster| &cluster.peers);
        // Each shard starts at a place of its own, so that they do not all ask the same members.
        let own = engine.server.shard_state().map_or(0, |state| state.id as usize);
        let (before, after) = peers.split_at(own % peers.len().max(1));
        reply(after.iter().chain(before).take(count).cloned().collect());
    })
}
