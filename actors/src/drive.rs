//! Lets an actor do its own polling.

use std::pin::Pin;
use std::task::{self, Poll};

use actix::{Actor, ActorFuture, Context};

/// Calls a function each time that its actor has drained its mailbox or has been woken.
pub struct Drive<A: Actor<Context = Context<A>>>(
    pub fn(&mut A, &mut Context<A>, &mut task::Context<'_>),
);

impl<A: Actor<Context = Context<A>>> ActorFuture<A> for Drive<A> {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        actor: &mut A,
        ctx: &mut Context<A>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        self.0(actor, ctx, task);
        Poll::Pending
    }
}
