//! Copies a replica's data to a file of its own, before a full sync that may erase the last copy.

use std::io;
use std::path::{Path, PathBuf};

use tuttidb_store::rdb::Snapshot;

use super::job::Done;
use super::storage::{Cancel, Storage, sync_dir, write_snapshot};
use super::{BACKUP_NOTE, Persister};

/// A copy's name is its number between these.
const PREFIX: &str = "tuttidb-before-sync-";
const SUFFIX: &str = ".rdb.bak";
const TEMPORARY: &str = "tuttidb-temp-before-sync.rdb";
/// So many of the latest copies are kept, besides the largest.
const LATEST_KEPT: usize = 3;

#[derive(Default)]
pub enum OldDataCopy {
    #[default]
    Idle,
    Writing(Cancel),
    /// The full sync has yet to act on this.
    Ended(io::Result<()>),
}

impl OldDataCopy {
    pub fn is_idle(&self) -> bool {
        matches!(self, Self::Idle)
    }

    pub fn cancel(&self) {
        if let Self::Writing(cancel) = self {
            cancel.set();
        }
    }

    pub fn take_result(&mut self) -> Option<io::Result<()>> {
        match std::mem::take(self) {
            Self::Ended(result) => return Some(result),
            other => *self = other,
        }
        None
    }
}

impl Persister<'_> {
    /// Starts to write the copy. `cause` is for the log.
    pub fn copy_old_data(&mut self, cause: &'static str) {
        self.store.effects.debug_assert_none_pending();
        debug_assert!(self.disk.old_data.is_idle());
        let mut snapshot = Snapshot::of(self.store, self.settings.rdbcompression).for_export();
        self.disk.history.add_to(&mut snapshot);
        snapshot.aux_fields.push((BACKUP_NOTE, "1".into()));
        let (dir, cancel) = (PathBuf::from(&self.settings.dir), Cancel::default());
        let locked = self.disk.lock_dir(&self.settings.dir);
        self.disk.old_data = OldDataCopy::Writing(cancel.clone());
        let work = move |storage: &dyn Storage| {
            let path = locked.and_then(|()| write_copy(storage, &dir, &cancel, snapshot))?;
            tracing::warn!("{cause}, so this replica's old data is kept in {}", path.display());
            if let Err(error) = remove_surplus(storage, &dir) {
                tracing::warn!("cannot remove an earlier copy of this replica's data: {error}");
            }
            Ok(())
        };
        self.disk.spawn(work, Done::OldDataCopied);
    }
}

fn write_copy(
    storage: &dyn Storage,
    dir: &Path,
    cancel: &Cancel,
    snapshot: Snapshot,
) -> io::Result<PathBuf> {
    let number = numbers(storage, dir)?.last().map_or(1, |last| u64::from(*last) + 1);
    let number = u32::try_from(number).map_err(io::Error::other)?;
    let (temporary, path) = (dir.join(TEMPORARY), path_of(dir, number));
    write_snapshot(storage, &temporary, cancel, snapshot)
        .and_then(|_| storage.rename(&temporary, &path))
        .inspect_err(|_| _ = storage.remove(&temporary))?;
    sync_dir(storage, dir).inspect_err(|_| _ = storage.remove(&path))?;
    Ok(path)
}

/// The largest stays, because the copies that follow a wipe hold little and must not push it out.
fn remove_surplus(storage: &dyn Storage, dir: &Path) -> io::Result<()> {
    let mut copies = Vec::new();
    for path in numbers(storage, dir)?.into_iter().map(|number| path_of(dir, number)) {
        copies.push((storage.read(&path)?.seek(io::SeekFrom::End(0))?, path));
    }
    let largest = copies.iter().max_by_key(|(len, _)| *len);
    for copy in copies.iter().rev().skip(LATEST_KEPT).filter(|copy| Some(*copy) != largest) {
        storage.remove(&copy.1)?;
        tracing::info!("removed {}, an earlier copy of this replica's data", copy.1.display());
    }
    Ok(())
}

fn path_of(dir: &Path, number: u32) -> PathBuf {
    dir.join(format!("{PREFIX}{number}{SUFFIX}"))
}

/// The numbers of the copies in `dir`, in order.
fn numbers(storage: &dyn Storage, dir: &Path) -> io::Result<Vec<u32>> {
    let number = |name: &String| {
        let number = name.strip_prefix(PREFIX)?.strip_suffix(SUFFIX)?.parse().ok()?;
        (path_of(dir, number) == dir.join(name)).then_some(number)
    };
    let mut numbers: Vec<u32> = storage.list(dir)?.iter().filter_map(number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}
