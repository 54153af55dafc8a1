//! The start of a database: clients get LOADING until its files are read and its AOF is open.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tuttidb_store::db::Dataset;

use super::aof::AofFault;
use super::history::{Author, History};
use super::job::Done;
use super::storage::{Cancel, Storage};
use super::{Disk, DiskEvent, Downloaded, Increment, Persister};

/// How often a long load logs how far it is, in milliseconds.
const REPORT_EVERY: i64 = 2000;

/// How many bytes of the files have been read, of how many. The job that loads them updates it.
#[derive(Default)]
pub struct LoadProgress {
    pub done: AtomicU64,
    pub total: AtomicU64,
    pub cancel: Cancel,
}

/// What the files held.
pub struct Recovered {
    pub dataset: Dataset,
    pub history: History,
    /// The fingerprints of the snapshot, and of an AOF that stays off, if they may be replaced.
    pub own_snapshot: String,
    pub own_aof: Option<String>,
    /// The data came from an AOF that stays off, so no snapshot has it yet.
    pub is_unsaved: bool,
    /// The AOF file to go on appending to, if there is one, and the size of the files before it. After
    /// an error the data is whole, but no write can be logged.
    pub aof: Option<io::Result<(Increment, u64)>>,
}

pub struct Loading {
    /// In milliseconds since 1970.
    pub started: i64,
    /// When the progress was last logged, in milliseconds of uptime.
    reported_at: i64,
    progress: Arc<LoadProgress>,
    /// The data is in memory, and only the first rewrite of the AOF has yet to end.
    awaits_aof: bool,
}

impl Loading {
    /// The bytes that have been read, their total, and the first as a percentage.
    pub fn progress(&self) -> (u64, u64, f64) {
        let (done, total) = (self.progress.done.load(Relaxed), self.progress.total.load(Relaxed));
        (done, total, done as f64 * 100.0 / total.max(1) as f64)
    }

    pub(super) fn cancel(&self) {
        self.progress.cancel.set();
    }

    pub fn report_if_due(&mut self, uptime: i64) {
        if uptime - self.reported_at >= REPORT_EVERY && !self.awaits_aof {
            self.reported_at = uptime;
            let (done, total, percent) = self.progress();
            tracing::info!("loading: {percent:.0}% ({} of {} MB)", done >> 20, total >> 20);
        }
    }
}

/// The snapshot of a primary or a group, in memory.
pub struct LoadedSnapshot {
    pub(crate) dataset: Dataset,
    pub(crate) history: History,
    /// The database that the stream which follows it has selected.
    pub(crate) stream_db: usize,
    /// How many bytes it had.
    pub(crate) len: u64,
    /// Its copy on disk, if one was made.
    pub(crate) copy: Option<Downloaded>,
}

impl Persister<'_> {
    /// Runs `recover` as a job. [`DiskEvent::Loaded`] or [`DiskEvent::LoadFailed`] follows.
    pub fn start_loading(
        &mut self,
        recover: impl FnOnce(&dyn Storage, Arc<LoadProgress>) -> io::Result<Recovered> + Send + 'static,
    ) {
        if !self.settings.reads_files() {
            return self.finish_loading();
        }
        if self.settings.writes_files()
            && let Err(error) = self.disk.lock_dir(&self.settings.dir)
        {
            return self.disk.events.push(DiskEvent::LoadFailed(error.to_string()));
        }
        let progress = Arc::<LoadProgress>::default();
        self.disk.loading = Some(Loading {
            started: self.clock.now(),
            reported_at: self.clock.uptime(),
            progress: Arc::clone(&progress),
            awaits_aof: false,
        });
        self.disk.spawn(|storage| recover(storage, progress), Done::Recovered);
    }

    pub(super) fn install_recovered(&mut self, recovered: io::Result<Recovered>) {
        let snapshot = self.disk.snapshot_file(self.settings);
        let Disk { loading: Some(loading), aof, saves, events, .. } = self.disk else { return };
        let mut recovered = match recovered {
            _ if loading.progress.cancel.is_set() => return,
            Ok(recovered) => recovered,
            Err(error) => return events.push(DiskEvent::LoadFailed(error.to_string())),
        };
        self.store.replace(recovered.dataset);
        snapshot.claim(recovered.own_snapshot);
        if !recovered.is_unsaved {
            saves.saved_changes = self.store.changes();
        }
        aof.idle_files = recovered.own_aof;
        aof.is_on = self.settings.appendonly;
        if recovered.history.is_empty() && self.settings.replicaof.is_none() {
            recovered.history.author = Author::Standalone;
        }
        aof.noted_history = recovered.history.clone();
        self.disk.history = recovered.history;
        match recovered.aof {
            Some(Err(error)) => self.disk.fail_aof(AofFault::Broken(error.to_string())),
            Some(Ok((increment, earlier_size))) => {
                aof.resume(increment, earlier_size);
                aof.coverage.begin();
            }
            None if aof.is_on => return loading.awaits_aof = true,
            None => {}
        }
        self.finish_loading();
    }

    pub(super) fn finish_loading(&mut self) {
        let keys: usize = self.store.dbs().iter().map(|keyspace| keyspace.len()).sum();
        if self.disk.loading.take().is_some() && keys > 0 {
            let seconds = self.clock.uptime() as f64 / 1000.0;
            tracing::info!("loaded {keys} keys in {seconds:.2} seconds");
        }
        self.disk.events.push(DiskEvent::Loaded);
    }
}
