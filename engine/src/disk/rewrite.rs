//! Replaces the AOF's files with a snapshot and a new increment.
//!
//! From the snapshot on, every write goes to both the old increment and the new one. One rename of
//! the manifest then switches from one whole AOF to the other, so a crash at any point finds one,
//! and a rewrite that fails leaves nothing behind.

use std::io::{self, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;

use tuttidb_store::db::Position;
use tuttidb_store::rdb::Snapshot;

use super::aof::{AofFault, Increment};
use super::job::Done;
use super::manifest::{Layout, Manifest};
use super::storage::{
    self, Cancel, File, Storage, Tampering, catch_panic, keep_copy, optional, sync_dir, write_file,
    write_snapshot,
};
use super::{DiskEvent, Persister};

/// Milliseconds between attempts: short while writes are refused, and long otherwise.
const RETRY_WHEN_NEEDED: i64 = 1000;
const RETRY: i64 = 60_000;

#[derive(Default)]
pub struct Rewrite {
    pub is_requested: bool,
    running: Option<Running>,
    /// No rewrite starts by itself before this uptime.
    pub(super) retry_at: i64,
    has_had_last_chance: bool,
    pub has_failed: bool,
    pub count: u64,
    /// How long the last one took.
    pub seconds: Option<i64>,
}

struct Running {
    started: i64,
    cancel: Cancel,
    /// The new increment, for as long as it gets a copy of every write.
    next: Option<Increment>,
    /// The manifest may be replaced at any moment.
    is_committing: bool,
    /// Why a write to the new increment failed.
    error: Option<io::Error>,
}

impl Rewrite {
    /// When the running one began, in milliseconds of uptime.
    pub fn running_since(&self) -> Option<i64> {
        self.running.as_ref().map(|running| running.started)
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(super) fn committing(&mut self) -> Option<&mut Increment> {
        self.running.as_mut().filter(|running| running.is_committing)?.next.as_mut()
    }

    /// Copies a write to the new increment. Until the commit, a failure here fails only the rewrite.
    pub(super) fn copy_write(&mut self, parts: &[&[u8]]) {
        let Some(running) = self.running.as_mut().filter(|running| !running.is_committing) else {
            return;
        };
        let Some(next) = &mut running.next else { return };
        next.len += parts.iter().map(|part| part.len() as u64).sum::<u64>();
        if let Err(error) = next.file.append(parts) {
            running.error = Some(error);
            self.cancel();
        }
    }

    pub(super) fn cancel_unless_committing(&mut self) {
        if !self.running.as_ref().is_some_and(|running| running.is_committing) {
            self.cancel();
        }
    }

    /// Returns true once, when none is running: a stop tries one last rewrite.
    pub(super) fn take_last_chance(&mut self) -> bool {
        !self.is_running() && !std::mem::replace(&mut self.has_had_last_chance, true)
    }

    pub(super) fn cancel(&mut self) {
        if let Some(running) = &mut self.running {
            running.cancel.set();
            running.next = None;
        }
    }
}

/// The files of one rewrite.
#[derive(Clone)]
pub(super) struct Plan {
    layout: Layout,
    sequence: u64,
    manifest: PathBuf,
    increment: Arc<dyn File>,
    /// The names of the files that it replaces.
    obsolete: Vec<String>,
    /// While the AOF is off: the fingerprint of the snapshot that is older than the new base.
    superseded: Option<String>,
}

impl Plan {
    /// The new manifest is written first. A start that finds files but no manifest can then tell a
    /// first rewrite that did not finish from an AOF that has lost its manifest.
    fn prepare(storage: &dyn Storage, layout: Layout, keeps_copies: bool) -> io::Result<Self> {
        for path in if keeps_copies { layout.files(storage)? } else { Vec::new() } {
            let copy = keep_copy(storage, &path, 0, "bak")?;
            tracing::warn!("{} is kept in {}", path.display(), copy.display());
        }
        storage.create_dir(&layout.dir)?;
        sync_dir(storage, storage::parent(&layout.dir))?;
        let mut obsolete = storage.list(&layout.dir)?;
        obsolete.retain(|name| layout.sequence_of(name).is_some());
        let old = optional(Manifest::read(storage, &layout.manifest()));
        let manifest = layout.next_manifest(matches!(old, Ok(None)));
        obsolete.extend(old.unwrap_or_default().unwrap_or_default().into_all_files());
        let sequence =
            obsolete.iter().filter_map(|name| layout.sequence_of(name)).max().unwrap_or(0) + 1;
        let text = layout.manifest_text(sequence);
        write_file(storage, &manifest, &Cancel::default(), |to| to.write_all(text.as_bytes()))?;
        sync_dir(storage, &layout.dir)?;
        let increment = storage.create(&layout.increment(sequence))?;
        Ok(Self { layout, sequence, manifest, increment, obsolete, superseded: None })
    }

    /// After the outer error, a restart would read the old files. After the inner one, it might read
    /// either the old or the new.
    fn commit(&self, storage: &dyn Storage) -> io::Result<io::Result<()>> {
        let layout = &self.layout;
        self.increment.sync()?;
        sync_dir(storage, &layout.dir)?;
        Ok(catch_panic(|| {
            storage.rename(&self.manifest, &layout.manifest())?;
            sync_dir(storage, &layout.dir)
        }))
    }

    fn remove_obsolete(&self, storage: &dyn Storage) {
        for path in self.obsolete.iter().map(|name| self.layout.dir.join(name)) {
            if let Err(error) = optional(storage.remove(&path)) {
                tracing::warn!("cannot remove {}: {error}", path.display());
            }
        }
    }

    /// What this cannot remove, the next rewrite does.
    fn abandon(&self, storage: &dyn Storage) -> io::Result<()> {
        let base = storage.remove(&self.layout.base(self.sequence));
        storage.remove(&self.layout.increment(self.sequence)).and(base)
    }
}

impl Persister<'_> {
    /// Starts a rewrite if one was asked for, or if the AOF lacks files or has grown enough.
    #[inline]
    pub fn rewrite_if_due(&mut self) {
        let aof = &self.disk.aof;
        let has_grown = || self.settings.calls_for_rewrite(aof.base_size, aof.size());
        let is_due = aof.is_on
            && self.clock.uptime() >= aof.rewrite.retry_at
            && (!aof.has_files() || has_grown());
        if (is_due || aof.rewrite.is_requested) && !aof.rewrite.is_running() {
            self.start_rewrite();
        }
    }

    /// Step 1: creates the new manifest and increment.
    pub(super) fn start_rewrite(&mut self) {
        self.disk.check_aof_in_place();
        let (started, cancel) = (self.clock.uptime(), Cancel::default());
        let rewrite = &mut self.disk.aof.rewrite;
        rewrite.is_requested = false;
        rewrite.running =
            Some(Running { started, cancel, next: None, is_committing: false, error: None });
        let layout = Layout::of(self.settings);
        let checked =
            self.disk.lock_dir(&self.settings.dir).and_then(|()| self.check_in_place(&layout));
        if let Err(error) = checked {
            return self.end_rewrite(Err(error));
        }
        let keeps_copies = self.disk.aof.tampering.is_some();
        let prepare = move |storage: &dyn Storage| Plan::prepare(storage, layout, keeps_copies);
        self.disk.spawn(prepare, Done::RewritePrepared);
    }

    /// Fails if another AOF has been put in the place of the open one, because a rewrite would remove it.
    fn check_in_place(&self, layout: &Layout) -> io::Result<()> {
        let (storage, aof) = (&*self.disk.storage, &self.disk.aof);
        if aof.current.is_none() && aof.tampering != Some(Tampering::Removed) {
            return Ok(());
        }
        let own_len = aof.current.as_ref().map(|current| current.len);
        let last = Manifest::read(storage, &layout.manifest())
            .ok()
            .and_then(|mut manifest| manifest.increments.pop());
        let file = last.and_then(|name| storage.read(&layout.dir.join(name)).ok());
        match file.map(|mut file| file.seek(SeekFrom::End(0))).transpose()? {
            Some(len) if Some(len) != own_len => Err(io::Error::other(
                "its files have been replaced while the server ran; move them away",
            )),
            _ => Ok(()),
        }
    }

    /// Step 2: writes a snapshot as the new base. Later writes go to both increments.
    pub(super) fn write_base(&mut self, mut plan: Plan) {
        if !self.disk.aof.is_on {
            plan.superseded =
                self.disk.snapshot_file(self.settings).own_fingerprint(&*self.disk.storage);
        }
        let aof = &mut self.disk.aof;
        // The copies are made, and a second try must not make more.
        aof.tampering = None;
        let Some(running) = &mut aof.rewrite.running else { return };
        let cancel = running.cancel.clone();
        let gets_writes = aof.is_on && !cancel.is_set();
        running.next = gets_writes.then(|| Increment {
            file: Arc::clone(&plan.increment),
            len: 0,
            sequence: plan.sequence,
        });
        self.store.effects.restart();
        aof.noted_time = 0;
        // The base records this time, and at a start no transaction may have set it yet.
        self.store.now = self.clock.now();
        let mut snapshot = Snapshot::of(self.store, self.settings.rdbcompression);
        snapshot.aux_fields.push(("aof-base", "1".into()));
        self.disk.history.add_to(&mut snapshot);
        let path = plan.layout.base(plan.sequence);
        self.disk.spawn(
            move |storage| write_snapshot(storage, &path, &cancel, snapshot),
            |size| Done::BaseWritten { plan, size },
        );
    }

    /// Step 3: fsyncs the new increment, and renames the manifest.
    pub(super) fn commit_rewrite(&mut self, plan: Plan, size: io::Result<u64>) {
        let Some(running) = &mut self.disk.aof.rewrite.running else { return };
        let size = match running.cancel.check().and(size) {
            Ok(size) => size,
            Err(error) => return self.abandon_rewrite(plan, error),
        };
        running.is_committing = true;
        let is_first = running.next.is_some() && !self.disk.aof.has_files();
        let snapshot = self.disk.snapshot_file(self.settings);
        let (through, files) = (self.store.effects.position(), plan.clone());
        let commit = move |storage: &dyn Storage| {
            let committed = files.commit(storage)?;
            match &files.superseded {
                _ if committed.is_err() => {}
                _ if is_first => snapshot.supersede(storage),
                Some(fingerprint) => snapshot.list_if_still(storage, fingerprint),
                None => {}
            }
            Ok(committed)
        };
        self.disk.spawn(commit, move |result| Done::RewriteCommitted {
            plan,
            size,
            through,
            result,
        });
    }

    /// Step 4: appends only to the new increment from now on, and removes the old files.
    pub(super) fn switch_files(
        &mut self,
        plan: Plan,
        base_size: u64,
        synced: Position,
        committed: io::Result<io::Result<()>>,
    ) {
        match committed {
            Err(error) => return self.abandon_rewrite(plan, error),
            Ok(Err(error)) => {
                if self.disk.aof.has_files() {
                    self.disk.fail_aof(AofFault::Broken(error.to_string()));
                }
                return self.end_rewrite(Err(error));
            }
            Ok(Ok(())) => {}
        }
        let aof = &mut self.disk.aof;
        let old = aof.current.take();
        if let Some(next) = aof.rewrite.running.as_mut().and_then(|running| running.next.take()) {
            aof.resume(next, base_size);
            self.disk.mark_synced(synced);
        }
        let clean = move |storage: &dyn Storage| {
            // To close a large file that has been removed takes time too.
            drop(old);
            plan.remove_obsolete(storage);
            Ok(())
        };
        self.disk.spawn(clean, |_| Done::RewriteEnded(Ok(())));
    }

    fn abandon_rewrite(&mut self, plan: Plan, error: io::Error) {
        if let Some(running) = &mut self.disk.aof.rewrite.running {
            running.next = None;
        }
        self.disk.spawn(move |storage| plan.abandon(storage), |_| Done::RewriteEnded(Err(error)));
    }

    pub(super) fn end_rewrite(&mut self, result: io::Result<()>) {
        if !self.disk.aof.is_on {
            self.note_idle_aof();
        }
        let (uptime, disk) = (self.clock.uptime(), &mut *self.disk);
        let (is_needed, rewrite) = (!disk.aof.has_files(), &mut disk.aof.rewrite);
        let Some(running) = rewrite.running.take() else { return };
        let error = match (running.error, result) {
            (None, Err(_)) if running.cancel.is_set() => return,
            (Some(error), _) | (_, Err(error)) => error,
            (None, Ok(())) => {
                rewrite.has_failed = false;
                rewrite.retry_at = 0;
                rewrite.seconds = Some((uptime - running.started) / 1000);
                if disk.loading.is_some() {
                    return self.finish_loading();
                }
                rewrite.count += 1;
                return tracing::info!("the log has been rewritten");
            }
        };
        let dir = Layout::of(self.settings).dir;
        let text = format!("cannot write the log in {}: {error}", dir.display());
        if disk.loading.is_some() {
            return disk.events.push(DiskEvent::LoadFailed(text));
        }
        tracing::error!("{text}");
        rewrite.has_failed = true;
        rewrite.retry_at = uptime + if is_needed { RETRY_WHEN_NEEDED } else { RETRY };
        if is_needed {
            disk.fail_unsynced(&error.to_string());
        }
    }
}
