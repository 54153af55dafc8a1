//! Writes the AOF and snapshots. `docs/durability.md` gives the formats, and what is assumed of the
//! disk. Reading them back is in `recovery`.
//!
//! The DB's thread appends to the AOF. Everything slow runs as a [`Job`] on another thread. This
//! folder knows nothing of clients: what they must hear of, it queues as a [`DiskEvent`].

mod aof;
mod backup;
mod download;
pub(crate) mod file_list;
pub(crate) mod frame;
mod fs;
pub(crate) mod history;
mod job;
mod loading;
pub(crate) mod manifest;
mod notes;
mod old_data;
mod rewrite;
mod save;
mod snapshot_file;
pub mod storage;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tuttidb_store::db::{Position, Store};
use tuttidb_store::error::Error;

use crate::clock::Clock;
use crate::settings::Settings;
use file_list::NO_FILE;
use history::History;
use manifest::Layout;
use old_data::OldDataCopy;

pub(crate) use aof::{Aof, Increment, unknown_outcome};
pub use backup::Backup;
pub(crate) use download::{Download, Downloaded};
pub use fs::{
    FileSystem, create_dir, make_data_private, private_file, read_small_file, replace_private_file,
};
pub use job::{Completion, Job};
pub use loading::LoadedSnapshot;
pub(crate) use loading::{LoadProgress, Loading, Recovered};
pub(crate) use notes::{BACKUP_NOTE, LISTED_NOTE, Notes};
pub(crate) use save::{SaveRequest, Saves};
pub(crate) use snapshot_file::{Listing, SnapshotFile};
pub use storage::{File, Lock, Source, Storage};

pub(crate) const LOCK_FILE: &str = "tuttidb.lock";

pub(crate) struct Disk {
    storage: Arc<dyn Storage>,
    /// The directory that is locked.
    lock: Option<(PathBuf, Lock)>,
    pub loading: Option<Loading>,
    pub aof: Aof,
    pub saves: Saves,
    pub history: History,
    pub old_data: OldDataCopy,
    /// How many jobs are at work on the files. The engine does not stop before they end.
    running_jobs: usize,
    /// What has happened that the rest of the server has yet to act on, in order.
    pub events: Vec<DiskEvent>,
}

pub(crate) enum DiskEvent {
    /// The host is to run this on another thread.
    Job(Job),
    /// The AOF is fsynced through this position.
    Synced(Position),
    /// The replies that wait for an fsync will not get one, and are to be replaced by this error.
    SyncFailed(Error),
    /// The AOF has been turned on or off, or a fault has begun or ended.
    StateChanged,
    /// The files are loaded, and commands on data may run.
    Loaded,
    /// The server cannot start, for this reason.
    LoadFailed(String),
}

/// The disk, together with what its work needs from the rest of the server.
pub(crate) struct Persister<'a> {
    pub disk: &'a mut Disk,
    pub store: &'a mut Store,
    pub settings: &'a Settings,
    pub clock: &'a Clock,
}

impl Disk {
    /// `now` is in milliseconds since 1970.
    pub fn new(storage: Arc<dyn Storage>, now: i64) -> Self {
        Self {
            storage,
            lock: None,
            loading: None,
            aof: Aof::default(),
            saves: Saves::new(now),
            history: History::default(),
            old_data: OldDataCopy::Idle,
            running_jobs: 0,
            events: Vec::new(),
        }
    }

    pub fn storage(&self) -> Arc<dyn Storage> {
        Arc::clone(&self.storage)
    }

    /// Keeps other processes out of `dir` from now on. Call it before the first write there.
    pub fn lock_dir(&mut self, dir: &str) -> io::Result<()> {
        let dir = Path::new(dir);
        if self.lock.as_ref().is_none_or(|(locked, _)| locked != dir) {
            self.lock = Some((dir.into(), lock(&*self.storage, dir)?));
        }
        Ok(())
    }

    /// Checks a new value of `dir`, and returns it as an absolute path.
    pub fn check_new_dir(&self, dir: &str) -> Result<String, String> {
        if self.aof.is_on || self.running_jobs > 0 {
            return Err(
                "it cannot change while appendonly is yes or files are being written".into()
            );
        }
        let path = self.storage.list(dir.as_ref()).and_then(|_| std::path::absolute(dir));
        Ok(path.map_err(|error| error.to_string())?.display().to_string())
    }

    /// Fails if a save under these new settings would replace a file that is not this server's.
    pub fn check_new_snapshot(&self, settings: &Settings) -> Result<(), String> {
        let file = self.snapshot_file(settings);
        match file.is_foreign(&*self.storage) {
            Ok(false) => Ok(()),
            Ok(true) => Err(not_own(&file.path)),
            Err(error) => Err(format!("{}: {error}", file.path.display())),
        }
    }

    /// Fails if a rewrite of an AOF that is off would replace files that are not this server's.
    pub fn check_idle_aof(&self, settings: &Settings) -> Result<(), String> {
        if self.aof.is_on || self.aof.rewrite.is_running() {
            return Ok(());
        }
        let layout = Layout::of(settings);
        match layout.fingerprint(&*self.storage) {
            Ok(found) if found == NO_FILE || Some(&found) == self.aof.idle_files.as_ref() => Ok(()),
            Ok(_) => Err(not_own(layout.place(&layout.files(&*self.storage).unwrap_or_default()))),
            Err(error) => Err(format!("{}: {error}", layout.dir.display())),
        }
    }

    /// The MISCONF error, if writes are refused because of the disk.
    pub fn fault(&self, settings: &Settings) -> Option<Error> {
        let snapshot = self.save_error(settings).map(|cause| {
            Error::from(format!(
                "MISCONF Errors writing the snapshot: {cause}. Writes are refused until one \
                 succeeds (stop-writes-on-bgsave-error)."
            ))
        });
        self.aof.fault.as_ref().map(aof::AofFault::refusal).or(snapshot)
    }

    /// Why the last background save has failed, if that stops the writes.
    pub fn save_error(&self, settings: &Settings) -> Option<&String> {
        let stops_writes = settings.stop_writes_on_bgsave_error && !settings.save.is_empty();
        self.saves.error.as_ref().filter(|_| stops_writes)
    }
}

fn not_own(path: &Path) -> String {
    let path = path.display();
    format!("{path} exists, and this server has neither loaded nor written it; move it away first")
}

pub(crate) fn lock(storage: &dyn Storage, dir: &Path) -> io::Result<Lock> {
    storage.lock(&dir.join(LOCK_FILE)).map_err(|error| {
        let dir = dir.display();
        let text = match error.kind() {
            io::ErrorKind::WouldBlock => format!("another tuttidb is using the directory {dir}"),
            _ => format!("cannot use the directory {dir}: {error}"),
        };
        io::Error::new(error.kind(), text)
    })
}
