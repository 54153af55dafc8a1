//! Messages that a client gets without asking. They go out between its replies, never inside one.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::ClientId;
use tuttidb_store::hash::HashMap;

use super::{Clients, Session};
use crate::message::{Batch, BatchKind, HeldReply, Hold, Outbox};
use crate::settings::ClientKind;

impl Session {
    pub fn push(&mut self, write: impl FnOnce(&mut ReplyWriter)) {
        write(&mut self.push_batch().replies);
    }

    /// Like [`Self::push`], for a message that is dropped if the AOF fails to keep what it tells of.
    pub fn push_held(&mut self, write: impl FnOnce(&mut ReplyWriter)) {
        let batch = self.push_batch();
        let start = batch.replies.len();
        write(&mut batch.replies);
        let range = start..batch.replies.len();
        match batch.held.last_mut() {
            Some(last) if last.range.end == start => last.range.end = range.end,
            _ => batch.held.push(HeldReply { range, hold: Hold::Message, is_commit: false }),
        }
    }

    /// Sends the client actor the session's new `auth` with its pushes, because no batch of its own
    /// is on the way back.
    pub(super) fn push_auth(&mut self) {
        self.push_batch().auth = Some(self.auth.clone());
    }

    fn push_batch(&mut self) -> &mut Batch {
        let limit = if self.replica.is_some() { ClientKind::Replica } else { ClientKind::Pubsub };
        let kind = BatchKind::Pushes(limit);
        let batch = self.pushes.get_or_insert_with(|| Batch::new(self.id, kind));
        batch.kind = kind;
        batch.replies.protocol = self.protocol;
        batch
    }
}

/// Every session that can be sent a push.
pub struct Recipients<'a> {
    sessions: &'a mut HashMap<ClientId, Box<Session>>,
    pushed: &'a mut Vec<ClientId>,
    /// The session whose command is running, which is not in `sessions` meanwhile.
    running: Option<&'a mut Session>,
    /// The pushes tell of a write that the AOF could still lose.
    pub tells_of_unsynced_write: bool,
}

impl<'a> Recipients<'a> {
    pub(super) fn new(
        sessions: &'a mut HashMap<ClientId, Box<Session>>,
        pushed: &'a mut Vec<ClientId>,
        running: Option<&'a mut Session>,
    ) -> Self {
        Self { sessions, pushed, running, tells_of_unsynced_write: false }
    }

    pub fn get(&mut self, id: ClientId) -> Option<&mut Session> {
        if let Some(running) = self.running.as_deref_mut().filter(|running| running.id == id) {
            return Some(running);
        }
        let session = self.sessions.get_mut(&id)?;
        if session.pushes.is_none() {
            self.pushed.push(id);
        }
        Some(session)
    }
}

impl Clients {
    pub fn recipients<'a>(&'a mut self, running: Option<&'a mut Session>) -> Recipients<'a> {
        Recipients::new(&mut self.sessions, &mut self.pushed, running)
    }

    pub fn feed_monitors(&mut self, running: &mut Session, line: &[u8]) {
        let mut recipients = Recipients::new(&mut self.sessions, &mut self.pushed, Some(running));
        for monitor in &self.monitors {
            if let Some(session) = recipients.get(*monitor) {
                session.push(|out| out.status(line));
            }
        }
    }

    /// Moves every session's pushes to the outbox.
    #[inline]
    pub fn send_pushes(&mut self, outbox: &mut Outbox) {
        while let Some(id) = self.pushed.pop() {
            if let Some(pushes) = self.sessions.get_mut(&id).and_then(|to| to.pushes.take()) {
                outbox.hold(pushes);
            }
        }
    }
}
