//! What a member of a group reads: committed entries, and at its first start the files of a
//! standalone server.

use std::sync::Arc;

use bytes::Bytes;
use tuttidb_store::db::{ClientId, Store};
use tuttidb_store::rdb::Snapshot;

use super::member_files::note_import;
use super::{LoadedSnapshot, recover};
use crate::disk::{Notes, SnapshotFile, Storage};
use crate::member::SnapshotTaker;
use crate::message::{GroupStatus, LogId, Tenure};
use crate::settings::Settings;
use crate::transaction::Executor;

pub use super::member_files::{check_files, check_not_behind, take_over_files};

/// The file in the group's directory that says who a member is. Where it exists, the data is a group's.
pub const IDENTITY_FILE: &str = "identity";

/// News from the Raft node, for `Engine::group_event`. Their order matters.
pub enum GroupEvent {
    /// The data is to be this snapshot's, which covers the log through this entry.
    Restored(LogId, Box<LoadedSnapshot>),
    /// The member has read its files, and serves.
    Opened,
    /// The next entries of the log are committed. The receipt is dropped once they are applied.
    Committed {
        entries: Vec<(LogId, Committed)>,
        receipt: Box<dyn Send>,
    },
    /// This member leads, and every entry of the log has been given. The receipt is dropped once the
    /// engine has taken the news.
    Lead {
        tenure: Tenure,
        /// The group has no other member, not even one without a vote.
        is_alone: bool,
        receipt: Box<dyn Send>,
    },
    /// No more proposals of the last tenure will be taken.
    StepDown,
    /// The receipt is dropped to show that the engine takes events.
    Ping {
        receipt: Box<dyn Send>,
    },
    /// The leader may propose this many bytes after the committed ones. With a `refusal`, which is the
    /// cause, they are for its own needs, and clients may not write.
    Room {
        bytes: u64,
        refusal: Option<String>,
    },
    /// The uncommitted entries must wait for a disk, and no more proposals of this tenure will be taken.
    Stuck {
        tenure: Tenure,
        cause: String,
    },
    /// The answer to `GroupOrder::Confirm`.
    Confirmed {
        tenure: Tenure,
        round: u64,
    },
    /// The group's time, in microseconds.
    Time {
        /// From the monotonic clock. It is `None` if this member's clock is the only one.
        offset: Option<i64>,
        /// How much later it may really be, while the clocks disagree.
        doubt: i64,
    },
    TakeSnapshot(SnapshotTaker),
    Status(Box<GroupStatus>),
    /// The answer to `GroupOrder::Change`.
    Changed(ClientId, Result<(), String>),
    /// The group is about to have a second member, so reads need a confirmation from now on.
    Growing,
    /// Work for the cluster. `crate::shard::event` makes it.
    Shard(ShardWork),
    /// Another member of this cluster has forwarded these channels and payloads. The receipt is dropped
    /// once they are delivered.
    Forwarded {
        cluster: u64,
        messages: Vec<(Bytes, Bytes)>,
        receipt: Box<dyn Send>,
    },
    /// The member cannot go on.
    Failed(String),
}

pub struct ShardWork(pub(crate) Box<dyn FnOnce(&mut Executor) + Send>);

pub enum Committed {
    /// The next bytes of the leader's effects. An entry may end inside a transaction.
    Effects(Bytes),
    /// A tenure begins. A transaction that the last one left unfinished will never be finished.
    Blank,
    Membership,
}

/// Loads what a standalone server has left in `dir`, as the first snapshot of a group.
pub fn import(storage: &dyn Storage, settings: &Settings, now: i64) -> Result<Snapshot, String> {
    let mut store = Store::new(settings.databases, settings.limits());
    let recovered = recover(storage, settings, now, Arc::default())?;
    store.replace(recovered.dataset);
    store.now = now;
    let mut data = Snapshot::of(&store, settings.rdbcompression);
    recovered.history.add_marks_to(&mut data);
    note_import(storage, settings, data.is_empty())
        .map_err(|error| format!("cannot use the directory {}: {error}", settings.dir))?;
    Ok(data)
}

/// Returns `Some` if the snapshot in `dir` is only a copy of a group's data, as a member saves one or
/// gives one out as a backup. Inside is the group's id, which the files of release 0.1 lack.
pub fn copy_of_group(storage: &dyn Storage, settings: &Settings) -> Option<Option<u64>> {
    Notes::read(storage, &SnapshotFile::of(settings).path).ok()?.group
}
