//! The file `stamp`, which tells the directory that a member wrote from a copy of it.
//!
//! No program can set the time at which a file was created, so a copy shows in one of two ways. Either
//! `identity` has other times than those in the stamp, or a file that changes often was created after
//! it was last modified. The second catches a tool that passes over the files that look the same.

use std::io::{self, ErrorKind};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tuttidb_engine::disk::storage::{optional, sync_dir};
use tuttidb_engine::recovery::IDENTITY_FILE;

use super::segments::SYNCED;
use super::{notes, read_small, save_small};
use crate::environment::Environment;

pub(super) const NAME: &str = "stamp";

/// Part of the file format.
#[derive(PartialEq, Serialize, Deserialize)]
enum Stamp {
    /// The times of `identity`.
    Original {
        created: SystemTime,
        modified: SystemTime,
    },
    Copy,
}

/// What the times of a directory's files say of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Provenance {
    Original,
    Copy,
    /// A copy of a directory from release 0.1, which had no stamp.
    UnstampedCopy,
}

impl Stamp {
    /// Returns `None` on a storage that has no times.
    fn of_identity(env: &Environment) -> io::Result<Option<Self>> {
        let times = env.storage.times(&env.path(IDENTITY_FILE))?;
        Ok(times.map(|times| Self::Original { created: times.created, modified: times.modified }))
    }
}

/// Finds out whether the directory is a copy. A copy stays marked as one until [`renew`]. Call this
/// before the log is opened.
pub fn check(env: &Environment) -> io::Result<Provenance> {
    let stamp = match read_small(env, NAME) {
        Err(error) if error.kind() == ErrorKind::InvalidData => Some(Stamp::Copy),
        read => read?,
    };
    let is_copied =
        |name| {
            let times = optional(env.storage.times(&env.path(name)))?.flatten();
            // A write after the clock was set back also puts the mtime before the creation, but leaves
            // the ctime equal to the mtime.
            io::Result::Ok(times.is_some_and(|times| {
                times.created > times.modified && times.changed != times.modified
            }))
        };
    let has_copied_file = is_copied(SYNCED)? || is_copied(notes::NAME)?;
    match stamp {
        None if has_copied_file => mark_copy(env).map(|()| Provenance::UnstampedCopy),
        None => renew(env).map(|()| Provenance::Original),
        stamp if has_copied_file || stamp != Stamp::of_identity(env)? => {
            mark_copy(env).map(|()| Provenance::Copy)
        }
        Some(_) => Ok(Provenance::Original),
    }
}

pub fn mark_copy(env: &Environment) -> io::Result<()> {
    save_small(env, NAME, &Stamp::Copy)
}

/// Records that the directory holds all that the member has promised.
pub fn renew(env: &Environment) -> io::Result<()> {
    match Stamp::of_identity(env)? {
        Some(stamp) => save_small(env, NAME, &stamp),
        None => remove(env),
    }
}

/// Call this before `identity` is replaced, so that a crash cannot leave a stamp that does not fit.
pub(super) fn remove(env: &Environment) -> io::Result<()> {
    if env.storage.read(&env.path(NAME)).is_ok() {
        env.storage.remove(&env.path(NAME))?;
        sync_dir(&*env.storage, &env.settings.group_dir())?;
    }
    Ok(())
}
