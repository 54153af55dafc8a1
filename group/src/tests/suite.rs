//! openraft's own tests of a log and a state machine, on real files.

use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::environment_in;
use crate::environment::LogLimits;
use crate::files::log::RaftLog;
use crate::files::{GroupFiles, open, read_contents, start_log};
use crate::machine::Machine;
use crate::runtime::{on_tokio, spawn};
use crate::types::Types;

impl StoreBuilder<Types, RaftLog, Machine, TempDir> for LogLimits {
    async fn build(&self) -> Result<(TempDir, RaftLog, Machine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let env = environment_in(&dir, *self);
        open(&env, 1).and_then(|_| start_log(&env)).unwrap();
        let GroupFiles { index, writer, snapshot, .. } = read_contents(&env).unwrap();
        let log = RaftLog::new(Arc::clone(&env), index);
        let written = log.clone();
        spawn(async move { drop(written.write_all(writer).await) });
        Ok((dir, log, Machine::new(env, snapshot)))
    }
}

#[test]
fn the_log_and_the_state_machine_pass_the_suite_of_openraft() {
    on_tokio(Suite::test_all(LogLimits::default())).unwrap().unwrap();
}

#[test]
fn so_they_do_if_each_record_has_a_file_of_its_own_and_is_read_back_from_there() {
    let limits = LogLimits { segment: 1, cache: 0, ..LogLimits::default() };
    on_tokio(Suite::test_all(limits)).unwrap().unwrap();
}
