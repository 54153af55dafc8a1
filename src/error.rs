//! The errors of the library.

use std::io;

/// What can go wrong with a database or a call to it.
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
    #[error("the connection is closed")]
    Closed,
    /// The database could not start, or stopped because of a fault, such as a damaged file.
    #[error("{0}")]
    Failed(String),
    /// The operating system refused a thread or a listener.
    #[error(transparent)]
    Io(#[from] io::Error),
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

    /// The whole text, with its code.
    pub fn text(&self) -> &str {
        &self.0
    }
}
