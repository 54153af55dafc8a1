//! The snapshot and the AOF in a member's directory.
//!
//! A member loads only its group's files, so any other data in `dir` would be ignored. It therefore
//! lists the files that it has taken over or saved, and refuses to start beside others. The list also
//! tells a later server that the snapshot lacks writes which the member's log had.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tuttidb_store::db::Store;
use tuttidb_store::rdb::Snapshot;

use super::recover;
use super::unlisted::FileDates;
use crate::disk::file_list::{NO_FILE, fingerprint};
use crate::disk::manifest::Layout;
use crate::disk::storage::optional;
use crate::disk::{LOCK_FILE, Listing, Notes, SnapshotFile, Storage};
use crate::settings::Settings;
use crate::transaction::CommandSet;

/// The file in the group's directory that says who a member is. Where it exists, the data is a group's.
pub const IDENTITY_FILE: &str = "identity";
/// In the list: the fingerprint of the AOF that the member knows of.
const AOF: &str = "/aof";
/// In the list: whether the files that a member without a group has read held `data` or `nothing`.
const IMPORTED: &str = "/imported";
/// What that line says once the member has a group, and has dealt with those files.
const DONE: &str = "done";

fn members_snapshot(settings: &Settings) -> SnapshotFile {
    SnapshotFile::listed_for(settings, true)
}

