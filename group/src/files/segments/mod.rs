//! The log on disk: files named `log-N`, to which records are only ever appended.
//!
//! Votes, truncations and purges are records like entries, so one order of writes serves for all.
//! Each segment starts with the state at that point, so that those before it can be removed.
//!
//! After each fsync, the log's length is appended to `log-synced`, which is itself never fsynced. A
//! bad record after that length is a torn write, which was never acknowledged. One before it is
//! damage.

mod index;
mod replay;
mod writer;

use serde::{Deserialize, Serialize};

use crate::format::schema::{Entry, LogId, Vote};

pub use index::{EntryLocation, LogOffset, PendingWrites, SegmentIndex};
pub use replay::{check_segment, read_entries, read_synced, replay, replay_dir};
pub use writer::{SegmentWriter, create_first};

pub const SYNCED: &str = "log-synced";

#[derive(Serialize, Deserialize)]
enum SegmentRecord {
    /// The first of each segment. `next` is the index that the next entry would have.
    Start {
        vote: Option<Vote>,
        purged: Option<LogId>,
        next: u64,
    },
    Entry(Entry),
    Vote(Vote),
    /// The entries after this index are dropped, or with `None` all of them.
    Truncate(Option<u64>),
    /// The entries through this one are dropped.
    Purge(LogId),
}

fn name_of(segment: u64) -> String {
    format!("log-{segment:08}")
}

fn segment_of(name: &str) -> Option<u64> {
    name.strip_prefix("log-")?.parse().ok().filter(|segment| name_of(*segment) == name)
}

pub fn is_log_file(name: &str) -> bool {
    name == SYNCED || segment_of(name).is_some()
}
