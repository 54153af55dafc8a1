//! Pub/sub messages and keyspace events, as streams.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use actix::Message;
use futures_core::Stream;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio_util::codec::FramedRead;
use tuttidb_engine::{Engine, glob};
use tuttidb_proto::{Reply as Wire, ReplyCodec};

use crate::{Arg, Command, Database, Error, FromReply, Pool, Reply, ServerError};

/// A message of a channel.
#[derive(Clone, Debug, PartialEq, Eq, Message)]
#[rtype("()")]
#[non_exhaustive]
pub struct Published {
    /// The channel that it was published on.
    pub channel: Vec<u8>,
    /// The message itself.
    pub payload: Vec<u8>,
}

impl Published {
    /// Converts the payload. See [`Pool::subscribe`] for an example.
    pub fn parse<T: FromReply>(self) -> Result<T, Error> {
        Reply::Bytes(self.payload).parse()
    }
}

/// Something that has happened to a key.
#[derive(Clone, Debug, PartialEq, Eq, Message)]
#[rtype("()")]
#[non_exhaustive]
pub struct KeyEvent {
    /// The number of the key's database.
    pub db: usize,
    /// The key.
    pub key: Vec<u8>,
    /// Redis's name for what happened, such as `set`, `lpush`, `del` or `expired`.
    pub event: String,
}

/// A [`Stream`] of the messages of some channels, in commit order. Drop it to unsubscribe.
///
/// It skips no message. It ends when the database stops, when it is killed, or when it has fallen
/// behind by more than the `pubsub` class of `client-output-buffer-limit`. Messages that it has
/// not read by then may be lost.
pub struct Subscription<M = Published> {
    id: u64,
    replies: FramedRead<DuplexStream, ReplyCodec>,
    convert: Box<dyn Fn(Published) -> Option<M> + Send + Sync>,
    /// Keeps it running.
    _database: Database,
}

impl Pool {
    /// Listens to channels. Every message that is published after this returns will arrive.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let pool = db.pool();
    /// use tuttidb::typed::Commands;
    ///
    /// let mut prices = pool.subscribe(["prices"]).await?;
    /// pool.publish("prices", 12).await?;
    /// assert_eq!(prices.recv().await.unwrap().parse::<i64>()?, 12);
    /// # Ok(())
    /// # }
    /// ```
    pub fn subscribe<C: IntoIterator<Item: Arg>>(
        &self,
        channels: C,
    ) -> impl Future<Output = Result<Subscription, Error>> + use<C> {
        self.clone().listen(Command::new("SUBSCRIBE").args(channels), Some)
    }

    /// Listens to the channels that match glob patterns.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let pool = db.pool();
    /// use tuttidb::typed::Commands;
    ///
    /// let mut rooms = pool.psubscribe(["room:*"]).await?;
    /// pool.publish("room:7", "hello").await?;
    /// assert_eq!(rooms.recv().await.unwrap().channel, b"room:7");
    /// # Ok(())
    /// # }
    /// ```
    pub fn psubscribe<P: IntoIterator<Item: Arg>>(
        &self,
        patterns: P,
    ) -> impl Future<Output = Result<Subscription, Error>> + use<P> {
        self.clone().listen(Command::new("PSUBSCRIBE").args(patterns), Some)
    }

    /// Listens to what happens to the keys that match a glob pattern, in every database.
    ///
    /// This adds `KA` to `notify-keyspace-events`, unless that has `K` and classes of its own.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let pool = db.pool();
    /// use tuttidb::typed::Commands;
    ///
    /// let mut events = pool.keyspace_events("user:*").await?;
    /// pool.set("user:1", "x").await?;
    /// let change = events.recv().await.unwrap();
    /// assert_eq!((&change.key[..], &*change.event), (&b"user:1"[..], "set"));
    /// # Ok(())
    /// # }
    /// ```
    pub fn keyspace_events<P: Arg>(
        &self,
        pattern: P,
    ) -> impl Future<Output = Result<Subscription<KeyEvent>, Error>> + use<P> {
        const PREFIX: &[u8] = b"__keyspace@";
        let (pool, pattern) = (self.clone(), pattern.with_bytes(<[u8]>::to_vec));
        let command = Command::new("PSUBSCRIBE").arg([PREFIX, b"*__:", &pattern].concat());
        let convert = move |Published { channel, payload }| {
            let rest = channel.strip_prefix(PREFIX)?;
            let (db, rest) = rest.split_at(rest.iter().position(|byte| *byte == b'_')?);
            // The `*` for the database's number could also have matched part of the key.
            let key = rest.strip_prefix(b"__:").filter(|key| glob::matches(&pattern, key))?;
            let (db, event) = (str::from_utf8(db).ok()?.parse().ok()?, String::from_utf8(payload));
            Some(KeyEvent { db, key: key.into(), event: event.ok()? })
        };
        async move {
            let subscription = pool.clone().listen(command, convert).await?;
            let enabled =
                pool.database().instance.with_engine(Engine::enable_keyspace_events).await;
            enabled.map(|()| subscription).ok_or(Error::Closed)
        }
    }

    async fn listen<M>(
        self,
        subscribe: Command,
        convert: impl Fn(Published) -> Option<M> + Send + Sync + 'static,
    ) -> Result<Subscription<M>, Error> {
        let (id, pipe) = self.database().instance.connect_pipe();
        let mut replies = FramedRead::new(pipe, ReplyCodec);
        // SUBSCRIBE confirms each channel, but has taken them all by its first reply.
        for command in self.setup().iter().chain([&subscribe]) {
            replies.get_mut().write_all(&command.encode()?).await.map_err(|_| Error::Closed)?;
            match poll_fn(|task| Pin::new(&mut replies).poll_next(task)).await {
                Some(Ok(Wire::Error(text))) => return Err(ServerError::new(&text).into()),
                Some(Ok(_)) => {}
                _ => return Err(Error::Closed),
            }
        }
        let _database = self.database().clone();
        Ok(Subscription { id: id.0, replies, convert: Box::new(convert), _database })
    }
}

impl<M> Subscription<M> {
    /// Waits for the next message, or returns `None` at the end. To cancel it loses no message.
    pub async fn recv(&mut self) -> Option<M> {
        poll_fn(|task| Pin::new(&mut *self).poll_next(task)).await
    }

    /// The number of its connection, as CLIENT LIST shows it.
    pub fn id(&self) -> u64 {
        self.id
    }
}

impl<M> Stream for Subscription<M> {
    type Item = M;

    fn poll_next(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Option<M>> {
        while let Some(Ok(reply)) = ready!(Pin::new(&mut self.replies).poll_next(task)) {
            if let Some(message) = published(reply).and_then(&self.convert) {
                return Poll::Ready(Some(message));
            }
        }
        Poll::Ready(None)
    }
}

/// Returns `None` for a confirmation, which ends with a count.
fn published(reply: Wire) -> Option<Published> {
    let (Wire::Array(mut items) | Wire::Push(mut items)) = reply else { return None };
    match (items.pop()?, items.pop()?) {
        (Wire::Bulk(payload), Wire::Bulk(channel)) => Some(Published { channel, payload }),
        _ => None,
    }
}

impl<M> fmt::Debug for Subscription<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("id", &self.id).finish_non_exhaustive()
    }
}
