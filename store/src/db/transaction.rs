//! The life of a transaction: begin, run commands, then commit or roll back.

use super::effects::EffectMark;
use super::undo::{UndoLog, UndoMark};
use super::{Dataset, Event, Keyspace, Message, RunningCommand, Store};
use crate::value::Blob;

/// The undo and the effects may grow by this much before they are squashed.
pub(super) const SQUASH_BYTES: usize = 8 << 20;
/// A round ends early once its effects take this much.
const FULL_ROUND_BYTES: usize = 8 << 20;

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

impl Touch {
    #[inline]
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Key { key, .. } | Self::Event { key, .. } | Self::Cached(key) => {
                    key.heap_bytes()
                }
                Self::Message(message) | Self::Forward(message) => {
                    size_of::<Message>() + message.channel.len() + message.payload.len()
                }
                Self::Database { watched, .. } => size_of_val(&watched[..]),
            }
    }
}

/// The undo and the effects since the latest savepoint that is still held, or else since the round
/// began. Nothing rolls back to a point inside it, so it may be squashed.
#[derive(Clone, Copy)]
pub(super) struct Span {
    undo: UndoMark,
    effects: usize,
    /// The size of all the undo and effects at which it is next squashed.
    squash_at: usize,
    is_round: bool,
}

impl Span {
    #[inline]
    pub(super) fn of_round(squash_at: usize) -> Self {
        Self { undo: UndoMark::default(), effects: 0, squash_at, is_round: true }
    }
}

/// A point in the open transaction that it can be rolled back to, until it or an earlier one is
/// released.
#[derive(Clone, Copy)]
pub struct Savepoint {
    /// The span that it has interrupted.
    outer: Span,
    undo: UndoMark,
    effects: EffectMark,
    touches: usize,
    db: usize,
    changes: u64,
    writes_begun: u64,
}

/// The undo of transactions whose effects have left, but may still be refused.
pub struct RevocableUndo(UndoLog);

impl RevocableUndo {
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

    /// Like [`Self::propagate`], for an effect with one word that is too long to be built first and
    /// then copied. `append` adds that word to a buffer, and is called only if effects are needed.
    pub fn propagate_around(
        &mut self,
        before: &[&[u8]],
        append: impl FnOnce(&mut Vec<u8>),
        after: &[&[u8]],
    ) {
        self.running.propagated = true;
        self.effects.push_around(self.db, before, append, after);
    }

    /// Queues a Pub/Sub message, which is delivered only if the transaction commits.
    pub fn publish(&mut self, message: Message) {
        self.push_touch(Touch::Message(Box::new(message)));
    }

    /// Like [`Self::publish`], for the subscribers of the other members of a cluster.
    pub fn forward(&mut self, message: Message) {
        self.push_touch(Touch::Forward(Box::new(message)));
    }

    /// Records that a tracking client has read `key`, so that the transaction's earlier changes do
    /// not stop the key from being tracked.
    pub fn record_cached_read(&mut self, key: &[u8]) {
        if !self.touches.is_empty() {
            self.push_touch(Touch::Cached(Blob::new(key)));
        }
    }

    /// Propagates the command verbatim, if it changed data and did not call [`Self::propagate`].
    #[inline]
    pub fn end_command(&mut self, words: &[&[u8]]) {
        if self.running.changed && !self.running.propagated {
            self.effects.push(self.db, words);
        }
        self.effects.note_stored(None);
        self.running = RunningCommand::default();
    }

    #[inline]
    pub(super) fn push_touch(&mut self, touch: Touch) {
        self.touch_bytes += touch.bytes();
        self.touches.push(touch);
    }

    /// Returns what the open transaction holds until it commits, apart from old values: its effects,
    /// its touches and messages, and the undo of keys that came and went.
    #[inline]
    pub fn buffered_bytes(&self) -> usize {
        self.effects.open_len() + self.touch_bytes + self.undo.transient_bytes()
    }

    /// Returns true if the round holds so much that it should end before the next transaction.
    #[inline]
    pub fn is_round_full(&self) -> bool {
        self.effects.len() + self.undo.transient_bytes() > FULL_ROUND_BYTES
    }

