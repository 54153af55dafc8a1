//! Snapshots to `dbfilename`: on request, by the `save` rules, and when the server stops.

use std::io;
use std::ops::Range;
use std::path::PathBuf;

use tuttidb_store::rdb::Snapshot;

use super::job::Done;
use super::snapshot_file::OwnSnapshots;
use super::storage::{Cancel, Storage, catch_panic, temporary_of, write_snapshot};
use super::{Disk, DiskEvent, Downloaded, LISTED_NOTE, Persister, SnapshotFile};

/// Milliseconds before a snapshot that failed is tried again.
const RETRY: i64 = 5000;

#[derive(Default)]
pub struct Saves {
    /// Set while a save runs in the background.
    running: Option<Cancel>,
    pub(super) own: OwnSnapshots,
    /// A member's list says that its log has writes which its snapshot lacks.
    is_behind_log: bool,
    /// How many jobs are writing that note, and how to call them off.
    pub(super) notes: usize,
    cancel_notes: Cancel,
    pub request: Option<SaveRequest>,
    /// A background save is to start when the round, or the running save, has ended.
    pub is_scheduled: bool,
    /// Memory holds writes that the group has not committed, so no background save may start.
    pub must_wait: bool,
    /// When the last save succeeded, in milliseconds since 1970 and of uptime.
    pub saved_at: i64,
    saved_at_uptime: i64,
    /// The store's count of changes in that snapshot.
    pub saved_changes: u64,
    /// When the last background save began, in milliseconds of uptime.
    started_at: i64,
    /// The last save ran in the foreground, and failed. Its client was told, so writes go on.
    pub has_failed: bool,
    /// Why the last background save failed.
    pub error: Option<String>,
    pub count: u64,
    /// How long the last background save took.
    pub seconds: Option<i64>,
}

/// A foreground save that the running transaction needs. That transaction ends its round, and the
/// save follows the write to the AOF.
#[derive(Default)]
pub struct SaveRequest {
    /// Where the `+OK` of each SAVE is among the batch's replies, to be replaced if the save fails.
    pub replies: Vec<Range<usize>>,
    /// The index of that batch in the round.
    pub batch: Option<usize>,
    /// CLIENT REPLY has dropped those replies.
    pub is_muted: bool,
    /// The transaction has committed a FLUSHALL.
    pub has_flushed: bool,
}

impl Saves {
    pub fn new(now: i64) -> Self {
        Self { saved_at: now, ..Self::default() }
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// True while a member may answer no write, because its list may still call its snapshot complete.
    #[inline]
    pub fn holds_replies(&self) -> bool {
        self.notes > 0
    }

    /// The uptime at which the running save began.
    pub fn running_since(&self) -> Option<i64> {
        self.running.as_ref().map(|_| self.started_at)
    }

    #[inline]
    pub fn are_requested(&self) -> bool {
        self.is_scheduled || self.request.is_some()
    }

    /// Whether a background save is scheduled, and none is in its way.
    pub fn is_due(&self) -> bool {
        self.is_scheduled && !self.is_running()
    }

    pub fn request(&mut self) -> &mut SaveRequest {
        self.request.get_or_insert_default()
    }

    /// Keeps the running background save, if any, from replacing the file.
    pub fn cancel(&mut self) {
        if let Some(running) = &self.running {
            running.set();
        }
    }
}

struct Save {
    snapshot: Snapshot,
    temporary: PathBuf,
    target: SnapshotFile,
    cancel: Cancel,
}

impl Save {
    fn run(self, storage: &dyn Storage) -> io::Result<()> {
        let Self { snapshot, temporary, target, cancel } = self;
        let result = catch_panic(|| {
            write_snapshot(storage, &temporary, &cancel, snapshot)?;
            target.install(storage, &temporary, &cancel)
        });
        result.inspect_err(|_| _ = catch_panic(|| storage.remove(&temporary)))
    }
}

impl Persister<'_> {
    fn plan_save(&mut self, prefix: &str) -> io::Result<Save> {
        self.disk.lock_dir(&self.settings.dir)?;
        let mut snapshot = Snapshot::of(self.store, self.settings.rdbcompression).for_export();
        snapshot.aux_fields.push((LISTED_NOTE, "1".into()));
        self.disk.history.add_to(&mut snapshot);
        let target = self.disk.snapshot_file(self.settings);
        let temporary = temporary_of(&target.path, prefix);
        Ok(Save { snapshot, temporary, target, cancel: Cancel::default() })
    }

    /// Saves on this thread.
    pub fn save(&mut self) -> Result<(), String> {
        self.store.effects.debug_assert_none_pending();
        self.disk.saves.cancel();
        let result = self.plan_save("temp").and_then(|save| save.run(&*self.disk.storage));
        if let Err(error) = result {
            let cause = format!("cannot save {}: {error}", self.settings.dbfilename);
            tracing::error!("{cause}");
            self.disk.saves.has_failed = true;
            return Err(cause);
        }
        self.note_saved(self.store.changes());
        Ok(())
    }

