//! Shortens the end of the undo log to what a rollback to its start needs: the first old value of
//! each key.
//!
//! Records know an entry by its position, which a removal changes. So the pass follows every entry
//! through the insertions and removals, and keeps those in their order.

use std::mem;

use super::{Undo, UndoLog, UndoMark};
use crate::db::Keyspace;
use crate::hash::HashMap;
use crate::value::{Change, Str, Value};

/// What the records that are kept so far restore of one entry.
#[derive(Default)]
struct Restored {
    /// The entry did not exist at the start, so a rollback removes it.
    is_inserted: bool,
    value: bool,
    expiry: bool,
    usage: bool,
    /// The edits since the start, oldest first, for as long as no record has the whole value.
    edits: Vec<Change>,
}

impl Restored {
    const INSERTED: Self =
        Self { is_inserted: true, value: true, expiry: true, usage: true, edits: Vec::new() };

    /// Turns the entry's latest value into what its record must hold: the value at the start, or
    /// anything at all if an earlier record has that.
    fn rewind(&mut self, value: &mut Value) {
        if self.value {
            *value = Str::default().into();
        }
        mem::take(&mut self.edits).into_iter().rev().for_each(|edit| value.revert(edit));
    }
}

/// One keyspace as of the record that is being read.
#[derive(Default)]
struct Database {
    len: usize,
    /// A kept record restores the whole keyspace.
    is_flushed: bool,
    entries: HashMap<usize, Restored>,
}

impl Database {
    fn entry(&mut self, position: usize) -> &mut Restored {
        self.entries.entry(position).or_default()
    }

    fn swap_remove(&mut self, position: usize) -> Restored {
        self.len -= 1;
        let removed = self.entries.remove(&position).unwrap_or_default();
        if let Some(last) = self.entries.remove(&self.len) {
            self.entries.insert(position, last);
        }
        removed
    }
}

struct Squash {
    dbs: Vec<Database>,
    has_libraries: bool,
    has_shard_record: bool,
    kept: Vec<Undo>,
    transient_bytes: usize,
}

impl UndoLog {
    /// Afterwards the log can be rolled back to `start` or further, but to no later mark. `dbs` is
    /// the data as the last record left it.
    pub fn squash(&mut self, start: UndoMark, dbs: &[Keyspace]) {
        let records = self.records.split_off(start.records);
        let mut squash = Squash::before(&records, dbs);
        let mut edits = self.split_edits(&records);
        for record in records {
            let is_edit = matches!(record, Undo::Edited { .. });
            squash.read(record, if is_edit { edits.pop().unwrap_or_default() } else { Vec::new() });
        }
        self.changes.bytes = start.bytes;
        self.transient_bytes = squash.transient_bytes;
        squash.kept.into_iter().for_each(|record| self.push(record));
        for (db, database) in squash.dbs.into_iter().enumerate() {
            for (position, entry) in database.entries {
                if !entry.edits.is_empty() {
                    self.push_edits(db, position, entry, &dbs[db].entry(position).value);
                }
            }
        }
    }

    /// Takes the changes of each edit among the log's last `records`, newest edit first.
    fn split_edits(&mut self, records: &[Undo]) -> Vec<Vec<Change>> {
        let changes = records.iter().rev().filter_map(|record| match record {
            Undo::Edited { first, .. } => Some(self.changes.stack.drain(*first..).collect()),
            _ => None,
        });
        changes.collect()
    }

    /// Records the edits of an entry, or its old value if they have outgrown `value`.
    fn push_edits(&mut self, db: usize, position: usize, mut entry: Restored, value: &Value) {
        let bytes: usize = entry.edits.iter().map(Change::bytes).sum();
        if bytes > value.heap_bytes() {
            let mut value = value.clone();
            entry.rewind(&mut value);
            self.push(Undo::Replaced { db, position, value });
        } else {
            self.push(Undo::Edited { db, position, first: self.changes.stack.len() });
            self.changes.stack.append(&mut entry.edits);
            self.changes.bytes += bytes;
        }
    }
}

