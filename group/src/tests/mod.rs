//! Tests of a member's files, with no engine and no other member.

mod damage;
mod suite;

use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use tuttidb_engine::disk::FileSystem;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupEvent, Launch, LogId, Snapshot, TimeSource};
use tuttidb_store::db::Store;

use crate::environment::{Environment, LogLimits};

struct Epoch;

impl TimeSource for Epoch {
    fn wall_micros(&self) -> i64 {
        0
    }

    fn monotonic_micros(&self) -> i64 {
        0
    }
}

/// An environment whose engine has no data, and only remembers the last entry.
fn environment_in(dir: &TempDir, limits: LogLimits) -> Arc<Environment> {
    let settings = Settings { dir: dir.path().display().to_string(), ..Settings::default() };
    let applied = Mutex::new(LogId::default());
    let engine = move |event| match event {
        GroupEvent::Restored(at, _) => *applied.lock().unwrap() = at,
        GroupEvent::Committed { entries, .. } => {
            *applied.lock().unwrap() = entries.last().unwrap().0
        }
        GroupEvent::TakeSnapshot(take) => {
            take(Snapshot::of(&Store::new(1, Default::default()), false), *applied.lock().unwrap())
        }
        _ => panic!("only a node sends other events"),
    };
    let launch = Launch { settings, storage: Arc::new(FileSystem), time: Arc::new(Epoch) };
    Arc::new(Environment { limits, ..Environment::new(launch, engine) })
}
