//! openraft's own tests of a log and a state machine, on real files.

use std::sync::{Arc, Mutex};

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;
use tuttidb_engine::disk::FileSystem;
use tuttidb_engine::recovery::group::no_data;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupEvent, Launch, LogId, TimeSource};

use crate::files::log::Log;
use crate::files::{Contents, open, read_contents, start_log};
use crate::host::{Host, Limits};
use crate::machine::Machine;
use crate::runtime::{on_tokio, spawn};
use crate::types::Types;

struct Epoch;

impl TimeSource for Epoch {
    fn wall_micros(&self) -> i64 {
        0
    }

    fn monotonic_micros(&self) -> i64 {
        0
    }
}

/// A host whose engine has no data, and only keeps count of the entries.
pub fn host_in(dir: &TempDir, limits: Limits) -> Arc<Host> {
    let settings = Settings { dir: dir.path().display().to_string(), ..Settings::default() };
    let (applied, own) = (Mutex::new(LogId::default()), settings.clone());
    let engine = move |event| match event {
        GroupEvent::Restored(at, _) => *applied.lock().unwrap() = at,
        GroupEvent::Committed { entries, .. } => {
            *applied.lock().unwrap() = entries.last().unwrap().0
        }
        GroupEvent::TakeSnapshot(take) => take(no_data(&own), *applied.lock().unwrap()),
        _ => panic!("only a node sends other events"),
    };
    let launch = Launch { settings, storage: Arc::new(FileSystem), time: Arc::new(Epoch) };
    Arc::new(Host { limits, ..Host::new(launch, engine) })
}

impl StoreBuilder<Types, Log, Machine, TempDir> for Limits {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let host = host_in(&dir, *self);
        open(&host, 1).and_then(|_| start_log(&host)).unwrap();
        let Contents { index, writer, snapshot } = read_contents(&host).unwrap();
        let log = Log::new(Arc::clone(&host), index);
        let written = log.clone();
        spawn(async move { drop(written.write_all(writer).await) });
        Ok((dir, log, Machine::new(host, snapshot)))
    }
}

#[test]
fn the_log_and_the_state_machine_pass_the_suite_of_openraft() {
    // With the second, each record has a file of its own, and is read back from there.
    for limits in [Limits::default(), Limits { segment: 1, cache: 0, ..Limits::default() }] {
        on_tokio(Suite::test_all(limits)).unwrap().unwrap();
    }
}