impl Squash {
    /// Starts at the first of `records`, the last of which left the data as `dbs`.
    fn before(records: &[Undo], dbs: &[Keyspace]) -> Self {
        let mut lens: Vec<usize> = dbs.iter().map(Keyspace::len).collect();
        for record in records.iter().rev() {
            match record {
                Undo::Inserted { db } => lens[*db] -= 1,
                Undo::Removed { db, .. } => lens[*db] += 1,
                Undo::Flushed { db, keyspace } => lens[*db] = keyspace.len(),
                Undo::Swapped(a, b) => lens.swap(*a, *b),
                _ => {}
            }
        }
        Self {
            dbs: lens.into_iter().map(|len| Database { len, ..Database::default() }).collect(),
            has_libraries: false,
            has_shard_record: false,
            kept: Vec::new(),
            transient_bytes: 0,
        }
    }

    /// Keeps what a rollback needs of the next record. `edits` are its changes, if it is an edit.
    fn read(&mut self, mut record: Undo, mut edits: Vec<Change>) {
        if record.db().is_some_and(|db| self.dbs[db].is_flushed) {
            return;
        }
        let is_first = |is_restored: &mut bool| !mem::replace(is_restored, true);
        let is_needed = match &mut record {
            Undo::Inserted { db } => {
                let database = &mut self.dbs[*db];
                database.entries.insert(database.len, Restored::INSERTED);
                database.len += 1;
                true
            }
            Undo::Removed { .. } => return self.read_removal(record),
            Undo::Replaced { db, position, value } => {
                let entry = self.dbs[*db].entry(*position);
                entry.rewind(value);
                is_first(&mut entry.value)
            }
            Undo::Edited { db, position, .. } => {
                let entry = self.dbs[*db].entry(*position);
                if !entry.value {
                    entry.edits.append(&mut edits);
                }
                false
            }
            Undo::Expiry { db, position, .. } => {
                is_first(&mut self.dbs[*db].entry(*position).expiry)
            }
            Undo::LocalExpiry { db, position } => !self.dbs[*db].entry(*position).expiry,
            Undo::Usage { db, position, .. } => is_first(&mut self.dbs[*db].entry(*position).usage),
            Undo::Flushed { db, keyspace } => {
                self.dbs[*db].is_flushed = true;
                for (position, mut entry) in self.dbs[*db].entries.drain() {
                    keyspace.update(position, |value| entry.rewind(value));
                }
                true
            }
            Undo::Swapped(a, b) => {
                self.dbs.swap(*a, *b);
                self.transient_bytes += size_of::<Undo>();
                true
            }
            Undo::Libraries(_) => is_first(&mut self.has_libraries),
            Undo::ShardRecord(_) => is_first(&mut self.has_shard_record),
        };
        if is_needed {
            self.kept.push(record);
        }
    }

    fn read_removal(&mut self, mut record: Undo) {
        let Undo::Removed { db, position, entry, .. } = &mut record else { return };
        let mut restored = self.dbs[*db].swap_remove(*position);
        // The removal of the entry that was inserted last cancels the insertion.
        let is_last = *position == self.dbs[*db].len;
        if is_last && matches!(self.kept.last(), Some(Undo::Inserted { db: last }) if last == db) {
            self.kept.pop();
            return;
        }
        restored.rewind(&mut entry.value);
        if restored.is_inserted {
            self.transient_bytes += 2 * size_of::<Undo>() + record.heap_bytes();
        }
        self.kept.push(record);
    }
}

#[cfg(test)]
mod tests {
    use crate::db::{Event, Expiry, Store};
    use crate::value::{Blob, Hash, Limits, List, PackLimit, Str, Value, Zset};

    /// Two databases with a few keys, whose collections leave their compact forms at once.
    fn filled_store(rng: &mut fastrand::Rng) -> Store {
        let one = PackLimit { items: 1, bytes: 100 };
        let mut store =
            Store::new(2, Limits { hash: one, zset: one, list: one, ..Limits::default() });
        (0..100).for_each(|_| write_at_random(&mut store, rng));
        store.keep_undo();
        store
    }

