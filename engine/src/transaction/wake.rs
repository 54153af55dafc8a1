//! Serves the clients that wait, in the order in which they came and only between transactions.

use tuttidb_store::db::{ClientId, DbKey};

use super::Engine;
use crate::clients::{BlockState, Wait};

impl Engine {
    /// Ends an input that may have changed the state of the server: derives what follows from the new
    /// state, and lets the clients that waited for it go on.
    pub(crate) fn finish_input(&mut self) {
        self.server.refresh(&mut self.store);
        self.end_client_pause_if_due();
        self.serve_blocked();
    }

    pub(crate) fn serve_blocked(&mut self) {
        while let Some((client, state)) = self.server.clients.blocked.next_interrupt() {
            self.wake(client, state);
        }
        // To serve a BLPOP is to write, so that waits for a pause to end.
        while !self.server.pauses_writes()
            && let Some(key) = self.server.clients.blocked.next_ready()
        {
            self.serve_key(&key);
        }
    }

    fn serve_key(&mut self, key: &DbKey) {
        let mut last_ticket = 0;
        loop {
            let (keyspace, clients) = (&self.store.dbs()[key.db], &self.server.clients);
            let held =
                keyspace.find(&key.key).map(|position| keyspace.entry(position).value.type_name());
            let next = clients.blocked.next_waiter(key, held.is_some(), last_ticket);
            let Some((ticket, client)) = next else { return };
            last_ticket = ticket;
            let blocked =
                clients.sessions.get(&client).and_then(|session| session.blocked.as_ref());
            if let Some(Wait::Keys { type_name, or_deleted, .. }) =
                blocked.map(|blocked| &blocked.wait)
                && (*or_deleted || held == Some(*type_name))
            {
                self.wake(client, BlockState::Woken);
            }
        }
    }

    /// Runs a blocked client's command again. Its batch then goes back, with any later steps unrun.
    pub(crate) fn wake(&mut self, client: ClientId, state: BlockState) {
        let Some(mut session) = self.server.clients.sessions.remove(&client) else { return };
        let blocked =
            session.blocked.as_mut().filter(|blocked| !matches!(blocked.wait, Wait::Pause));
        let batch = blocked.and_then(|blocked| {
            blocked.state = state;
            blocked.batch.take()
        });
        let Some(mut batch) = batch else {
            self.server.clients.sessions.insert(client, session);
            return;
        };
        self.step(&mut session, &mut batch);
        self.finish(session, batch);
    }

    #[inline]
    pub(crate) fn end_client_pause_if_due(&mut self) {
        let Self { store, server, .. } = self;
        if server
            .clients
            .pause
            .by_client()
            .is_some_and(|pause| pause.until <= server.clock.uptime())
        {
            server.clients.pause.end_client_pause();
            server.refresh(store);
        }
    }
}
