//! What the host application sends an in-process client actor, and what it gets back.

use std::sync::Arc;

use actix::{Message, Recipient};
use tokio::sync::oneshot;
use tuttidb_engine::{Abort, PopGuard};

/// Whole requests, and where all their replies go. It runs to its end even if nobody is left to
/// take the replies, except that a blocking command then gives up.
#[derive(Message)]
#[rtype("()")]
pub struct Exchange {
    pub requests: Vec<u8>,
    pub kind: ExchangeKind,
    pub replies: Option<oneshot::Sender<Result<ExchangeReplies, InsideMulti>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExchangeKind {
    /// One command, which is queued if a MULTI is open.
    Command,
    /// One command whose caller expects its result, and not QUEUED.
    UnqueuedCommand,
    Pipeline,
    /// MULTI, commands and EXEC. Inside an earlier MULTI, its EXEC would commit that one too.
    Transaction,
}

/// Nothing was run, because the exchange has no place inside the connection's open MULTI.
pub struct InsideMulti;

pub struct ExchangeReplies {
    /// As they would be on the wire.
    pub bytes: Vec<u8>,
    /// Why the EXEC among the requests did not commit, if that is what its reply says.
    pub abort: Option<Arc<Abort>>,
    /// The connection is left with no watches and no open MULTI.
    pub is_clean: bool,
    pub delivery: PopDelivery,
}

/// Tells the DB that the reply to an in-process pop has been dropped unread.
#[derive(Message)]
#[rtype("()")]
pub struct Requeue;

/// The right to the items that a command has popped, if any. To drop it puts them back.
#[derive(Default)]
pub struct PopDelivery(pub(super) Option<(PopGuard, Recipient<Requeue>)>);

impl PopDelivery {
    /// Calls `deliver`, unless a shutdown has put the items back. Returns true if that succeeded.
    pub fn complete(mut self, deliver: impl FnOnce() -> bool) -> bool {
        let Some((pop_guard, db)) = self.0.take() else { return deliver() };
        let is_delivered = pop_guard.take(deliver);
        if !is_delivered {
            db.do_send(Requeue);
        }
        is_delivered
    }
}

impl Drop for PopDelivery {
    fn drop(&mut self) {
        if let Some((pop_guard, db)) = self.0.take() {
            drop(pop_guard);
            db.do_send(Requeue);
        }
    }
}
