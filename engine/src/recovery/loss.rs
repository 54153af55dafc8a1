//! Decides whether a replica may give up its data for a primary's snapshot without being told to.
//!
//! A primary that has lost its files offers a snapshot like any other, and its replica may then hold
//! the last copy. Between tuttidb servers the histories tell the two cases apart. Redis keeps no
//! history, so there only the keys can.

use tuttidb_store::db::{Dataset, Keyspace, Store};

use super::LoadedSnapshot;
use super::compare::are_equal;
use crate::disk::history::{Author, History};

/// At most about this many keys are looked up to estimate how many are missing.
const SAMPLE_LEN: usize = 10_000;

/// Fails with the reason if `offered` seems to have lost data that `store` holds.
pub fn check_for_loss(
    store: &Store,
    history: &History,
    offered: &LoadedSnapshot,
) -> Result<(), &'static str> {
    let data = &offered.dataset;
    if offered.history.includes(history) {
        return Ok(());
    }
    let (is_lost, cause) = match (history.author, offered.history.author) {
        // This server is to become a replica for the first time, so other data is expected.
        _ if history.is_empty() => {
            (data.is_empty() && !has_everything(data, store), "the primary is empty")
        }
        (Author::Standalone, Author::Standalone) | (Author::Group(_), Author::Group(_)) => {
            (!has_everything(data, store), "the primary has lost writes that this replica has")
        }
        _ if data.is_empty() => (!has_everything(data, store), "the primary is empty"),
        _ => (lacks_most_keys(data, store), "the primary lacks most of this replica's keys"),
    };
    if is_lost { Err(cause) } else { Ok(()) }
}

/// Each key that has not expired, as its database's number, that database and its position.
fn live_keys(store: &Store, step: usize) -> impl Iterator<Item = (usize, &Keyspace, usize)> {
    store.dbs().iter().enumerate().flat_map(move |(db, keyspace)| {
        let live =
            (0..keyspace.len()).step_by(step).filter(|at| !keyspace.is_expired(*at, store.now));
        live.map(move |at| (db, keyspace, at))
    })
}

/// Whether `data` has every key of `store` with the same value, and every function library.
fn has_everything(data: &Dataset, store: &Store) -> bool {
    let has_key = |(db, keyspace, at): (usize, &Keyspace, usize)| {
        let (own, other) = (keyspace.entry(at), &data.dbs()[db]);
        let found = other.find(own.key());
        found.is_some_and(|at| are_equal(&own.value, &other.entry(at).value, store.now))
    };
    live_keys(store, 1).all(has_key)
        && store.libraries().texts.iter().all(|text| data.libraries().texts.contains(text))
}

fn lacks_most_keys(data: &Dataset, store: &Store) -> bool {
    let keys: usize = store.dbs().iter().map(Keyspace::len).sum();
    let (mut sampled, mut missing) = (0, 0);
    for (db, keyspace, at) in live_keys(store, keys / SAMPLE_LEN + 1) {
        sampled += 1;
        missing += usize::from(data.dbs()[db].find(keyspace.entry(at).key()).is_none());
    }
    2 * missing > sampled
}
