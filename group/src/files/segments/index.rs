//! What the log holds and where, with the records that are yet to be written.

use std::collections::VecDeque;
use std::ops::Range;
use std::{io, mem};

use serde::{Deserialize, Serialize};

use super::Record;
use crate::format::{MAGIC, invalid, write_record};
use crate::types::{Entry, LogId, Vote, log_id};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub segment: u64,
    pub offset: u64,
}

/// Where an entry's record is.
#[derive(Clone, Copy)]
pub struct Slot {
    pub place: Place,
    pub len: u32,
    term: u64,
    /// The size of all the entries before it, counted from any start.
    total_before: u64,
}

/// Bytes to append, by where they go. An offset of 0 starts a segment.
#[derive(Default)]
pub struct Writes {
    pub chunks: Vec<(Place, Vec<u8>)>,
    /// Once they are synced, the segments before this one are not needed.
    pub first_needed: u64,
}

impl Writes {
    pub fn byte_len(&self) -> usize {
        self.chunks.iter().map(|(_, bytes)| bytes.len()).sum()
    }
}

pub struct Index {
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    /// The index of the first slot, or of the next entry if there is none.
    first: u64,
    slots: VecDeque<Slot>,
    /// Where the next record goes.
    pub end: Place,
    segment_len: u64,
    chunks: Vec<(Place, Vec<u8>)>,
}

impl Index {
    /// A log with no records, whose first segment is yet to be started.
    pub(super) fn new(segment_len: u64) -> Self {
        let (slots, end, chunks) = Default::default();
        Self { vote: None, purged: None, first: 0, slots, end, segment_len, chunks }
    }

    /// The indexes of the entries.
    pub fn range(&self) -> Range<u64> {
        self.first..self.first + self.slots.len() as u64
    }

    pub fn slot(&self, index: u64) -> Option<Slot> {
        self.slots.get(index.checked_sub(self.first)? as usize).copied()
    }

    /// It knows the last purged entry too.
    pub fn log_id_at(&self, index: u64) -> Option<LogId> {
        let held = self.slot(index).map(|slot| log_id(slot.term, index));
        held.or(self.purged.filter(|purged| purged.index == index))
    }

    pub fn last(&self) -> Option<LogId> {
        self.range().next_back().and_then(|index| self.log_id_at(index)).or(self.purged)
    }

    /// The size of the entries from this index on.
    pub fn bytes_from(&self, index: u64) -> u64 {
        self.slot(index.max(self.first)).map_or(0, |slot| self.total() - slot.total_before)
    }

    /// The first index from which the entries before `end` take at most `bytes`.
    pub fn start_within(&self, bytes: u64, end: u64) -> u64 {
        let total = self.total() - self.bytes_from(end);
        self.first + self.slots.partition_point(|slot| slot.total_before + bytes < total) as u64
    }

    fn total(&self) -> u64 {
        self.slots.back().map_or(0, |slot| slot.total_before + u64::from(slot.len))
    }

    pub fn append(&mut self, entry: &Entry) -> io::Result<()> {
        self.record(Record::Entry(entry.into()))
    }

    pub fn save_vote(&mut self, vote: Vote) -> io::Result<()> {
        self.record(Record::Vote(vote.into()))
    }

    pub fn truncate_after(&mut self, index: Option<u64>) -> io::Result<()> {
        self.record(Record::Truncate(index))
    }

    pub fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.record(Record::Purge(last.into()))
    }

    pub fn take_writes(&mut self) -> Writes {
        let first_needed = self.slots.front().map_or(self.end, |slot| slot.place).segment;
        Writes { chunks: mem::take(&mut self.chunks), first_needed }
    }

    pub fn start_segment(&mut self) {
        let (vote, purged) = (self.vote.map(Into::into), self.purged.map(Into::into));
        let mut bytes = MAGIC.to_vec();
        write_record(&mut bytes, &Record::Start { vote, purged, next: self.range().end });
        let start = Place { segment: self.end.segment + 1, offset: 0 };
        self.end = Place { offset: bytes.len() as u64, ..start };
        self.chunks.push((start, bytes));
    }

    fn record(&mut self, record: Record) -> io::Result<()> {
        if self.end.offset >= self.segment_len {
            self.start_segment();
        }
        let (place, mut bytes) = self.chunks.pop().unwrap_or((self.end, Vec::new()));
        let start = bytes.len();
        write_record(&mut bytes, &record);
        let applied = self.apply(&record, bytes.len() - start);
        bytes.truncate(if applied.is_ok() { bytes.len() } else { start });
        self.chunks.push((place, bytes));
        applied
    }

    /// Takes in a record of this length, which is at the log's end.
    pub(super) fn apply(&mut self, record: &Record, len: usize) -> io::Result<()> {
        match *record {
            Record::Start { vote, purged, next } => {
                self.vote = vote.map(|vote| vote.read()).transpose()?;
                self.purged = purged.map(|purged| purged.read()).transpose()?;
                self.continue_at(next)?;
            }
            Record::Entry(ref entry) => {
                self.continue_at(entry.id.read()?.index)?;
                let (term, total_before) = (entry.id.term, self.total());
                self.slots.push_back(Slot { place: self.end, len: len as u32, term, total_before });
            }
            Record::Vote(vote) => self.vote = Some(vote.read()?),
            Record::Truncate(last) => {
                let end = last.map_or(0, |last| last.saturating_add(1));
                self.slots.truncate(end.saturating_sub(self.first) as usize);
                self.first = self.first.min(end.max(self.first_unpurged()));
            }
            Record::Purge(last) => {
                self.purged = self.purged.max(Some(last.read()?));
                let count = self.first_unpurged().saturating_sub(self.first);
                self.slots.drain(..self.slots.len().min(count as usize));
                self.first += count;
            }
        }
        self.end.offset += len as u64;
        Ok(())
    }

    fn continue_at(&mut self, next: u64) -> io::Result<()> {
        if self.slots.is_empty() {
            self.first = next;
        }
        if next == self.range().end { Ok(()) } else { Err(invalid("the log has a gap")) }
    }

    pub(super) fn first_unpurged(&self) -> u64 {
        self.purged.map_or(0, |purged| purged.index + 1)
    }
}
