//! A connection's side of a transaction. The client actor owns this state, and the DB gets the queued
//! commands only at EXEC. So a client that dies inside MULTI leaves nothing to undo.

mod queueing;
mod state;

use tuttidb_proto::{Request, RequestBuffer};
use tuttidb_store::error::Error;

use crate::access::{Admission, AuthState, OUT_OF_MEMORY, Refusal};
use crate::message::{Batch, Clauses, Failure, Queue, QueueOutcome, Step};
use crate::spec::{Command, Control, Flags, Hidden, Route, Unresolved};
use state::{State, is_guard};

#[derive(Default)]
pub struct MultiState {
    state: State,
    /// Its requests come in whole exchanges from the program around the database, not over a socket.
    is_in_process: bool,
    queue: Queue,
    /// How many commands were sent since MULTI, and the union of their flags.
    len: usize,
    flags: Flags,
    /// In a cluster, the slot of their keys.
    route: Route,
    /// The first command that could not be queued.
    dirty_exec: Option<Box<Failure>>,
    clauses: Option<Box<Clauses>>,
    is_watching: bool,
    /// The registry has said that a watched key changed.
    dirty_cas: bool,
    /// Counts the sets of watches, so that a late notification cannot abort the next transaction.
    epoch: u64,
}

impl MultiState {
    pub fn new(is_in_process: bool) -> Self {
        Self { is_in_process, ..Self::default() }
    }

    /// Turns a request into the next step of `batch`. Returns whether the batch must end there.
    #[inline]
    pub fn accept(
        &mut self,
        request: Request<'_>,
        admission: &Admission,
        auth: &AuthState,
        batch: &mut Batch,
    ) -> bool {
        if admission.renames.is_empty() {
            self.accept_original(request, admission, auth, batch)
        } else {
            self.accept_renamed(request, admission, auth, batch)
        }
    }

    /// Returns true if a request may join a batch that [may block](Batch::may_block). A transaction
    /// may not: its commands are admitted as they are accepted, and that must be after the wait.
    pub fn may_follow_blocking(request: Request<'_>, admission: &Admission) -> bool {
        let name = request.get(0).unwrap_or_default();
        let command = admission.commands.resolve_plain(name, request.len());
        admission.renames.is_empty() && command.is_some_and(|command| command.control.is_none())
    }

    /// Undoes `rename-command` first.
    #[inline(never)]
    fn accept_renamed(
        &mut self,
        request: Request<'_>,
        admission: &Admission,
        auth: &AuthState,
        batch: &mut Batch,
    ) -> bool {
        let name = request.get(0).unwrap_or_default();
        let mut buffer = RequestBuffer::default();
        let request = match admission.renames.restore(request.iter()) {
            // Most requests keep their words, and need no copy.
            Ok(words) if words.iter().zip(request.iter()).all(|(a, b)| std::ptr::eq(*a, b)) => {
                request
            }
            Ok(words) => {
                let id = buffer.push_words(words);
                buffer.get(&id)
            }
            Err(Hidden { command, error }) => {
                if let Some(guard) = command.filter(|command| is_guard(command)) {
                    self.state.follow(guard);
                }
                batch.steps.push(self.refuse(name, None, error.into()));
                return false;
            }
        };
        self.accept_original(request, admission, auth, batch)
    }

    #[inline(always)]
    fn accept_original(
        &mut self,
        request: Request<'_>,
        admission: &Admission,
        auth: &AuthState,
        batch: &mut Batch,
    ) -> bool {
        let (name, commands) = (request.get(0).unwrap_or_default(), admission.commands);
        let plain = commands.resolve_plain(name, request.len());
        let command = match plain.map_or_else(|| commands.resolve(request.iter()), Ok) {
            Ok(command) => command,
            Err(_) if is_http(name) => {
                tracing::warn!("closing client {}: it sent an HTTP request", batch.client);
                batch.steps.push(Step::Fatal(None));
                return true;
            }
            Err(Unresolved { command, error }) => {
                if let Some(command) = command {
                    self.state.follow(command);
                }
                batch.steps.push(self.refuse(name, command, error.into()));
                return false;
            }
        };
        if matches!(self.state, State::AfterRefusedMulti | State::Unguarded(_))
            || command.is(Flags::ONCE)
        {
            self.state.follow(command);
            if let State::Unguarded(cause) = self.state
                && command.is(Flags::DATA)
                && !is_guard(command)
            {
                let refusal = cause.error().into();
                batch.steps.push(Step::Refused { command: Some(command), refusal });
                return false;
            }
        }
        let is_open = self.is_open();
        let queues = is_open && matches!(command.control, None | Some(Control::Unwatch));
        // A command that runs at once is checked by the DB instead.
        if (queues || command.control.is_some())
            && let Err(refusal) = admission.admit_request(auth, command, request, queues)
        {
            let step = match queues && refusal.error == OUT_OF_MEMORY {
                true => self.queue_without_memory(admission, command, request, auth),
                false => self.refuse(name, Some(command), refusal),
            };
            batch.steps.push(step);
            return false;
        }
        if command.control == Some(Control::Exec)
            && request.len() > 1
            && let Err(error) = self.add_conditions(admission, command, request)
        {
            batch.steps.push(self.refuse(name, Some(command), error.into()));
            return false;
        }
        let (steps, direct) = (&mut batch.steps, &mut batch.direct);
        match (command.control, is_open) {
            (Some(Control::Multi), false) => {
                self.state = State::Open;
                push_in_place(steps, || Step::Multi(command));
            }
            (Some(Control::Exec), true) => {
                let (calls, flags) = (batch.queued.append(&mut self.queue), self.flags);
                push_in_place(steps, || Step::Exec {
                    command,
                    calls,
                    flags,
                    route: self.route,
                    clauses: self.take_clauses(),
                    outcome: self.close(),
                });
                return flags.contains(Flags::ENDS_BATCH);
            }
            (Some(Control::Discard), true) => {
                self.discard();
                steps.push(Step::Discard(command));
            }
            _ if queues => match self.enqueue(admission, command, request, auth) {
                Ok(route) => push_in_place(steps, || Step::Queued(command, route)),
                Err(error) => steps.push(self.refuse(name, Some(command), error.into())),
            },
            (control, _) => {
                match control {
                    Some(Control::Reset) => self.discard(),
                    Some(Control::Unwatch) => self.forget_watches(),
                    Some(Control::Watch) => self.is_watching = true,
                    _ => {}
                }
                let call = direct.push(command, request);
                push_in_place(steps, || match control {
                    Some(Control::Watch) => Step::Watch { call, epoch: self.epoch },
                    _ => Step::Run(call),
                });
                batch.may_block |= command.is(Flags::BLOCKING);
                return command.is(Flags::ENDS_BATCH);
            }
        }
        false
    }

