//! Runs one request of a batch as one transaction: begin, run, commit, and decide what its reply must
//! wait for.

use tuttidb_proto::ReplyWriter;

use super::batch::send_ahead;
use super::exec::{Exec, Success};
use super::give_back::PopRequest;
use super::redirect::route_step;
use super::{CommandSet, Context, Executor, Writes};
use crate::clients::{Closing, Session, Wait};
use crate::message::{Abort, Batch, HeldReply, Hold, Step};
use crate::server::Server;
use crate::spec::{Args, Command, Flags};

/// A batch goes back unfinished once its replies pass this, so that the client can send them on.
const REPLY_HIGH_MARK: usize = 256 * 1024;

impl Executor {
    /// Answers the MULTI and QUEUED steps that come next. They are most of a transaction's steps and
    /// touch no data, so they skip [`Self::step`], unless there is more to do than to answer them.
    #[inline]
    pub(super) fn answer_queueing(&mut self, session: &mut Session, batch: &mut Batch) {
        let server = &mut self.server;
        let is_plain =
            matches!(batch.steps.get(batch.done), Some(Step::Multi(_) | Step::Queued(..)))
                && server.is_serving()
                && !server.pauses_writes()
                && server.cluster.is_none()
                && server.clients.monitors.is_empty()
                && !server.disk.saves.are_requested()
                && self.revocable_select.is_none()
                && session.gets_plain_replies();
        if !is_plain {
            return;
        }
        for step in &batch.steps[batch.done..] {
            match step {
                Step::Multi(command) => {
                    server.telemetry.stats.commands[command.id].calls += 1;
                    answer_multi(session, command, &mut batch.replies);
                }
                Step::Queued(command, _) => answer_queued(session, command, &mut batch.replies),
                _ => break,
            }
            batch.done += 1;
        }
    }

    /// Runs the next step, and returns whether the batch may go on.
    #[inline]
    pub(super) fn step(&mut self, session: &mut Session, batch: &mut Batch) -> bool {
        let Self { store, server, commands, revocable_select, unclaimed } = self;
        if !server.is_serving() || session.is_closing() {
            return false;
        }
        if server.pauses_writes() && must_pause(server, commands, session, batch)
            || server.cluster.is_some() && !route_step(server, commands, session, batch)
        {
            server.clients.blocked.block(session, Wait::Pause, None);
            server.clients.pause.add_waiting(session.id);
            return false;
        }
        if matches!(batch.steps[batch.done], Step::Run(_) | Step::Exec { .. }) {
            server.make_room(store, Some(session));
            batch.prefetch_more(store, session.db);
        }
        if let Some(pushes) = session.pushes.take() {
            send_ahead(&mut server.outbox, batch, pushes);
        }
        batch.replies.protocol = session.protocol;
        batch.replies.limit = server.settings.client_output_buffer_limit.normal.hard;
        let (reply_start, position, db) =
            (batch.replies.len(), store.effects.position(), session.db);

        let pop = if batch.wants_claim { PopRequest::of(store, server, db, batch) } else { None };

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
                step => cx.acknowledge(step),
            }
        }
        if server.phase.is_unsound() {
            batch.replies.truncate(reply_start);
            return false;
        }

        server.commit(store, Some(session));
        if store.effects.position() != position {
            session.aof_position = store.effects.position();
            session.replication_offset = server.replication.offset_after(store);
        }
        if session.is_waiting() {
            return false;
        }
        if let Some(pop) = pop {
            batch.claim = unclaimed.add(pop, batch.replies.bytes_from(reply_start));
        }
        if let Some(request) = &mut server.disk.saves.request {
            request.is_muted = session.reply_mode.is_muted();
            // SAVE's reply must fail with the writes that the snapshot would have had.
            if !request.replies.is_empty() {
                shown |= Flags::READONLY;
            }
        }
        if session.reply_mode.is_muted()
            || session.replica.is_some()
            || session.closing == Closing::Overrun
        {
            batch.replies.truncate(reply_start);
            session.reply_mode = session.reply_mode.next();
        }
        if session.tracking.is_some() {
            end_tracked_step(server, session);
        }
        let is_durable = shown.contains(Flags::DURABLE) && store.is_revocable;
        if is_durable || (shown.intersects(Flags::SHOWS_DATA) && server.has_unsynced_writes(store))
        {
            let hold = if is_durable { Hold::Durable } else { Hold::Reply };
            batch.held.push(HeldReply { range: reply_start..batch.replies.len(), hold, is_commit });
            if session.db != db {
                *revocable_select = Some((session.id, db));
            }
        }
        batch.done += 1;
        let ends_round = server.disk.saves.are_requested() || revocable_select.is_some();
        let ends_round = ends_round || store.is_round_full();
        batch.replies.len() < REPLY_HIGH_MARK && !ends_round
    }
}

#[inline]
fn answer_multi(session: &mut Session, command: &Command, out: &mut ReplyWriter) {
    (session.last_command, session.queued) = (Some(command.name), Some(0));
    out.ok();
}

#[inline]
fn answer_queued(session: &mut Session, command: &Command, out: &mut ReplyWriter) {
    session.last_command = Some(command.name);
    session.queued = session.queued.map(|count| count + 1);
    out.raw(b"+QUEUED\r\n");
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
    if session.queued.is_none() && session.last_command != Some("client|caching") {
        session.tracking.iter_mut().for_each(|tracking| tracking.is_exception = false);
    }
    let limit = server.settings.tracking_table_max_keys;
    server.clients.limit_tracked_keys(Some(session), limit, &mut server.rng);
}

impl Context<'_> {
    /// Runs a command that is not inside MULTI, and writes its reply or its error.
    #[inline]
    fn run_alone(&mut self, command: &'static Command, args: Args) {
        self.session.last_command = Some(command.name);
        if let Some(error) = self.session.interruption() {
            let stats = &mut self.server.telemetry.stats.commands[command.id];
            (stats.calls, stats.failed) = (stats.calls + 1, stats.failed + 1);
            self.reply_error(&error);
        } else if let Err(error) = self.admit(command, args) {
            self.refuse(Some(command), &error);
        } else if let Err(error) = self.call(command, args) {
            self.reply_error(&error);
        }
    }

    /// Answers a step that the client actor has already carried out or refused.
    #[inline]
    pub(super) fn acknowledge(&mut self, step: &Step) {
        match step {
            Step::Refused { command, refusal } => {
                self.session.last_command = command.map(|command| command.name);
                refusal.denial.iter().for_each(|denial| self.log_denial(denial, None));
                self.refuse(*command, &refusal.error);
            }
            Step::Fatal(error) => {
                self.session.close_after_reply();
                error.iter().for_each(|error| self.reply_error(error));
            }
            Step::Multi(command) => {
                self.count_control(command);
                answer_multi(self.session, command, self.out);
            }
            Step::Queued(command, _) => answer_queued(self.session, command, self.out),
            Step::Discard(command) => {
                self.count_control(command);
                self.server.discard_transaction(self.store, self.session);
                self.out.ok();
            }
            Step::Run(_) | Step::Watch { .. } | Step::Exec { .. } => {}
        }
    }
}
