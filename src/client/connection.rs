//! A connection inside the process.

use std::fmt;
use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::task::{Context, Waker};

use tokio::sync::oneshot;
use tuttidb_actors::{Exchange, ExchangeKind, ExchangeReplies, InsideMulti, LocalClient, Spin};

use crate::error::refusal;
use crate::{Command, Database, Error, FromReply, Reply};

/// A connection to a [`Database`] inside the process. Like one over a socket, it has its own
/// selected database and watches, and it runs its commands in order.
///
/// Any call may be cancelled by dropping its future. The command then runs whole or not at all, and
/// its reply goes to no later call. Items that it has popped are put back.
pub struct Connection {
    pub(super) client: LocalClient,
    spin: Spin,
    /// It belongs to a pool, and refuses the commands that would affect its next user.
    pub(super) is_shared: bool,
    /// Its last exchange left it with no watches and no open MULTI.
    pub(super) is_clean: bool,
    /// A `Transaction` has watches on it, which any other transaction would end.
    pub(super) is_reserved: bool,
    /// Keeps it running.
    _database: Database,
}

impl Connection {
    pub(crate) fn new(client: LocalClient, database: Database) -> Self {
        Self {
            client,
            spin: Spin::default(),
            is_shared: false,
            is_clean: true,
            is_reserved: false,
            _database: database,
        }
    }

    /// The number that CLIENT ID gives, and that CLIENT KILL takes.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let mut conn = db.connect().await?;
    /// assert_eq!(conn.call::<u64>(("CLIENT", "ID")).await?, conn.id());
    /// # Ok(())
    /// # }
    /// ```
    pub fn id(&self) -> u64 {
        self.client.id.0
    }

    /// Runs a command, and converts its reply. An error reply becomes [`Error::Server`].
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// let mut conn = db.connect().await?;
    /// let visits: i64 = conn.call(("INCRBY", "visits", 2)).await?;
    /// let name: Option<String> = conn.call(("GET", "name")).await?;
    /// assert_eq!((visits, name), (2, None));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn call<T: FromReply>(&mut self, command: impl Into<Command>) -> Result<T, Error> {
        self.request(&command.into(), ExchangeKind::Command).await?.parse()
    }

    pub(super) async fn request(
        &mut self,
        command: &Command,
        kind: ExchangeKind,
    ) -> Result<Reply, Error> {
        if self.is_shared {
            command.role().check_shareable()?;
        }
        last_reply(&receive(&mut self.exchange(command.encode()?, kind).await?)?)
    }

    /// Like `send`, for a caller that does nothing else meanwhile.
    pub(super) async fn exchange(
        &mut self,
        requests: Vec<u8>,
        kind: ExchangeKind,
    ) -> Result<ExchangeReplies, Error> {
        if kind == ExchangeKind::Transaction {
            self.check_unreserved()?;
        }
        let mut replies = pin!(self.send(requests, kind));
        self.is_clean = false;
        self.spin.begin();
        let replies = poll_fn(|task| match self.spin.again(task) {
            true => replies.as_mut().poll(&mut Context::from_waker(Waker::noop())),
            false => replies.as_mut().poll(task),
        })
        .await;
        self.spin.end();
        self.is_clean = replies.as_ref().is_ok_and(|replies| replies.is_clean);
        replies
    }

    pub(super) fn check_unreserved(&self) -> Result<(), Error> {
        if self.is_reserved {
            return Err(refusal(
                "nothing was sent, because it would end the watches of the transaction around it",
            ));
        }
        Ok(())
    }

    /// Sends the requests at once. The future gives all their replies.
    pub(super) fn send(
        &self,
        requests: Vec<u8>,
        kind: ExchangeKind,
    ) -> impl Future<Output = Result<ExchangeReplies, Error>> + use<> {
        let (sender, replies) = oneshot::channel();
        self.client.exchange(Exchange { requests, kind, replies: Some(sender) });
        async {
            replies.await.map_err(|_| Error::Closed)?.map_err(|InsideMulti| {
                refusal("nothing was sent, because a MULTI is open; send EXEC or DISCARD first")
            })
        }
    }
}

/// Takes the bytes of the replies, and with them any items that were popped. Nothing may be awaited
/// between this and handing them to the caller.
pub(super) fn receive(replies: &mut ExchangeReplies) -> Result<Vec<u8>, Error> {
    let is_delivered = mem::take(&mut replies.delivery).complete(|| true);
    is_delivered.then(|| mem::take(&mut replies.bytes)).ok_or(Error::Closed)
}

pub(super) fn last_reply(replies: &[u8]) -> Result<Reply, Error> {
    Reply::decode_all(replies).last().ok_or(Error::Closed)?
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("id", &self.id()).finish_non_exhaustive()
    }
}
