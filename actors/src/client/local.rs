//! A client with no socket: its requests come from the host application as messages.

use std::collections::VecDeque;
use std::mem;
use std::task::{self, Poll};

use actix::{Addr, Context, Handler, Message};
use tokio::sync::watch;
use tuttidb_engine::{ClientId, DbKey};

use super::exchange::{Delivery, Exchange, ExchangeKind, ExchangeReplies, InsideMulti};
use super::{Client, Close, Pipeline, Transport};
use crate::db::Db;
use crate::spin::Spin;

/// Has the client pass each dirty notification on to the host.
#[derive(Message)]
#[rtype("()")]
pub struct OnDirty(pub Box<dyn Fn(&DbKey) + Send>);

#[derive(Default)]
pub struct Local {
    /// The first is under way if `is_started`.
    exchanges: VecDeque<Exchange>,
    is_started: bool,
    on_dirty: Option<OnDirty>,
    /// Keeps the thread awake for a moment after each exchange, for the next one.
    spin: Spin,
    /// Nothing is sent on it. Its receivers learn that the actor has ended when it is dropped.
    pub(crate) alive: watch::Sender<()>,
}

impl Local {
    /// Does all that can be done now. It is ready when the connection is over.
    pub fn poll(
        &mut self,
        pipeline: &mut Pipeline,
        db: &Addr<Db>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        while let Some(exchange) = self.exchanges.front_mut() {
            if !self.is_started {
                use ExchangeKind::{Command, Transaction, UnqueuedCommand};
                if pipeline.multi.is_open()
                    && matches!(exchange.kind, Transaction | UnqueuedCommand)
                {
                    exchange.replies.take().map(|to| to.send(Err(InsideMulti)));
                    self.exchanges.pop_front();
                    continue;
                }
                self.is_started = true;
                self.spin.end();
                pipeline.wants_claim = matches!(exchange.kind, Command | UnqueuedCommand);
                pipeline.input.extend_from_slice(&mem::take(&mut exchange.requests));
            }
            pipeline.submit();
            if pipeline.is_blocked()
                && exchange.replies.as_mut().is_none_or(|to| to.poll_closed(task).is_ready())
            {
                pipeline.cancel();
            }
            if !pipeline.is_idle() {
                break;
            }
            pipeline.multi.end_exchange();
            let replies = ExchangeReplies {
                bytes: pipeline.output.take(),
                abort: pipeline.abort.take(),
                is_clean: pipeline.multi.is_clean(),
                delivery: Delivery(pipeline.claim.take().map(|claim| (claim, db.clone()))),
            };
            drop(exchange.replies.take().map(|to| to.send(Ok(replies))));
            self.exchanges.pop_front();
            self.is_started = false;
            self.spin.begin();
            if pipeline.is_closing {
                break;
            }
        }
        self.spin.again(task);
        if pipeline.is_closing { Poll::Ready(()) } else { Poll::Pending }
    }

    pub fn notify(&self, key: &DbKey) {
        self.on_dirty.iter().for_each(|OnDirty(notify)| notify(key));
    }
}

impl Handler<Exchange> for Client {
    type Result = ();

    fn handle(&mut self, exchange: Exchange, _: &mut Context<Self>) {
        if let Transport::Local(local) = &mut self.transport {
            local.exchanges.push_back(exchange);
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
