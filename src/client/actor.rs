//! A connection as an actix address.

use std::rc::Rc;
use std::sync::Arc;

use actix::dev::{MessageResponse, OneshotSender};
use actix::{Actor, ActorContext, Addr, AsyncContext, Context, Handler, Message, Recipient};
use futures_core::future::LocalBoxFuture;
use tokio::sync::Semaphore;
use tuttidb_actors::{ExchangeKind, ExchangeReplies, PopDelivery};

use super::command::Unsendable;
use super::connection::last_reply;
use super::outcome::exec_reply;
use crate::{Command, Connection, Error, Multi, Outcome, Reply};

/// With this many requests unanswered, the actor reads no more of its mailbox.
const MAX_UNANSWERED: usize = 256;

/// A message that runs a command or a transaction. See [`Connection::into_recipient`].
#[derive(Clone, Debug, Message)]
#[rtype("Result<Reply, Error>")]
pub struct Request {
    requests: Result<Vec<u8>, Unsendable>,
    kind: ExchangeKind,
}

impl Request {
    /// Runs one command.
    pub fn new(command: impl Into<Command>) -> Self {
        Self { requests: command.into().encode(), kind: ExchangeKind::Command }
    }

    /// Runs the commands between MULTI and EXEC. The reply is that of EXEC: an array, or null after
    /// a conflict. Send a [`Multi`] instead to get an [`Outcome`].
    pub fn transaction(commands: impl IntoIterator<Item: Into<Command>>) -> Self {
        let mut multi = Multi::new();
        commands.into_iter().for_each(|command| _ = multi.queue(command));
        Self { requests: multi.requests(), kind: ExchangeKind::Transaction }
    }
}

/// The actor behind [`Connection::into_actor`]. It takes [`Request`] and [`Multi`] messages, and its
/// address has the [typed commands](crate::typed::Commands).
///
/// Messages run in the order in which they arrive. While 256 are unanswered its mailbox fills up, so
/// that `send` waits and `try_send` fails. As with any actor, `do_send` ignores that bound. A request
/// whose sender has stopped waiting may still run, and counts until it has.
///
/// It stops when its connection is killed. It also stops, and closes the connection, when its last
/// address is dropped and every request has been answered or given up.
#[derive(Debug)]
pub struct ConnectionActor {
    connection: Rc<Connection>,
    unanswered: Arc<Semaphore>,
}

impl Connection {
    /// Turns the connection into an actor on the current arbiter.
    ///
    /// # Panics
    ///
    /// Outside an actix system, as starting any actor does.
    ///
    /// ```
    /// # #[actix::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// use tuttidb::Multi;
    /// use tuttidb::typed::Commands;
    ///
    /// let address = db.connect().await?.into_actor();
    /// address.set("n", 1).await?;
    ///
    /// let mut multi = Multi::new();
    /// let sum = multi.incr_by("n", 2);
    /// assert_eq!(address.send(multi).await??.get(sum)?, 3);
    /// # Ok(())
    /// # }
    /// ```
    pub fn into_actor(self) -> Addr<ConnectionActor> {
        let unanswered = Arc::new(Semaphore::new(MAX_UNANSWERED));
        ConnectionActor { connection: Rc::new(self), unanswered }.start()
    }

    /// Like [`into_actor`](Self::into_actor), for [`Request`] messages alone.
    ///
    /// ```
    /// # #[actix::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// use tuttidb::{Reply, Request};
    ///
    /// let address = db.connect().await?.into_recipient();
    /// address.do_send(Request::new(("INCR", "n")));
    /// assert_eq!(address.send(Request::new(("INCR", "n"))).await??, Reply::Int(2));
    /// # Ok(())
    /// # }
    /// ```
    pub fn into_recipient(self) -> Recipient<Request> {
        self.into_actor().recipient()
    }
}

impl Actor for ConnectionActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        // A future in the actor's own context would keep it from ever stopping.
        let (closed, address) = (self.connection.client.closed(), ctx.address().downgrade());
        actix::spawn(async move {
            closed.await;
            if let Some(address) = address.upgrade() {
                address.do_send(Stop);
            }
        });
    }
}