/// Loads what a standalone server has left in `dir`, as the first snapshot of a group.
pub fn import(
    storage: &dyn Storage,
    settings: &Settings,
    commands: &'static CommandSet,
    now: i64,
) -> Result<Snapshot, String> {
    let mut store = Store::new(settings.databases, settings.limits());
    let recovered = recover(storage, settings, commands, now, Arc::default())?;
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

/// Lists the files that a member without a group has just read.
fn note_import(storage: &dyn Storage, settings: &Settings, is_empty: bool) -> io::Result<()> {
    let snapshot = members_snapshot(settings);
    if !is_behind_log(storage, settings)? {
        snapshot.note_complete(storage, true)?;
        snapshot.list_as_covered(storage)?;
    }
    let (aof, found) =
        (Layout::of(settings).fingerprint(storage)?, if is_empty { "nothing" } else { "data" });
    snapshot.list.set(storage, &[(AOF, &aof), (IMPORTED, found)])
}

/// Deals with a standalone server's files, once the member has a group. The AOF is removed if the group
/// has its data. What the group lacks is kept.
pub fn take_over_files(
    storage: &dyn Storage,
    settings: &Settings,
    has_founded: bool,
) -> io::Result<()> {
    let (snapshot, layout) = (members_snapshot(settings), Layout::of(settings));
    let list = &snapshot.list;
    let is_dropped = list.has(storage, IMPORTED, "data") && !has_founded;
    let is_taken = has_founded || list.has(storage, IMPORTED, "nothing");
    if fingerprint(storage, &snapshot.path)? != NO_FILE
        && (is_dropped || snapshot.listing(storage)? != Listing::Covered)
    {
        snapshot.keep_copy(storage)?;
    }
    let aof = layout.fingerprint(storage)?;
    if aof != NO_FILE {
        snapshot.note_complete(storage, false)?;
        // Without `appendonly`, the AOF may not have been read.
        if is_taken && settings.appendonly && list.has(storage, AOF, &aof) {
            let files = [layout.snapshot_list()].into_iter().chain(layout.files(storage)?);
            files
                .filter(|path| storage.read(path).is_ok())
                .try_for_each(|path| storage.remove(&path))?;
        } else {
            tracing::warn!(
                "the log in {} is kept, but a member does not use it",
                layout.dir.display()
            );
        }
    }
    snapshot.list_as_covered(storage)?;
    list.set(storage, &[(AOF, &layout.fingerprint(storage)?), (IMPORTED, DONE)])
}

/// Fails if a member that has a group finds data that it has not written. It then changes nothing.
pub fn check_files(storage: &dyn Storage, settings: &Settings) -> io::Result<()> {
    let (snapshot, layout) = (members_snapshot(settings), Layout::of(settings));
    let (aof, has_list) = (layout.fingerprint(storage)?, snapshot.list.exists(storage));
    let refuse = |path: &Path| {
        let (path, group) = (path.display(), settings.group_dir());
        let (group, address) = (group.display(), &settings.group_address);
        Err(io::Error::other(format!(
            "this member did not write {path}, and loads only {group}. To go on with the group's \
             data, run: mv {path} {path}.old. To restore from it as a new group of one, run: mv \
             {group} {group}.old, and start with --group-members {address}"
        )))
    };
    if aof != NO_FILE && !snapshot.list.has(storage, AOF, &aof) {
        let files = layout.files(storage)?;
        let is_older = |path: &PathBuf| predates_group(storage, settings, path).unwrap_or(false);
        // A member that stopped while it joined may have removed only some of them.
        if !files.iter().all(is_older) || has_list && snapshot.list.has(storage, IMPORTED, DONE) {
            return refuse(layout.place(&files));
        }
    }
    if snapshot.listing(storage)? != Listing::Covered {
        // Release 0.1 keeps no list, and may have run here since.
        let is_of_release_0_1 = Notes::read(storage, &snapshot.path)?.group == Some(None);
        if has_list && !is_of_release_0_1 || !seems_own(storage, settings, &snapshot.path)? {
            return refuse(&snapshot.path);
        }
    } else if has_list {
        return Ok(());
    }
    snapshot.list_as_covered(storage)?;
    snapshot.list.set(storage, &[(AOF, &aof), (IMPORTED, DONE)])
}

/// The files of a directory that is being copied get their times within about this much of each other.
const COPY_TIME: Duration = Duration::from_millis(250);

/// Whether a file was there when the member joined its group.
fn predates_group(storage: &dyn Storage, settings: &Settings, path: &Path) -> io::Result<bool> {
    let joined = storage.modified(&settings.group_dir().join(IDENTITY_FILE))?;
    let locked = optional(storage.modified(&Path::new(&settings.dir).join(LOCK_FILE)))?;
    // The lock file is made at the first start, a while before a group is founded.
    let may_be_copy = locked.is_none_or(|locked| locked + COPY_TIME > joined);
    Ok(storage.modified(path)? <= joined + if may_be_copy { COPY_TIME } else { Duration::ZERO })
}

/// Judges a snapshot by its times, because there is no list, as release 0.1 kept none.
fn seems_own(storage: &dyn Storage, settings: &Settings, path: &Path) -> io::Result<bool> {
    let (notes, dir) = (Notes::read(storage, path)?, settings.group_dir());
    if notes.group.is_none() || notes.is_backup {
        return predates_group(storage, settings, path);
    }
    let mut last_write = SystemTime::UNIX_EPOCH;
    for name in storage.list(&dir)? {
        last_write = last_write.max(storage.modified(&dir.join(name))?);
    }
    let is_last = storage.modified(path)? > last_write + COPY_TIME;
    Ok(!(is_last && FileDates::of(storage, path, notes.taken_at)?.was_placed_later()))
}

fn is_behind_log(storage: &dyn Storage, settings: &Settings) -> io::Result<bool> {
    let snapshot = members_snapshot(settings);
    if !snapshot.list.exists(storage) {
        return Ok(false);
    }
    let aof = Layout::of(settings).fingerprint(storage)?;
    let is_restored = aof != NO_FILE && !snapshot.list.has(storage, AOF, &aof);
    Ok(!is_restored && snapshot.is_behind_log(storage)?)
}

/// Fails if the data in `dir` is what a member left beside a log that had later writes.
pub fn check_not_behind(storage: &dyn Storage, settings: &Settings) -> io::Result<()> {
    if !is_behind_log(storage, settings)? {
        return Ok(());
    }
    let (group, list) = (settings.group_dir(), members_snapshot(settings).list.path);
    Err(io::Error::other(format!(
        "{} was a member's, and {} lacks writes that its log had. To keep them, put {} back. {} To \
         go on without them, run: rm {}",
        settings.dir,
        settings.dbfilename,
        group.display(),
        how_to_leave(settings),
        list.display()
    )))
}

pub(super) fn how_to_leave(settings: &Settings) -> String {
    format!(
        "To go on alone, start it as a member (with --group-recover if its group has no majority), \
         send it SHUTDOWN SAVE, and then move {} away.",
        settings.group_dir().display()
    )
}

/// Removes the list, because a standalone server has taken over the directory.
pub(super) fn forget_member(storage: &dyn Storage, settings: &Settings) -> io::Result<()> {
    let list = members_snapshot(settings).list;
    if list.exists(storage) { optional(storage.remove(&list.path)).map(drop) } else { Ok(()) }
}
