//! Messages from the database to the application's own actors.

use std::time::Duration;

use actix::dev::ToEnvelope;
use actix::{Actor, Addr, Handler, Message, Recipient, WeakAddr};
use tuttidb_actors::OnDirty;
use tuttidb_engine::DbKey;

use crate::{Connection, Database, Error, Subscription};

/// How often a forwarded subscription that gets no messages checks that its actor is still there.
const ACTOR_CHECK: Duration = Duration::from_millis(250);

/// The watch registry's notice that a key which the connection watches has changed, so that its
/// next transaction will end in a conflict. It comes once, for the first such key.
#[derive(Clone, Debug, PartialEq, Eq, Message)]
#[rtype("()")]
#[non_exhaustive]
pub struct Dirty {
    /// The number of the key's database.
    pub db: usize,
    /// The key.
    pub key: Vec<u8>,
}

/// A connection or a subscription has ended: it was dropped or killed, or the database has stopped.
#[derive(Clone, Debug, PartialEq, Eq, Message)]
#[rtype("()")]
#[non_exhaustive]
pub struct Closed {
    /// Its [`Connection::id`] or [`Subscription::id`].
    pub id: u64,
}

/// The database has stopped, and has closed its files.
#[derive(Debug, Message)]
#[rtype("()")]
#[non_exhaustive]
pub struct Stopped {
    /// What [`Database::stopped`] gives.
    pub result: Result<(), Error>,
}

impl Dirty {
    fn of(key: &DbKey) -> Self {
        Self { db: key.db, key: key.key.to_vec() }
    }
}

impl Connection {
    /// Sends this connection's [`Dirty`] notifications to `recipient`, from now on.
    ///
    /// This keeps the recipient's actor running for as long as the connection is open. An actor that
    /// owns the connection would thus never stop, and needs [`notify_dirty`](Self::notify_dirty).
    pub fn notify(&mut self, recipient: Recipient<Dirty>) {
        self.client.on_dirty(OnDirty(Box::new(move |key| recipient.do_send(Dirty::of(key)))));
    }

    /// Sends this connection's [`Dirty`] notifications to `actor`, without keeping it running.
    ///
    /// ```
    /// # #[actix::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// use actix::{Actor, ActorContext, Context, Handler};
    /// use tuttidb::{Closed, Dirty, Stopped};
    ///
    /// struct Log(tokio::sync::mpsc::UnboundedSender<&'static str>);
    /// # impl Actor for Log { type Context = Context<Self>; }
    /// impl Handler<Dirty> for Log {
    ///     type Result = ();
    ///     fn handle(&mut self, _: Dirty, _: &mut Context<Self>) { _ = self.0.send("dirty") }
    /// }
    /// // Likewise for `Closed` and `Stopped`.
    /// # impl Handler<Closed> for Log { type Result = ();
    /// #     fn handle(&mut self, _: Closed, _: &mut Context<Self>) { _ = self.0.send("closed") } }
    /// # impl Handler<Stopped> for Log { type Result = ();
    /// #     fn handle(&mut self, _: Stopped, _: &mut Context<Self>) { _ = self.0.send("stopped") } }
    ///
    /// let (sender, mut heard) = tokio::sync::mpsc::unbounded_channel();
    /// let (log, mut conn) = (Log(sender).start(), db.connect().await?);
    /// conn.notify_dirty(&log);
    /// conn.notify_closed(&log);
    /// db.notify_stopped(&log);
    ///
    /// conn.call::<()>(("WATCH", "k")).await?;
    /// conn.call::<()>(("SET", "k", 1)).await?;
    /// assert_eq!(heard.recv().await, Some("dirty"));
    /// drop(conn);
    /// assert_eq!(heard.recv().await, Some("closed"));
    /// db.shutdown().await?;
    /// assert_eq!(heard.recv().await, Some("stopped"));
    /// # Ok(())
    /// # }
    /// ```
    pub fn notify_dirty<A: Handler<Dirty>>(&mut self, actor: &Addr<A>)
    where
        A::Context: ToEnvelope<A, Dirty>,
    {
        let actor = actor.downgrade();
        self.client.on_dirty(OnDirty(Box::new(move |key| tell(&actor, Dirty::of(key)))));
    }

