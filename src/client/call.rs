//! Runs or queues a typed command.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use actix::Addr;
use futures_core::future::BoxFuture;
use tuttidb_actors::ExchangeKind;

use super::actor::TypedCall;
use super::connection::{last_reply, receive};
use super::outcome::Queued;
use crate::typed::Commands;
use crate::{Command, Connection, ConnectionActor, Error, Multi, Pool, Reply, Transaction};

pub type Convert<T> = fn(Reply) -> Result<T, Error>;

pub struct Sealed;

/// The future of a [typed command](Commands). It borrows a [`Connection`], but neither a [`Pool`] nor
/// an address, so an actor can spawn it.
#[must_use = "a command does nothing until it is awaited"]
pub struct Call<'a, T> {
    reply: BoxFuture<'a, Result<Reply, Error>>,
    convert: Convert<T>,
}

impl<T> Future for Call<'_, T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        self.reply.as_mut().poll(task).map(|reply| reply.and_then(self.convert))
    }
}

impl<T> fmt::Debug for Call<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}

impl<'a> Commands for &'a mut Connection {
    type Output<T> = Call<'a, T>;

    fn run<T>(self, command: Command, convert: Convert<T>, _: Sealed) -> Call<'a, T> {
        let reply = async move { self.request(&command, ExchangeKind::UnqueuedCommand).await };
        Call { reply: Box::pin(reply), convert }
    }
}

impl Commands for &Pool {
    type Output<T> = Call<'static, T>;

    fn run<T>(self, command: Command, convert: Convert<T>, _: Sealed) -> Call<'static, T> {
        let pool = self.clone();
        Call { reply: Box::pin(async move { pool.request(&command).await }), convert }
    }
}

impl Commands for &Addr<ConnectionActor> {
    type Output<T> = Call<'static, T>;

    fn run<T>(self, command: Command, convert: Convert<T>, _: Sealed) -> Call<'static, T> {
        let address = self.clone();
        let reply = async move {
            let mut replies =
                address.send(TypedCall(command)).await.map_err(|_| Error::Closed)??;
            last_reply(&receive(&mut replies)?)
        };
        Call { reply: Box::pin(reply), convert }
    }
}

impl Commands for &mut Multi {
    type Output<T> = Queued<T>;

    fn run<T>(self, command: Command, convert: Convert<T>, _: Sealed) -> Queued<T> {
        Queued { index: self.queue(command).len - 1, convert }
    }
}

impl Commands for &mut Transaction<'_> {
    type Output<T> = Queued<T>;

    fn run<T>(self, command: Command, convert: Convert<T>, sealed: Sealed) -> Queued<T> {
        self.multi.run(command, convert, sealed)
    }
}
