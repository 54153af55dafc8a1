//! Runs one request of a batch as one transaction: begin, run, commit, and decide what its reply must
//! wait for.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::Store;

use super::batch::send_pushes_ahead;
use super::exec::{Exec, Success};
use super::observe::count_control;
use super::redirect::route_step;
use super::requeue::PopRequest;
use super::{CommandSet, Context, Engine, Writes};
use crate::clients::{Closing, Session, Wait};
use crate::message::{Abort, Batch, HeldReply, Hold, Step};
use crate::server::Server;
use crate::spec::{Args, Command, Flags};

/// A batch goes back unfinished once its replies pass this, so that the client can send them on.
const REPLY_HIGH_MARK: usize = 256 * 1024;

/// What has come of a step.
pub(super) enum Stepped {
    /// It was only answered, which takes no time and wakes nobody.
    Answered,
    /// It has run as a transaction.
    Ran,
    /// The batch may not go on for now, whether or not the step has run.
    Stop,
}

impl Engine {
    /// Runs the next step of `batch`.
    #[inline(always)]
    pub(super) fn step(&mut self, session: &mut Session, batch: &mut Batch) -> Stepped {
        let Self { store, server, commands, .. } = self;
        if !server.is_serving() || session.is_closing() {
            return Stepped::Stop;
        }
        if server.pauses_writes() && must_pause(server, commands, session, batch)
            || server.cluster.is_some() && !route_step(server, commands, session, batch)
        {
            server.clients.blocked.block(session, Wait::Pause, None);
            server.clients.pause.add_waiting(session.id);
            return Stepped::Stop;
        }
        if let Step::Run(_) | Step::Watch { .. } | Step::Exec { .. } = batch.steps[batch.done] {
            return if self.transact(session, batch) { Stepped::Ran } else { Stepped::Stop };
        }
        let reply_start = begin_reply(server, session, batch);
        answer(store, server, session, &batch.steps[batch.done], &mut batch.replies);
        if end_reply(server, session, batch, reply_start) {
            Stepped::Answered
        } else {
            Stepped::Stop
        }
    }

    /// Runs a step that calls commands, as one transaction. Returns whether the batch may go on.
    fn transact(&mut self, session: &mut Session, batch: &mut Batch) -> bool {
        let Self { store, server, commands, revocable_select, undelivered, .. } = self;
        if !matches!(batch.steps[batch.done], Step::Watch { .. }) {
            server.make_room(store, Some(session));
            batch.prefetch_more(store, session.db);
        }
        let reply_start = begin_reply(server, session, batch);
        batch.replies.protocol = session.protocol;
        batch.replies.limit = server.settings.client_output_buffer_limit.normal.hard;
        let (position, db) = (store.effects.position(), session.db);
        let pop =
            if batch.wants_pop_guard { PopRequest::of(store, server, db, batch) } else { None };

        // `shown` has the flags of the commands whose results the reply shows.
        let (mut shown, mut is_commit) = (Flags::empty(), false);
        // A block, because `drop` would copy the context first.
        {
            let mut cx =
                Context::new(store, server, session, &mut batch.replies, &commands.handlers);
            match &batch.steps[batch.done] {
                step @ (Step::Run(call) | Step::Watch { call, .. }) => {
                    if let Step::Watch { epoch, .. } = step {
                        cx.session.watching.epoch = *epoch;
                    }
                    let call = &batch.direct.calls()[*call];
                    shown = call.command.flags;
                    cx.server.begin(cx.store, Some(cx.session));
                    cx.store.hint = call.hint;
                    batch.direct.with_words(call, |words| cx.run_alone(call.command, words));
                }
                Step::Exec { command, calls, flags, outcome, clauses, .. } => {
                    let success = cx.exec(&Exec {
                        command,
                        queue: &batch.queued,
                        calls: &batch.queued.calls()[calls.clone()],
                        flags: *flags,
                        outcome,
                        clauses: clauses.as_deref(),
                        check_script: commands.check_script,
                    });
                    batch.abort.clone_from(&cx.session.abort);
                    (shown, is_commit) = match batch.abort.as_deref() {
                        None => (*flags, success == Some(Success::Committed)),
                        Some(Abort::QueueError(_) | Abort::Refused(_) | Abort::Redirected(_)) => {
                            (Flags::READONLY, false)
                        }
                        // A conflict, a false condition or a duplicate tells of another write.
                        Some(_) => (Flags::READONLY | (*flags & Flags::DURABLE), false),
                    };
                }
                _ => {}
            }
        }
        if server.phase.is_unsound() {
            batch.replies.truncate(reply_start);
            return false;
        }

        server.commit(store, Some(session));
        if store.effects.position() != position {
            session.log_position = store.effects.position();
            session.replication_offset = server.replication.offset_after(store);
        }
        if session.is_waiting() {
            return false;
        }
        if let Some(pop) = pop {
            batch.pop_guard = undelivered.add(pop, batch.replies.bytes_from(reply_start));
        }
        if let Some(request) = &mut server.disk.saves.request {
            request.is_muted = session.reply_mode.is_muted();
            // SAVE's reply must fail with the writes that the snapshot would have had.
            if !request.replies.is_empty() {
                shown |= Flags::READONLY;
            }
        }
        let has_room = end_reply(server, session, batch, reply_start);
        let is_durable = shown.contains(Flags::DURABLE) && store.is_revocable;
        if is_durable
            || (shown.intersects(Flags::SHOWS_DATA)
                && server.log.holds_replies(store, &server.disk))
        {
            let hold = if is_durable { Hold::Durable } else { Hold::Reply };
            batch.held.push(HeldReply { range: reply_start..batch.replies.len(), hold, is_commit });
            if session.db != db {
                *revocable_select = Some((session.id, db));
            }
        }
        let ends_round = server.disk.saves.are_requested() || revocable_select.is_some();
        has_room && !ends_round && !store.is_round_full()
    }
}