    fn note_saved(&mut self, changes: u64) {
        let saves = &mut self.disk.saves;
        saves.saved_at = self.clock.now();
        saves.saved_at_uptime = self.clock.uptime();
        saves.saved_changes = changes;
        saves.error = None;
        saves.has_failed = false;
        saves.count += 1;
        self.disk.events.push(DiskEvent::StateChanged);
        if self.settings.is_member() && changes == self.store.changes() {
            self.note_complete();
        }
    }

    /// Notes the first write of a member after a save. Call it before that write is answered.
    #[inline]
    pub fn note_if_behind_log(&mut self) {
        let saves = &self.disk.saves;
        if !saves.is_behind_log && saves.saved_changes != self.store.changes() {
            self.note_behind_log();
        }
    }

    /// It is a job, because a member whose disk hangs must still be able to say so.
    #[cold]
    fn note_behind_log(&mut self) {
        let (file, saves) = (self.disk.snapshot_file(self.settings), &mut self.disk.saves);
        saves.is_behind_log = true;
        saves.notes += 1;
        let cancel = saves.cancel_notes.clone();
        let note = move |storage: &dyn Storage| {
            file.warn_of(file.note_incomplete_unless(storage, &cancel));
            Ok(())
        };
        self.disk.spawn(note, |_| Done::NotedBehindLog);
    }

    fn note_complete(&mut self) {
        std::mem::take(&mut self.disk.saves.cancel_notes).set();
        self.disk.saves.is_behind_log = false;
        let file = self.disk.snapshot_file(self.settings);
        file.warn_of(file.note_complete(&*self.disk.storage, true));
    }

    /// Starts a background save if BGSAVE has asked for one.
    pub fn bgsave_if_scheduled(&mut self) {
        self.store.effects.debug_assert_none_pending();
        if !self.disk.saves.is_due() || self.disk.saves.must_wait {
            return;
        }
        let (save, changes) = (self.plan_save("temp-background"), self.store.changes());
        let cancel = save.as_ref().map(|save| save.cancel.clone()).unwrap_or_default();
        let saves = &mut self.disk.saves;
        saves.is_scheduled = false;
        saves.has_failed = false;
        saves.running = Some(cancel.clone());
        saves.started_at = self.clock.uptime();
        self.disk.spawn(
            |storage| save?.run(storage),
            move |result| Done::Saved { changes, cancel, result },
        );
    }

    /// Starts a background save if a `save` rule or a retry calls for one.
    pub fn bgsave_if_due(&mut self) {
        let Disk { saves, aof, loading: None, .. } = self.disk else { return };
        let (uptime, rules) = (self.clock.uptime(), &self.settings.save);
        let changes = self.store.changes().saturating_sub(saves.saved_changes);
        let seconds = (uptime - saves.saved_at_uptime).max(0) as u64 / 1000;
        saves.is_scheduled |= match saves.error {
            _ if saves.is_running() => false,
            // Writes may be refused, so the changes that a rule waits for may never come.
            Some(_) => !rules.is_empty() && uptime - saves.started_at >= RETRY,
            // Until the new AOF is in place, a snapshot would be ahead of the old one.
            None if aof.rewrite.is_running() && !aof.has_files() => false,
            None => rules.iter().any(|rule| seconds >= rule.seconds && changes >= rule.changes),
        };
        self.bgsave_if_scheduled();
    }

    pub(super) fn end_bgsave(&mut self, changes: u64, cancel: &Cancel, result: io::Result<()>) {
        let saves = &mut self.disk.saves;
        saves.running = None;
        saves.seconds = Some((self.clock.uptime() - saves.started_at) / 1000);
        match result {
            _ if cancel.is_set() => {}
            Ok(()) => self.note_saved(changes),
            Err(error) => {
                tracing::error!("cannot save {}: {error}", self.settings.dbfilename);
                saves.error = Some(error.to_string());
                self.disk.events.push(DiskEvent::StateChanged);
            }
        }
    }

    /// Brings the files in line with the data of a full sync. `copy` is the primary's snapshot, if it
    /// could be written to disk as it arrived.
    pub fn persist_full_sync(&mut self, copy: Option<Downloaded>) {
        self.restart_aof();
        self.disk.saves.cancel();
        if self.settings.appendonly || self.settings.save.is_empty() {
            return;
        }
        let installed = copy.map(|copy| {
            self.disk.lock_dir(&self.settings.dir)?;
            let target = self.disk.snapshot_file(self.settings);
            target.install(&*self.disk.storage, copy.path(), &Cancel::default())
        });
        match installed {
            Some(Ok(())) => self.note_saved(self.store.changes()),
            _ => self.disk.saves.is_scheduled = true,
        }
    }
}
