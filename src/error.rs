//! The errors of the library.

use std::io;

use crate::Outcome;

/// What can go wrong with a database or a call to it.
///
/// After an error from a transaction nothing has committed, unless
/// [`may_have_committed`](Self::may_have_committed) says otherwise.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting has an unknown name or a wrong value. The text says where.
    #[error("{0}")]
    Settings(String),
    /// The database answered a command with an error.
    #[error(transparent)]
    Server(#[from] ServerError),
    /// A reply does not convert to the type that was asked for.
    #[error("expected {expected}, but the reply is {found}")]
    #[non_exhaustive]
    Type {
        /// The type that was asked for.
        expected: &'static str,
        /// A description of the reply.
        found: String,
    },
    /// Every attempt of a WATCH loop met a conflict.
    #[error("gave up after {attempts} conflicts")]
    #[non_exhaustive]
    Contended {
        /// How often the transaction was tried.
        attempts: u32,
    },
    /// The connection was killed or the database has stopped. A request that was under way has run
    /// whole or not at all.
    #[error("the connection is closed, and the outcome of a request under way is unknown")]
    Closed,
    /// The database could not start, or stopped because of a fault, such as a damaged file.
    #[error("{0}")]
    Failed(String),
    /// A transaction whose result was asked for did not commit. This says how it ended.
    #[error("the transaction did not commit: {0:?}")]
    Aborted(Outcome),
    /// A value could not be turned into an argument, so nothing was sent.
    #[error("cannot encode an argument: {0}")]
    Encode(String),
    /// The operating system refused a thread, a listener or the file of a backup.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What an [`Error`] is about, whether the database or the library raised it.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let mut conn = db.connect().await?;
/// use tuttidb::ErrorKind;
///
/// conn.call::<()>(("RPUSH", "list", 1)).await?;
/// let error = conn.call::<i64>(("INCR", "list")).await.unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::WrongType);
/// assert!(!error.may_have_committed());
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The key holds another type: `WRONGTYPE`.
    WrongType,
    /// A reply or an argument does not convert.
    Conversion,
    /// A watched key changed, in every attempt.
    Conflict,
    /// A condition of the transaction was false.
    ConditionFailed,
    /// The key of `once` holds the receipt of another transaction.
    Duplicate,
    /// ACL rules forbid it, or the connection has not logged in: `NOPERM`, `NOAUTH`, `WRONGPASS`.
    Denied,
    /// `maxmemory` is reached: `OOM`.
    OutOfMemory,
    /// The database is a replica: `READONLY`.
    ReadOnly,
    /// It may work later: `BUSY`, `LOADING`, `MASTERDOWN`, `NOREPLICAS`, `UNBLOCKED`.
    Unavailable,
    /// EVALSHA named a script that is not loaded: `NOSCRIPT`.
    NoScript,
    /// The disk or the operating system failed: `MISCONF`, `IOERR`, [`Error::Io`], [`Error::Failed`].
    Io,
    /// The connection was killed, or the database has stopped.
    Closed,
    /// A setting is unknown or wrong.
    Settings,
    /// Any other error, such as a wrong argument. Some may get a kind of their own later.
    Other,
}

impl Error {
    /// What the error is about. A rollback has the kind of the error that caused it.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Server(error) | Self::Aborted(Outcome::RolledBack { error, .. }) => error.kind(),
            Self::Type { .. } | Self::Encode(_) => ErrorKind::Conversion,
            Self::Contended { .. } | Self::Aborted(Outcome::Conflict) => ErrorKind::Conflict,
            Self::Aborted(Outcome::ConditionFailed { .. }) => ErrorKind::ConditionFailed,
            Self::Aborted(Outcome::Duplicate) => ErrorKind::Duplicate,
            Self::Aborted(_) => ErrorKind::Other,
            Self::Failed(_) | Self::Io(_) => ErrorKind::Io,
            Self::Closed => ErrorKind::Closed,
            Self::Settings(_) => ErrorKind::Settings,
        }
    }

    /// Whether the request may have committed all the same: the connection closed before its reply,
    /// its fsync failed, or it ran and only its reply did not convert. Send it again only with `once`.
    ///
    /// As in Redis, a script that fails keeps its earlier writes, unless its transaction is atomic.
    pub fn may_have_committed(&self) -> bool {
        match self {
            Self::Closed | Self::Type { .. } => true,
            Self::Server(error) => error.code() == "IOERR",
            _ => false,
        }
    }
}

/// An error reply, such as `WRONGTYPE Operation against a key holding the wrong kind of value`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ServerError(String);

impl ServerError {
    pub(crate) fn new(text: &[u8]) -> Self {
        Self(String::from_utf8_lossy(text).into_owned())
    }

    /// The first word, such as `ERR`, `WRONGTYPE` or `EXECABORT`.
    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }

    /// What the error is about. An EXEC that was refused has the kind of its reason.
    pub fn kind(&self) -> ErrorKind {
        let reason = self.0.strip_prefix("EXECABORT Transaction discarded because of: ");
        match reason.unwrap_or(&self.0).split(' ').next().unwrap_or_default() {
            "WRONGTYPE" => ErrorKind::WrongType,
            "CONDITION" => ErrorKind::ConditionFailed,
            "DUPLICATE" => ErrorKind::Duplicate,
            "NOPERM" | "NOAUTH" | "WRONGPASS" => ErrorKind::Denied,
            "OOM" => ErrorKind::OutOfMemory,
            "READONLY" => ErrorKind::ReadOnly,
            "BUSY" | "LOADING" | "MASTERDOWN" | "NOREPLICAS" | "UNBLOCKED" => {
                ErrorKind::Unavailable
            }
            "NOSCRIPT" => ErrorKind::NoScript,
            "MISCONF" | "IOERR" => ErrorKind::Io,
            _ => ErrorKind::Other,
        }
    }

    /// The whole text, with its code.
    pub fn text(&self) -> &str {
        &self.0
    }
}

/// The error for a request that the library itself does not send.
pub(crate) fn refusal(reason: impl std::fmt::Display) -> Error {
    ServerError(format!("ERR {reason}")).into()
}
