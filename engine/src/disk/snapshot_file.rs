//! Replaces the snapshot file, but never destroys one that this server has neither loaded nor written.
//!
//! A server with a log keeps a list of the snapshots that the log *covers*: those whose every write it
//! has. A start that finds a listed snapshot beside the log can ignore it. Any other is examined by
//! `recovery::unlisted`, or on a member by `recovery::member_files`.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::UNIX_EPOCH;

use tuttidb_proto::quote_word;

use super::aof::Reach;
use super::file_list::{FileList, NO_FILE, fingerprint};
use super::manifest::Layout;
use super::storage::{Cancel, Storage, keep_copy, parent, sync_dir};
use super::{Disk, LOCK_FILE};
use crate::settings::Settings;

/// A member's list. It is outside the group's directory, so that it stays when that is moved away.
pub const MEMBER_LIST: &str = "tuttidb.files";
/// In a member's list: the fingerprint of the snapshot that has all of the log, if there is one.
const COMPLETE: &str = "/complete";
/// In a member's list: a snapshot's fingerprint, its mtime and that of the lock file.
const TIMES: &str = "/times";

/// In the AOF's list: a snapshot's fingerprint, and the place in the AOF at which it was taken.
const REACH: &str = "/reach";
/// In the AOF's list: the `appenddirname` under which it was written.
const DIRECTORY: &str = "/directory";

/// Set while the AOF's files have every write. It is replaced when they stop having that, so a save
/// that holds an earlier one still knows whether the AOF covers its data.
#[derive(Clone, Default)]
pub struct Coverage(Arc<AtomicBool>);

impl Coverage {
    pub fn begin(&self) {
        self.0.store(true, SeqCst);
    }
}

/// For each path that this process has loaded or saved, the fingerprints that its own file may have. It
/// is locked while a snapshot or the list is replaced, so that a cancelled save cannot overwrite a newer one.
pub type OwnSnapshots = Arc<Mutex<BTreeMap<PathBuf, Vec<String>>>>;

/// The snapshot file, and what it takes to keep its line of the list true.
pub struct SnapshotFile {
    pub path: PathBuf,
    name: String,
    appenddirname: String,
    pub list: FileList,
    is_members: bool,
    coverage: Coverage,
    /// Where the AOF ended when this was made.
    reach: Option<Reach>,
    own: OwnSnapshots,
}

/// What the list says of the file that is there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    /// There is no file, or the log covers it.
    Covered,
    /// The list expects another file, so this one has been put here since the list was written.
    Replaced,
    /// There is no list, or it has no line for this name.
    Unknown,
}

impl Disk {
    pub fn snapshot_file(&self, settings: &Settings) -> SnapshotFile {
        let (coverage, own) = (self.aof.coverage.clone(), Arc::clone(&self.saves.own));
        SnapshotFile { coverage, reach: self.aof.reach(), own, ..SnapshotFile::of(settings) }
    }
}

impl SnapshotFile {
    pub fn of(settings: &Settings) -> Self {
        Self::listed_for(settings, settings.is_member())
    }

