//! Why a transaction does not commit.

use tuttidb_proto::Reply;
use tuttidb_store::db::{Cause, DbKey};
use tuttidb_store::error::Error;

/// What the client actor knows of a transaction when it sends EXEC.
pub enum QueueOutcome {
    /// Every command is queued. The DB still has to check the watched keys.
    Ready,
    /// The registry said that a watched key has changed, so the client actor dropped the queue.
    Dirty,
    /// A command could not be queued.
    QueueError(Box<Failure>),
    /// EXEC itself was refused, or had arguments.
    ExecRefused(Box<Failure>),
    /// This member of a cluster does not serve the transaction. Only the DB finds that out.
    Redirected(Box<Failure>),
}

/// The command that a transaction failed on.
#[derive(Clone)]
pub struct Failure {
    /// Its place in the queue, counted from 1.
    pub position: usize,
    pub command: String,
    pub error: Error,
}

/// Why an EXEC did not commit. TX.WHY shows it.
pub enum Abort {
    /// A watched key changed. The key is unknown if a WATCH was refused for having too many.
    Watch(Option<(DbKey, Cause)>),
    QueueError(Failure),
    /// Nothing ran, because the server's state does not allow a command now.
    Refused(Failure),
    /// Nothing ran, because its keys are of several slots, or of one that is served elsewhere.
    Redirected(Failure),
    /// A command failed, and the transaction was rolled back.
    Rollback(Failure),
    /// A TX.REQUIRE was false, and the transaction was rolled back. It has the reply that was tested.
    Condition(Failure, Reply),
    /// Nothing ran, because the key of TX.ONCE holds a receipt that cannot be replayed.
    Duplicate(Failure),
    /// Nothing ran, because one of EXEC's own conditions was false. They are counted from 1.
    ExecCondition {
        position: usize,
        condition: &'static str,
        key: DbKey,
    },
}
