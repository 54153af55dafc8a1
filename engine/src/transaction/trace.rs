//! Describes how each EXEC ended at the trace level, so that the DB can be watched at work.

use std::sync::Arc;

use tracing::level_filters::LevelFilter;
use tracing::{Level, field, trace};
use tuttidb_store::db::ClientId;

use super::exec::Success;
use crate::message::Abort;

/// `committed` means in memory: a failed write to the AOF can still revoke the round.
#[inline(always)]
pub(super) fn exec(client: ClientId, result: &Result<Success, Arc<Abort>>) {
    if Level::TRACE <= LevelFilter::current() {
        describe(client, result);
    }
}

/// It shows no error's text, because that may quote a password.
#[cold]
#[inline(never)]
fn describe(client: ClientId, result: &Result<Success, Arc<Abort>>) {
    let (outcome, key) = match result.as_ref().map_err(|abort| &**abort) {
        Ok(Success::Committed) => ("committed", None),
        Ok(Success::Replayed) => ("replayed", None),
        Err(Abort::Watch(conflict)) => ("conflict", conflict.as_ref().map(|(key, _)| key)),
        Err(Abort::QueueError(_)) => ("queue-error", None),
        Err(Abort::Refused(_) | Abort::Redirected(_)) => ("refused", None),
        Err(Abort::Rollback(_)) => ("rollback", None),
        Err(Abort::Condition(..)) => ("condition", None),
        Err(Abort::Duplicate(_)) => ("duplicate", None),
        Err(Abort::ExecCondition { key, .. }) => ("exec-condition", Some(key)),
    };
    let key = key.map(|key| field::display(key.key.escape_ascii()));
    trace!(kind = "exec", %client, outcome, key, "Db: EXEC of client {client}: {outcome}");
}