#[derive(Message)]
#[rtype("()")]
struct Stop;

impl Handler<Stop> for ConnectionActor {
    type Result = ();

    fn handle(&mut self, _: Stop, ctx: &mut Context<Self>) {
        ctx.stop();
    }
}

impl Handler<Request> for ConnectionActor {
    type Result = Answer<Reply>;

    fn handle(
        &mut self,
        Request { requests, kind }: Request,
        _: &mut Context<Self>,
    ) -> Self::Result {
        let read = if kind == ExchangeKind::Transaction { exec_reply } else { last_reply };
        self.answer(requests, kind, move |replies| {
            Ok((read(&replies.bytes)?.parse()?, replies.delivery))
        })
    }
}

impl Handler<Multi> for ConnectionActor {
    type Result = Answer<Outcome>;

    fn handle(&mut self, multi: Multi, _: &mut Context<Self>) -> Self::Result {
        self.answer(multi.requests(), ExchangeKind::Transaction, move |replies| {
            Ok((multi.outcome(replies)?, PopDelivery::default()))
        })
    }
}

/// A typed command. Its sender reads the reply, and so takes what was popped, itself.
#[derive(Message)]
#[rtype("Result<ExchangeReplies, Error>")]
pub(super) struct TypedCall(pub Command);

impl Handler<TypedCall> for ConnectionActor {
    type Result = Answer<ExchangeReplies>;

    fn handle(&mut self, TypedCall(command): TypedCall, _: &mut Context<Self>) -> Self::Result {
        let read = |replies| Ok((replies, PopDelivery::default()));
        self.answer(command.encode(), ExchangeKind::UnqueuedCommand, read)
    }
}

impl ConnectionActor {
    fn answer<T>(
        &self,
        requests: Result<Vec<u8>, Unsendable>,
        kind: ExchangeKind,
        read: impl FnOnce(ExchangeReplies) -> Result<(T, PopDelivery), Error> + 'static,
    ) -> Answer<T> {
        let replies = requests.map(|requests| self.connection.send(requests, kind));
        Answer {
            result: Box::pin(async move { read(replies?.await?) }),
            connection: Rc::clone(&self.connection),
            unanswered: Arc::clone(&self.unanswered),
        }
    }
}

/// A response that, unlike actix's own, is dropped when the sender stops waiting. Dropping it
/// cancels a blocking command.
pub struct Answer<T> {
    result: LocalBoxFuture<'static, Result<(T, PopDelivery), Error>>,
    /// It stays open until the request is answered.
    connection: Rc<Connection>,
    unanswered: Arc<Semaphore>,
}

impl<T: 'static, M> MessageResponse<ConnectionActor, M> for Answer<T>
where
    M: Message<Result = Result<T, Error>>,
{
    fn handle(
        self,
        ctx: &mut Context<ConnectionActor>,
        reply_to: Option<OneshotSender<M::Result>>,
    ) {
        let Self { result, connection, unanswered } = self;
        let permit = Arc::clone(&unanswered).try_acquire_owned();
        actix::spawn(async move {
            let (_permit, connection) = (permit, connection);
            let Some(mut reply_to) = reply_to else {
                return drop(result.await.map(|(_, delivery)| delivery.complete(|| true)));
            };
            let result = tokio::select! {
                result = result => Some(result),
                () = reply_to.closed() => None,
            };
            match result {
                // An empty exchange is answered once the abandoned one is out of the way.
                None => drop(connection.send(Vec::new(), ExchangeKind::Pipeline).await),
                Some(Err(error)) => drop(reply_to.send(Err(error))),
                Some(Ok((value, delivery))) => {
                    delivery.complete(|| reply_to.send(Ok(value)).is_ok());
                }
            }
        });
        if unanswered.available_permits() == 0 {
            ctx.wait(actix::fut::wrap_future(async move { drop(unanswered.acquire().await) }));
        }
    }
}
