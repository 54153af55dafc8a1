//! What the log holds and where, with the records that are yet to be written.

use std::collections::VecDeque;
use std::ops::Range;
use std::{io, mem};

use serde::{Deserialize, Serialize};

use super::SegmentRecord;
use crate::format::{MAGIC, invalid, write_record};
use crate::types::{Entry, LogId, Vote, log_id};

/// A byte's position in the log's files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogOffset {
    pub segment: u64,
    pub offset: u64,
}

/// Where an entry's record is.
#[derive(Clone, Copy)]
pub struct EntryLocation {
    pub log_offset: LogOffset,
    pub len: u32,
    term: u64,
    /// The size of all the entries before it, counted from any start.
    total_before: u64,
}

/// Bytes to append, by where they go. An offset of 0 starts a segment.
#[derive(Default)]
pub struct PendingWrites {
    pub chunks: Vec<(LogOffset, Vec<u8>)>,
    /// Once the chunks are synced, the segments before this one are not needed.
    pub first_needed: u64,
}

impl PendingWrites {
    pub fn byte_len(&self) -> usize {
        self.chunks.iter().map(|(_, bytes)| bytes.len()).sum()
    }
}

/// The log's vote and the location of each entry. Each change also queues its record for writing.
pub struct SegmentIndex {
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    /// The index of the first entry, or of the next entry if the log is empty.
    first: u64,
    locations: VecDeque<EntryLocation>,
    /// Where the next record goes.
    pub end: LogOffset,
    segment_len: u64,
    chunks: Vec<(LogOffset, Vec<u8>)>,
}

impl SegmentIndex {
    /// A log with no records, whose first segment is yet to be started.
    pub(super) fn new(segment_len: u64) -> Self {
        let (locations, end, chunks) = Default::default();
        Self { vote: None, purged: None, first: 0, locations, end, segment_len, chunks }
    }

    /// The indexes of the entries.
    pub fn range(&self) -> Range<u64> {
        self.first..self.first + self.locations.len() as u64
    }

    pub fn location(&self, index: u64) -> Option<EntryLocation> {
        self.locations.get(index.checked_sub(self.first)? as usize).copied()
    }

    /// The id of an entry in the log, or of the last purged entry.
    pub fn log_id_at(&self, index: u64) -> Option<LogId> {
        let held = self.location(index).map(|location| log_id(location.term, index));
        held.or(self.purged.filter(|purged| purged.index == index))
    }

    pub fn last(&self) -> Option<LogId> {
        self.range().next_back().and_then(|index| self.log_id_at(index)).or(self.purged)
    }

    /// Fails if entries have been purged beyond `covered`, the snapshot's last entry.
    pub fn check_follows_snapshot(&self, covered: Option<LogId>) -> io::Result<()> {
        if self.purged > covered {
            return Err(invalid("the snapshot is missing, or ends before the log begins"));
        }
        Ok(())
    }

    /// The size of the entries from this index on.
    pub fn bytes_from(&self, index: u64) -> u64 {
        self.location(index.max(self.first))
            .map_or(0, |location| self.total() - location.total_before)
    }

    /// The first index from which the entries before `end` take at most `bytes`.
    pub fn start_within(&self, bytes: u64, end: u64) -> u64 {
        let total = self.total() - self.bytes_from(end);
        self.first
            + self.locations.partition_point(|location| location.total_before + bytes < total)
                as u64
    }

    fn total(&self) -> u64 {
        self.locations.back().map_or(0, |location| location.total_before + u64::from(location.len))
    }

    pub fn append(&mut self, entry: &Entry) -> io::Result<()> {
        self.record(SegmentRecord::Entry(entry.into()))
    }

    pub fn save_vote(&mut self, vote: Vote) -> io::Result<()> {
        self.record(SegmentRecord::Vote(vote.into()))
    }

    pub fn truncate_after(&mut self, index: Option<u64>) -> io::Result<()> {
        self.record(SegmentRecord::Truncate(index))
    }

    pub fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.record(SegmentRecord::Purge(last.into()))
    }

    pub fn take_writes(&mut self) -> PendingWrites {
        let first_needed =
            self.locations.front().map_or(self.end, |location| location.log_offset).segment;
        PendingWrites { chunks: mem::take(&mut self.chunks), first_needed }
    }

    pub fn start_segment(&mut self) {
        let (vote, purged) = (self.vote.map(Into::into), self.purged.map(Into::into));
        let mut bytes = MAGIC.to_vec();
        write_record(&mut bytes, &SegmentRecord::Start { vote, purged, next: self.range().end });
        let start = LogOffset { segment: self.end.segment + 1, offset: 0 };
        self.end = LogOffset { offset: bytes.len() as u64, ..start };
        self.chunks.push((start, bytes));
    }

    fn record(&mut self, record: SegmentRecord) -> io::Result<()> {
        if self.end.offset >= self.segment_len {
            self.start_segment();
        }
        let (log_offset, mut bytes) = self.chunks.pop().unwrap_or((self.end, Vec::new()));
        let start = bytes.len();
        write_record(&mut bytes, &record);
        let applied = self.apply(&record, bytes.len() - start);
        bytes.truncate(if applied.is_ok() { bytes.len() } else { start });
        self.chunks.push((log_offset, bytes));
        applied
    }

    /// Updates the index for a record of `len` bytes at the log's end.
    pub(super) fn apply(&mut self, record: &SegmentRecord, len: usize) -> io::Result<()> {
        match *record {
            SegmentRecord::Start { vote, purged, next } => {
                self.vote = vote.map(|vote| vote.read()).transpose()?;
                self.purged = purged.map(|purged| purged.read()).transpose()?;
                self.continue_at(next)?;
            }
            SegmentRecord::Entry(ref entry) => {
                self.continue_at(entry.id.read()?.index)?;
                let (term, total_before) = (entry.id.term, self.total());
                self.locations.push_back(EntryLocation {
                    log_offset: self.end,
                    len: len as u32,
                    term,
                    total_before,
                });
            }
            SegmentRecord::Vote(vote) => self.vote = Some(vote.read()?),
            SegmentRecord::Truncate(last) => {
                let end = last.map_or(0, |last| last.saturating_add(1));
                self.locations.truncate(end.saturating_sub(self.first) as usize);
                self.first = self.first.min(end.max(self.first_unpurged()));
            }
            SegmentRecord::Purge(last) => {
                self.purged = self.purged.max(Some(last.read()?));
                let count = self.first_unpurged().saturating_sub(self.first);
                self.locations.drain(..self.locations.len().min(count as usize));
                self.first += count;
            }
        }
        self.end.offset += len as u64;
        Ok(())
    }

    fn continue_at(&mut self, next: u64) -> io::Result<()> {
        if self.locations.is_empty() {
            self.first = next;
        }
        if next == self.range().end { Ok(()) } else { Err(invalid("the log has a gap")) }
    }

    pub(super) fn first_unpurged(&self) -> u64 {
        self.purged.map_or(0, |purged| purged.index + 1)
    }
}
