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
//! 6. `round`: once every batch that was ready has run, one write gives the AOF all their effects.
//!    Only then do the replies leave, some after an fsync. If the write fails, they are all undone.
//!
//! Before it runs anything, EXEC also looks for the receipt of a TX.ONCE (`once`, `receipt`), and tests
//! its own `conditions`.
//!
//! In a cluster, `redirect` first checks that this member serves the step's slot.
//!
//! `commands` has the rows of these commands, `diagnose` tells why an EXEC aborted, `busy` answers
//! other clients while a script takes long, and `give_back` returns the items of a cancelled pop.

mod batch;
#[cfg(feature = "lua")]
pub mod busy;
mod commands;
mod conditions;
mod context;
mod diagnose;
mod exec;
mod give_back;
mod handler;
mod multi;
mod observe;
mod once;
mod receipt;
mod redirect;
mod require;
mod round;
mod step;
mod trace;
mod wake;
mod watch;

use tuttidb_store::db::{ClientId, Store};

use crate::server::{Host, Server};
use crate::settings::Settings;

pub use commands::COMMANDS;
pub use context::Context;
#[cfg(feature = "lua")]
pub use context::Nesting;
pub(crate) use handler::commands;
pub use handler::{CheckScript, CommandSet, Handler, Row, Writes};
pub use multi::MultiState;

/// The data and the server, with the means to run commands on them.
pub struct Executor {
    pub store: Store,
    pub server: Server,
    pub commands: &'static CommandSet,
    /// A client whose transaction has just selected another database, and the one that it had before.
    /// Such a transaction ends its round, so that a failed write to the AOF can undo the SELECT too.
    revocable_select: Option<(ClientId, usize)>,
    unclaimed: give_back::UnclaimedPops,
}

impl Executor {
    pub fn new(settings: Settings, host: Box<dyn Host>, commands: &'static CommandSet) -> Self {
        let mut store = Store::new(settings.databases, settings.limits());
        if settings.cluster_enabled {
            store.index_slots();
        }
        let mut server = Server::new(settings, host, &commands.table);
        server.apply_settings(&mut store);
        server.refresh(&mut store);
        Self { store, server, commands, revocable_select: None, unclaimed: Default::default() }
    }
}
