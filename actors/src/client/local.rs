//! A client with no socket: its requests come from the host application as messages.

use std::collections::VecDeque;
use std::mem;
use std::task::{self, Poll};

use actix::{Message, Recipient};
use tokio::sync::watch;
use tuttidb_engine::DbKey;

use super::Pipeline;
use super::exchange::{Exchange, ExchangeKind, ExchangeReplies, InsideMulti, PopDelivery, Requeue};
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
    pub(super) on_dirty: Option<OnDirty>,
    /// Keeps the thread awake for a moment after each exchange, for the next one.
    spin: Spin,
    /// Nothing is sent on it. Its receivers learn that the actor has ended when it is dropped.
    pub(crate) alive: watch::Sender<()>,
}

impl Local {
    pub fn push(&mut self, exchange: Exchange) {
        self.exchanges.push_back(exchange);
    }

    /// Does all that can be done now. It is ready when the connection is over.
    pub fn poll(
        &mut self,
        pipeline: &mut Pipeline,
        db: impl Fn() -> Recipient<Requeue>,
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
                pipeline.wants_pop_guard = matches!(exchange.kind, Command | UnqueuedCommand);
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
                delivery: PopDelivery(pipeline.pop_guard.take().map(|pop_guard| (pop_guard, db()))),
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
        if let Some(OnDirty(notify)) = &self.on_dirty {
            notify(key);
        }
    }
}
