//! Ways to break the actors on purpose, for tests and demonstrations. No request can cause one.

use actix::Message;
use tuttidb_engine::ClientId;

#[derive(Clone, Copy, Debug, Message)]
#[rtype("()")]
pub enum Fault {
    StopClient(ClientId),
    PanicClient(ClientId),
    PanicRegistry,
    /// While this is true, the registry keeps its notifications back.
    HoldNotifications(bool),
}

/// Unwinds as a panic does, but leaves the host's panic hook out of it.
pub(crate) fn panic_quietly() -> ! {
    std::panic::resume_unwind(Box::new("injected fault"))
}
