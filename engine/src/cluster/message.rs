//! What shards send each other, and what `tuttidb-cluster` sends them.
//!
//! They are sent in the format of [`encode`], so the order of their fields and variants must not change.

use std::mem;

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use super::MapChange;
use crate::slots::{Map, MapVersion, Roster, ShardId, ShardState, SlotSet, encode};

/// Gives the bytes of [`encode`], but does not copy the effects of a move, which may be very long.
pub fn encode_call(mut call: ShardCall) -> impl Buf + Send {
    let ShardCall::Request { request: ShardRequest::Data { effects, .. }, .. } = &mut call else {
        return Bytes::from(encode(&call)).chain(Bytes::new()).chain(Bytes::new());
    };
    let effects = mem::take(effects);
    // The message ends with the length of the effects, which is now 0, and with `is_last`.
    let mut head = encode(&call);
    let is_last = head.split_off(head.len() - 1);
    head.pop();
    let head = postcard::to_extend(&effects.len(), head).expect("a vector takes every write");
    Bytes::from(head).chain(effects).chain(Bytes::from(is_last))
}

#[derive(Clone, Serialize, Deserialize)]
pub enum ShardCall {
    /// A request for the leader of this shard of this cluster. It is answered once its transaction is committed.
    Request { cluster: u64, shard: ShardId, request: ShardRequest },
    /// Channels and payloads, for the subscribers of the member that gets them.
    Publish { cluster: u64, messages: Vec<(Bytes, Bytes)> },
    /// Asks for the clock of the member's own machine.
    Clock,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum ShardRequest {
    /// Gives the keeper a shard's members and its version of the map. Any member that has a later map answers with that.
    Report { from: ShardId, roster: Roster, version: MapVersion },
    /// A map that the receiver may lack. If its own is later, it answers with that.
    Offer(Map),
    /// Asks the keeper to list a move.
    Claim { from: ShardId, to: ShardId, slots: SlotSet },
    /// Has the target begin the move that this map lists.
    Begin { id: u64, map: Map },
    /// Commands for the target to run. After those with `is_last`, the source may hand over.
    Data { id: u64, effects: Bytes, is_last: bool },
    /// The source has handed over.
    Accept { id: u64 },
    /// Tells the keeper how a move has ended.
    Finish { id: u64, is_done: bool },
    /// A recovered source asks whether the target has accepted. If not, it never will.
    Settle { id: u64 },
    /// Asks for the time by which the shard's keys expire.
    Time,
    /// Asks whether the receiver has room for slots, before any is claimed.
    Fits(Need),
}

/// The memory that slots take, in bytes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Need {
    /// Those of the next move.
    pub next: u64,
    /// All that the sender is to give the receiver. The estimate errs on the low side.
    pub total: u64,
}

/// How a source's `last_error` begins, while its target answers `ShardResponse::NoRoom`.
pub const NO_ROOM: &str = "there is no room";

#[derive(Serialize, Deserialize)]
pub enum ShardResponse {
    Done,
    Map(Map),
    /// The move is listed, with this id.
    Claimed(u64, Map),
    /// The keeper's map is older than the sender's, because its group has lost its majority.
    Behind,
    /// Another move is in the way. That is no fault, and the sender may try again soon.
    Busy,
    /// Another member may be the right one to ask.
    NotLeader,
    Refused(String),
    /// The target will never accept the slots, so they stay with the source.
    Abandoned,
    /// In microseconds since 1970.
    Time(i64),
    /// The slots would not fit, for this reason.
    NoRoom(String),
}

/// The argument of CLUSTER CONTROL. The reply is the map.
#[derive(Serialize, Deserialize)]
pub enum ToolRequest {
    /// Makes the group a cluster of one shard.
    Found,
    /// Makes the group this shard of a cluster.
    Join(ShardId, Map),
    Change(MapChange),
    /// Has this shard serve the slots whose keys it has lost, without them.
    AcceptLoss,
}

/// The reply to CLUSTER INSPECT.
#[derive(Debug, Serialize, Deserialize)]
pub struct Description {
    pub id: u64,
    /// The member's `group-address`.
    pub address: String,
    pub group: Option<u64>,
    pub is_leader: bool,
    /// The member has no group, and its `group-members` will not give it one.
    pub awaits_group: bool,
    /// `None` while the member knows of no leader.
    pub roster: Option<Roster>,
    pub keys: u64,
    /// The member has no group, and its directory holds data.
    pub has_files: bool,
    pub state: Option<ShardState>,
    /// How much the member has sent to other shards as the leader.
    pub sent_bytes: u64,
    /// Why the shard's slots do not move.
    pub last_error: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_has_the_same_bytes_whether_or_not_its_effects_are_copied() {
        for (len, is_last) in [(0, true), (1, false), (127, true), (128, false), (70_000, true)] {
            let request = ShardRequest::Data { id: 300, effects: vec![7; len].into(), is_last };
            let call = ShardCall::Request { cluster: 1, shard: 2, request };
            let (expected, mut parts) = (encode(&call), encode_call(call));
            assert_eq!(parts.copy_to_bytes(parts.remaining()), expected);
        }
    }
}