    /// Sends `actor` a [`Closed`] when the connection ends, without keeping either alive. See
    /// [`notify_dirty`](Self::notify_dirty) for an example. It panics outside a tokio or actix runtime.
    pub fn notify_closed<A: Handler<Closed>>(&self, actor: &Addr<A>)
    where
        A::Context: ToEnvelope<A, Closed>,
    {
        let (actor, closed, id) = (actor.downgrade(), self.client.closed(), self.id());
        tokio::spawn(async move {
            closed.await;
            tell(&actor, Closed { id });
        });
    }
}

impl Database {
    /// Sends `actor` a [`Stopped`] when the database stops, without keeping either running. See
    /// [`Connection::notify_dirty`] for an example. It panics outside a tokio or actix runtime.
    pub fn notify_stopped<A: Handler<Stopped>>(&self, actor: &Addr<A>)
    where
        A::Context: ToEnvelope<A, Stopped>,
    {
        let (actor, stopped) = (actor.downgrade(), self.instance.stopped());
        tokio::spawn(async move {
            let result = stopped.await.map_err(Error::Failed);
            tell(&actor, Stopped { result });
        });
    }
}

impl<M: Message<Result = ()> + Send + 'static> Subscription<M> {
    /// Sends `actor` each message, once it has handled the one before, and then a [`Closed`]. Unlike
    /// `add_stream`, this does not keep the actor running: the subscription ends when the actor
    /// stops. It panics outside a tokio or actix runtime.
    ///
    /// ```
    /// # #[actix::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// use actix::{Actor, Context, Handler};
    /// use tuttidb::typed::Commands;
    /// use tuttidb::{Closed, Published};
    ///
    /// struct Reader(tokio::sync::mpsc::UnboundedSender<Published>);
    /// # impl Actor for Reader { type Context = Context<Self>; }
    /// impl Handler<Published> for Reader {
    ///     type Result = ();
    ///     fn handle(&mut self, news: Published, _: &mut Context<Self>) { _ = self.0.send(news) }
    /// }
    /// # impl Handler<Closed> for Reader { type Result = ();
    /// #     fn handle(&mut self, _: Closed, _: &mut Context<Self>) {} }
    ///
    /// let (sender, mut heard) = tokio::sync::mpsc::unbounded_channel();
    /// let (reader, pool) = (Reader(sender).start(), db.pool());
    /// pool.subscribe(["news"]).await?.forward(&reader);
    /// pool.publish("news", "hello").await?;
    /// assert_eq!(heard.recv().await.unwrap().payload, b"hello");
    /// # Ok(())
    /// # }
    /// ```
    pub fn forward<A: Handler<M> + Handler<Closed>>(mut self, actor: &Addr<A>)
    where
        A::Context: ToEnvelope<A, M> + ToEnvelope<A, Closed>,
    {
        let actor = actor.downgrade();
        tokio::spawn(async move {
            while actor.upgrade().is_some() {
                match tokio::time::timeout(ACTOR_CHECK, self.recv()).await {
                    Err(_) => {}
                    Ok(None) => return tell(&actor, Closed { id: self.id() }),
                    Ok(Some(message)) => {
                        let Some(actor) = actor.upgrade() else { return };
                        let _ = actor.send(message).await;
                    }
                }
            }
        });
    }
}

fn tell<A, M>(actor: &WeakAddr<A>, message: M)
where
    A: Actor<Context: ToEnvelope<A, M>> + Handler<M>,
    M: Message<Result = ()> + Send,
{
    if let Some(actor) = actor.upgrade() {
        actor.do_send(message);
    }
}
