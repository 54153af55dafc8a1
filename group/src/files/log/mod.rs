//! The log as openraft uses it. Appends return at once, and one task writes and fsyncs all that has
//! gathered since its last turn. A write that fails is tried again until it succeeds.

mod disk;
mod read;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{io, mem};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::TypeConfigExt;
use openraft::{EntryPayload, LogState};
use tokio::sync::Notify;

use super::segments::{LogOffset, SegmentIndex, SegmentWriter};
use super::space;
use crate::environment::Environment;
use crate::runtime::{run_blocking, sleep};
use crate::types::{Entry, LogId, Types, Vote};
use disk::DiskMonitor;

pub use disk::{DiskCondition, DiskState};

// In election timeouts.
const WRITE_RETRY_DELAY: f64 = 0.2;

#[derive(Clone)]
pub struct RaftLog(Arc<RaftLogInner>);

struct RaftLogInner {
    env: Arc<Environment>,
    state: Mutex<RaftLogState>,
    has_writes: Notify,
    has_written: Notify,
    is_damaged: Notify,
    is_alone: AtomicBool,
}

struct RaftLogState {
    index: SegmentIndex,
    /// The last entries, including all that are not written yet.
    cache: VecDeque<Entry>,
    written: LogOffset,
    last_synced: Option<LogId>,
    /// The callbacks to run once the records so far are synced.
    waiting: Vec<IOFlushed<Types>>,
    /// Some of the records that are yet to be written hold effects.
    has_effects: bool,
    /// An entry before this index could not be read back.
    damaged_before: u64,
    /// The entries before this index are to be purged.
    purging_before: u64,
    /// The entries before this index are sent to no member, so that openraft can purge them.
    withheld_before: u64,
    disk: DiskMonitor,
}

impl RaftLogState {
    fn first_cached(&self) -> u64 {
        self.index.range().end - self.cache.len() as u64
    }

    fn trim_cache(&mut self, limit: usize) {
        let first_kept = self.index.start_within(limit as u64, self.index.range().end);
        while self.first_cached() < first_kept
            && self
                .index
                .location(self.first_cached())
                .is_some_and(|location| location.log_offset < self.written)
        {
            self.cache.pop_front();
        }
    }
}

impl RaftLog {
    pub fn new(env: Arc<Environment>, index: SegmentIndex) -> Self {
        let (written, last_synced) = (index.end, index.last());
        let state = RaftLogState {
            written,
            last_synced,
            index,
            cache: VecDeque::new(),
            waiting: Vec::new(),
            has_effects: false,
            damaged_before: 0,
            purging_before: 0,
            withheld_before: 0,
            disk: DiskMonitor::default(),
        };
        let (has_writes, has_written, is_damaged, is_alone) = Default::default();
        let state = Mutex::new(state);
        Self(Arc::new(RaftLogInner { env, state, has_writes, has_written, is_damaged, is_alone }))
    }

    /// A member with no others has no heartbeats to send, so the node's own thread writes its log.
    pub fn set_alone(&self, is_alone: bool) {
        self.0.is_alone.store(is_alone, Relaxed);
    }

    pub fn is_alone(&self) -> bool {
        self.0.is_alone.load(Relaxed)
    }

    fn state(&self) -> MutexGuard<'_, RaftLogState> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes and fsyncs records as they gather. Returns only if the writer panics, after which
    /// nothing is reported as synced.
    pub async fn write_all(&self, mut writer: SegmentWriter) -> io::Error {
        loop {
            self.0.has_writes.notified().await;
            let (mut writes, end, last, waiting, has_effects) = {
                let mut state = self.state();
                let (waiting, has_effects) =
                    (mem::take(&mut state.waiting), mem::take(&mut state.has_effects));
                (
                    state.index.take_writes(),
                    state.index.end,
                    state.index.last(),
                    waiting,
                    has_effects,
                )
            };
            loop {
                self.state().disk.begin_write();
                let env = Arc::clone(&self.0.env);
                let write = move || {
                    let free = space::free_after(&env, writes.byte_len(), has_effects);
                    let outcome =
                        free.and_then(|free| writer.write(&env, &mut writes).map(|()| free));
                    Ok((writer, writes, outcome))
                };
                let outcome;
                (writer, writes, outcome) = match run_blocking(self.is_alone(), write).await {
                    Ok(returned) => returned,
                    Err(error) => return error,
                };
                if self.state().disk.end_write(outcome, last) {
                    break;
                }
                sleep(self.0.env.timeouts(WRITE_RETRY_DELAY)).await;
            }
            self.state().written = end;
            self.state().last_synced = last;
            self.state().trim_cache(self.0.env.limits.cache);
            self.0.has_written.notify_waiters();
            waiting.into_iter().for_each(|callback| callback.io_completed(Ok(())));
        }
    }

