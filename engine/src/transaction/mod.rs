//! Runs commands. Here a *transaction* is what commits as one: the queue of an EXEC, or else a single
//! command or script.
//!
//! The life of WATCH, MULTI and EXEC, file by file:
//!
//! 1. `watch`: WATCH gives the session a dirty flag for each key. Any write to the key sets it.
//! 2. `multi`: the client actor's [`MultiState`] queues the commands after MULTI. The DB only
//!    answers QUEUED, until at EXEC the whole queue goes to it in a batch.
//! 3. `batch` and `step`: the DB runs that batch, one request at a time.
//! 4. `exec`: EXEC checks the dirty flags and the server's state. Then it calls each queued command
//!    through `context`, and rolls back if one fails under TX.ATOMIC or TX.REQUIRE (`require`).
//! 5. `step`: the transaction commits in memory, and watchers, subscribers and blocked clients are
//!    told (`clients::announce`). `wake` serves the blocked ones.
//! 6. `round`: once every batch that was ready has run, the log takes all their effects at once.
//!    Only then do the replies leave, some after an fsync or a group's commit. If the log refuses the
//!    effects, the transactions are all undone.
//!
//! Before it runs anything, EXEC also looks for the receipt of a TX.ONCE (`once`, `receipt`), and tests
//! its own `conditions`.
//!
//! In a cluster, `redirect` first checks that this member serves the step's slot.
//!
//! `commands` has the rows of these commands, `diagnose` tells why an EXEC aborted, `busy` answers
//! other clients while a script takes long, and `requeue` returns the items of a cancelled pop.

mod batch;
#[cfg(feature = "lua")]
pub mod busy;
mod commands;
mod conditions;
mod context;
mod diagnose;
mod exec;
mod handler;
mod multi;
mod observe;
mod once;
mod receipt;
mod redirect;
mod requeue;
mod require;
mod round;
mod step;
mod trace;
mod wake;
mod watch;

use tuttidb_store::db::{ClientId, Store};

use crate::clients::Session;
use crate::message::Peer;
use crate::server::{Host, Server};
use crate::settings::Settings;

pub(crate) use commands::COMMANDS;
pub(crate) use context::Context;
#[cfg(feature = "lua")]
pub use context::Nesting;
pub use handler::CommandSet;
pub(crate) use handler::commands;
pub(crate) use handler::{CheckScript, Handler, Row, Writes, help};
pub use multi::MultiState;
pub use round::Boundary;

/// The data and the server, with the means to run commands on them. What the host calls is in
/// `crate::input`.
pub struct Engine {
    pub(crate) store: Store,
    pub(crate) server: Server,
    pub(crate) commands: &'static CommandSet,
    /// A client whose transaction has just selected another database, and the one that it had before.
    /// Such a transaction ends its round, so that revoking the round can undo the SELECT too.
    revocable_select: Option<(ClientId, usize)>,
    undelivered: requeue::UndeliveredPops,
    /// The session in which the engine runs commands of its own. It is kept for its allocations.
    own_session: Option<Box<Session>>,
}

impl Engine {
    pub fn new(settings: Settings, host: Box<dyn Host>, commands: &'static CommandSet) -> Self {
        let mut store = Store::new(settings.databases, settings.limits());
        if settings.cluster_enabled {
            store.index_slots();
        }
        let mut server = Server::new(settings, host, &commands.table);
        server.apply_settings(&mut store);
        server.refresh(&mut store);
        let (revocable_select, undelivered, own_session) = Default::default();
        Self { store, server, commands, revocable_select, undelivered, own_session }
    }

    /// Lends out a session that belongs to no client, and that no rule restricts.
    pub(crate) fn with_own_session<R>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut Session) -> R,
    ) -> R {
        let mut session = self.own_session.take().unwrap_or_else(|| {
            let (id, peer) = (ClientId::default(), Peer::default());
            Box::new(Session::for_replay(id, peer, self.server.commands(), 0))
        });
        let result = work(self, &mut session);
        self.own_session = Some(session);
        result
    }
}
