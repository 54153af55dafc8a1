//! EXEC: decides whether a queue may run, runs it as one transaction, and remembers why it did not.

use std::sync::Arc;

use tuttidb_store::db::WatchEvent;
use tuttidb_store::error::Error;

use super::observe::count_control;
use super::{CheckScript, Context, trace};
use crate::clients::Closing;
use crate::message::{Abort, Call, Clauses, Failure, Queue, QueueOutcome};
use crate::spec::{Args, Command, Flags};

/// An EXEC, with what the client actor has queued for it.
pub(super) struct Exec<'a> {
    pub command: &'static Command,
    pub queue: &'a Queue,
    pub calls: &'a [Call],
    /// The union of the flags of `calls`.
    pub flags: Flags,
    pub outcome: &'a QueueOutcome,
    pub clauses: Option<&'a Clauses>,
    pub check_script: CheckScript,
}

/// How a transaction that did not abort has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Success {
    Committed,
    /// It had committed before, and its reply was taken from its receipt.
    Replayed,
}

impl Context<'_> {
    /// Answers EXEC. If it aborts, `session.abort` says why.
    pub(super) fn exec(&mut self, exec: &Exec) -> Option<Success> {
        self.session.last_command = Some(exec.command);
        let is_atomic = self.is_atomic_exec(exec.flags);
        self.server.begin(self.store, Some(self.session));
        let abort = self.reason_not_to_run(exec, is_atomic);
        self.server.unwatch(self.store, self.session);
        self.session.queued = None;
        let result = match (exec.clauses, abort) {
            (None, None) => self.run_queue(exec, is_atomic).map(|()| Success::Committed),
            (None, Some(abort)) => Err(abort),
            (Some(clauses), abort) => self.run_with_clauses(exec, clauses, is_atomic, abort),
        };
        trace::exec(self.session.id, &result);
        let stats = &mut self.server.telemetry.stats;
        match &result {
            Ok(Success::Committed) => stats.transactions.committed += 1,
            Ok(Success::Replayed) => stats.transactions.replayed += 1,
            Err(abort) => {
                let is_null = matches!(**abort, Abort::Watch(_) | Abort::ExecCondition { .. });
                stats.commands[exec.command.id].failed += u64::from(!is_null);
                self.reply_abort(abort);
            }
        }
        let words = exec.clauses.map_or(&[][..], |clauses| &clauses.exec_words);
        count_control(self.server, self.session, exec.command, words);
        let success = result.as_ref().ok().copied();
        self.session.abort = result.err();
        success
    }

    /// The receipt comes before `abort` and the conditions, because the first run may be what
    /// touched the watches, used up the memory or made a condition false.
    #[inline(never)]
    fn run_with_clauses(
        &mut self,
        exec: &Exec,
        clauses: &Clauses,
        is_atomic: bool,
        abort: Option<Arc<Abort>>,
    ) -> Result<Success, Arc<Abort>> {
        let mut receipt = None;
        if let Some(once) = clauses.once.as_ref().filter(|_| !clauses.has_queue_error) {
            receipt = self.look_up_receipt(exec, once, &clauses.dropped)?;
            if receipt.is_none() {
                return Ok(Success::Replayed);
            }
        }
        abort.map_or(Ok(()), Err)?;
        if !clauses.exec_words.is_empty() {
            self.check_conditions(exec.command, &clauses.exec_words)?;
        }
        receipt.iter().try_for_each(|receipt| self.check_first_run(exec, receipt))?;
        self.run_queue(exec, is_atomic)?;
        if let Some(receipt) = receipt.filter(|_| !self.server.phase.is_unsound()) {
            self.check_key_is_free(&receipt)?;
            self.write_receipt(receipt);
        }
        Ok(Success::Committed)
    }

    /// Whether the first error rolls the transaction back.
    #[inline]
    fn is_atomic_exec(&self, flags: Flags) -> bool {
        // Sentinel promotes a replica with commands that cannot be undone. They change no data, so
        // `tx-atomic` has nothing to protect.
        let only_administers =
            || flags.contains(Flags::NO_UNDO) && !flags.intersects(Flags::WRITE | Flags::MAY_WRITE);
        flags.contains(Flags::ATOMIC) || (self.server.settings.tx_atomic && !only_administers())
    }

    #[inline]
    fn reason_not_to_run(&self, exec: &Exec, is_atomic: bool) -> Option<Arc<Abort>> {
        let Exec { calls, flags, outcome, .. } = exec;
        // The client actor's `Dirty` can come late, so the watches are always checked here.
        let conflict = self.store.watches.conflict(&self.session.watching, self.store.now);
        let needs_no_check = || {
            !self.server.admission.is_restricted()
                && !flags.intersects(Flags::NO_UNDO | Flags::DURABLE)
        };
        let abort = match outcome {
            QueueOutcome::ExecRefused(failure) => Abort::Refused(Failure::clone(failure)),
            QueueOutcome::Redirected(failure) => Abort::Redirected(Failure::clone(failure)),
            QueueOutcome::QueueError(failure) => Abort::QueueError(Failure::clone(failure)),
            QueueOutcome::Dirty => Abort::Watch(conflict),
            QueueOutcome::Ready if conflict.is_some() || self.session.watching.is_incomplete => {
                Abort::Watch(conflict)
            }
            QueueOutcome::Ready if needs_no_check() => return None,
            QueueOutcome::Ready => {
                Abort::Refused(calls.iter().enumerate().find_map(|(index, call)| {
                    Some(failure(index, call.command, self.refusal(call.command, is_atomic)?))
                })?)
            }
        };
        Some(Arc::new(abort))
    }

    /// The error that keeps a queued command, and so its whole transaction, from running now.
    fn refusal(&self, command: &Command, is_atomic: bool) -> Option<Error> {
        if is_atomic && command.is(Flags::NO_UNDO) {
            return Some(format!("ERR '{}' cannot be rolled back", command.name).into());
        }
        let admit = || self.server.admission.admit_flags(command.flags - Flags::HEALTH_CHECK);
        self.check_durable(command.flags).and_then(|()| admit()).err()
    }

    /// Fails if `flags` ask for TX.DURABLE, and there is no log to make anything durable.
    pub(super) fn check_durable(&self, flags: Flags) -> Result<(), Error> {
        if flags.contains(Flags::DURABLE) && !self.store.is_revocable {
            return Err(Error::new("ERR TX.DURABLE needs appendonly yes"));
        }
        Ok(())
    }

    #[inline(always)]
    fn run_queue(&mut self, exec: &Exec, is_atomic: bool) -> Result<(), Arc<Abort>> {
        let Exec { queue, calls, flags, .. } = exec;
        self.nest(is_atomic);
        self.promises = *flags & (Flags::DURABLE | Flags::ONCE);
        self.queue_bytes = queue.size();
        let (reply_start, savepoint) = (self.out.len(), self.store.savepoint());
        self.out.array(calls.len());
        for (index, call) in calls.iter().enumerate() {
            self.store.hint = call.hint;
            let result = queue.with_words(call, |words| {
                self.recheck_acl(call.command, words)?;
                self.call(call.command, words)
            });
            let Err(error) = result else { continue };
            if self.session.closing == Closing::Overrun {
                self.out.truncate(reply_start);
            }
            if self.server.phase.is_unsound() {
                break;
            }
            if !self.is_atomic() && !self.is_buffer_full {
                self.reply_error(&error);
                continue;
            }
            self.roll_back(savepoint);
            self.out.truncate(reply_start);
            let failure = failure(index, call.command, error);
            return Err(Arc::new(match self.session.unmet_reply.take() {
                Some(actual) => Abort::Condition(failure, actual),
                None => Abort::Rollback(failure),
            }));
        }
        Ok(())
    }

    /// The user's rules may have changed since the command was queued.
    #[inline]
    pub(super) fn recheck_acl(
        &mut self,
        command: &'static Command,
        args: Args,
    ) -> Result<(), Error> {
        if self.session.auth.user.is_unrestricted() {
            return Ok(());
        }
        self.session.auth.user.check(command, args).map_err(|denial| {
            self.server.telemetry.stats.commands[command.id].rejected += 1;
            self.log_denial(&denial, None);
            denial.exec_error()
        })
    }

    #[cold]
    pub(super) fn reply_abort(&mut self, abort: &Abort) {
        let stats = &mut self.server.telemetry.stats.transactions;
        let (counter, error) = match abort {
            Abort::Watch(conflict) => {
                stats.aborted_watch += 1;
                let conflict = conflict.iter().map(|(key, _)| WatchEvent::Conflict(key.clone()));
                self.store.watches.events.extend(conflict);
                return self.out.null_array();
            }
            Abort::QueueError(_) => {
                let error =
                    Error::new("EXECABORT Transaction discarded because of previous errors.");
                (&mut stats.aborted_error, error)
            }
            Abort::ExecCondition { .. } => {
                stats.aborted_condition += 1;
                return self.out.null_array();
            }
            Abort::Refused(failure) => (&mut stats.aborted_error, discarded(failure)),
            // Cluster clients look for the error's own code.
            Abort::Redirected(failure) => (&mut stats.aborted_error, failure.error.clone()),
            Abort::Duplicate(failure) => (&mut stats.duplicate, discarded(failure)),
            Abort::Rollback(failure) | Abort::Condition(failure, _) => {
                let Failure { position, command, error } = failure;
                let lead = format!(
                    "EXECABORT Transaction rolled back: command {position} ({command}) failed: "
                );
                (&mut stats.rolled_back, Error::quoting(&lead, error.as_ref(), ""))
            }
        };
        *counter += 1;
        self.reply_error(&error);
    }
}

fn discarded(failure: &Failure) -> Error {
    Error::quoting("EXECABORT Transaction discarded because of: ", failure.error.as_ref(), "")
}

pub(super) fn failure(index: usize, command: &Command, error: Error) -> Failure {
    Failure { position: index + 1, command: command.name.into(), error }
}
