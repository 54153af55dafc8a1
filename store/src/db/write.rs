//! Every change to the data. Each write takes the keyspace [`Event`] that it raises.

use std::mem;

use super::shard::Expiring;
use super::undo::Undo;
use super::{Entry, Event, ExpiryMode, Keyspace, Libraries, ShardRecord, Store, Touch};
use crate::error::{self, Result};
use crate::value::{Blob, Editor, Expiry, Str, Value, ValueType, Variant};

impl Store {
    /// Sets `key` to `value`, replacing a value of any type. An empty collection deletes the key.
    #[inline]
    pub fn put(&mut self, key: &[u8], value: impl Into<Value>, expiry: Expiry, event: Event) {
        let value = value.into();
        if value.is_empty_collection() {
            self.remove(key, Event::Del);
            return;
        }
        self.effects.note_stored(Str::of(&value));
        let position = match self.begin_write(key) {
            Some(position) => {
                let value = self.dbs[self.db].update(position, |held| mem::replace(held, value));
                self.record_undo(Undo::Replaced { db: self.db, position, value });
                position
            }
            None => self.insert(key, value),
        };
        match expiry {
            Expiry::Keep => {}
            Expiry::Never => self.change_expiry(position, None),
            Expiry::At(at) => self.change_expiry(position, Some(at)),
        }
        self.touch(key, event);
        if self.records_all_touches && event == Event::Set && matches!(expiry, Expiry::At(_)) {
            self.notify(key, Event::Expire, false);
        }
    }

    /// Deletes `key`, and returns whether it existed.
    pub fn remove(&mut self, key: &[u8], event: Event) -> bool {
        let Some(position) = self.begin_write(key) else { return false };
        self.remove_at(position);
        self.touch(key, event);
        true
    }

    /// Sets or clears the expiry of `key`, if it exists.
    pub fn set_expiry(&mut self, key: &[u8], at: Option<i64>) {
        if let Some(position) = self.begin_write(key) {
            self.change_expiry(position, at);
            self.touch(key, if at.is_some() { Event::Expire } else { Event::Persist });
        }
    }

    /// Edits the value of `key` in place, or returns `None` if the key does not exist. A collection
    /// left empty is deleted. If `edit` fails, the changes it has already made remain.
    #[inline]
    pub fn edit<T: ValueType, R>(
        &mut self,
        key: &[u8],
        event: Event,
        edit: impl FnOnce(&mut Editor<T>) -> Result<R>,
    ) -> Result<Option<R>> {
        self.begin_write(key).map(|position| self.edit_at(position, key, event, edit)).transpose()
    }

    /// Like [`Self::edit`], but a missing key starts empty. It is created only if `edit` writes.
    #[inline]
    pub fn edit_or_create<T: ValueType, R>(
        &mut self,
        key: &[u8],
        event: Event,
        edit: impl FnOnce(&mut Editor<T>) -> Result<R>,
    ) -> Result<R> {
        if let Some(position) = self.begin_write(key) {
            return self.edit_at(position, key, event, edit);
        }
        let mut value = T::default();
        let mut editor = Editor::new(&mut value, &self.limits, None).for_new_key();
        let result = edit(&mut editor);
        if editor.changed() && !value.is_empty_collection() {
            self.insert(key, value.into());
            self.touch(key, event);
        }
        result
    }

    /// Like [`Self::edit`], but does not abort watchers. Redis treats a stream's metadata and
    /// consumer groups this way, so that a client can watch a stream that it reads. The edit
    /// records undo as usual, but the command must call [`Self::propagate`] itself.
    pub fn edit_unwatched<T: ValueType, R>(
        &mut self,
        key: &[u8],
        edit: impl FnOnce(&mut Editor<T>) -> Result<R>,
    ) -> Result<Option<R>> {
        let Some(position) = self.begin_write(key) else { return Ok(None) };
        let (result, changed, _) = self.apply(position, edit)?;
        self.changes += u64::from(changed);
        result.map(Some)
    }

