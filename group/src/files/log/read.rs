//! Reads entries, from the cache or from the disk.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use bytes::BytesMut;
use futures_util::{Stream, TryStreamExt, stream};
use openraft::{EntryPayload, RaftLogReader};

use super::RaftLog;
use crate::files::segments::{EntryLocation, read_entries};
use crate::runtime::{blocking, sleep};
use crate::types::{Entry, Types, Vote};

// In election timeouts.
const DAMAGED_READ_DELAY: f64 = 1.0;

impl RaftLog {
    /// Starts a new segment, so that the damaged one can be removed whole.
    fn note_damage(&self, end: u64, error: &io::Error) {
        let mut state = self.state();
        if state.damaged_before <= state.index.range().start {
            tracing::error!("this member cannot read its log: {error}. A snapshot takes its place");
            state.index.start_segment();
            self.0.has_writes.notify_one();
        }
        state.damaged_before = state.damaged_before.max(end);
        self.0.is_damaged.notify_one();
    }

    /// Reads as much of `range` as the log has, but stops once it has `max_bytes`.
    async fn read(self, range: Range<u64>, max_bytes: usize) -> io::Result<Vec<Entry>> {
        let (mut locations, mut cached) = (Vec::<EntryLocation>::new(), Vec::new());
        let start = {
            let state = self.state();
            let (held, first_cached, mut bytes) = (state.index.range(), state.first_cached(), 0);
            let start = range.start.max(held.start);
            for index in start..range.end.min(held.end) {
                let Some(location) = state.index.location(index).filter(|_| bytes < max_bytes)
                else {
                    break;
                };
                bytes += location.len as usize;
                match index.checked_sub(first_cached) {
                    Some(at) => cached.push(state.cache[at as usize].clone()),
                    None => locations.push(location),
                }
            }
            start
        };
        if locations.is_empty() {
            return Ok(cached);
        }
        match self.read_from_disk(&locations).await {
            Ok(entries) => Ok(entries.into_iter().chain(cached).collect()),
            // The entries were purged during the read.
            Err(_) if self.state().index.range().start > start => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Reads a few entries at a time, and moves their effects into one buffer. An allocator keeps freed
    /// memory for the thread that took it, so each thread of the pool would hoard all that it once read.
    async fn read_from_disk(&self, locations: &[EntryLocation]) -> io::Result<Vec<Entry>> {
        let len: usize = locations.iter().map(|location| location.len as usize).sum();
        let (mut buffer, mut entries) = (BytesMut::with_capacity(len), Vec::new());
        let parts = len.div_ceil(2 * self.0.env.limits.entry);
        for part in locations.chunks(locations.len().div_ceil(parts)) {
            let (env, part) = (Arc::clone(&self.0.env), part.to_vec());
            for mut entry in blocking(move || read_entries(&env, &part)).await? {
                if let EntryPayload::Normal(effects) = &mut entry.payload {
                    buffer.extend_from_slice(&effects.0);
                    effects.0 = buffer.split().freeze();
                }
                entries.push(entry);
            }
        }
        Ok(entries)
    }
}

fn to_range(bounds: impl RangeBounds<u64>) -> Range<u64> {
    let start = match bounds.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    match bounds.end_bound() {
        Bound::Included(last) => start..last.saturating_add(1),
        Bound::Excluded(end) => start..*end,
        Bound::Unbounded => start..u64::MAX,
    }
}

impl RaftLogReader<Types> for RaftLog {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.clone().read(to_range(range), usize::MAX).await
    }

    /// Reads entries for another member. After a failure this returns no entries, which makes
    /// openraft ask again. An error would make it stop the node.
    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let read = self.clone().read(start..end, self.0.env.limits.entry).await;
        if let Err(error) = &read {
            self.note_damage(end, error);
            sleep(self.0.env.timeouts(DAMAGED_READ_DELAY)).await;
        }
        Ok(read.unwrap_or_default())
    }

    /// After a restart the range is the whole log, which must not be in memory at once.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let parts = stream::try_unfold((self.clone(), to_range(range)), async |(log, range)| {
            let entries = log.clone().read(range.clone(), log.0.env.limits.entry).await?;
            let rest = entries.last().map(|last| (log, last.log_id.index + 1..range.end));
            io::Result::Ok(rest.map(|rest| (stream::iter(entries.into_iter().map(Ok)), rest)))
        });
        parts.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.state().index.vote)
    }
}
