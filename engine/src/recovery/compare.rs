//! Compares a snapshot file with the data in memory, one key at a time.

use std::path::Path;

use tuttidb_store::db::Store;
use tuttidb_store::rdb::{Input, Item, ReadError, Reader};
use tuttidb_store::value::stream::Id;
use tuttidb_store::value::{Blob, Stream, Value};

use crate::disk::storage::Storage;

/// Keys and fields that have expired do not count.
pub fn holds_same_data(
    storage: &dyn Storage,
    path: &Path,
    store: &Store,
) -> Result<bool, ReadError> {
    let mut input = Input::new(storage.read(path)?);
    let mut reader = Reader::new(&mut input, store.limits)?;
    let (mut keys, mut libraries) = (0, Vec::new());
    while let Some(item) = reader.next(&mut input)? {
        match item {
            Item::Key { expiry: Some(at), .. } if at < store.now => {}
            Item::Key { value, .. } if has_only_expired_fields(&value, store.now) => {}
            Item::Key { db, key, value, expiry, .. } => {
                let Some(keyspace) = store.dbs().get(db as usize) else { return Ok(false) };
                let is_same = keyspace.find(&key).is_some_and(|position| {
                    keyspace.expiry(position) == expiry
                        && are_equal(&keyspace.entry(position).value, &value, store.now)
                });
                if !is_same {
                    return Ok(false);
                }
                keys += 1;
            }
            Item::Library(source) => libraries.push(source),
            _ => {}
        }
    }
    let live = store.dbs().iter().map(|keyspace| {
        let live =
            (0..keyspace.len()).filter(|position| !keyspace.is_expired(*position, store.now));
        live.filter(|position| {
            !has_only_expired_fields(&keyspace.entry(*position).value, store.now)
        })
        .count()
    });
    Ok(keys == live.sum::<usize>() && sorted(&libraries) == sorted(&store.libraries().texts))
}

pub fn has_only_expired_fields(value: &Value, now: i64) -> bool {
    matches!(value, Value::Hash(hash) if hash.iter().all(|field| field.is_expired(now)))
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort_unstable();
    items
}

pub fn are_equal(a: &Value, b: &Value, now: i64) -> bool {
    match (a, b) {
        (Value::String(a), Value::String(b)) => a.pages() == b.pages(),
        (Value::List(a), Value::List(b)) => a.iter().eq(b.iter()),
        (Value::Set(a), Value::Set(b)) => sorted(a.iter()) == sorted(b.iter()),
        (Value::Hash(a), Value::Hash(b)) => {
            let [a, b] =
                [a, b].map(|hash| sorted(hash.iter().filter(|field| !field.is_expired(now))));
            a == b
        }
        (Value::Zset(a), Value::Zset(b)) => {
            // Adding zero makes -0 and 0 the same, as they are to Redis.
            let [a, b] = [a, b].map(|zset| {
                let members = zset.at_positions(0..zset.len());
                sorted(members.map(|(member, score)| (member, (score + 0.0).to_bits())))
            });
            a == b
        }
        (Value::Stream(a), Value::Stream(b)) => {
            let [entries_a, entries_b] = [a, b].map(|stream| {
                let entries = stream.range(Id::ZERO, Id::MAX);
                entries.map(|entry| (entry.id, entry.fields().collect::<Vec<_>>()))
            });
            entries_a.eq(entries_b) && progress_of_groups(a) == progress_of_groups(b)
        }
        _ => false,
    }
}

/// Each group's name, last delivered ID and pending IDs. A log does not keep the rest exactly.
fn progress_of_groups(stream: &Stream) -> Vec<(&Blob, Id, Vec<Id>)> {
    sorted(stream.groups().at_positions(0..stream.groups().len()).map(|group| {
        let pending = group.pending_from(Id::ZERO).map(|pending| pending.id).collect();
        (&group.name, group.progress.last_id, pending)
    }))
}
