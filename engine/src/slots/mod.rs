//! Which shard of a cluster serves a key. Every request on a shard needs this, so it lies below the
//! server. All that changes the map, such as moving slots, is in `crate::cluster`.
//!
//! Each shard is a group, and owns some of the hash slots. One shard, the keeper, has the [`Map`] in its
//! log, and the others copy it into theirs as a part of their [`ShardState`].

mod export;
mod format;
mod map;
mod publish;
mod refresh;
mod routing;
mod state;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tuttidb_store::db::{ShardRecord, Store};
use tuttidb_store::error::{Error, Result};

use crate::clients::Pause;
use crate::log::Log;
use crate::settings::Settings;
use crate::spec::CommandTable;

pub use export::{CHUNK_BYTES, Export};
pub use format::{decode, encode};
pub(crate) use map::MAX_SHARDS;
pub use map::{Map, MapVersion, Move, Roster, Shard, ShardId, ShardMember};
pub(crate) use routing::{Intent, Router, Routing};
pub use state::{Destination, Losses, ShardState, Stage};
pub use tuttidb_store::slots::{SLOT_COUNT, SlotSet, slot_of};

/// A shard is given up as lost only once none of its members has answered for this long.
pub const MIN_TIME_LOST: Duration = Duration::from_secs(6);

/// For how many election timeouts clients wait for imported slots. A failover of their source may take
/// that long.
const IMPORT_WAIT_TIMEOUTS: i64 = 4;

/// What a member knows of its cluster.
#[derive(Default)]
pub(crate) struct Cluster {
    /// The record in the store that the next five fields were derived from.
    record: ShardRecord,
    /// `None` until the group has joined a cluster.
    pub state: Option<ShardState>,
    /// The slots that this shard serves. There are none while it recovers.
    pub owned: SlotSet,
    pub importing: SlotSet,
    /// The `group-address` of each member of the other shards.
    pub peers: Arc<[String]>,
    /// The group's id, if it differs from the one in the state because the group has been recovered.
    pub recovered_as: Option<u64>,
    /// The last state that the log had at the start. It is kept until the member has caught up.
    pub recalled: Option<ShardState>,
    pub lead: Lead,
    pub map_check: MapCheck,
    /// The uptime at which the server last did its periodic work.
    pub awake_at: i64,
    pub leader_state: LeaderState,
}

/// Whether this member can say who leads its shard.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Lead {
    #[default]
    Known,
    /// This member leads, and is transferring the lead. Requests wait.
    Transferring,
    /// Requests wait for a leader, until this uptime.
    Awaited { until: i64 },
    /// Requests get CLUSTERDOWN.
    Missing,
}

/// Whether the shard knows that it was not given up as lost while this server was down or frozen.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum MapCheck {
    /// The leader is asking the other shards, and clients wait.
    #[default]
    Asking,
    /// Too few of the other shards answer, so clients are refused.
    Unanswered,
    Done,
}

/// What only the shard's leader has. It is not in the log, and is lost with the lead.
#[derive(Default)]
pub(crate) struct LeaderState {
    pub export: Option<Export>,
    pub import: Import,
    /// Until this uptime, clients wait for slots that are being imported, instead of being redirected.
    awaits_import_until: i64,
    /// On the keeper, the uptime at which each shard last reported.
    pub heard_at: BTreeMap<ShardId, i64>,
    /// On the keeper, the shards that have reported without having a later map than the keeper's.
    pub has_reported: BTreeSet<ShardId>,
    /// How much this leader has sent to other shards.
    pub sent_bytes: u64,
    /// Why slots do not move.
    pub last_error: Option<String>,
}

/// How far the import that the shard's state names has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Import {
    /// It began under an earlier leader. It takes no more data, but may have all of it.
    #[default]
    Inherited,
    Copying,
    /// The source holds the slots' writes, and may hand the slots over at any moment.
    Ending,
    /// It lacks data, so it takes no more. The source will abandon the move.
    Broken,
}

impl Cluster {
    /// The state by which clients are redirected. It may be uncommitted, so it never decides that this
    /// shard serves a slot.
    pub fn latest_state(&self) -> Option<&ShardState> {
        self.recalled.iter().chain(&self.state).max_by_key(|state| state.map.version)
    }

    /// Whether the server has been frozen for so long that the shard may have been given up.
    #[inline]
    pub fn was_frozen(&self, uptime: i64) -> bool {
        uptime - self.awake_at > MIN_TIME_LOST.as_millis() as i64 / 2
    }

    #[inline]
    pub fn has_checked_map(&self, uptime: i64) -> bool {
        self.map_check == MapCheck::Done && !self.was_frozen(uptime)
    }

    /// The error for commands on data, on a shard that has been given up as lost.
    pub fn refusal_if_given_up(&self) -> Option<Error> {
        self.state.as_ref().filter(|state| !state.losses.given_up.is_empty())?;
        Some(Error::new("CLUSTERDOWN This shard was given up as lost, and has left its cluster."))
    }

    /// Gives the round's effects to the export, if slots are moving away.
    #[inline]
    pub fn capture_round(&mut self, commands: &CommandTable, store: &Store) {
        if let Some(export) = &mut self.leader_state.export {
            export.capture(commands, store.effects.pending());
        }
    }

    /// Call it when this member gains or loses the lead.
    pub fn reset_leader_state(&mut self, pause: &mut Pause, settings: &Settings, uptime: i64) {
        self.leader_state = LeaderState::default();
        self.await_import(settings, uptime);
        pause.resume_all();
    }

    /// Has clients wait for the slots that are being imported, for a while from now.
    pub fn await_import(&mut self, settings: &Settings, uptime: i64) {
        let millis = settings.election_timeouts(IMPORT_WAIT_TIMEOUTS);
        self.leader_state.awaits_import_until = uptime + millis;
    }

    /// FLUSHALL also deletes the keys that are being imported. So it breaks the import, or is refused
    /// if the source may already have handed the slots over.
    pub fn prepare_flush(&mut self, log: &Log) -> Result {
        if log.leader().is_none() || self.importing.is_empty() {
            return Ok(());
        }
        if matches!(self.leader_state.import, Import::Inherited | Import::Ending) {
            return Err(Error::new("ERR Slots are being handed to this shard; try again"));
        }
        self.leader_state.import = Import::Broken;
        Ok(())
    }
}
