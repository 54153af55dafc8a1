//! Runs commands that a log has recorded, and replaces the data with a snapshot's. Every source of
//! recorded data goes through here.

use std::mem;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::{ClientId, Dataset, ExpiryMode};
use tuttidb_store::rdb::ReadError;

use crate::clients::Session;
use crate::log::{ReplayQueue, cannot_apply};
use crate::message::Call;
use crate::transaction::{Boundary, Context, Engine};

/// Where recorded commands come from.
#[derive(Clone, Copy)]
pub enum Origin {
    Aof,
    /// A primary's stream. It runs in this session, which CLIENT LIST shows.
    Primary(ClientId),
    /// A group's committed entries. If `is_repeated`, subscribers have had their messages before.
    Raft {
        is_repeated: bool,
    },
    /// The keys and writes of slots that are moving here.
    Import,
}

impl Engine {
    /// Runs the whole transactions of `queue`. They start in the database `db`, which follows their
    /// SELECTs. A command that fails ends the work there.
    pub(crate) fn replay(
        &mut self,
        origin: Origin,
        db: &mut usize,
        queue: &ReplayQueue,
    ) -> Result<(), ReadError> {
        let mut run = |engine: &mut Self, session: &mut Session| {
            session.db = *db;
            let mut out = ReplyWriter::default();
            let result = queue
                .transactions()
                .try_for_each(|calls| engine.replay_one(origin, session, queue, calls, &mut out));
            *db = session.db;
            result
        };
        let expiry_mode = mem::replace(&mut self.store.expiry_mode, ExpiryMode::Ignore);
        self.server.clients.pubsub.is_muted = matches!(origin, Origin::Raft { is_repeated: true });
        let result = if let Origin::Primary(client) = origin
            && let Some(mut session) = self.server.clients.sessions.remove(&client)
        {
            let result = run(self, &mut session);
            session.last_active = self.server.clock.uptime();
            self.server.clients.sessions.insert(client, session);
            result
        } else {
            self.with_own_session(run)
        };
        self.server.clients.pubsub.is_muted = false;
        self.store.expiry_mode = expiry_mode;
        result
    }

    fn replay_one(
        &mut self,
        origin: Origin,
        session: &mut Session,
        queue: &ReplayQueue,
        calls: &[Call],
        out: &mut ReplyWriter,
    ) -> Result<(), ReadError> {
        // A replica serves its data after a failure. Any other origin stops the server, or drops the data.
        let is_atomic = matches!(origin, Origin::Primary(_));
        let Self { store, server, commands, .. } = self;
        server.begin(store, Some(session));
        let mut cx = Context::new(store, server, session, out, &commands.handlers);
        cx.nest(is_atomic);
        let start = cx.store.savepoint();
        for call in calls {
            let (words, changes) = (queue.words(call), cx.store.changes());
            cx.out.truncate(0);
            // A command that changed something before it failed did the same when it first ran.
            if let Err(error) = cx.call(call.command, &words)
                && cx.store.changes() == changes
            {
                let error = cannot_apply(words.into_iter(), &error.to_string());
                // As in Redis: the clients of a writable replica may have put anything there.
                if cx.server.is_writable_replica() {
                    tracing::warn!("{error}");
                    continue;
                }
                if is_atomic {
                    cx.roll_back(start);
                }
                return Err(error);
            }
        }
        drop(cx);
        server.commit(store, Some(session));
        Ok(())
    }
}

impl Boundary<'_> {
    /// Replaces all the data, for a full sync or a group's snapshot. Every watch breaks, and this
    /// server's own replicas need a full sync.
    pub fn replace_data(&mut self, dataset: Dataset) {
        let Engine { store, server, .. } = &mut **self;
        store.replace(dataset);
        server.commit(store, None);
        server.restart_stream(store);
    }
}
