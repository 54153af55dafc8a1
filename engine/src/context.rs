//! What a command handler is given, and the one place from which handlers are called.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tuttidb_proto::ReplyWriter;

use crate::command::{Args, Command, Flags};
use crate::error::{self, Error, Result};
use crate::server::{Phase, Server};
use crate::session::Session;
use crate::store::{Savepoint, Store};

pub struct Context<'a> {
    pub store: &'a mut Store,
    pub out: &'a mut ReplyWriter,
    pub session: &'a mut Session,
    pub server: &'a mut Server,
    /// The command is part of a larger unit, so it must not block.
    pub is_nested: bool,
    /// The unit rolls back if the command fails.
    pub is_atomic: bool,
}

impl Context<'_> {
    /// Runs a command inside the open unit. If it fails, it has replied nothing.
    #[inline]
    pub fn call(&mut self, command: &'static Command, args: Args) -> Result {
        let (reply_start, savepoint) = (self.out.len(), self.store.savepoint());
        self.store.begin_command(command.name, command.is(Flags::READONLY));
        let result = match catch_unwind(AssertUnwindSafe(|| (command.handler)(self, args))) {
            Ok(result) => result,
            Err(_) => Err(self.recover(command, savepoint)),
        };
        self.store.end_command(args);

        let micros = self.server.read_clock();
        let stats = &mut self.server.stats.commands[command.id];
        stats.micros += micros;
        stats.calls += u64::from(!self.session.is_waiting());
        if result.is_err() {
            stats.failed += 1;
            self.out.truncate(reply_start);
        }
        result
    }

    #[cold]
    fn recover(&mut self, command: &Command, savepoint: Savepoint) -> Error {
        let name = command.name;
        if self.store.roll_back(savepoint) {
            tracing::error!("'{name}' panicked and was undone; please report this bug");
        } else {
            self.server.phase =
                Phase::Failed(format!("'{name}' panicked in the middle of a write"));
        }
        format!("ERR internal error in '{name}'").into()
    }

    /// Whether this client may run a command now. Scripts and guards ask too.
    #[inline]
    pub fn admit(&mut self, command: &'static Command, _args: Args) -> Result {
        self.server.gate.admit(command.flags)
    }

    pub fn reply_error(&mut self, error: &Error) {
        self.server.stats.count_error(error);
        self.out.error(error);
    }

    /// Answers a command that was not admitted.
    pub fn refuse(&mut self, command: Option<&Command>, error: &Error) {
        if let Some(command) = command {
            self.server.stats.commands[command.id].rejected += 1;
        }
        self.reply_error(error);
    }

    /// Every connection, this one included, oldest first.
    pub fn sessions(&self) -> Vec<&Session> {
        let others = self.server.sessions.values().map(|session| &**session);
        let mut sessions: Vec<&Session> = others.chain([&*self.session]).collect();
        sessions.sort_unstable_by_key(|session| session.id);
        sessions
    }

    pub fn select(&mut self, db: usize) {
        (self.store.db, self.session.db) = (db, db);
    }

    /// Checks a database's number.
    pub fn db_index(&self, index: i64) -> Result<usize> {
        usize::try_from(index)
            .ok()
            .filter(|db| *db < self.store.dbs().len())
            .ok_or(error::NO_SUCH_DB)
    }

    /// The most bytes that a string value may have.
    pub fn max_string_len(&self) -> usize {
        self.server.settings.proto_max_bulk_len
    }
}