    /// The file with a member's list, or else with the AOF's.
    pub fn listed_for(settings: &Settings, is_members: bool) -> Self {
        let dir = Path::new(&settings.dir);
        let list = match is_members {
            true => dir.join(MEMBER_LIST),
            false => Layout::of(settings).snapshot_list(),
        };
        Self {
            path: dir.join(&settings.dbfilename),
            name: settings.dbfilename.clone(),
            appenddirname: settings.appenddirname.clone(),
            list: FileList { path: list },
            is_members,
            coverage: Coverage::default(),
            reach: None,
            own: Arc::default(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<PathBuf, Vec<String>>> {
        self.own.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `dir` may be given in several ways while the server runs.
    fn key(&self) -> PathBuf {
        std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone())
    }

    /// Lets saves replace the file with this fingerprint, which has been loaded or is missing.
    pub fn claim(&self, fingerprint: String) {
        self.lock().insert(self.key(), vec![fingerprint]);
    }

    /// Whether a file is there that this server has neither loaded nor written.
    pub fn is_foreign(&self, storage: &dyn Storage) -> io::Result<bool> {
        let own = self.lock();
        Ok(!self.is_own(storage, own.get(&self.key()), &fingerprint(storage, &self.path)?))
    }

    fn is_own(&self, storage: &dyn Storage, claimed: Option<&Vec<String>>, present: &str) -> bool {
        present == NO_FILE
            || self.is_covered() && self.is_listed(storage, present)
            || !self.is_members && claimed.is_some_and(|own| own.iter().any(|own| own == present))
    }

    fn is_covered(&self) -> bool {
        self.is_members || self.coverage.0.load(SeqCst)
    }

    /// Renames `temporary` to this file. The list has both files until the rename is safe, so a
    /// crash at any point leaves one that is listed.
    pub fn install(
        &self,
        storage: &dyn Storage,
        temporary: &Path,
        cancel: &Cancel,
    ) -> io::Result<()> {
        let mut own = self.lock();
        cancel.check()?;
        let (old, new) = (fingerprint(storage, &self.path)?, fingerprint(storage, temporary)?);
        let claimed = own.get(&self.key());
        if !self.is_own(storage, claimed, &old) {
            // To refuse every save of a running server would stop its writes.
            if claimed.is_none() && !self.is_members {
                return Err(io::Error::other(
                    "that file exists, and this server has neither loaded nor written it",
                ));
            }
            self.keep_copy(storage)?;
        }
        own.insert(self.key(), vec![old.clone(), new.clone()]);
        // The AOF's directory may have been moved away, and the snapshot is then all the more needed.
        let is_covered = self.is_covered() && storage.list(parent(&self.list.path)).is_ok();
        if is_covered {
            if let Some((sequence, len)) = self.reach {
                self.list.set(storage, &[(REACH, &format!("{new} {sequence} {len}"))])?;
            }
            self.list_present(storage, &format!("{old} {new}"))?;
        }
        storage.rename(temporary, &self.path)?;
        sync_dir(storage, parent(&self.path))?;
        own.insert(self.key(), vec![new.clone()]);
        if is_covered { self.write_line(storage, &new) } else { Ok(()) }
    }

    /// Copies a file that is not this server's, before it is replaced.
    pub fn keep_copy(&self, storage: &dyn Storage) -> io::Result<()> {
        let copy = keep_copy(storage, &self.path, 0, "bak")?;
        let (path, copy) = (self.path.display(), copy.display());
        tracing::warn!("{path} was put here from elsewhere, and is not used; it is kept in {copy}");
        Ok(())
    }

    /// A new AOF has been written from memory, so it covers this server's file and all to come.
    pub fn supersede(&self, storage: &dyn Storage) {
        let own = self.lock();
        let is_own = |present: String| self.is_own(storage, own.get(&self.key()), &present);
        if fingerprint(storage, &self.path).is_ok_and(is_own) {
            self.list_or_warn(storage);
        }
        self.coverage.begin();
    }

    /// The fingerprint of the file that is there, if that is this server's.
    pub fn own_fingerprint(&self, storage: &dyn Storage) -> Option<String> {
        let (own, present) = (self.lock(), fingerprint(storage, &self.path).ok()?);
        self.is_own(storage, own.get(&self.key()), &present).then_some(present)
    }

    /// An AOF that stays off has been written from memory. It covers the file, unless that is newer.
    pub fn list_if_still(&self, storage: &dyn Storage, earlier: &str) {
        let _own = self.lock();
        if fingerprint(storage, &self.path).is_ok_and(|present| present == earlier) {
            self.list_or_warn(storage);
        }
    }

    /// Whether the file was taken at a later place in the AOF than `end`, so that the AOF has lost writes
    /// which the file has.
    pub fn is_ahead_of(&self, storage: &dyn Storage, end: Reach) -> io::Result<bool> {
        let listed = self.list.get(storage, REACH).unwrap_or_default();
        let [print, sequence, len] = &listed[..] else { return Ok(false) };
        let reach = sequence.parse().ok().zip(len.parse().ok());
        Ok(reach > Some(end) && *print == fingerprint(storage, &self.path)?)
    }

    /// Call it once the file has been copied.
    pub fn forget_reach(&self, storage: &dyn Storage) -> io::Result<()> {
        self.list.set(storage, &[(REACH, NO_FILE)])
    }

    pub fn listing(&self, storage: &dyn Storage) -> io::Result<Listing> {
        let present = fingerprint(storage, &self.path)?;
        Ok(match self.list.get(storage, &self.name) {
            _ if present == NO_FILE || self.is_listed(storage, &present) => Listing::Covered,
            Some(_) => Listing::Replaced,
            None => Listing::Unknown,
        })
    }

    /// Whether the list knows of a snapshot with this name.
    pub fn has_line(&self, storage: &dyn Storage) -> bool {
        self.list.get(storage, &self.name).is_some()
    }

    /// Whether the AOF's directory had another name when its list was written. A list that does not say
    /// is taken to come from the default directory.
    pub fn was_aof_moved(&self, storage: &dyn Storage) -> bool {
        let listed = self.list.get(storage, DIRECTORY).map(|words| words.concat());
        listed.unwrap_or_else(|| Settings::default().appenddirname) != self.appenddirname
    }

    fn is_listed(&self, storage: &dyn Storage, present: &str) -> bool {
        self.list.has(storage, &self.name, present) && !self.was_put_back(storage, present)
    }

    /// Whether a backup of a member's latest snapshot has been copied over it. The file then has a new
    /// mtime. So it has if the whole directory was copied, but then the lock file has one too.
    fn was_put_back(&self, storage: &dyn Storage, present: &str) -> bool {
        let [file_time, lock_time] = self.times(storage);
        self.list.get(storage, TIMES).is_some_and(|listed| {
            matches!(&listed[..], [print, file, lock] if present != NO_FILE && print == present && *file != file_time && *lock == lock_time)
        })
    }

    fn times(&self, storage: &dyn Storage) -> [String; 2] {
        [&self.path, &self.path.with_file_name(LOCK_FILE)].map(|path| {
            let time = storage.modified(path).unwrap_or(UNIX_EPOCH);
            time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().to_string()
        })
    }

    /// Lists the file that is there as the only one that the log covers.
    pub fn list_as_covered(&self, storage: &dyn Storage) -> io::Result<()> {
        let present = fingerprint(storage, &self.path)?;
        let is_alone =
            self.list.get(storage, &self.name).is_some_and(|listed| listed == [&*present]);
        let is_current = is_alone && !self.is_members && !self.was_aof_moved(storage);
        if is_current { Ok(()) } else { self.list_present(storage, &present) }
    }

    /// Without the line, a later start can at worst ask the operator, so a failure stops nothing.
    pub fn list_or_warn(&self, storage: &dyn Storage) {
        self.warn_of(self.list_as_covered(storage));
    }

    /// Logs a failure to write the list.
    pub(super) fn warn_of(&self, written: io::Result<()>) {
        if let Err(error) = written {
            tracing::warn!("cannot write {}: {error}", self.list.path.display());
        }
    }

    /// Lists the file that is there in place of the earlier ones. A save that failed or was killed may
    /// have left its rename unsynced, and a crash would then bring an earlier one back.
    fn list_present(&self, storage: &dyn Storage, fingerprints: &str) -> io::Result<()> {
        sync_dir(storage, parent(&self.path))?;
        self.write_line(storage, fingerprints)
    }

    fn write_line(&self, storage: &dyn Storage, fingerprints: &str) -> io::Result<()> {
        if !self.is_members {
            let directory = quote_word(self.appenddirname.as_bytes());
            return self.list.set(storage, &[(&self.name, fingerprints), (DIRECTORY, &directory)]);
        }
        // While a save lists two files, the line has too many words to count.
        let times = format!("{fingerprints} {}", self.times(storage).join(" "));
        self.list.set(storage, &[(&self.name, fingerprints), (TIMES, &times)])
    }

    /// Notes whether a member's snapshot has every write of its log.
    pub fn note_complete(&self, storage: &dyn Storage, is_complete: bool) -> io::Result<()> {
        let _own = self.lock();
        let complete = if is_complete { fingerprint(storage, &self.path)? } else { "-".into() };
        self.list.set(storage, &[(COMPLETE, &complete)])
    }

    /// Notes that the snapshot lacks writes, unless a later save has set `cancel`.
    pub(super) fn note_incomplete_unless(
        &self,
        storage: &dyn Storage,
        cancel: &Cancel,
    ) -> io::Result<()> {
        let _own = self.lock();
        if cancel.is_set() { Ok(()) } else { self.list.set(storage, &[(COMPLETE, "-")]) }
    }

    /// Whether the file, or its absence, is as a member left it, and that member's log had later writes.
    pub fn is_behind_log(&self, storage: &dyn Storage) -> io::Result<bool> {
        let present = fingerprint(storage, &self.path)?;
        Ok(self.is_listed(storage, &present) && !self.list.has(storage, COMPLETE, &present))
    }
}