/// Sends the pushes that must go before the step's reply, and returns where that reply will start.
#[inline(always)]
fn begin_reply(server: &mut Server, session: &mut Session, batch: &mut Batch) -> usize {
    if session.pushes.is_some() {
        send_pushes_ahead(&mut server.outbox, session, batch);
    }
    batch.replies.len()
}

/// Drops the step's reply if the client wants none, and moves on to the next step. Returns whether the
/// batch has room for more replies.
#[inline(always)]
fn end_reply(server: &mut Server, session: &mut Session, batch: &mut Batch, start: usize) -> bool {
    if session.reply_mode.is_muted()
        || session.replica.is_some()
        || session.closing == Closing::Overrun
    {
        batch.replies.truncate(start);
        session.reply_mode = session.reply_mode.next();
    }
    if session.tracking.is_some() {
        end_tracked_step(server, session);
    }
    batch.done += 1;
    batch.replies.len() < REPLY_HIGH_MARK
}

/// Whether the next step of `batch` must wait for the pause to end.
#[cold]
fn must_pause(server: &Server, commands: &CommandSet, session: &Session, batch: &Batch) -> bool {
    if session.replica.is_some() || session.blocked.is_some() {
        return false;
    }
    let (queue, calls) = match &batch.steps[batch.done] {
        _ if server.clients.pause.by_client().is_some_and(|pause| pause.stops_reads) => {
            return true;
        }
        Step::Run(call) => (&batch.direct, *call..call + 1),
        Step::Exec { calls, .. } => (&batch.queued, calls.clone()),
        _ => return false,
    };
    queue.calls()[calls]
        .iter()
        .any(|call| (commands.writes)(server, call.command, &queue.words(call)) != Writes::No)
}

fn end_tracked_step(server: &mut Server, session: &mut Session) {
    // CLIENT CACHING holds for one command, or for one whole transaction.
    let has_just_set = session.last_command.is_some_and(|command| command.is(Flags::SETS_CACHING));
    if let Some(tracking) = &mut session.tracking
        && session.queued.is_none()
        && !has_just_set
    {
        tracking.caching_override = false;
    }
    let limit = server.settings.tracking_table_max_keys;
    server.clients.limit_tracked_keys(Some(session), limit, &mut server.rng);
}

/// Answers a step that the client actor has already carried out or refused. MULTI and QUEUED are most of a
/// transaction's steps, so they do without a [`Context`].
#[inline(always)]
pub(super) fn answer(
    store: &mut Store,
    server: &mut Server,
    session: &mut Session,
    step: &Step,
    out: &mut ReplyWriter,
) {
    if let Step::Queued(command, _) = step {
        session.last_command = Some(command);
        if let Some(count) = &mut session.queued {
            *count += 1;
        }
        out.raw(b"+QUEUED\r\n");
    } else if let Step::Multi(command) = step {
        out.ok();
        count_control(server, session, command, &[]);
        session.queued = Some(0);
    } else {
        Context::new(store, server, session, out, &[]).answer_rare_step(step);
    }
}

impl Context<'_> {
    /// Runs a command that is not inside MULTI, and writes its reply or its error.
    #[inline]
    fn run_alone(&mut self, command: &'static Command, args: Args) {
        self.session.last_command = Some(command);
        if let Some(error) = self.session.interruption() {
            let stats = &mut self.server.telemetry.stats.commands[command.id];
            stats.calls += 1;
            stats.failed += 1;
            self.reply_error(&error);
        } else if let Err(error) = self.admit(command, args) {
            self.refuse(Some(command), &error);
        } else if let Err(error) = self.call(command, args) {
            self.reply_error(&error);
        }
    }

    #[inline(never)]
    fn answer_rare_step(&mut self, step: &Step) {
        match step {
            Step::Refused { command, refusal } => {
                self.session.last_command = *command;
                if let Some(denial) = &refusal.denial {
                    self.log_denial(denial, None);
                }
                self.refuse(*command, &refusal.error);
            }
            Step::Fatal(error) => {
                self.session.close_after_reply();
                if let Some(error) = error {
                    self.reply_error(error);
                }
            }
            Step::Discard(command) => {
                count_control(self.server, self.session, command, &[]);
                self.server.discard_transaction(self.store, self.session);
                self.out.ok();
            }
            _ => debug_assert!(false, "this step runs commands, or is answered by the caller"),
        }
    }
}