    /// Raises an event that does not abort watchers, such as that of an [unwatched
    /// edit](Self::edit_unwatched). If `wakes` is true, clients blocked on the key retry.
    #[inline]
    pub fn notify(&mut self, key: &[u8], event: Event, wakes: bool) {
        if self.records_all_touches && !self.slots.foreign.contains_key(key) {
            self.push_touch(Touch::Event { db: self.db, key: Blob::new(key), event, wakes });
        }
    }

    /// Counts the last two changes as one for the `save` rules, as for the push and pop of LMOVE.
    pub fn count_as_one_change(&mut self) {
        self.changes -= 1;
    }

    /// Pre-sizes an empty database. `count` comes from a file and is not trusted, so it is capped.
    pub fn reserve_keys(&mut self, db: u64, count: u64) {
        const MAX_KEYS: u64 = 1 << 24;
        if let Some(keyspace) = self.dbs.get_mut(db as usize) {
            keyspace.reserve(count.min(MAX_KEYS) as usize);
        }
    }

    /// Empties a database.
    pub fn flush(&mut self, db: usize) {
        self.touch_live_keys(db, db);
        let keyspace = Box::new(self.dbs[db].take());
        self.changes += keyspace.len() as u64;
        self.record_undo(Undo::Flushed { db, keyspace });
    }

    pub fn swap(&mut self, a: usize, b: usize) {
        if a != b {
            self.touch_live_keys(a, b);
            self.touch_live_keys(b, a);
            self.dbs.swap(a, b);
            self.changes += 1;
            self.record_undo(Undo::Swapped(a, b));
        }
    }

    pub fn set_libraries(&mut self, libraries: Libraries) {
        self.writes_begun += 1;
        self.changes += 1;
        self.running.changed = true;
        let libraries = mem::replace(&mut self.libraries, libraries);
        self.record_undo(Undo::Libraries(libraries));
    }

    pub fn set_shard_record(&mut self, record: ShardRecord) {
        self.writes_begun += 1;
        self.running.changed = true;
        let record = mem::replace(&mut self.shard_record, record);
        self.record_undo(Undo::ShardRecord(record));
    }

    /// Deletes keys of another shard, expired or not. The caller propagates that.
    pub fn purge(&mut self, keys: &[Blob]) {
        self.writes_begun += 1;
        for key in keys {
            if let Some(position) = self.keyspace().find(key) {
                self.remove_at(position);
            }
            self.changes += 1;
        }
    }

    /// Removes one expired key from the selected database. Returns false if it found none that the
    /// expiry mode allows it to remove.
    pub fn expire_next(&mut self) -> bool {
        let due = match self.expiry_mode {
            ExpiryMode::Remove => self.keyspace().expiries().first_expired(self.now),
            ExpiryMode::Hide if self.expires_local_keys => {
                self.keyspace().local_expiries().first_expired(self.now)
            }
            _ => None,
        };
        let due = due.and_then(|position| self.unpinned(position, Expiring::Keys));
        due.map(|position| self.expire(position)).is_some()
    }

    /// Removes an expired key. This propagates its own DEL, and does not count as a change by the
    /// command that found the key.
    #[cold]
    pub(super) fn expire(&mut self, position: usize) {
        self.stats.expired += 1;
        self.discard(position, Event::Expired);
    }

    pub fn evict(&mut self, position: usize) {
        self.stats.evicted += 1;
        self.discard(position, Event::Evicted);
    }

    fn discard(&mut self, position: usize, event: Event) {
        self.writes_begun += 1;
        let key = Blob::new(self.keyspace().entry(position).key());
        self.remove_at(position);
        self.effects.push(self.db, &[&b"DEL"[..], &key]);
        self.record_touch(&key, event, event.name());
    }

    #[inline]
    fn begin_write(&mut self, key: &[u8]) -> Option<usize> {
        self.writes_begun += 1;
        let position = self.find_live(key, true)?;
        self.record_access(position);
        Some(position)
    }

