//! The connections as the DB knows them, and what each waits for or listens to.

mod announce;
mod blocking;
mod describe;
mod pause;
mod pubsub;
mod push;
mod session;
mod slots;
mod tracking;

use std::collections::BTreeSet;

use bytes::Bytes;
use tuttidb_store::db::{ClientId, Touch};
use tuttidb_store::hash::HashMap;

pub use blocking::{BlockState, BlockedClients, Wait};
pub use describe::describe;
pub use pause::{ClientPause, Pause, PauseReason};
pub use pubsub::PubSub;
pub use session::{Closing, Handshake, Replica, ReplyMode, Session, SnapshotFilter};
pub use tracking::{Tracking, TrackingMode, TrackingTable};

#[derive(Default)]
pub struct Clients {
    /// Every connection but the one whose batch is running, which is taken out meanwhile.
    pub sessions: HashMap<ClientId, Box<Session>>,
    /// The memory that all connections hold.
    pub bytes: usize,
    /// The part of that which `maxmemory-clients` leaves out, as of the last look at all connections.
    pub unevictable_bytes: usize,
    pub blocked: BlockedClients,
    pub pause: Pause,
    pub pubsub: PubSub,
    pub tracking: TrackingTable,
    pub monitors: BTreeSet<ClientId>,
    /// In a cluster, the channels and payloads of this round's PUBLISH, for the other members.
    pub forwarded: Vec<(Bytes, Bytes)>,
    /// The clients that may have pushes to send.
    pushed: Vec<ClientId>,
    /// Empty between transactions. It is kept for its allocation.
    touches: Vec<Touch>,
}

impl Clients {
    pub fn add(&mut self, mut session: Session) {
        session.recount(&mut self.bytes);
        self.sessions.insert(session.id, Box::new(session));
    }

    /// Ends a session's subscriptions, tracking and MONITOR.
    pub fn stop_pushes(&mut self, session: &mut Session) {
        self.pubsub.unsubscribe_all(session.id, &mut session.subscriptions);
        self.tracking.stop(session.id, session.tracking.take());
        if std::mem::take(&mut session.is_monitor) {
            self.monitors.remove(&session.id);
        }
    }

    /// Has every blocked client whose wait `is_chosen` woken with `state`, in the order of their ids.
    pub fn interrupt_all(&mut self, is_chosen: impl Fn(&Wait) -> bool, state: BlockState) {
        let sessions = self.sessions.values();
        let chosen = sessions.filter(|session| {
            session.blocked.as_ref().is_some_and(|blocked| is_chosen(&blocked.wait))
        });
        for client in chosen.map(|session| session.id).collect::<BTreeSet<_>>() {
            self.blocked.interrupt(client, state);
        }
    }
}
