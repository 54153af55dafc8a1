//! In a cluster, a step whose slot is served elsewhere is turned into its refusal before it runs.
//!
//! As in Redis, a command is checked as it is queued. The whole transaction is checked again at EXEC,
//! before its receipt and its watches, because only the slot's owner can judge those.

use tuttidb_store::error::Error;

use super::{CommandSet, Writes};
use crate::clients::Session;
use crate::message::{Batch, Call, Failure, Queue, QueueOutcome, Step};
use crate::server::Server;
use crate::slots::{Intent, Routing};
use crate::spec::{Command, Flags, Route};

/// Returns false if the next step of `batch` must wait for its slot.
#[inline(never)]
pub(super) fn route_step(
    server: &Server,
    commands: &CommandSet,
    session: &mut Session,
    batch: &mut Batch,
) -> bool {
    let Some(router) = server.router() else { return true };
    let Batch { steps, direct, queued, done, .. } = batch;
    let step = &mut steps[*done];
    let routing = match step {
        Step::Run(call) if router.waits_for_lead(direct.calls()[*call].command.flags) => {
            Routing::Wait
        }
        Step::Exec { flags, .. } if router.waits_for_lead(*flags) => Routing::Wait,
        Step::Run(call) | Step::Watch { call, .. } => {
            let call = &direct.calls()[*call];
            let (command, request) = (call.command, direct.request(call));
            let intent = || match command.is(Flags::LISTENS) {
                true => Intent::Listen,
                false => intent_of(server, commands, direct, call),
            };
            match router.route(session, commands.table.route_request(command, request), intent) {
                _ if command.is(Flags::STOPS_LISTENING) => Routing::Here,
                Routing::Here if command.is(Flags::SCRIPT) && router.holds_scripts() => {
                    Routing::Wait
                }
                Routing::Here if router.awaits_import() && command.is(Flags::WHOLE_DATABASE) => {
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
            router.route(session, *route, || if writes { Intent::Queue } else { Intent::Read })
        }
        Step::Exec { outcome, clauses, .. } if session.misrouted.is_some() => {
            let has_failed =
                matches!(outcome, QueueOutcome::QueueError(_) | QueueOutcome::ExecRefused(_));
            if let Some(failure) = session.misrouted.take().filter(|_| !has_failed) {
                *outcome = QueueOutcome::QueueError(failure);
            }
            *clauses = None;
            return true;
        }
        Step::Exec { flags, .. } if flags.contains(Flags::SCRIPT) && router.holds_scripts() => {
            Routing::Wait
        }
        Step::Exec { calls, route, flags, .. } => router.route(session, *route, || {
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
        // Let an already blocked command run; the slot export captures any write that it makes.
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
            *clauses = None;
            *route = Route::Anywhere;
        }
        _ => {}
    }
}
