//! openraft's own tests of a log and a state machine, on real files.

use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::host_in;
use crate::files::log::Log;
use crate::files::{Contents, open, read_contents, start_log};
use crate::host::Limits;
use crate::machine::Machine;
use crate::runtime::{on_tokio, spawn};
use crate::types::Types;

impl StoreBuilder<Types, Log, Machine, TempDir> for Limits {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let host = host_in(&dir, *self);
        open(&host, 1).and_then(|_| start_log(&host)).unwrap();
        let Contents { index, writer, snapshot, .. } = read_contents(&host).unwrap();
        let log = Log::new(Arc::clone(&host), index);
        let written = log.clone();
        spawn(async move { drop(written.write_all(writer).await) });
        Ok((dir, log, Machine::new(host, snapshot)))
    }
}

#[test]
fn the_log_and_the_state_machine_pass_the_suite_of_openraft() {
    on_tokio(Suite::test_all(Limits::default())).unwrap().unwrap();
}

#[test]
fn so_they_do_if_each_record_has_a_file_of_its_own_and_is_read_back_from_there() {
    let limits = Limits { segment: 1, cache: 0, ..Limits::default() };
    on_tokio(Suite::test_all(limits)).unwrap().unwrap();
}