    /// Every command starts with a savepoint, whatever runs it. So this is where the memory that the
    /// earlier commands have left behind is kept within its bounds.
    #[inline]
    pub fn savepoint(&mut self) -> Savepoint {
        if self.squashable_bytes() > self.span.squash_at {
            self.squash();
        }
        if self.garbage.has_grown() {
            self.limit_garbage();
        }
        Savepoint {
            outer: self.begin_span(),
            undo: self.undo.mark(),
            effects: self.effects.mark(),
            touches: self.touches.len(),
            db: self.db,
            changes: self.changes,
            writes_begun: self.writes_begun,
        }
    }

    /// Promises that there will be no rollback to `savepoint`, nor to a later one. A commit releases
    /// them all.
    #[inline]
    pub fn release(&mut self, savepoint: Savepoint) {
        self.span = savepoint.outer;
    }

    /// Returns the span that was open.
    #[inline]
    fn begin_span(&mut self) -> Span {
        let span = Span {
            undo: self.undo.mark(),
            effects: self.effects.len(),
            squash_at: self.squashable_bytes() + SQUASH_BYTES,
            is_round: false,
        };
        std::mem::replace(&mut self.span, span)
    }

    #[inline]
    fn squashable_bytes(&self) -> usize {
        self.undo.bytes() + self.effects.len()
    }

    /// Drops the undo and the effects that later writes have made needless.
    #[cold]
    pub(super) fn squash(&mut self) {
        // After a write without undo, the records no longer lead to the data as it is.
        if self.undo.is_recording {
            self.undo.squash(self.span.undo, &self.dbs);
        }
        self.effects.squash(self.span.effects);
        // A squash reads all that it keeps, so the next one waits until that has grown in proportion.
        let kept = 2 * self.undo.record_bytes() + self.effects.open_len() / 2;
        self.span.squash_at = self.squashable_bytes() + SQUASH_BYTES + kept;
        if self.span.is_round {
            self.round_squash_at = self.span.squash_at;
        }
    }

    #[cold]
    fn limit_garbage(&mut self) {
        self.garbage.limit(self.used_bytes());
    }

    #[inline]
    fn begin_round(&mut self) {
        self.round_squash_at = SQUASH_BYTES;
        self.span = Span::of_round(SQUASH_BYTES);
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
        self.begin_span();
        true
    }

    /// Commits the transaction, and moves its touches into `touches`, which must be empty.
    #[inline]
    pub fn commit(&mut self, touches: &mut Vec<Touch>) {
        self.effects.end_transaction();
        if !self.is_revocable {
            self.undo.clear(&mut self.garbage);
        }
        self.span = Span::of_round(self.round_squash_at);
        self.touch_bytes = 0;
        if !self.touches.is_empty() {
            std::mem::swap(&mut self.touches, touches);
        }
    }

    /// Makes the committed transactions final, once their effects have been written.
    #[inline]
    pub fn finalize(&mut self) {
        self.undo.clear(&mut self.garbage);
        self.effects.finalize();
        self.begin_round();
    }

    /// Undoes every revocable transaction, after its effects could not be written to the AOF.
    pub fn revoke(&mut self) {
        self.undo.roll_back(
            UndoMark::default(),
            &mut self.dbs,
            &mut self.libraries,
            &mut self.shard_record,
        );
        self.effects.clear();
        self.effects.restart();
        self.begin_round();
        self.touch_everything("revoked");
    }

    /// Like [`Self::finalize`], but hands out the undo, so that later transactions can run before
    /// these are decided. The next effects start with a SELECT.
    pub fn take_revocable(&mut self) -> RevocableUndo {
        self.effects.finalize();
        self.effects.restart();
        self.begin_round();
        RevocableUndo(std::mem::take(&mut self.undo))
    }

    pub fn finalize_taken(&mut self, RevocableUndo(mut undo): RevocableUndo) {
        undo.clear(&mut self.garbage);
    }

    /// Undoes the transactions of [`Self::take_revocable`]. All later ones must be undone first.
    pub fn revoke_taken(&mut self, RevocableUndo(mut undo): RevocableUndo) {
        undo.roll_back(
            UndoMark::default(),
            &mut self.dbs,
            &mut self.libraries,
            &mut self.shard_record,
        );
    }

    /// Replaces all the data in the store.
    pub fn replace(&mut self, Dataset { dbs, libraries, shard_record }: Dataset) {
        self.effects.debug_assert_none_pending();
        let old = std::mem::replace(&mut self.dbs, dbs);
        self.changes += old.iter().chain(&self.dbs).map(|db| db.len() as u64).sum::<u64>();
        let bytes = old.iter().map(Keyspace::heap_bytes).sum();
        self.garbage.push_value(Box::new(old), bytes);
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
