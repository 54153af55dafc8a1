//! What a command's handler is given, and the one place from which handlers are called.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::{ClientId, Savepoint, Store};
use tuttidb_store::error::{self, Error, Result};

use super::Handler;
use crate::clients::{BlockState, Closing, Session, Wait};
use crate::server::{Phase, Server};
use crate::spec::{Args, Command, Flags};

const BUFFER_FULL: Error =
    Error::new("OOM the writes of this transaction take more than 'tx-max-buffer'");

/// Where a command runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    /// On its own. Only here may it block.
    TopLevel,
    /// Inside an EXEC or a script that goes on if it fails.
    Plain,
    /// Inside a transaction that rolls back if it fails.
    Atomic,
}

/// Takes back a change to the server's state.
type Undo = Box<dyn FnOnce(&mut Server)>;

pub(crate) struct Context<'a> {
    pub store: &'a mut Store,
    pub server: &'a mut Server,
    pub session: &'a mut Session,
    pub out: &'a mut ReplyWriter,
    pub nesting: Nesting,
    /// Which of `DURABLE` and `ONCE` the transaction has. Either needs all its writes propagated.
    pub promises: Flags,
    /// Where the reply to the transaction's TX.ONCE starts in `out`.
    pub(super) once_reply_at: usize,
    /// The size of the EXEC's queue. Its effects may well be as large.
    pub(super) queue_bytes: usize,
    /// The most data that there has been since the transaction passed `tx-max-buffer`.
    most_data_bytes: usize,
    /// A write has been refused for `tx-max-buffer`.
    pub(super) is_buffer_full: bool,
    pub(super) handlers: &'static [Handler],
    undo: Vec<Undo>,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(
        store: &'a mut Store,
        server: &'a mut Server,
        session: &'a mut Session,
        out: &'a mut ReplyWriter,
        handlers: &'static [Handler],
    ) -> Self {
        let (nesting, undo) = (Nesting::TopLevel, Vec::new());
        Self {
            store,
            server,
            session,
            out,
            nesting,
            promises: Flags::empty(),
            once_reply_at: 0,
            queue_bytes: 0,
            most_data_bytes: 0,
            is_buffer_full: false,
            handlers,
            undo,
        }
    }

    /// Makes the commands from now on parts of one transaction, which has just begun.
    #[inline]
    pub fn nest(&mut self, is_atomic: bool) {
        self.nesting = if is_atomic { Nesting::Atomic } else { Nesting::Plain };
        if is_atomic {
            self.store.keep_undo();
        }
    }

    #[inline]
    pub fn is_nested(&self) -> bool {
        self.nesting != Nesting::TopLevel
    }

    #[inline]
    pub fn is_atomic(&self) -> bool {
        self.nesting == Nesting::Atomic
    }

    /// True in an atomic transaction, and under TX.ONCE, which rolls back if data takes its key.
    pub fn may_roll_back(&self) -> bool {
        self.is_atomic() || self.promises.contains(Flags::ONCE)
    }

    /// Whether all that the transaction does can be undone.
    pub fn has_undo(&self) -> bool {
        self.store.is_revocable || self.may_roll_back()
    }

    /// Runs a command inside the open transaction. If it fails, it has replied nothing.
    #[inline]
    pub fn call(&mut self, command: &'static Command, args: Args) -> Result {
        let (reply_start, savepoint) = (self.out.len(), self.store.savepoint());
        let timing = self.before_call(command, args);
        let outer = self.session.outer_command;
        self.session.outer_command = outer.or(Some(command));
        self.store.begin_command(command.name, command.is(Flags::READONLY | Flags::READS));
        let mut handler = self.handlers[command.id];
        if self.store.buffered_bytes() > self.server.settings.tx_max_buffer
            && self.refuses_for_buffer(command)
        {
            handler = |_, _| Err(BUFFER_FULL);
        }
        let mut result = match catch_unwind(AssertUnwindSafe(|| handler(self, args))) {
            Ok(result) => result,
            Err(_) => Err(self.recover_from_panic(command, savepoint)),
        };
        self.store.end_command(args);
        self.session.outer_command = outer;
        if command.is(Flags::ADMIN) {
            self.server.refresh(self.store);
        }
        if self.out.take_overflow() {
            result = Err(self.overrun());
        } else if self.is_buffer_full {
            // A script cannot catch this error, and go on without the write.
            result = result.and(Err(BUFFER_FULL));
        }
        self.after_call(command, args, timing, self.out.len().saturating_sub(reply_start));
        if result.is_err() {
            self.server.telemetry.stats.commands[command.id].failed += 1;
            self.out.truncate(reply_start);
            if self.is_buffer_full {
                _ = self.store.roll_back(savepoint);
            }
        }
        self.store.release(savepoint);
        if let Some(tracking) = &self.session.tracking {
            let (client, table) = (self.session.id, self.server.commands());
            self.server
                .clients
                .tracking
                .remember(client, tracking, table, command, args, self.store);
        }
        result
    }

    #[cold]
    fn refuses_for_buffer(&mut self, command: &Command) -> bool {
        let limit = self.server.settings.tx_max_buffer;
        // Without undo, a refusal would leave half a transaction.
        let is_limited = limit > 0 && self.has_undo() && !self.session.is_replaying;
        if !is_limited || !command.is(Flags::WRITE | Flags::MAY_WRITE) {
            return false;
        }
        // A script may fill the database or empty it, key by key, whatever its size.
        self.most_data_bytes = self.most_data_bytes.max(self.store.data_bytes());
        let is_refused =
            self.store.buffered_bytes() - limit > self.most_data_bytes + self.queue_bytes;
        self.is_buffer_full |= is_refused;
        is_refused
    }

    #[cold]
    fn overrun(&mut self) -> Error {
        if std::mem::replace(&mut self.session.closing, Closing::Overrun) != Closing::Overrun {
            let client = self.session.id;
            tracing::warn!("closing client {client}: it reached client-output-buffer-limit");
        }
        Error::new("ERR the reply is larger than client-output-buffer-limit")
    }

    #[cold]
    fn recover_from_panic(&mut self, command: &Command, savepoint: Savepoint) -> Error {
        let name = command.name;
        if self.store.roll_back(savepoint) {
            tracing::error!("'{name}' panicked and was undone; please report this bug");
        } else {
            self.server.phase =
                Phase::Failed(format!("'{name}' panicked in the middle of a write"));
        }
        format!("ERR internal error in '{name}'").into()
    }

    /// Has `undo` called if the transaction rolls back. It is for state beside the data, which the
    /// store's own undo does not cover.
    pub fn on_rollback(&mut self, undo: impl FnOnce(&mut Server) + 'static) {
        if self.may_roll_back() {
            self.undo.push(Box::new(undo));
        }
    }

    /// Takes back all that the transaction has done since `start`.
    pub fn roll_back(&mut self, start: Savepoint) {
        let is_undone = self.store.roll_back(start);
        debug_assert!(is_undone, "a transaction that may roll back keeps undo");
        self.session.db = self.store.db;
        while let Some(undo) = self.undo.pop() {
            undo(self.server);
        }
    }

    /// Checks that this client may run a command now.
    #[inline]
    pub fn admit(&mut self, command: &'static Command, args: Args) -> Result {
        self.admit_as(command, args, command.flags)
    }

    /// Like [`Self::admit`], as if the command had these flags.
    #[inline]
    pub fn admit_as(&mut self, command: &'static Command, args: Args, flags: Flags) -> Result {
        let (admission, auth) = (&self.server.admission, &self.session.auth);
        if admission.admits_all(auth) || self.session.is_replaying {
            return Ok(());
        }
        let flags = if self.is_nested() { flags - Flags::HEALTH_CHECK } else { flags };
        admission.admit(auth, command, args, flags).map_err(|refusal| {
            if let Some(denial) = &refusal.denial {
                self.log_denial(denial, None);
            }
            refusal.error
        })
    }

    /// Makes the command wait, in which case it must not reply. Returns false if it cannot wait,
    /// because it is inside a transaction or because its time is up. Then it must reply.
    ///
    /// The command runs again from the start when it is woken. It keeps its first `wait`, its first
    /// `deadline` (in milliseconds since 1970) and its place in line.
    #[must_use]
    pub fn block(&mut self, wait: Wait, deadline: Option<i64>) -> bool {
        let (is_nested, deadline) = (self.is_nested(), deadline.map(|at| self.uptime_at(at)));
        match &mut self.session.blocked {
            _ if is_nested => return false,
            Some(blocked) if blocked.state == BlockState::TimedOut => return false,
            Some(blocked) => blocked.state = BlockState::Waiting,
            None => self.server.clients.blocked.block(self.session, wait, deadline),
        }
        true
    }

    /// Converts milliseconds since 1970, as the running command sees them, to the server's uptime.
    pub fn uptime_at(&self, time: i64) -> i64 {
        self.server.clock.uptime().saturating_add(time - self.store.now)
    }

    /// Refuses a command that would give an in-process connection more or fewer replies than calls.
    pub fn require_socket(&self, args: Args) -> Result {
        if self.session.peer.is_socket() || self.session.peer.is_pipe {
            return Ok(());
        }
        Err(Error::quoting("ERR this '", args[0], "' needs a connection over a socket"))
    }

    /// Ends a connection. If it is this one, it gets its reply first.
    pub fn kill(&mut self, client: ClientId) {
        if client == self.session.id {
            self.session.close_after_reply()
        } else {
            self.server.kill(self.store, client)
        }
    }

    pub fn reply_error(&mut self, error: &Error) {
        self.server.telemetry.stats.count_error(error);
        self.out.error(error);
    }

    /// Answers a command that was not admitted.
    pub(super) fn refuse(&mut self, command: Option<&Command>, error: &Error) {
        if let Some(command) = command {
            self.server.telemetry.stats.commands[command.id].rejected += 1;
        }
        self.reply_error(error);
    }

    /// Every connection, this one included, oldest first.
    pub fn sessions(&self) -> Vec<&Session> {
        let others = self.server.clients.sessions.values().map(|session| &**session);
        let mut sessions: Vec<&Session> = others.chain([&*self.session]).collect();
        sessions.sort_unstable_by_key(|session| session.id);
        sessions
    }

    pub fn select(&mut self, db: usize) {
        self.store.db = db;
        self.session.db = db;
    }

    /// Refuses what a cluster's member cannot do, because it has one database.
    pub fn refuse_in_cluster(&self, what: &str) -> Result {
        match self.server.cluster {
            Some(_) => Err(format!("ERR {what} is not allowed in cluster mode").into()),
            None => Ok(()),
        }
    }

    /// Checks the number of a database.
    pub fn db_index(&self, index: i64) -> Result<usize> {
        let count = if self.server.cluster.is_some() { 1 } else { self.store.dbs().len() };
        usize::try_from(index).ok().filter(|db| *db < count).ok_or(error::NO_SUCH_DB)
    }

    /// The most bytes that a string value may have.
    pub fn max_string_len(&self) -> usize {
        // A primary's limit, or an earlier one of this server, may have been higher.
        let floor = if self.session.is_replaying { u32::MAX as usize } else { 0 };
        self.server.settings.proto_max_bulk_len.max(floor)
    }
}
