//! A transaction on a connection, which can watch and read before it queues.

use std::mem;
use std::time::Duration;

use tuttidb_actors::{Exchange, ExchangeKind};
use tuttidb_proto::write_request;

use super::connection::last_reply;
use crate::{Arg, Command, Compare, Connection, Error, FromReply, Multi, Outcome};

/// A transaction being put together. Its commands are sent all at once by [`exec`](Self::exec), so
/// to drop it before then runs nothing, and releases its watches.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let (mut conn, mut other) = (db.connect().await?, db.connect().await?);
/// let mut tx = conn.transaction();
/// tx.watch(["stock"]).await?;
/// let stock: Option<i64> = tx.read(("GET", "stock")).await?;
///
/// other.call::<()>(("SET", "stock", 7)).await?;
///
/// tx.queue(("SET", "stock", stock.unwrap_or(0) + 1));
/// assert_eq!(tx.exec().await?, tuttidb::Outcome::Conflict);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "a transaction does nothing until `exec`"]
pub struct Transaction<'a> {
    pub(super) connection: &'a mut Connection,
    pub(super) multi: Multi,
    is_watching: bool,
}

impl Connection {
    /// Starts to put a transaction together.
    pub fn transaction(&mut self) -> Transaction<'_> {
        Transaction { connection: self, multi: Multi::new(), is_watching: false }
    }

    /// Runs a transaction that has been put together beforehand. See [`Multi`] for an example.
    pub async fn exec(&mut self, multi: &Multi) -> Result<Outcome, Error> {
        multi.outcome(self.exchange(self.requests_of(multi)?, ExchangeKind::Transaction).await?)
    }

    fn requests_of(&self, multi: &Multi) -> Result<Vec<u8>, Error> {
        if self.is_shared {
            multi.role.check_shareable()?;
        }
        Ok(multi.requests()?)
    }
}

impl Transaction<'_> {
    /// Watches keys, from now on: if one changes before `exec`, the outcome is a conflict.
    pub async fn watch(&mut self, keys: impl IntoIterator<Item: Arg>) -> Result<(), Error> {
        self.send_watch(&Command::new("WATCH").args(keys)).await
    }

    pub(super) async fn send_watch(&mut self, watch: &Command) -> Result<(), Error> {
        let request = watch.encode()?;
        if !self.is_watching {
            self.connection.check_unreserved()?;
        }
        self.set_watching(true);
        let replies = self.connection.exchange(request, ExchangeKind::UnqueuedCommand).await?;
        last_reply(&replies.bytes)?.parse()
    }

    fn set_watching(&mut self, is_watching: bool) {
        if self.is_watching != is_watching {
            self.is_watching = is_watching;
            self.connection.is_reserved = is_watching;
        }
    }

    /// Runs a command now, outside the transaction, to decide what to queue.
    pub async fn read<T: FromReply>(&mut self, command: impl Into<Command>) -> Result<T, Error> {
        self.connection.request(&command.into(), ExchangeKind::UnqueuedCommand).await?.parse()
    }

    /// Runs a [typed command](crate::typed::Commands) now, as [`read`](Self::read) does, where the
    /// transaction's own would queue it. See [`Connection::transact`] for an example.
    ///
    /// While this transaction watches, the connection refuses any other, which would end the watches.
    pub fn now(&mut self) -> &mut Connection {
        self.connection
    }

    /// Adds a command.
    pub fn queue(&mut self, command: impl Into<Command>) -> &mut Self {
        self.multi.queue(command);
        self
    }

    /// Adds a condition: at this point, the reply of the read-only `command` must compare so with
    /// `value`. It makes the transaction atomic.
    pub fn require(
        &mut self,
        compare: Compare,
        value: impl Arg,
        command: impl Into<Command>,
    ) -> &mut Self {
        self.multi.require(compare, value, command);
        self
    }

    /// Makes the first error undo the whole transaction.
    pub fn atomic(&mut self) -> &mut Self {
        self.multi.atomic();
        self
    }

    /// Makes `exec` wait until the transaction is on disk. This needs `appendonly yes`.
    pub fn durable(&mut self) -> &mut Self {
        self.multi.durable();
        self
    }

    /// Makes the transaction safe to run again, as after a crash or a cancelled `exec`. Its commit
    /// stores a receipt at `key` for `keep`, rounded up to seconds. While the receipt is there, the
    /// outcome is [`Outcome::Replayed`] or [`Outcome::Duplicate`]. A second call replaces the first.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let mut conn = db.connect().await?;
    /// use std::time::Duration;
    /// use tuttidb::{Outcome, Reply};
    ///
    /// for expected in [Outcome::Committed, Outcome::Replayed] {
    ///     let mut tx = conn.transaction();
    ///     tx.once("payment:42", Duration::from_secs(3600)).queue(("INCRBY", "b", 100));
    ///     assert_eq!(tx.exec().await?, expected(vec![Reply::Int(100)]));
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn once(&mut self, key: impl Arg, keep: Duration) -> &mut Self {
        self.multi.once(key, keep);
        self
    }

    /// Runs the transaction, and leaves the builder empty. A transaction that could not start, for
    /// an unknown command say, is an [`Error::Server`].
    pub async fn exec(&mut self) -> Result<Outcome, Error> {
        let multi = mem::take(&mut self.multi);
        let requests = self.connection.requests_of(&multi)?;
        let was_watching = self.is_watching;
        self.set_watching(false);
        let replies = self.connection.exchange(requests, ExchangeKind::Transaction).await;
        self.set_watching(was_watching && replies.is_err());
        multi.outcome(replies?)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.is_watching {
            self.set_watching(false);
            let mut requests = Vec::new();
            write_request(&mut requests, &["UNWATCH"]);
            self.connection.client.exchange(Exchange {
                requests,
                kind: ExchangeKind::UnqueuedCommand,
                replies: None,
            });
        }
    }
}
