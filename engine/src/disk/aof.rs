//! Appends to the AOF, fsyncs it, and deals with a disk that fails.

use std::io;
use std::sync::Arc;

use tuttidb_store::db::Position;
use tuttidb_store::error::Error;

use super::frame::{Header, TIME_COMMENT};
use super::history::History;
use super::job::Done;
use super::manifest::Layout;
use super::rewrite::Rewrite;
use super::snapshot_file::Coverage;
use super::storage::{File, Tampering};
use super::{Disk, DiskEvent, Persister, Storage};
use crate::settings::{Fsync, Settings};
use crate::telemetry::Histogram;

/// The most bytes that are written to find out whether a full disk has room again.
const MAX_PROBE: usize = 64 * 1024;

/// A file of the AOF that holds commands, as opposed to its base, which is a snapshot.
pub struct Increment {
    pub file: Arc<dyn File>,
    pub len: u64,
    /// The number in its name.
    pub sequence: u64,
}

/// A place in the AOF: an increment's sequence number, and an offset in it.
pub type Reach = (u64, u64);

pub enum AofFault {
    /// A write of this many bytes failed, and the files are as they were before it.
    Write(usize, String),
    /// What the files hold is unknown. Only a rewrite from memory ends this.
    Broken(String),
}

impl AofFault {
    pub fn refusal(&self) -> Error {
        let (Self::Write(_, cause) | Self::Broken(cause)) = self;
        format!("MISCONF Errors writing to the AOF file: {cause}").into()
    }
}

pub fn unknown_outcome(cause: &str) -> Error {
    format!("IOERR the outcome is unknown, because the log could not be synced: {cause}").into()
}

#[derive(Default)]
pub struct Aof {
    pub is_on: bool,
    /// The file that the manifest names last. There is none until the first rewrite has ended.
    pub(super) current: Option<Increment>,
    pub(super) coverage: Coverage,
    /// While it is off, the fingerprint of the files that this server has left or has found stale.
    pub(super) idle_files: Option<String>,
    /// What has happened to the open file, until a rewrite has dealt with what is there now.
    pub(super) tampering: Option<Tampering>,
    pub rewrite: Rewrite,
    pub fault: Option<AofFault>,
    /// The position through which it is fsynced.
    pub synced: Position,
    /// Someone waits for an fsync through this position.
    pub wanted: Position,
    /// `appendfsync always` is in force and some writes are unsynced, so replies about data wait.
    pub holds_replies: bool,
    is_syncing: bool,
    /// A comment has been written that no position counts, so only this calls for an fsync.
    has_unsynced_comment: bool,
    /// When the last fsync began, in milliseconds of uptime.
    last_sync_at: i64,
    pub sync_durations: Histogram,
    /// The size of the files before `current`.
    earlier_size: u64,
    /// The size after the last rewrite, or at the start.
    pub base_size: u64,
    /// The history, and the time in seconds since 1970, that the comments so far have given.
    pub(super) noted_history: History,
    pub(super) noted_time: i64,
}

impl Aof {
    pub fn size(&self) -> u64 {
        self.earlier_size + self.current.as_ref().map_or(0, |current| current.len)
    }

    pub(super) fn reach(&self) -> Option<Reach> {
        self.current.as_ref().map(|current| (current.sequence, current.len))
    }

    /// Whether the files hold every write, so that an fsync is all that it takes to be durable.
    pub fn has_files(&self) -> bool {
        self.current.is_some()
    }

    /// Whether the data as it was at `position` would survive a crash.
    #[inline]
    pub fn is_durable_through(&self, position: Position) -> bool {
        self.has_files() && self.synced >= position
    }

    pub(super) fn resume(&mut self, increment: Increment, earlier_size: u64) {
        self.base_size = earlier_size + increment.len;
        self.earlier_size = earlier_size;
        self.current = Some(increment);
        self.fault = None;
    }

    /// Stops appending to the files, which stay whole on disk but fall behind from now on.
    fn abandon_files(&mut self) -> Option<Increment> {
        self.coverage = Coverage::default();
        self.rewrite.cancel();
        // The next rewrite is needed, so it does not wait because an optional one has failed.
        self.rewrite.retry_at = 0;
        self.current.take()
    }

    /// The increments that a restart might read. While a rewrite commits there are two.
    fn live_files(&mut self) -> impl Iterator<Item = &mut Increment> {
        self.current.iter_mut().chain(self.rewrite.committing())
    }