    #[inline]
    fn edit_at<T: ValueType, R>(
        &mut self,
        position: usize,
        key: &[u8],
        event: Event,
        edit: impl FnOnce(&mut Editor<T>) -> Result<R>,
    ) -> Result<R> {
        let (result, changed, is_empty) = self.apply(position, edit)?;
        if changed {
            self.touch(key, event);
        }
        if is_empty {
            self.remove_at(position);
            self.touch(key, Event::Del);
            self.changes -= u64::from(changed);
        }
        result
    }

    /// Runs `edit`. Returns its result, whether it changed the value, and whether it left an empty
    /// collection.
    #[inline]
    pub(super) fn apply<T: ValueType, R>(
        &mut self,
        position: usize,
        edit: impl FnOnce(&mut Editor<T>) -> R,
    ) -> Result<(R, bool, bool)> {
        let db = self.db;
        self.dbs[db].update(position, |value| {
            let Some(value) = T::of_mut(value) else { return Err(error::WRONG_TYPE) };
            let undo = self.undo.before_edit(db, position, value);
            let mut editor = Editor::new(value, &self.limits, undo).with_garbage(&mut self.garbage);
            Ok((edit(&mut editor), editor.changed(), editor.is_empty_collection()))
        })
    }

    fn insert(&mut self, key: &[u8], value: Value) -> usize {
        let entry = Entry::new(key, value, self.initial_usage());
        let position = self.dbs[self.db].push(entry);
        self.record_undo(Undo::Inserted { db: self.db });
        self.notify(key, Event::New, false);
        position
    }

    pub(super) fn remove_at(&mut self, position: usize) {
        self.record_local_expiry(position);
        let (entry, expiry) = self.dbs[self.db].remove(position);
        self.record_undo(Undo::Removed { db: self.db, position, entry, expiry });
    }

    #[inline]
    fn change_expiry(&mut self, position: usize, at: Option<i64>) {
        self.record_local_expiry(position);
        let expiry = self.dbs[self.db].set_expiry(position, at);
        if expiry != at {
            self.record_undo(Undo::Expiry { db: self.db, position, expiry });
            if self.expires_local_keys && at.is_some() && self.expiry_mode == ExpiryMode::Hide {
                self.dbs[self.db].mark_expiry_local(position);
            }
        }
    }

    #[inline]
    fn record_local_expiry(&mut self, position: usize) {
        if self.expires_local_keys && self.keyspace().local_expiries().get(position).is_some() {
            self.record_undo(Undo::LocalExpiry { db: self.db, position });
        }
    }

    #[inline]
    fn record_undo(&mut self, undo: Undo) {
        if self.undo.is_recording { self.undo.push(undo) } else { undo.discard(&mut self.garbage) }
    }

    #[inline]
    fn touch(&mut self, key: &[u8], event: Event) {
        self.changes += 1;
        self.running.changed = true;
        self.record_touch(key, event, self.running.name);
    }

    #[inline]
    pub(super) fn record_touch(&mut self, key: &[u8], event: Event, cause: &'static str) {
        if (self.records_all_touches || self.watches.contains(self.db, key))
            && !self.slots.foreign.contains_key(key)
        {
            self.push_touch(Touch::Key { db: self.db, key: Blob::new(key), event, cause });
        }
    }

    /// Touches each watched key of `db` that exists in `db` or in `other`, which is about to
    /// replace it.
    fn touch_live_keys(&mut self, db: usize, other: usize) {
        self.writes_begun += 1;
        self.running.changed = true;
        let is_live = |keyspace: &Keyspace, key: &[u8]| keyspace.is_live(key, self.now);
        let keys = self.watches.keys(db);
        let keys = keys.filter(|key| is_live(&self.dbs[db], key) || is_live(&self.dbs[other], key));
        let watched = keys.cloned().collect();
        self.push_touch(Touch::Database { db, watched, cause: self.running.name });
    }
}
