//! Answers other clients while a script is taking long. The script is halfway through its writes, so
//! no command on data may run: most get BUSY.

use std::sync::Arc;

use tuttidb_store::error::{Error, Result};

use super::Context;
use crate::message::{Abort, Batch, Failure, Queue, Step};
use crate::server::{BusyScript, Phase, Resume, Server};
use crate::spec::{Args, Command, Flags};

const KILLED: Error = Error::new("ERR Script killed by user with SCRIPT KILL...");
const TIMED_OUT: Error = Error::new(
    "ERR Script killed and rolled back: it was busy for longer than 'group-busy-timeout'",
);

/// SCRIPT KILL or FUNCTION KILL.
pub fn kill(cx: &mut Context, is_function: bool) -> Result {
    match &mut cx.server.scripts.busy {
        None => Err(Error::new("NOTBUSY No scripts in execution right now.")),
        Some(script) if !script.may_kill => Err(Error::new(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You \
             can either wait the script termination or kill the server in a hard way using the \
             SHUTDOWN NOSAVE command.",
        )),
        Some(script) if script.is_function != is_function => Err(script.error()),
        Some(script) => {
            script.kill(KILLED);
            cx.out.ok();
            Ok(())
        }
    }
}

/// Takes every input that the host has waiting, and fails if the script must end.
pub fn serve_others(cx: &mut Context) -> Result {
    let Some(busy) = cx.server.scripts.busy.as_ref().map(BusyScript::error) else { return Ok(()) };
    cx.server.admission.set_busy(Some(busy.clone()));
    while cx.server.phase == Phase::Serving {
        if let Some(batch) = cx.server.clients.next_resumed() {
            answer(cx, batch, &busy);
            continue;
        }
        cx.server.outbox.release_unheld();
        match cx.server.host.pause(&mut cx.server.outbox.outputs) {
            Resume::Continue => break,
            Resume::Connect(id, peer) => cx.server.connect(id, peer),
            Resume::Run(batch) => answer(cx, batch, &busy),
            Resume::Kill => {
                if let Some(script) = &mut cx.server.scripts.busy {
                    script.kill(KILLED);
                }
            }
            Resume::ShutDown => cx.server.phase = Phase::Abandoned,
        }
    }
    kill_if_overdue(cx.server);
    match cx.server.scripts.busy.as_ref().and_then(|script| script.killed.clone()) {
        None if cx.server.is_serving() => Ok(()),
        killed => Err(killed.unwrap_or(KILLED)),
    }
}

/// A member's Raft node runs on during a script, so no other member would take over. Nor would that
/// help, because the client would send its script to the next leader.
fn kill_if_overdue(server: &mut Server) {
    let limit = server.settings.group_busy_timeout;
    if !server.log.is_raft() || limit == 0 {
        return;
    }
    server.clock.read();
    if let Some(script) = &mut server.scripts.busy
        && script.may_kill
        && script.killed.is_none()
        && server.clock.uptime() - script.since >= limit
    {
        let name = String::from_utf8_lossy(&script.name);
        tracing::warn!("killing script {name}: it was busy for longer than group-busy-timeout");
        script.kill(TIMED_OUT);
    }
}

/// Call it when a script has ended.
#[inline]
pub fn end(cx: &mut Context) {
    if cx.server.scripts.busy.take().is_some() {
        cx.server.admission.set_busy(None);
    }
}

fn answer(script: &mut Context, mut batch: Box<Batch>, busy: &Error) {
    let Some(mut session) = script.server.clients.sessions.remove(&batch.client) else { return };
    let script_db = script.store.db;
    script.server.clock.read();
    session.last_active = script.server.clock.uptime();
    while !batch.is_finished() && !session.is_closing() && script.server.phase == Phase::Serving {
        let Batch { steps, direct, replies, done, .. } = &mut *batch;
        script.store.db = session.db;
        replies.protocol = session.protocol;
        let cx =
            &mut Context::new(script.store, script.server, &mut session, replies, script.handlers);
        step(cx, &steps[*done], direct, busy);
        batch.done += 1;
    }
    script.store.db = script_db;
    session.copy_state_to(&mut batch);
    script.server.clients.sessions.insert(session.id, session);
    script.server.outbox.hold(batch);
}

fn step(cx: &mut Context, step: &Step, direct: &Queue, busy: &Error) {
    match step {
        Step::Run(call) | Step::Watch { call, .. } => {
            if let Step::Watch { epoch, .. } = step {
                cx.session.watching.epoch = *epoch;
            }
            let call = &direct.calls()[*call];
            call_if_allowed(cx, call.command, &direct.words(call), busy);
        }
        Step::Exec { command, .. } => {
            cx.store.watches.unwatch(cx.session.id, &mut cx.session.watching);
            let position = cx.session.queued.take().unwrap_or(0) + 1;
            let abort = Abort::Refused(Failure {
                position,
                command: command.name.into(),
                error: busy.clone(),
            });
            cx.reply_abort(&abort);
            cx.session.abort = Some(Arc::new(abort));
        }
        _ => super::step::answer(cx.store, cx.server, cx.session, step, cx.out),
    }
}

fn call_if_allowed(cx: &mut Context, command: &'static Command, words: Args, busy: &Error) {
    cx.session.last_command = Some(command);
    // A snapshot would have half of the script's writes.
    let saves = command.is(Flags::MAY_SAVE)
        && !words.iter().any(|word| word.eq_ignore_ascii_case(b"nosave"));
    if let Err(error) = cx.admit(command, words) {
        cx.refuse(Some(command), &error);
    } else if !command.is(Flags::ALLOW_BUSY) || saves {
        cx.refuse(Some(command), busy);
    } else if let Err(error) = cx.call(command, words) {
        cx.reply_error(&error);
    }
}