    /// Call it when an in-process connection has had all its requests answered.
    pub fn end_exchange(&mut self) {
        if self.state == State::OpenButRefused {
            self.leave_multi();
            self.dirty_exec = None;
            self.clauses = None;
        }
    }

    /// Takes a dirty notification. Returns true if it is the first for the current watches.
    pub fn mark_dirty(&mut self, epoch: u64) -> bool {
        let is_news = epoch == self.epoch && !self.dirty_cas;
        if is_news {
            self.dirty_cas = true;
            self.drop_queue();
        }
        is_news
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty_cas
    }

    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Whether it has neither watches nor any part of a transaction.
    pub fn is_clean(&self) -> bool {
        self.state == State::Closed && !self.is_watching
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::OpenButRefused)
    }

    /// Returns the step for a request that is refused. Inside MULTI, that dooms the transaction.
    #[cold]
    fn refuse(&mut self, name: &[u8], command: Option<&'static Command>, refusal: Refusal) -> Step {
        let error = &refusal.error;
        self.len += usize::from(self.is_open());
        let failure = |position, error| {
            let given = || String::from_utf8_lossy(&name[..name.len().min(128)]).to_lowercase();
            let command = command.map_or_else(given, |command| command.name.into());
            Box::new(Failure { position, command, error })
        };
        if let Some(command) = command.filter(|command| command.control == Some(Control::Exec)) {
            let reason = error.as_ref().strip_prefix(b"ERR ").unwrap_or(error.as_ref());
            let outcome = QueueOutcome::ExecRefused(failure(self.len, Error::join(&[reason])));
            self.discard();
            let (flags, route, clauses) = Default::default();
            return Step::Exec { command, calls: 0..0, flags, route, outcome, clauses };
        }
        let is_multi = command.map_or(name.eq_ignore_ascii_case(b"multi"), |command| {
            command.control == Some(Control::Multi)
        });
        if is_multi && !self.is_open() {
            self.state =
                if self.is_in_process { State::OpenButRefused } else { State::AfterRefusedMulti };
        }
        if self.is_open() {
            self.dirty_exec.get_or_insert_with(|| failure(self.len, error.clone()));
            self.clauses.get_or_insert_default().has_queue_error |= *error != OUT_OF_MEMORY;
            self.drop_queue();
        }
        Step::Refused { command, refusal }
    }

    /// Ends the transaction and its watches, and drops what was queued.
    fn discard(&mut self) {
        self.queue.clear();
        self.clauses = None;
        self.close();
    }

    /// Ends the transaction and its watches, and returns what is known of it. The caller has taken its
    /// queue and its clauses.
    #[inline]
    fn close(&mut self) -> QueueOutcome {
        debug_assert!(self.queue.calls().is_empty() && self.clauses.is_none());
        let outcome = match self.dirty_exec.take() {
            Some(failure) => QueueOutcome::QueueError(failure),
            None if self.dirty_cas => QueueOutcome::Dirty,
            None => QueueOutcome::Ready,
        };
        self.leave_multi();
        self.forget_watches();
        outcome
    }

    #[inline]
    fn leave_multi(&mut self) {
        self.state = State::Closed;
        self.len = 0;
        self.flags = Flags::empty();
        self.route = Route::Anywhere;
    }

    #[inline]
    fn forget_watches(&mut self) {
        self.is_watching = false;
        self.dirty_cas = false;
        self.epoch += 1;
    }
}

/// A web page can make a browser send commands as the body of an HTTP request.
fn is_http(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

/// Builds the step inside the vector. To copy one that has just been built stalls the CPU.
#[inline(always)]
fn push_in_place(steps: &mut Vec<Step>, step: impl FnOnce() -> Step) {
    steps.extend(std::iter::once_with(step));
}
