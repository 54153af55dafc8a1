//! The client actor, one for each connection. Its [`Pipeline`] parses requests, keeps the queue of the
//! open transaction, and has at most one batch with the DB at a time.

mod exchange;
mod local;
mod output;
mod pipeline;
mod socket;
mod trace;

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{self, Poll};

use actix::{Actor, ActorContext, Addr, AsyncContext, Context, Handler, Message};
use tokio::sync::watch;
use tokio::time::Instant;
use tuttidb_engine::{Admission, Batch, ClientId, DbKey, Peer};

use crate::db::{Cancel, Connect, Db, Disconnect, Resized, Run, SnapshotSent};
use crate::fault::{Fault, panic_quietly};
use crate::poll_fn::PollFn;

pub use exchange::{Exchange, ExchangeKind, ExchangeReplies, InsideMulti, PopDelivery, Requeue};
pub use local::{Local, OnDirty};
pub use pipeline::{Pipeline, ToDb};
pub use socket::Socket;

/// Where requests come from and replies go.
pub enum Transport {
    Socket(Socket),
    Local(Local),
}

pub struct Client {
    transport: Transport,
    pipeline: Pipeline,
    db: Addr<Db>,
    /// Given to the DB when the actor starts.
    peer: Peer,
}

impl Client {
    pub fn new(
        id: ClientId,
        peer: Peer,
        transport: Transport,
        db: Addr<Db>,
        admission: Arc<Admission>,
    ) -> Self {
        let (to, shared) = (db.clone(), Arc::clone(&admission));
        let send = move |message| match message {
            ToDb::Run(batch) => {
                to.do_send(Run(batch, shared.times_batches.load(Relaxed).then(Instant::now)))
            }
            ToDb::Resized(buffers) => to.do_send(Resized(id, buffers)),
            ToDb::Cancel => to.do_send(Cancel(id)),
            ToDb::Disconnect => to.do_send(Disconnect(id)),
            ToDb::SendSnapshot(transfer) => {
                let to = to.clone();
                tokio::task::spawn_blocking(move || {
                    transfer().map(|()| to.do_send(SnapshotSent(id)))
                });
            }
        };
        Self { transport, pipeline: Pipeline::new(id, &peer, admission, Box::new(send)), db, peer }
    }

    /// Runs after the mailbox has been emptied, and whenever the socket is ready.
    fn poll(&mut self, ctx: &mut Context<Self>, task: &mut task::Context<'_>) {
        let progress = match &mut self.transport {
            Transport::Socket(socket) => socket.poll(&mut self.pipeline, task),
            Transport::Local(local) => {
                local.poll(&mut self.pipeline, || self.db.clone().recipient(), task)
            }
        };
        if progress == Poll::Ready(()) {
            ctx.stop();
        }
    }
}

impl Actor for Client {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let address = CloseOnDrop(ctx.address());
        self.db.do_send(Connect(self.pipeline.id, mem::take(&mut self.peer), address));
        ctx.spawn(PollFn(Self::poll));
    }
}

#[derive(Message)]
#[rtype("()")]
pub struct Replies(pub Box<Batch>);

impl Handler<Replies> for Client {
    type Result = ();

    fn handle(&mut self, Replies(batch): Replies, _: &mut Context<Self>) {
        self.pipeline.receive(batch);
    }
}

/// From the registry: a key that the client watched in this epoch has changed.
#[derive(Message)]
#[rtype("()")]
pub struct Dirty {
    pub epoch: u64,
    pub key: DbKey,
}

impl Handler<Dirty> for Client {
    type Result = ();

    fn handle(&mut self, Dirty { epoch, key }: Dirty, _: &mut Context<Self>) {
        if self.pipeline.mark_dirty(epoch, &key)
            && let Transport::Local(local) = &self.transport
        {
            local.notify(&key);
        }
    }
}

#[derive(Message)]
#[rtype("()")]
pub struct Close;

/// The DB's address of a client. However the DB loses it, even by stopping before it has read the
/// client's `Connect`, the client is closed.
pub struct CloseOnDrop(pub Addr<Client>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.do_send(Close);
    }
}

impl Handler<Close> for Client {
    type Result = ();

    fn handle(&mut self, _: Close, ctx: &mut Context<Self>) {
        // The replies that came before this message get one chance to be sent.
        self.pipeline.close();
        self.poll(ctx, &mut task::Context::from_waker(task::Waker::noop()));
        ctx.stop();
    }
}

impl Handler<Fault> for Client {
    type Result = ();

    fn handle(&mut self, fault: Fault, ctx: &mut Context<Self>) {
        match fault {
            Fault::PanicClient(_) => panic_quietly(),
            _ => ctx.stop(),
        }
    }
}

impl Handler<Exchange> for Client {
    type Result = ();

    fn handle(&mut self, exchange: Exchange, _: &mut Context<Self>) {
        if let Transport::Local(local) = &mut self.transport {
            local.push(exchange);
        }
    }
}

impl Handler<OnDirty> for Client {
    type Result = ();

    fn handle(&mut self, on_dirty: OnDirty, _: &mut Context<Self>) {
        if let Transport::Local(local) = &mut self.transport {
            local.on_dirty = Some(on_dirty);
        }
    }
}

/// The host's end of an in-process connection. Dropping it ends the actor.
pub struct LocalClient {
    pub id: ClientId,
    pub(crate) actor: Addr<Client>,
    pub(crate) alive: watch::Receiver<()>,
}

impl LocalClient {
    pub fn exchange(&self, exchange: Exchange) {
        self.actor.do_send(exchange);
    }

    pub fn is_closed(&self) -> bool {
        self.alive.has_changed().is_err()
    }

    /// Waits until the actor has ended, without keeping it alive.
    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut alive = self.alive.clone();
        async move { _ = alive.changed().await }
    }

    pub fn on_dirty(&self, on_dirty: OnDirty) {
        self.actor.do_send(on_dirty);
    }
}

impl Drop for LocalClient {
    fn drop(&mut self) {
        self.actor.do_send(Close);
    }
}
