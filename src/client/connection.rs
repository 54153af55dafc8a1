//! A connection inside the process.

use std::fmt;

use tokio::sync::oneshot;
use tuttidb_actors::{Exchange, LocalClient};
use tuttidb_engine::ClientId;

use crate::{Command, Database, Error, FromReply, Reply};

/// A connection to a [`Database`] inside the process. Like one over a socket, it has its own
/// selected database and watches, and it runs its commands in order.
///
/// Any call may be cancelled by dropping its future. The command then runs whole or not at all, and
/// its reply goes to no later call.
pub struct Connection {
    pub(super) client: LocalClient,
    /// Keeps it running.
    _database: Database,
}

impl Connection {
    pub(crate) fn new(client: LocalClient, database: Database) -> Self {
        Self { client, _database: database }
    }

    pub(crate) fn id(&self) -> ClientId {
        self.client.id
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
        let mut request = Vec::new();
        command.into().write_to(&mut request);
        last_reply(&self.send(request).await?)?.parse()
    }

    /// Sends the requests at once. The future gives all their replies, as they would be on the wire.
    pub(super) fn send(
        &self,
        requests: Vec<u8>,
    ) -> impl Future<Output = Result<Vec<u8>, Error>> + use<> {
        let (sender, replies) = oneshot::channel();
        self.client.exchange(Exchange { requests, replies: Some(sender) });
        async { replies.await.map_err(|_| Error::Closed) }
    }
}

pub(super) fn last_reply(replies: &[u8]) -> Result<Reply, Error> {
    Reply::decode_all(replies).last().ok_or(Error::Closed)?
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("id", &self.id().0).finish_non_exhaustive()
    }
}
