//! How a transaction ended, and the typed results of its commands.

use std::fmt;

use tuttidb_engine::{Abort, Failure};

#[cfg(doc)]
use crate::Transaction;
use crate::{Error, Reply, ServerError};

/// How a transaction ended. Only `Committed` changed anything.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[must_use = "the transaction may not have committed"]
pub enum Outcome {
    /// It ran. These are the replies of the commands given to [`Transaction::queue`]. Unless it was
    /// atomic, some may be [`Reply::Error`].
    Committed(Vec<Reply>),
    /// It had already committed under the key given to [`Transaction::once`], so nothing ran. These
    /// are the replies of that first run.
    Replayed(Vec<Reply>),
    /// A transaction had already committed under the key given to [`Transaction::once`], so nothing
    /// ran. Its commands were different, or its replies were too large to keep.
    Duplicate,
    /// A watched key changed, so nothing ran.
    Conflict,
    /// A command failed, and everything was undone.
    #[non_exhaustive]
    RolledBack {
        /// Which call of `queue` or `require` gave the command, counted from 1.
        position: usize,
        /// The command's error.
        error: ServerError,
    },
    /// A condition was false, and everything was undone.
    #[non_exhaustive]
    ConditionFailed {
        /// Which call of `queue` or `require` gave the condition, counted from 1.
        position: usize,
    },
}

impl Outcome {
    /// The replies of a transaction that has committed, now or in an earlier run. Any other outcome
    /// becomes [`Error::Aborted`]. See [`Multi`](crate::Multi) for an example.
    pub fn committed(&self) -> Result<&[Reply], Error> {
        match self {
            Self::Committed(replies) | Self::Replayed(replies) => Ok(replies),
            _ => Err(Error::Aborted(self.clone())),
        }
    }

    /// The result of a command that was queued in this transaction. See [`Queued`] for an example.
    ///
    /// Unless the transaction was atomic, one command's error leaves the others committed, whatever
    /// [`Error::may_have_committed`] says of that command. Ask [`committed`](Self::committed).
    pub fn get<T>(&self, queued: Queued<T>) -> Result<T, Error> {
        let replies = self.committed()?;
        let missing = || Reply::Array(replies.to_vec()).mismatch::<T>();
        (queued.convert)(replies.get(queued.index).ok_or_else(missing)?.clone())
    }
}

/// Stands for the result of a queued command, until [`Outcome::get`] gives it.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let mut conn = db.connect().await?;
/// use tuttidb::typed::Commands;
///
/// let mut tx = conn.transaction();
/// let (count, name) = (tx.incr_by("n", 2), tx.get::<String>("name"));
/// let outcome = tx.exec().await?;
/// assert_eq!((outcome.get(count)?, outcome.get(name)?), (2, None));
/// # Ok(())
/// # }
/// ```
pub struct Queued<T> {
    pub(super) index: usize,
    pub(super) convert: fn(Reply) -> Result<T, Error>,
}

impl<T> Clone for Queued<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Queued<T> {}

impl<T> fmt::Debug for Queued<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Queued").field(&self.index).finish()
    }
}

/// The reply of EXEC. If it is an error because a command could not be queued, that command's error.
pub(super) fn exec_reply(replies: &[u8]) -> Result<Reply, Error> {
    let mut rest = replies.strip_prefix(b"+OK\r\n").unwrap_or(replies);
    while let Some(after) = rest.strip_prefix(b"+QUEUED\r\n") {
        rest = after;
    }
    let mut replies =
        Reply::decode_all(rest).filter(|reply| !matches!(reply, Ok(Reply::Status(_))));
    let first = replies.next().ok_or(Error::Closed)?;
    match replies.last() {
        None => first,
        Some(Ok(Reply::Error(error))) if error.code() == "EXECABORT" => first,
        // A replay succeeds even if commands were refused for lack of memory.
        Some(last) => last,
    }
}

/// Returns `None` for an abort that is an error. `hidden` commands came before the caller's own.
pub(super) fn outcome_of(abort: &Abort, hidden: usize) -> Option<Outcome> {
    match abort {
        Abort::Condition(Failure { position, .. }, _) => {
            Some(Outcome::ConditionFailed { position: position - hidden })
        }
        Abort::Rollback(Failure { position, error, .. }) => Some(Outcome::RolledBack {
            position: position.saturating_sub(hidden),
            error: ServerError::new(error.as_ref()),
        }),
        Abort::Duplicate(_) => Some(Outcome::Duplicate),
        Abort::Watch(_) | Abort::ExecCondition { .. } => Some(Outcome::Conflict),
        Abort::QueueError(_) | Abort::Refused(_) | Abort::Redirected(_) => None,
    }
}
