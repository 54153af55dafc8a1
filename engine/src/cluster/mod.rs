//! What a member of a cluster knows. Each shard is a group, and serves some of the hash slots.
//!
//! One shard keeps the [`Map`] in its log, and the others copy it into theirs. A slot changes hands by
//! a two-phase commit that the source decides: `crate::shard` has the steps.

mod export;
mod map;
mod message;
mod plan;
mod state;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tuttidb_store::db::ShardRecord;
use tuttidb_store::slots::SlotSet;

pub use export::{CHUNK_BYTES, Export};
pub use map::{Map, Move, Node, Roster, Shard, ShardId, Version};
pub use message::{Call, Control, Description, Destination, Request, Response, decode, encode};
pub use plan::Change;
pub use state::{Losses, ShardState, Stage};

#[derive(Default)]
pub struct Cluster {
    /// The record in the store that the next four fields were derived from.
    pub record: ShardRecord,
    /// `None` until the group has joined a cluster.
    pub state: Option<ShardState>,
    /// It is empty while the shard recovers.
    pub owned: SlotSet,
    pub importing: SlotSet,
    /// The `group-address` of each member of the other shards.
    pub peers: Arc<[String]>,
    /// The group's id, while that is not the one in the state.
    pub recovered_as: Option<u64>,
    /// Since this server's start, the shard has asked the others whether its map is current.
    pub has_checked_map: bool,
    pub tenure: TenureState,
}

/// What only the leader has, and loses with the lead.
#[derive(Default)]
pub struct TenureState {
    pub export: Option<Export>,
    pub import: Import,
    /// Until this uptime, clients wait for slots that are being imported, instead of being sent back.
    pub awaits_import_until: i64,
    /// On the map's keeper, the uptime at which each shard last reported.
    pub heard_at: BTreeMap<ShardId, i64>,
    /// On the keeper, the shards that have reported and have had no later map.
    pub has_reported: BTreeSet<ShardId>,
    /// How much it has sent to other shards, and why its last move failed.
    pub sent_bytes: u64,
    pub trouble: Option<String>,
}

/// How far the import that the shard's state names has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Import {
    /// It began under an earlier leader. It takes no more data, but may have all of it.
    #[default]
    Inherited,
    Copying,
    /// The source holds the slots' writes, and may hand them over at any moment.
    Ending,
    /// It lacks data, so it takes no more. The source will abandon the move.
    Broken,
}
