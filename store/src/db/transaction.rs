//! The life of a transaction: begin, run commands, then commit or roll back.

use super::effects::EffectMark;
use super::undo::{UndoLog, UndoMark};
use super::{Dataset, Event, Message, RunningCommand, Store};
use crate::value::Blob;

/// Something to announce to other clients once the transaction commits. `cause` is the name of the
/// command that made the change.
pub enum Touch {
    Key {
        db: usize,
        key: Blob,
        event: Event,
        cause: &'static str,
    },
    /// A keyspace event that does not abort watchers. If `wakes` is true, clients blocked on the
    /// key retry.
    Event {
        db: usize,
        key: Blob,
        event: Event,
        wakes: bool,
    },
    Message(Box<Message>),
    /// A message for the other members of the cluster.
    Forward(Box<Message>),
    /// The transaction's own client read this key after the preceding touches, and may cache it.
    Cached(Blob),
    /// A whole database was emptied or swapped, which changed these watched keys.
    Database {
        db: usize,
        watched: Vec<Blob>,
        cause: &'static str,
    },
}

/// A point in the open transaction that it can be rolled back to.
#[derive(Clone, Copy)]
pub struct Savepoint {
    undo: UndoMark,
    effects: EffectMark,
    touches: usize,
    db: usize,
    changes: u64,
    writes_begun: u64,
}

/// The undo of transactions whose effects have left, but may still be refused.
pub struct Unconfirmed(UndoLog);

impl Unconfirmed {
    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

impl Store {
    /// Starts a transaction that is not expected to roll back. With the AOF on it still records
    /// undo, so that it can be revoked if the AOF write fails.
    #[inline]
    pub fn begin(&mut self, now: i64) {
        self.now = now;
        self.undo.is_recording = self.is_revocable;
    }

    /// Records undo for the transaction that has just begun, so that it can be rolled back.
    #[inline]
    pub fn keep_undo(&mut self) {
        self.undo.is_recording = true;
    }

    #[inline]
    pub fn begin_command(&mut self, name: &'static str, reads: bool) {
        self.running = RunningCommand { name, reads, changed: false, propagated: false };
    }

    /// Propagates `words` in place of the running command, for a command whose result depends on
    /// the clock or on randomness. Call this after the change, once for each effect.
    pub fn propagate<W: AsRef<[u8]>>(&mut self, words: &[W]) {
        self.running.propagated = true;
        self.effects.push(self.db, words);
    }

    /// Queues a Pub/Sub message, which is delivered only if the transaction commits.
    pub fn publish(&mut self, message: Message) {
        self.touches.push(Touch::Message(Box::new(message)));
    }

    /// Like [`Self::publish`], for the subscribers of the other members of a cluster.
    pub fn forward(&mut self, message: Message) {
        self.touches.push(Touch::Forward(Box::new(message)));
    }

    /// Records that a tracking client has read `key`, so that the transaction's earlier changes do
    /// not stop the key from being tracked.
    pub fn record_cached_read(&mut self, key: &[u8]) {
        if !self.touches.is_empty() {
            self.touches.push(Touch::Cached(Blob::new(key)));
        }
    }

    /// Propagates the command verbatim, if it changed data and did not call [`Self::propagate`].
    #[inline]
    pub fn end_command(&mut self, words: &[&[u8]]) {
        if self.running.changed && !self.running.propagated {
            self.effects.push(self.db, words);
        }
        self.running = RunningCommand::default();
    }

    #[inline]
    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            undo: self.undo.mark(),
            effects: self.effects.mark(),
            touches: self.touches.len(),
            db: self.db,
            changes: self.changes,
            writes_begun: self.writes_begun,
        }
    }

    /// Rolls back to `savepoint`. Returns false if that is impossible, because a write has begun
    /// since and no undo was recorded.
    #[must_use]
    pub fn roll_back(&mut self, savepoint: Savepoint) -> bool {
        if !self.undo.is_recording && self.writes_begun != savepoint.writes_begun {
            return false;
        }
        self.undo.roll_back(
            savepoint.undo,
            &mut self.dbs,
            &mut self.libraries,
            &mut self.shard_record,
        );
        self.effects.roll_back(savepoint.effects);
        self.touches.truncate(savepoint.touches);
        (self.db, self.changes) = (savepoint.db, savepoint.changes);
        self.running = RunningCommand::default();
        true
    }

    /// Commits the transaction, and moves its touches into `touches`, which must be empty.
    #[inline]
    pub fn commit(&mut self, touches: &mut Vec<Touch>) {
        self.effects.end_transaction();
        if !self.is_revocable {
            self.undo.clear(&mut self.garbage);
        }
        if !self.touches.is_empty() {
            std::mem::swap(&mut self.touches, touches);
        }
    }

    /// Makes the committed transactions final, once their effects have been written.
    #[inline]
    pub fn confirm(&mut self) {
        self.undo.clear(&mut self.garbage);
        self.effects.confirm();
    }

    /// Undoes every unconfirmed transaction, after its effects could not be written to the AOF.
    pub fn revoke(&mut self) {
        self.undo.roll_back(
            UndoMark::default(),
            &mut self.dbs,
            &mut self.libraries,
            &mut self.shard_record,
        );
        self.effects.clear();
        self.effects.restart();
        self.touch_everything("revoked");
    }

    /// Like [`Self::confirm`], but hands out the undo, so that later transactions can run before
    /// these are decided. The next effects start with a SELECT.
    pub fn take_unconfirmed(&mut self) -> Unconfirmed {
        self.effects.confirm();
        self.effects.restart();
        Unconfirmed(std::mem::take(&mut self.undo))
    }

    pub fn confirm_taken(&mut self, Unconfirmed(mut undo): Unconfirmed) {
        undo.clear(&mut self.garbage);
    }

    /// Undoes the transactions of [`Self::take_unconfirmed`]. All later ones must be undone first.
    pub fn revoke_taken(&mut self, Unconfirmed(mut undo): Unconfirmed) {
        undo.roll_back(
            UndoMark::default(),
            &mut self.dbs,
            &mut self.libraries,
            &mut self.shard_record,
        );
    }

    /// Replaces all the data in the store. No effects may be pending.
    pub fn replace(&mut self, Dataset { dbs, libraries, shard_record }: Dataset) {
        let old = std::mem::replace(&mut self.dbs, dbs);
        self.changes += old.iter().chain(&self.dbs).map(|db| db.len() as u64).sum::<u64>();
        self.garbage.push(Box::new(old));
        (self.libraries, self.shard_record) = (libraries, shard_record);
        self.touch_everything("loaded");
    }

    pub fn into_dataset(self) -> Dataset {
        Dataset { dbs: self.dbs, libraries: self.libraries, shard_record: self.shard_record }
    }

    fn touch_everything(&mut self, cause: &'static str) {
        for db in 0..self.dbs.len() {
            let watched = self.watches.keys(db).cloned().collect();
            self.touches.push(Touch::Database { db, watched, cause });
        }
    }
}
