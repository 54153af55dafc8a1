//! In a cluster, a step whose slot is served elsewhere is turned into its refusal before it runs.
//!
//! As in Redis, a command is checked as it is queued. The whole transaction is checked again at EXEC,
//! before its receipt and its watches, because only the slot's owner can judge those.

use tuttidb_store::error::Error;

use super::{CommandSet, Writes};
use crate::clients::Session;
use crate::message::{Batch, Call, Failure, Queue, QueueOutcome, Step};
use crate::server::{Intent, Routing, Server};
use crate::spec::{Command, Flags, Route};

/// Returns false if the next step of `batch` must wait for its slot.
#[inline(never)]
pub(super) fn route_step(
    server: &Server,
    commands: &CommandSet,
    session: &mut Session,
    batch: &mut Batch,
) -> bool {
    let Batch { steps, direct, queued, done, .. } = batch;
    let step = &mut steps[*done];
    let routing = match step {
        Step::Run(call) if server.holds_for_lead(direct.calls()[*call].command.flags) => {
            Routing::Wait
        }
        Step::Exec { flags, .. } if server.holds_for_lead(*flags) => Routing::Wait,
        Step::Run(call) | Step::Watch { call, .. } => {
            let call = &direct.calls()[*call];
            let (command, request) = (call.command, direct.request(call));
            let intent = || match command.name {
                "ssubscribe" => Intent::Listen,
                _ => intent_of(server, commands, direct, call),
            };
            match server.route(session, commands.table.route_request(command, request), intent) {
                _ if command.name == "sunsubscribe" => Routing::Here,
                Routing::Here if command.is(Flags::SCRIPT) && server.holds_slots() => Routing::Wait,
                Routing::Here if server.awaits_import() && command.name.starts_with("flush") => {
                    Routing::Wait
                }
                // A client that may not run the command learns nothing of the cluster by it.
                Routing::Elsewhere(error) => {
                    let words = direct.words(call);
                    let admitted =
                        server.admission.admit(&session.auth, command, &words, Flags::STALE);
                    let refusal = admitted.err().unwrap_or(error.into());
                    *step = Step::Refused { command: Some(command), refusal };
                    return true;
                }
                routing => routing,
            }
        }
        Step::Queued(command, route) => {
            let writes = command.is(Flags::WRITE);
            server.route(session, *route, || if writes { Intent::Queue } else { Intent::Read })
        }
        Step::Exec { outcome, clauses, .. } if session.misrouted.is_some() => {
            if !matches!(outcome, QueueOutcome::QueueError(_) | QueueOutcome::ExecRefused(_)) {
                session.misrouted.take().into_iter().for_each(|failure| {
                    *outcome = QueueOutcome::QueueError(failure);
                });
            }
            (session.misrouted, *clauses) = (None, None);
            return true;
        }
        Step::Exec { flags, .. } if flags.contains(Flags::SCRIPT) && server.holds_slots() => {
            Routing::Wait
        }
        Step::Exec { calls, route, flags, .. } => server.route(session, *route, || {
            let calls = queued.calls()[calls.clone()].iter();
            // A queue that the client actor has dropped leaves only its flags.
            if flags.contains(Flags::WRITE) {
                return Intent::Write;
            }
            let intents = calls.map(|call| intent_of(server, commands, queued, call));
            intents.max().unwrap_or(Intent::Read)
        }),
        Step::Multi(_) => {
            session.misrouted = None;
            Routing::Here
        }
        Step::Refused { .. } | Step::Fatal(_) | Step::Discard(_) => Routing::Here,
    };
    match routing {
        Routing::Here => true,
        // A command that was blocked cannot wait in a second way. If it writes, the move sees that.
        Routing::Wait => session.blocked.is_some(),
        Routing::Elsewhere(error) => {
            refuse_in_transaction(step, session, error);
            true
        }
    }
}

fn intent_of(server: &Server, commands: &CommandSet, queue: &Queue, call: &Call) -> Intent {
    let command = call.command;
    match (commands.writes)(server, command, &queue.words(call)) {
        Writes::No => Intent::Read,
        // Only the leader's log takes a shard channel's message to the other members.
        Writes::Maybe if command.is(Flags::PUBSUB) && !command.keys.is_empty() => Intent::Write,
        Writes::Maybe => Intent::MayWrite,
        Writes::Yes => Intent::Write,
    }
}

fn refuse_in_transaction(step: &mut Step, session: &mut Session, error: Error) {
    let failure = |command: &Command, position| {
        Box::new(Failure { position, command: command.name.into(), error: error.clone() })
    };
    match step {
        Step::Queued(command, _) => {
            let position = session.queued.unwrap_or(0) + 1;
            session.misrouted.get_or_insert(failure(command, position));
            *step = Step::Refused { command: Some(command), refusal: error.into() };
        }
        Step::Exec { command, outcome, clauses, route, .. } => {
            if matches!(outcome, QueueOutcome::Ready | QueueOutcome::Dirty) {
                *outcome = QueueOutcome::Redirected(failure(command, 0));
            }
            (*clauses, *route) = (None, Route::Anywhere);
        }
        _ => {}
    }
}