    fn describe(value: &Value) -> String {
        match value {
            Value::String(text) => {
                text.pages().iter().map(|page| format!("{:?}", &page[..])).collect()
            }
            Value::Hash(hash) => hash
                .iter()
                .map(|field| format!("{:?}", (field.name, field.value, field.expiry)))
                .collect(),
            Value::Zset(zset) => {
                zset.range(0..zset.len()).map(|scored| format!("{scored:?}")).collect()
            }
            Value::List(list) => list.iter().map(|item| format!("{item:?}")).collect(),
            _ => unreachable!("the test writes no other type"),
        }
    }

    /// Every entry in the order of the positions, which a rollback restores too.
    fn contents(store: &Store) -> Vec<(usize, Blob, String, Option<i64>)> {
        let mut all = Vec::new();
        for (db, keyspace) in store.dbs().iter().enumerate() {
            for position in 0..keyspace.len() {
                let entry = keyspace.entry(position);
                assert_eq!(keyspace.find(entry.key()), Some(position));
                let value = describe(&entry.value);
                all.push((db, Blob::new(entry.key()), value, keyspace.expiry(position)));
            }
        }
        all
    }

    fn write_at_random(store: &mut Store, rng: &mut fastrand::Rng) {
        store.db = rng.usize(..2);
        let (kind, member) = (rng.i64(0..4), Blob::from_int(rng.i64(0..12)));
        let (key, bytes) = (Blob::from_int(4 * rng.i64(0..2) + kind), vec![rng.u8(..); 40]);
        let removes = rng.u8(..3) == 0;
        match (rng.u8(..200), kind) {
            (0, _) => store.flush(store.db),
            (1..=5, _) => store.swap(0, 1),
            (6..=20, _) => _ = store.remove(&key, Event::Del),
            (21..=40, _) => store.set_expiry(&key, rng.bool().then(|| rng.i64(10..13))),
            (41..=80, 0) => {
                store.put(&key, Str::new(&bytes[..rng.usize(..40)]), Expiry::Never, Event::Set)
            }
            (_, 0) => {
                _ = store.edit_or_create::<Str, _>(&key, Event::Set, |text| {
                    text.write_at(rng.usize(..50), &bytes);
                    Ok(())
                })
            }
            (_, 1) => {
                _ = store.edit_or_create::<Hash, _>(&key, Event::Hset, |hash| match removes {
                    true => Ok(hash.remove(&member)),
                    false => Ok(hash.set(&member, &bytes, rng.bool().then_some(20).into())),
                })
            }
            (_, 2) => {
                _ = store.edit_or_create::<Zset, _>(&key, Event::Set, |zset| match removes {
                    true => Ok(zset.remove(&member)),
                    false => Ok(zset.set(&member, rng.f64()).is_some()),
                })
            }
            (_, _) => {
                _ = store.edit_or_create::<List, _>(&key, Event::Set, |list| {
                    match removes {
                        true => list.remove(0..rng.usize(..=list.len().min(3))),
                        false => list.insert(rng.usize(..=list.len()), &bytes),
                    }
                    Ok(())
                })
            }
        }
    }

    #[test]
    fn a_squashed_log_rolls_back_to_each_savepoint_that_is_still_held() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut store = filled_store(&mut rng);
            let mut held = vec![(store.savepoint(), contents(&store))];
            for _ in 0..300 {
                match rng.u8(..60) {
                    0 => held.push((store.savepoint(), contents(&store))),
                    1 if held.len() > 1 => store.release(held.pop().unwrap().0),
                    2..=5 => {
                        let before = contents(&store);
                        store.squash();
                        assert!(contents(&store) == before, "seed {seed}");
                    }
                    _ => write_at_random(&mut store, &mut rng),
                }
            }
            for (savepoint, before) in held.into_iter().rev() {
                assert!(store.roll_back(savepoint));
                assert!(contents(&store) == before, "seed {seed}");
            }
            assert_eq!(store.used_bytes(), store.data_bytes());
        }
    }

    #[test]
    fn a_squashed_log_does_not_grow_with_the_number_of_writes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut store = filled_store(&mut rng);
        let old_bytes = store.data_bytes();
        (0..20_000).for_each(|_| write_at_random(&mut store, &mut rng));
        store.squash();
        assert!(store.undo.bytes() - store.undo.transient_bytes() < 2 * old_bytes + 8192);
    }
}
