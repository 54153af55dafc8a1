//! The undo log. A record's size is proportional to the change, not to the value that was changed.

mod squash;

use super::{Entry, Keyspace, Libraries, ShardRecord};
use crate::containers::Keyed;
use crate::value::{Changes, Garbage, Value, ValueType};

/// A value larger than this is freed on another thread.
const LAZY_FREE_BYTES: usize = 64 * 1024;
/// A string has few allocations for its size, so up to here they cost less than the other thread.
const LAZY_FREE_STRING_BYTES: usize = 4 << 20;

/// One undo record. A rollback restores every entry to its old position, so a position is enough to
/// identify an entry.
pub enum Undo {
    Inserted {
        db: usize,
    },
    Removed {
        db: usize,
        position: usize,
        entry: Entry,
        expiry: Option<i64>,
    },
    Replaced {
        db: usize,
        position: usize,
        value: Value,
    },
    /// An in-place edit, whose records start at index `first` of [`Changes::stack`].
    Edited {
        db: usize,
        position: usize,
        first: usize,
    },
    Expiry {
        db: usize,
        position: usize,
        expiry: Option<i64>,
    },
    /// Marks an expiry as local again, after the following record has restored it.
    LocalExpiry {
        db: usize,
        position: usize,
    },
    Usage {
        db: usize,
        position: usize,
        usage: u32,
    },
    Flushed {
        db: usize,
        keyspace: Box<Keyspace>,
    },
    Swapped(usize, usize),
    Libraries(Libraries),
    ShardRecord(ShardRecord),
}

impl Undo {
    #[inline]
    fn heap_bytes(&self) -> usize {
        match self {
            Self::Removed { entry, .. } => entry.heap_bytes(),
            Self::Replaced { value, .. } => value.heap_bytes(),
            Self::Flushed { keyspace, .. } => keyspace.heap_bytes(),
            Self::Libraries(libraries) => libraries.bytes,
            _ => 0,
        }
    }

    /// Returns the database, if the record is about only one.
    fn db(&self) -> Option<usize> {
        match self {
            Self::Inserted { db }
            | Self::Removed { db, .. }
            | Self::Replaced { db, .. }
            | Self::Edited { db, .. }
            | Self::Expiry { db, .. }
            | Self::LocalExpiry { db, .. }
            | Self::Usage { db, .. }
            | Self::Flushed { db, .. } => Some(*db),
            Self::Swapped(..) | Self::Libraries(_) | Self::ShardRecord(_) => None,
        }
    }

    fn holds_string(&self) -> bool {
        match self {
            Self::Replaced { value, .. } => matches!(value, Value::String(_)),
            Self::Removed { entry, .. } => matches!(entry.value, Value::String(_)),
            _ => false,
        }
    }

    #[inline]
    pub fn discard(self, garbage: &mut Garbage) {
        let bytes = self.heap_bytes();
        if bytes > LAZY_FREE_BYTES && (bytes > LAZY_FREE_STRING_BYTES || !self.holds_string()) {
            garbage.push_value(Box::new(self), bytes);
        }
    }
}

#[derive(Default)]
pub struct UndoLog {
    pub is_recording: bool,
    records: Vec<Undo>,
    changes: Changes,
    /// What the last squash had to keep although the data does not account for it: the records of
    /// keys that came and went, and of swaps.
    transient_bytes: usize,
}

#[derive(Clone, Copy, Default)]
pub struct UndoMark {
    records: usize,
    bytes: usize,
}

impl UndoLog {
    pub fn bytes(&self) -> usize {
        self.changes.bytes
    }

    #[inline]
    pub fn transient_bytes(&self) -> usize {
        self.transient_bytes
    }

    /// Returns the size of the records without the values that they hold. A squash reads this much.
    pub fn record_bytes(&self) -> usize {
        size_of_val(&self.records[..]) + size_of_val(&self.changes.stack[..])
    }

    #[inline]
    pub fn mark(&self) -> UndoMark {
        UndoMark { records: self.records.len(), bytes: self.changes.bytes }
    }

    #[inline(always)]
    pub fn push(&mut self, undo: Undo) {
        self.changes.bytes += size_of::<Undo>() + undo.heap_bytes();
        self.records.push(undo);
    }

    /// Prepares the undo of an edit. A compact value is copied whole. For a large value, returns
    /// the stack on which its editor must record each change.
    #[inline]
    pub fn before_edit<T: ValueType>(
        &mut self,
        db: usize,
        position: usize,
        value: &T,
    ) -> Option<&mut Changes> {
        if !self.is_recording {
            return None;
        }
        if value.is_compact() {
            self.push(Undo::Replaced { db, position, value: value.clone().into() });
            return None;
        }
        self.push(Undo::Edited { db, position, first: self.changes.stack.len() });
        Some(&mut self.changes)
    }

    pub fn roll_back(
        &mut self,
        mark: UndoMark,
        dbs: &mut [Keyspace],
        libraries: &mut Libraries,
        shard_record: &mut ShardRecord,
    ) {
        for undo in self.records.drain(mark.records..).rev() {
            match undo {
                Undo::Inserted { db } => drop(dbs[db].remove(dbs[db].len() - 1)),
                Undo::Removed { db, position, entry, expiry } => {
                    dbs[db].restore(position, entry, expiry)
                }
                Undo::Replaced { db, position, value } => {
                    dbs[db].update(position, |held| *held = value)
                }
                Undo::Edited { db, position, first } => dbs[db].update(position, |value| {
                    self.changes.stack.drain(first..).rev().for_each(|change| value.revert(change));
                }),
                Undo::Expiry { db, position, expiry } => dbs[db].restore_expiry(position, expiry),
                Undo::LocalExpiry { db, position } => dbs[db].mark_expiry_local(position),
                Undo::Usage { db, position, usage } => dbs[db].entry(position).set_usage(usage),
                Undo::Flushed { db, keyspace } => dbs[db] = *keyspace,
                Undo::Swapped(a, b) => dbs.swap(a, b),
                Undo::Libraries(before) => *libraries = before,
                Undo::ShardRecord(before) => *shard_record = before,
            }
        }
        self.changes.bytes = mark.bytes;
        self.transient_bytes = self.transient_bytes.min(mark.bytes);
    }

    /// Discards all undo records, which makes every change so far final.
    #[inline]
    pub fn clear(&mut self, garbage: &mut Garbage) {
        if self.bytes() > 16 * LAZY_FREE_BYTES {
            let (bytes, is_recording) = (self.bytes(), self.is_recording);
            let all = std::mem::replace(self, Self { is_recording, ..Self::default() });
            garbage.push_value(Box::new(all), bytes);
        } else if !self.records.is_empty() {
            if self.bytes() > LAZY_FREE_BYTES {
                self.records.drain(..).for_each(|undo| undo.discard(garbage));
            }
            self.records.clear();
            self.changes.stack.clear();
            self.changes.bytes = 0;
            self.transient_bytes = 0;
        }
    }
}
