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
use std::time::Duration;

use tuttidb_store::db::ShardRecord;
use tuttidb_store::slots::SlotSet;

pub use export::{CHUNK_BYTES, Export};
pub use map::{Map, Move, Node, Roster, Shard, ShardId, Version};
pub use message::{
    Call, Control, Description, Destination, NO_ROOM, Need, Request, Response, decode, encode,
    encode_call,
};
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
    /// The last state that the log had at the start. It is kept until the member has caught up.
    pub recalled: Option<ShardState>,
    pub lead: Lead,
    pub map_check: MapCheck,
    /// The uptime at which the server last did its periodic work.
    pub awake_at: i64,
    pub tenure: TenureState,
}

/// Whether this member can say who leads its shard.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Lead {
    #[default]
    Known,
    /// It leads, and is about to stop. Requests wait.
    HandingOver,
    /// Requests wait for a leader, until this uptime.
    Awaited { until: i64 },
    /// Requests get CLUSTERDOWN.
    Missing,
}

/// A shard is given up as lost only once none of its members has answered for this long.
pub const MIN_TIME_LOST: Duration = Duration::from_secs(6);

/// Whether the shard knows that it has not been given up while this server was down or frozen.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum MapCheck {
    /// Its clients wait.
    #[default]
    Asking,
    /// Too few of the other shards answer, so its clients are refused.
    Unanswered,
    Done,
}

impl Cluster {
    /// The state by which clients are sent elsewhere. It may be uncommitted, so nothing is served by it.
    pub fn latest_state(&self) -> Option<&ShardState> {
        self.recalled.iter().chain(&self.state).max_by_key(|state| state.map.version)
    }

    /// Whether the server has stood still for so long that the shard may have been given up.
    #[inline]
    pub fn has_slept(&self, uptime: i64) -> bool {
        uptime - self.awake_at > MIN_TIME_LOST.as_millis() as i64 / 2
    }

    #[inline]
    pub fn has_checked_map(&self, uptime: i64) -> bool {
        self.map_check == MapCheck::Done && !self.has_slept(uptime)
    }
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
