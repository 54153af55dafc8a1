//! CLIENT PAUSE: batches wait in the DB until it ends.

use crate::batch::{Batch, Step};
use crate::command::Flags;
use crate::engine::Engine;
use crate::server::Server;
use crate::session::Session;

#[derive(Clone, Copy)]
pub struct Pause {
    /// In milliseconds since 1970.
    pub until: i64,
    pub stops_reads: bool,
}

impl Server {
    /// Whether the next step of `batch` must wait for the pause to end.
    #[cold]
    pub fn is_paused(&self, session: &Session, batch: &Batch) -> bool {
        let Some(pause) =
            self.pause.filter(|_| session.follower.is_none() && session.blocked.is_none())
        else {
            return false;
        };
        let (queue, calls) = match &batch.steps[batch.done] {
            _ if pause.stops_reads => return true,
            Step::Run(call) => (&batch.direct, *call..call + 1),
            Step::Exec { calls, .. } => (&batch.queued, calls.clone()),
            _ => return false,
        };
        let mut flags =
            queue.calls()[calls].iter().map(|call| self.flags_of(call.command, &queue.words(call)));
        flags.any(|flags| flags.intersects(Flags::WRITE | Flags::MAY_WRITE))
    }
}

impl Engine {
    /// Runs the batches that waited, in the order in which they came, if the pause is over.
    #[inline]
    pub(crate) fn end_pause_if_due(&mut self) {
        let now = self.server.now();
        if self.server.pause.take_if(|pause| pause.until <= now).is_none() {
            return;
        }
        self.server.refresh(&mut self.store);
        for client in std::mem::take(&mut self.server.paused) {
            let blocked =
                self.server.sessions.get_mut(&client).and_then(|session| session.blocked.take());
            if let Some(batch) = blocked.and_then(|blocked| blocked.batch) {
                self.run(batch);
            }
        }
        self.serve_waiters();
    }
}