    fn append(&mut self, parts: &[&[u8]]) -> Result<(), AofFault> {
        if let Some(AofFault::Broken(cause)) = &self.fault {
            return Err(AofFault::Broken(cause.clone()));
        }
        let len = parts.iter().map(|part| part.len()).sum();
        let written = self.live_files().try_for_each(|live| live.file.append(parts));
        if let Err(error) = written {
            // These transactions will be answered with an error, so no crash may bring them back.
            let cut =
                |live: &mut Increment| live.file.truncate(live.len).and_then(|()| live.file.sync());
            let cause = error.to_string();
            return Err(match self.live_files().try_for_each(cut) {
                Ok(()) => AofFault::Write(len, cause),
                Err(_) => AofFault::Broken(cause),
            });
        }
        self.live_files().for_each(|live| live.len += len as u64);
        self.rewrite.copy_write(parts);
        Ok(())
    }
}

impl Disk {
    /// Writes the effects of one round. If that fails, the caller must revoke their transactions, and
    /// answer them with the error. `time` is for `aof-timestamp-enabled`, in seconds since 1970.
    #[inline]
    pub fn append(&mut self, effects: &[u8], time: Option<i64>) -> Result<(), Error> {
        if !self.aof.is_on {
            return Ok(());
        } else if effects.is_empty() {
            self.write_history();
            return Ok(());
        }
        let time = time.filter(|time| *time > self.aof.noted_time);
        let stamp = time.map(|time| format!("{TIME_COMMENT}{time}\r\n")).unwrap_or_default();
        // The history comes last, so that it never claims a write that was torn.
        let history = self.history.comment_after(&self.aof.noted_history);
        let parts = [stamp.as_bytes(), &Header::of(effects).line(), effects, history.as_bytes()];
        let Err(fault) = self.aof.append(&parts) else {
            self.aof.noted_time = time.unwrap_or(self.aof.noted_time);
            if !history.is_empty() {
                self.aof.noted_history.clone_from(&self.history);
            }
            return Ok(());
        };
        let answer = match &fault {
            AofFault::Broken(cause) if self.aof.has_files() => unknown_outcome(cause),
            _ => fault.refusal(),
        };
        self.fail_aof(fault);
        Err(answer)
    }

    /// Writes the history, if it has changed without a write to the data.
    #[inline]
    fn write_history(&mut self) {
        let history = match self.aof.is_on && self.aof.fault.is_none() {
            true => self.history.comment_after(&self.aof.noted_history),
            false => return,
        };
        if !history.is_empty() {
            match self.aof.append(&[history.as_bytes()]) {
                Ok(()) => {
                    self.aof.noted_history.clone_from(&self.history);
                    self.aof.has_unsynced_comment = true;
                }
                Err(fault) => self.fail_aof(fault),
            }
        }
    }

    /// Writes the history before a replica is told of it. Under `appendfsync always` this also fsyncs
    /// it, so that no power loss makes this server a stranger to that replica.
    pub fn publish_history(&mut self, settings: &Settings) {
        self.write_history();
        if self.aof.has_unsynced_comment && self.syncs_always(settings) {
            let synced = self.aof.live_files().try_for_each(|live| live.file.sync());
            if let Err(error) = synced {
                self.fail_aof(AofFault::Broken(error.to_string()));
            }
        }
    }

    pub(super) fn fail_aof(&mut self, fault: AofFault) {
        if self.aof.fault.is_none() {
            tracing::error!("writes are refused until the log can be written: {}", fault.refusal());
        }
        if let AofFault::Broken(cause) = &fault {
            if self.aof.has_files() {
                self.aof.abandon_files();
            }
            self.fail_unsynced(cause);
        }
        self.aof.fault = Some(fault);
        self.events.push(DiskEvent::StateChanged);
    }

    pub(super) fn fail_unsynced(&mut self, cause: &str) {
        self.events.push(DiskEvent::SyncFailed(unknown_outcome(cause)));
    }

    /// Whether `appendfsync` applies now.
    fn syncs_by_policy(&self, settings: &Settings) -> bool {
        let is_busy = self.aof.rewrite.is_running() || self.saves.is_running();
        self.aof.has_files() && !(is_busy && settings.no_appendfsync_on_rewrite)
    }

    #[inline]
    pub fn syncs_always(&self, settings: &Settings) -> bool {
        settings.appendfsync == Fsync::Always && self.syncs_by_policy(settings)
    }

    pub(super) fn end_sync(&mut self, through: Position, took: io::Result<u64>) {
        self.aof.is_syncing = false;
        match took.map(|micros| self.aof.sync_durations.add(micros)) {
            _ if !self.aof.has_files() => {}
            Ok(()) => self.mark_synced(through),
            Err(error) => self.fail_aof(AofFault::Broken(error.to_string())),
        }
    }

    pub(super) fn mark_synced(&mut self, position: Position) {
        self.aof.synced = self.aof.synced.max(position);
        self.events.push(DiskEvent::Synced(self.aof.synced));
    }