    pub fn disk(&self) -> DiskState {
        self.state().disk.state(&self.0.env)
    }

    /// Writes the vote again, so that a disk that hangs or fails shows in [`Self::disk`].
    pub fn probe_disk(&self) {
        let _ = self
            .change(|state| state.index.vote.map_or(Ok(()), |vote| state.index.save_vote(vote)));
    }

    pub fn note_save_error(&self, error: Option<String>) {
        self.state().disk.save_error = error;
    }

    /// True if the last write has failed.
    pub fn is_failing(&self) -> bool {
        self.state().disk.is_failing()
    }

    /// `free` was read when the log was synced through `synced`.
    pub fn note_free(&self, free: u64, synced: Option<LogId>) {
        let mut state = self.state();
        if state.last_synced == synced {
            state.disk.note_free(free, synced);
        }
    }

    /// True if so much of the log is unwritten that the leader must stop proposing.
    pub fn is_backlogged(&self) -> bool {
        self.bytes_after(self.last_synced()) > self.0.env.limits.backlog
    }

    pub async fn wait_until_not_backlogged(&self) {
        loop {
            let has_written = self.0.has_written.notified();
            if !self.is_backlogged() {
                return;
            }
            has_written.await;
        }
    }

    /// The size of the entries that are in memory.
    pub fn cached_bytes(&self) -> u64 {
        let state = self.state();
        state.index.bytes_from(state.first_cached())
    }

    /// Returns once an entry that a member needs could not be read back.
    pub async fn wait_for_damage(&self) {
        self.0.is_damaged.notified().await;
    }

    pub fn last(&self) -> Option<LogId> {
        self.state().index.last()
    }

    pub fn last_synced(&self) -> Option<LogId> {
        self.state().last_synced
    }

    /// The latest term in which the member has voted, or has heard from a leader.
    pub fn term(&self) -> u64 {
        self.state().index.vote.map_or(0, |vote| vote.leader_id.term)
    }

    /// The size of the entries after this one.
    pub fn bytes_after(&self, last: Option<LogId>) -> u64 {
        self.state().index.bytes_from(last.map_or(0, |last| last.index + 1))
    }

    /// Returns the last index that is to be purged, now that a snapshot covers the log through `covered`.
    ///
    /// openraft puts a purge off while it sends those entries to a member. If the previous purge is
    /// still put off, the entries are withheld, so that a lagging member cannot make the log fill
    /// the disk.
    pub fn plan_purge(&self, covered: u64) -> Option<u64> {
        let (mut state, kept) = (self.state(), self.0.env.limits.kept);
        let first = state.index.range().start;
        let is_urgent =
            state.damaged_before > first || state.disk.state(&self.0.env).free < 2 * kept;
        let end = state.index.start_within(if is_urgent { 0 } else { kept }, covered + 1);
        if mem::replace(&mut state.purging_before, end) > first || is_urgent {
            state.withheld_before = end;
        }
        end.checked_sub(1)
    }

    /// True if a member that needs the entries from `next` on is to get a snapshot instead.
    pub fn withholds(&self, next: u64) -> bool {
        let state = self.state();
        next.max(state.index.range().start) < state.withheld_before
    }

    fn change(&self, change: impl FnOnce(&mut RaftLogState) -> io::Result<()>) -> io::Result<()> {
        self.0.has_writes.notify_one();
        change(&mut self.state())
    }
}

impl RaftLogStorage<Types> for RaftLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let index = &self.state().index;
        Ok(LogState { last_purged_log_id: index.purged, last_log_id: index.last() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let (sender, synced) = Types::oneshot();
        self.change(|state| {
            state.waiting.push(IOFlushed::signal(sender));
            state.index.save_vote(*vote)
        })?;
        synced.await.map_err(io::Error::other)?
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        self.change(|state| {
            for entry in entries {
                state.index.append(&entry)?;
                state.has_effects |= matches!(entry.payload, EntryPayload::Normal(_));
                state.cache.push_back(entry);
            }
            state.waiting.push(callback);
            Ok(())
        })
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.change(|state| {
            state.cache.retain(|entry| last.is_some_and(|last| entry.log_id.index <= last.index));
            state.index.truncate_after(last.map(|last| last.index))
        })
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.change(|state| {
            state.cache.retain(|entry| entry.log_id.index > last.index);
            state.index.purge(last)
        })
    }
}
