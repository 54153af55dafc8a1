//! What crosses the engine's edge. A client actor sends a [`Batch`] of requests and gets it back with
//! the replies. Everything that leaves the engine is an [`Output`].

mod abort;
mod batch;
mod claim;
mod clauses;
mod group;
mod outbox;
mod output;
mod peer;
mod queue;

pub use abort::{Abort, Failure, QueueOutcome};
pub use batch::{Batch, BatchKind, Buffers, Step, Transfer};
pub use claim::Claim;
pub(crate) use claim::{ClaimCell, ClaimState};
pub use clauses::{Clauses, Once, QueueDigest};
pub use group::{
    Endpoint, GroupChange, GroupOrder, GroupStatus, Launch, LogId, MemberStatus, Problem,
    ProblemKind, Tenure,
};
pub use outbox::{HeldReply, Hold, Outbox};
pub use output::{Attempt, LinkOrder, Output};
pub use peer::Peer;
pub use queue::{Call, Queue};
