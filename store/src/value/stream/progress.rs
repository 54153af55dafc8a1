//! How far a consumer group has read, and how far it lags behind.

use std::ops::RangeInclusive;

use super::{Id, Stream};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    /// The highest ID that has been delivered to the group.
    pub last_id: Id,
    /// The number of entries added up to `last_id`, if known. It never exceeds `entries_added`.
    pub entries_read: Option<i64>,
}

impl Stream {
    /// Returns a group's progress after it reads `id`, which must be its next entry.
    pub fn advance(&self, progress: Progress, id: Id) -> Progress {
        let added = self.counters().entries_added;
        let counted = self.trusted_count(progress).filter(|read| *read < added);
        let entries_read = counted.map(|read| read + 1).or_else(|| self.entries_added_by(id));
        Progress { last_id: id, entries_read }
    }

    /// Returns how many entries a group has yet to read, if that is known without counting them.
    pub fn lag(&self, progress: Progress) -> Option<i64> {
        let (added, first) = (self.counters().entries_added, self.first_id());
        if self.len() == 0 || (progress.last_id < first && !self.has_gap_from(first)) {
            return Some(self.len() as i64);
        }
        let read = progress.entries_read.filter(|_| !self.has_gap_from(progress.last_id));
        let counts = read.into_iter().chain(self.entries_added_by(progress.last_id));
        let mut lags = counts.map(|read| added - read).peekable();
        lags.peek()?;
        // XSETID and XGROUP SETID can set any counters, so accept a lag only if the entries allow
        // it.
        let possible = self.possible_lags(progress.last_id);
        let only = (possible.start() == possible.end()).then_some(*possible.start());
        only.or_else(|| lags.find(|lag| possible.contains(lag)))
    }

    /// Bounds the number of entries above `id`, using only the stream's first and last entries.
    fn possible_lags(&self, id: Id) -> RangeInclusive<i64> {
        let len = self.len() as i64;
        match self.last() {
            Some(_) if id < self.first_id() => len..=len,
            Some(last) if id < last.id => 1..=len - 1,
            _ => 0..=0,
        }
    }

    /// Caps `entries_read`, because a group cannot have read more entries than were ever added.
    pub(super) fn capped(&self, progress: Progress) -> Progress {
        let added = self.counters().entries_added;
        Progress { entries_read: progress.entries_read.map(|read| read.min(added)), ..progress }
    }

    /// Returns the group's `entries_read`, unless entries it has not read may have been removed.
    fn trusted_count(&self, progress: Progress) -> Option<i64> {
        let is_whole = progress.last_id >= self.first_id() && !self.has_gap_from(progress.last_id);
        progress.entries_read.filter(|_| is_whole)
    }

    /// Returns the number of entries added up to `id`, unless deletions have made that unknowable.
    pub fn entries_added_by(&self, id: Id) -> Option<i64> {
        let (counters, len) = (self.counters(), self.len() as i64);
        let added = counters.entries_added;
        if added == 0 || id == counters.last_id || (len == 0 && id < counters.last_id) {
            return Some(added);
        }
        let first = self.first_id();
        (id <= first && !self.has_gap_from(first)).then(|| added - len + i64::from(id == first))
    }

    /// Returns true if XDEL may have left a gap at or after `id` among the remaining entries.
    fn has_gap_from(&self, id: Id) -> bool {
        let deleted = self.counters().max_deleted_id;
        deleted >= id && self.first().is_some_and(|first| deleted >= first.id)
    }
}
