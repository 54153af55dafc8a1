//! Decides whether a replica may give up its data for a primary's snapshot without being told to.
//!
//! A primary that has lost its files offers a snapshot like any other, and its replica may then hold
//! the last copy. Between tuttidb servers the histories tell the two cases apart. Redis keeps no
//! history, so there only the keys can.

use tuttidb_store::db::{Dataset, Keyspace, Store};

use crate::disk::LoadedSnapshot;
use crate::disk::history::{Author, History, Overlap};
use crate::recovery::{are_equal, has_only_expired_fields};

/// At most about this many keys are looked up to estimate how many are missing.
const SAMPLE_LEN: usize = 10_000;

/// What taking a snapshot would do to a replica's data, with the reason in words.
#[derive(Clone, Copy)]
pub enum Verdict {
    Safe,
    /// It drops or changes data, probably as it should. The replica takes it, but keeps a copy.
    Doubtful(&'static str),
    /// The replica refuses it. If the primary was chosen, it takes it, but keeps a copy.
    Loss(&'static str),
}

/// Judges whether `offered` has lost data that `store` holds.
pub fn check_for_loss(store: &Store, history: &History, offered: &LoadedSnapshot) -> Verdict {
    let (data, overlap) = (&offered.dataset, offered.history.overlap(history));
    let (own, other) = (history.author, offered.history.author);
    if overlap == Overlap::All || has_everything(data, store) {
        Verdict::Safe
    } else if overlap == Overlap::Superseded {
        Verdict::Doubtful("the primary has given up writes that this replica has")
    } else if !history.is_empty() && own.keeps_history() && other.keeps_history() {
        Verdict::Loss("the primary has lost writes that this replica has")
    } else if matches!(own, Author::Process(_)) && own == other {
        Verdict::Doubtful("the primary has begun a new stream without a restart")
    } else if data.is_empty() {
        Verdict::Loss("the primary is empty")
    } else if history.is_unreplicated() {
        Verdict::Doubtful("this server's data has never come from a primary")
    } else if lacks_most_keys(data, store) {
        Verdict::Loss("the primary lacks most of this replica's keys")
    } else {
        Verdict::Doubtful("no history shows that the primary has this replica's writes")
    }
}

/// Each key that has not expired, as its database's number, that database and its position.
fn live_keys(store: &Store, step: usize) -> impl Iterator<Item = (usize, &Keyspace, usize)> {
    store.dbs().iter().enumerate().flat_map(move |(db, keyspace)| {
        let live =
            (0..keyspace.len()).step_by(step).filter(|at| !keyspace.is_expired(*at, store.now));
        live.map(move |at| (db, keyspace, at))
    })
}

/// Whether `data` has every key of `store` with the same value and expiry, and every function library.
fn has_everything(data: &Dataset, store: &Store) -> bool {
    let has_key = |(db, keyspace, at): (usize, &Keyspace, usize)| {
        let (own, other) = (keyspace.entry(at), &data.dbs()[db]);
        let is_same = |found| {
            other.expiry(found) == keyspace.expiry(at)
                && are_equal(&own.value, &other.entry(found).value, store.now)
        };
        other.find(own.key()).is_some_and(is_same) || has_only_expired_fields(&own.value, store.now)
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
