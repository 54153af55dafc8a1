//! The file `notes`: what a member remembers over a restart beside its log. Raft needs none of it,
//! so a damaged file counts as empty.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use super::{encode_small, read_small, save_small};
use crate::environment::Environment;
use crate::format::schema::LogId;

pub(super) const NAME: &str = "notes";
/// The file with the last time at which a shard was known to belong to its cluster.
pub(super) const LISTED: &str = "listed";
/// How many of its runs a member remembers.
const MAX_RUNS: usize = 32;

/// Part of the file and wire formats. Times are in microseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MemberNotes {
    /// A time that the group has reached.
    pub time: i64,
    /// How far this machine's clock was ahead of that, if it was wrong.
    pub skew: i64,
    /// A random id for each of the member's latest *runs*, oldest first. Each start begins a run.
    pub runs: Vec<u64>,
    /// What this member has seen of the other members, by id.
    pub seen: BTreeMap<u64, Sighting>,
    /// A group, and its latest committed membership that is known to lack this member.
    pub unlisted_at: Option<(u64, LogId)>,
}

/// A run and an entry that another member has reported. If its files later lack either, they have
/// been rolled back. Part of the file and wire formats.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    pub run: u64,
    /// A committed entry that the member had fsynced.
    pub held: Option<LogId>,
}

impl MemberNotes {
    pub fn read(env: &Environment) -> io::Result<Self> {
        match read_small(env, NAME) {
            Err(error) if error.kind() == ErrorKind::InvalidData => Ok(Self::default()),
            read => read.map(Option::unwrap_or_default),
        }
    }

    pub fn save(&self, env: &Environment) -> io::Result<()> {
        save_small(env, NAME, self)
    }

    pub fn add_run(&mut self, run: u64) {
        self.runs.drain(..(self.runs.len() + 1).saturating_sub(MAX_RUNS));
        self.runs.push(run);
    }

    /// Inserts a run that these files did not know of, just before the current run.
    pub fn adopt_run(&mut self, run: u64) {
        let present = self.runs.pop();
        [run].into_iter().chain(present).for_each(|run| self.add_run(run));
    }
}

/// Records that the shard belongs to its cluster now. The file is not fsynced, because losing it
/// errs on the safe side.
pub fn note_listed(env: &Environment) -> io::Result<()> {
    let path = env.path(LISTED);
    let temporary = path.with_file_name(format!("temp-{LISTED}"));
    env.storage.create(&temporary)?.append(&[&encode_small(&env.wall_time())])?;
    env.storage.rename(&temporary, &path)
}

/// The milliseconds since [`note_listed`], or `None` if that was never called.
pub fn time_unlisted(env: &Environment) -> Option<u64> {
    let since = |then: i64| env.wall_time().checked_sub(then)?.try_into().ok();
    match read_small(env, LISTED) {
        Ok(then) => then.map(|then| since(then).unwrap_or(u64::MAX)),
        Err(_) => Some(u64::MAX),
    }
}
