//! Adds commands to the open transaction, and gathers the clauses that go with its EXEC.

use tuttidb_proto::Request;
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::Blob;

use super::MultiState;
use crate::access::{Admission, AuthState, OUT_OF_MEMORY};
use crate::message::{Clauses, Step};
use crate::spec::{Command, CommandTable, Flags, Route};
use crate::transaction::commands::check_marker;
use crate::transaction::{conditions, once, require};

impl MultiState {
    /// Once the transaction is sure not to run, its commands are kept only as a digest.
    #[inline]
    pub(super) fn enqueue(
        &mut self,
        admission: &Admission,
        command: &'static Command,
        request: Request<'_>,
        auth: &AuthState,
    ) -> Result<Route> {
        if command.is(Flags::NO_MULTI | Flags::DEBUG | Flags::ONCE | Flags::ATOMIC | Flags::DURABLE)
        {
            self.check_queueable(admission.commands, command, request, auth)?;
        }
        self.len += 1;
        self.flags |= command.flags;
        if !self.dirty_cas && self.dirty_exec.is_none() {
            self.queue.push(command, request);
        } else {
            self.clauses.get_or_insert_default().dropped.add(request);
        }
        Ok(if admission.is_cluster {
            self.add_route(admission, command, request)
        } else {
            Route::Anywhere
        })
    }

    /// Returns the request's own route.
    #[inline(never)]
    fn add_route(
        &mut self,
        admission: &Admission,
        command: &Command,
        request: Request<'_>,
    ) -> Route {
        let route = admission.commands.route_request(command, request);
        self.route = self.route.and(route);
        route
    }

    /// The checks beyond name, arity and admission. A TX.ONCE that passes is noted in the clauses.
    fn check_queueable(
        &mut self,
        commands: &CommandTable,
        command: &Command,
        request: Request<'_>,
        auth: &AuthState,
    ) -> Result {
        if command.is(Flags::NO_MULTI) {
            Err(Error::new("ERR Command not allowed inside a transaction"))
        } else if command.is(Flags::GUARD) {
            require::check(commands, request)
        } else if command.is(Flags::DEBUG) {
            auth.check_debug()
        } else if !command.is(Flags::ONCE) {
            check_marker(command, request.len())
        } else if self.flags.contains(Flags::ONCE) {
            Err(Error::new("ERR TX.ONCE can be given only once in a transaction"))
        } else {
            self.clauses.get_or_insert_default().once = Some(once::parse(request, self.len + 1)?);
            Ok(())
        }
    }

    /// Out of memory, a command is refused, as in Redis. But a replay needs no memory, so from a
    /// TX.ONCE on, the commands are queued and EXEC decides. Earlier ones count toward its digest.
    #[cold]
    pub(super) fn queue_without_memory(
        &mut self,
        admission: &Admission,
        command: &'static Command,
        request: Request<'_>,
        auth: &AuthState,
    ) -> Step {
        let name = request.get(0).unwrap_or_default();
        if (self.flags | command.flags).contains(Flags::ONCE) {
            return match self.enqueue(admission, command, request, auth) {
                Ok(route) => Step::Queued(command, route),
                Err(error) => self.refuse(name, Some(command), error.into()),
            };
        }
        let step = self.refuse(name, Some(command), OUT_OF_MEMORY.into());
        self.flags |= command.flags;
        if admission.is_cluster {
            self.add_route(admission, command, request);
        }
        self.clauses.get_or_insert_default().dropped.add(request);
        step
    }

    pub(super) fn drop_queue(&mut self) {
        for call in self.queue.calls() {
            self.clauses.get_or_insert_default().dropped.add(self.queue.request(call));
        }
        self.queue.clear();
    }

    #[inline(never)]
    pub(super) fn add_conditions(
        &mut self,
        admission: &Admission,
        command: &Command,
        exec: Request<'_>,
    ) -> Result {
        conditions::check_syntax(&exec.iter().collect::<Vec<_>>())?;
        if self.is_open() {
            self.flags |= Flags::READONLY;
            if admission.is_cluster {
                self.add_route(admission, command, exec);
            }
            self.clauses.get_or_insert_default().exec_words = exec.iter().map(Blob::new).collect();
        }
        Ok(())
    }

    #[inline]
    pub(super) fn take_clauses(&mut self) -> Option<Box<Clauses>> {
        let mut clauses = self.clauses.take()?;
        if let Some(once) = &mut clauses.once {
            once.queue_len = self.len;
        }
        Some(clauses)
    }
}