    /// Refuses writes until a rewrite, if the open file has been removed, cut or overwritten.
    pub fn check_aof_in_place(&mut self) {
        let Some(current) = &self.aof.current else { return };
        if let Some(tampering) = current.file.tampering(current.len) {
            self.aof.tampering = Some(tampering);
            self.fail_aof(AofFault::Broken("another program has changed or removed it".into()));
        }
    }

    /// Lets writes in again once the disk takes as many bytes as it refused.
    pub fn probe_for_room(&mut self) {
        let (Some(AofFault::Write(len, _)), Some(current)) = (&self.aof.fault, &self.aof.current)
        else {
            return;
        };
        // The probe is zeros, because after a crash those count as a torn tail.
        let probed = current.file.append(&[&vec![0; MAX_PROBE.min(*len)]]);
        if let Err(error) = current.file.truncate(current.len) {
            self.fail_aof(AofFault::Broken(error.to_string()));
        } else if probed.is_ok() {
            tracing::info!("the log can be written again");
            self.aof.fault = None;
            self.events.push(DiskEvent::StateChanged);
        }
    }
}

impl Persister<'_> {
    /// Starts an fsync if one is due. Only one runs at a time, so all who wait share the next.
    #[inline]
    pub fn sync_if_due(&mut self) {
        let (disk, written) = (&mut *self.disk, self.store.effects.position());
        if !disk.aof.has_files() || disk.aof.synced == written && !disk.aof.has_unsynced_comment {
            return disk.aof.holds_replies = false;
        }
        let (always, uptime) = (disk.syncs_always(self.settings), self.clock.uptime());
        let is_due = always
            || disk.aof.wanted > disk.aof.synced
            || (self.settings.appendfsync == Fsync::EverySecond
                && uptime - disk.aof.last_sync_at >= 1000
                && disk.syncs_by_policy(self.settings));
        disk.aof.holds_replies = always && disk.aof.synced != written;
        if !is_due || disk.aof.is_syncing {
            return;
        }
        disk.aof.is_syncing = true;
        disk.aof.last_sync_at = uptime;
        disk.aof.has_unsynced_comment = false;
        let files: Vec<_> = disk.aof.live_files().map(|live| Arc::clone(&live.file)).collect();
        let time = self.clock.source();
        let sync = move |_: &dyn Storage| {
            let started = time.monotonic_micros();
            files.iter().try_for_each(|file| file.sync())?;
            Ok((time.monotonic_micros() - started).max(0) as u64)
        };
        disk.spawn(sync, move |took| Done::Synced { through: written, took });
    }

    /// Turns the AOF on or off, if `appendonly` has changed.
    #[inline]
    pub fn apply_appendonly(&mut self) {
        self.store.effects.debug_assert_none_pending();
        if self.disk.aof.is_on == self.settings.appendonly || self.disk.loading.is_some() {
            return;
        }
        if self.settings.appendonly {
            self.disk.aof.is_on = true;
            self.disk.aof.rewrite.retry_at = 0;
            self.disk.events.push(DiskEvent::StateChanged);
        } else {
            let _ = self.close_aof().inspect_err(|cause| tracing::warn!("{cause}"));
            self.note_idle_aof();
            let dir = Layout::of(self.settings).dir;
            tracing::info!("appendonly is no, so the log in {} goes stale", dir.display());
        }
    }

    /// Remembers the files of an AOF that is off, which a later rewrite may replace.
    pub(super) fn note_idle_aof(&mut self) {
        self.disk.aof.idle_files = Layout::of(self.settings).fingerprint(&*self.disk.storage).ok();
    }

    /// Fsyncs the AOF on this thread and closes it.
    pub(super) fn close_aof(&mut self) -> Result<(), String> {
        self.store.effects.debug_assert_none_pending();
        let aof = &mut self.disk.aof;
        let result = match &aof.fault {
            _ if aof.has_files() => {
                aof.live_files().try_for_each(|live| live.file.sync()).map_err(|e| e.to_string())
            }
            Some(AofFault::Broken(cause)) => Err(cause.clone()),
            _ => Err("its first rewrite had not ended".into()),
        };
        aof.abandon_files();
        aof.is_on = false;
        aof.fault = None;
        match &result {
            Ok(()) => self.disk.mark_synced(self.store.effects.position()),
            Err(cause) => self.disk.fail_unsynced(cause),
        }
        result.map_err(|cause| format!("the log could not be synced: {cause}"))
    }

    /// A primary's snapshot has replaced the data, so the AOF starts anew with a rewrite. Until that
    /// has ended, its old files stay whole.
    pub(super) fn restart_aof(&mut self) {
        self.store.garbage.push(Box::new(self.disk.aof.abandon_files()));
        // The new files will not have the writes that the waiting replies tell of.
        self.disk.fail_unsynced("a primary has replaced the data");
    }
}
