//! A snapshot for the host program, which it writes where it likes and on a thread of its own.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tuttidb_store::rdb::Snapshot;

use super::history::History;
use super::storage::{Cancel, Storage, catch_panic, optional, parent, sync_dir, write_snapshot};
use super::{BACKUP_NOTE, FileSystem, Notes, SnapshotFile};
use crate::settings::Settings;

pub struct Backup {
    snapshot: Snapshot,
    /// The database's own snapshot file, if it keeps files.
    own_file: Option<PathBuf>,
}

impl Backup {
    /// Returns what makes a backup of a snapshot, for a database with these settings.
    pub(crate) fn for_database(
        settings: &Settings,
        history: History,
    ) -> impl FnOnce(Snapshot) -> Self + use<> {
        let own_file = settings.writes_files().then(|| SnapshotFile::of(settings).path);
        move |mut snapshot| {
            history.add_to(&mut snapshot);
            snapshot.aux_fields.push((BACKUP_NOTE, "1".into()));
            Self { snapshot: snapshot.for_export(), own_file }
        }
    }

    pub fn write(self, sink: &mut dyn Write) -> io::Result<()> {
        self.snapshot.write(sink).and_then(|()| sink.flush())
    }

    /// Replaces `path` only once the new file is whole and fsynced.
    pub fn save(self, path: &Path) -> io::Result<()> {
        let resolve = |path: &Path| Some(parent(path).canonicalize().ok()?.join(path.file_name()?));
        // It could overwrite a newer save, and the AOF's list of snapshots would not know it.
        if self.own_file.and_then(|own| resolve(&own)).is_some_and(|own| Some(own) == resolve(path))
        {
            return Err(io::Error::other("that is the database's own snapshot; use SAVE for it"));
        }
        if !is_replaceable(path)? {
            return Err(io::Error::new(
                io::ErrorKind::AlreadyExists,
                format!("{} exists, and is not an earlier backup", path.display()),
            ));
        }
        let temporary = path.with_file_name(format!("temp-backup-{:016x}", fastrand::u64(..)));
        let saved = catch_panic(|| {
            write_snapshot(&FileSystem, &temporary, &Cancel::default(), self.snapshot)?;
            FileSystem.rename(&temporary, path)?;
            sync_dir(&FileSystem, parent(path))
        });
        saved.inspect_err(|_| _ = FileSystem.remove(&temporary))
    }
}

/// Whether `path` is missing, is empty, or holds a backup and not the files that a server runs on.
fn is_replaceable(path: &Path) -> io::Result<bool> {
    if optional(path.metadata())?.is_none_or(|file| file.is_file() && file.len() == 0) {
        return Ok(true);
    }
    let notes = Notes::read(&FileSystem, path)?;
    Ok(notes.is_by_tuttidb && !notes.is_listed && !notes.is_aof_base)
}
