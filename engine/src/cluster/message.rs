//! What shards send each other, and what `tuttidb-cluster` sends them.
//!
//! A message, like a shard's state, is a byte with the format's version and then the wire format of
//! `postcard`. Fields and variants are numbered by their order, which therefore must never change.

use std::mem;

use bytes::{Buf, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tuttidb_store::slots::SlotSet;

use super::{Change, Map, Roster, ShardId, ShardState, Version};

const FORMAT: u8 = 1;

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, vec![FORMAT]).expect("a vector takes every write")
}

/// Gives the bytes of [`encode`], but does not copy the effects of a move, which may be very long.
pub fn encode_call(mut call: Call) -> impl Buf + Send {
    let Call::Request { request: Request::Data { effects, .. }, .. } = &mut call else {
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

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    match bytes.split_first().map(|(format, body)| (*format, postcard::take_from_bytes(body))) {
        Some((FORMAT, Ok((message, [])))) => Ok(message),
        Some((2..=9, _)) => Err("it is in the cluster format of a later release".into()),
        _ => Err("it is not in the format of a tuttidb cluster".into()),
    }
}

/// A shard, and the `group-address` of its members, the last known leader first.
#[derive(Clone)]
pub struct Destination {
    pub cluster: u64,
    pub shard: ShardId,
    /// It is the sender's own shard, whose members the map may not know yet.
    pub is_own: bool,
    pub addresses: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Call {
    /// It is for the leader of this shard of this cluster, and is answered once it is committed.
    Request { cluster: u64, shard: ShardId, request: Request },
    /// Channels and payloads, for the subscribers of the member that gets them.
    Publish { cluster: u64, messages: Vec<(Bytes, Bytes)> },
    /// Asks for the clock of the member's own machine.
    Clock,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    /// Tells the keeper how a shard stands. Any member that has a later map answers with that.
    Report { from: ShardId, roster: Roster, version: Version },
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
    /// All that the sender is to give the receiver. It errs on the low side.
    pub total: u64,
}

/// How the trouble of a source begins, while its target answers `Response::NoRoom`.
pub const NO_ROOM: &str = "there is no room";

#[derive(Serialize, Deserialize)]
pub enum Response {
    Done,
    Map(Map),
    /// The move is listed, with this id.
    Claimed(u64, Map),
    /// The keeper's map is older than the sender's, because its group has lost its majority.
    Behind,
    /// Another move is in the way. It is no fault, and the sender may try again soon.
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
pub enum Control {
    /// Makes the group a cluster of one shard.
    Found,
    /// Makes the group this shard of a cluster.
    Join(ShardId, Map),
    Change(Change),
    /// Has this shard serve the slots whose keys it has lost, without them.
    AcceptLoss,
}

/// The reply to CLUSTER INSPECT.
#[derive(Debug, Serialize, Deserialize)]
pub struct Description {
    pub id: u64,
    /// Its `group-address`.
    pub address: String,
    pub group: Option<u64>,
    pub is_leader: bool,
    /// It has no group, and its `group-members` will not give it one.
    pub awaits_group: bool,
    /// `None` while it knows of no leader.
    pub roster: Option<Roster>,
    pub keys: u64,
    /// It has no group, and its directory holds data.
    pub has_files: bool,
    pub state: Option<ShardState>,
    /// How much it has sent to other shards as the leader, and why its last move failed.
    pub sent_bytes: u64,
    pub trouble: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_has_the_same_bytes_whether_or_not_its_effects_are_copied() {
        for (len, is_last) in [(0, true), (1, false), (127, true), (128, false), (70_000, true)] {
            let request = Request::Data { id: 300, effects: vec![7; len].into(), is_last };
            let call = Call::Request { cluster: 1, shard: 2, request };
            let (expected, mut parts) = (encode(&call), encode_call(call));
            assert_eq!(parts.copy_to_bytes(parts.remaining()), expected);
        }
    }
}
