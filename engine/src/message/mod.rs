//! What crosses the engine's edge. A client actor sends a [`Batch`] of requests and gets it back with
//! the replies. Everything that leaves the engine is an [`Output`].

mod abort;
mod batch;
mod clauses;
mod outbox;
mod output;
mod peer;
mod pop_guard;
mod queue;

pub use abort::{Abort, Failure, QueueOutcome};
pub use batch::{Batch, BatchKind, Buffers, SnapshotWriter, Step};
pub use clauses::{Clauses, Once, QueueDigest};
pub use outbox::{HeldReply, Hold, Outbox, RoundId};
pub use output::{Attempt, GroupChange, GroupOrder, Launch, Leadership, LinkOrder, Output};
pub use peer::Peer;
pub use pop_guard::PopGuard;
pub(crate) use pop_guard::{PopCell, PopState};
pub use queue::{Call, Queue};
