//! CLIENT PAUSE, UNPAUSE, UNBLOCK, REPLY, NO-TOUCH and NO-EVICT.

use tuttidb_store::db::ClientId;
use tuttidb_store::error::{self, Error, Result};

use crate::clients::{BlockState, ClientPause, ReplyMode};
use crate::spec::Args;
use crate::spec::args::{self, Keyword};
use crate::transaction::Context;

pub fn pause(cx: &mut Context, args: Args) -> Result {
    const BAD_MODE: Error = Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL");
    let stops_reads = match args[3..] {
        [] => true,
        [mode] => args::either(mode, "all", "write").ok_or(BAD_MODE)?,
        _ => return Err(Error::subcommand(args)),
    };
    let until = args::timeout_millis(args[2], cx.store.now)?.map_or(0, |at| cx.uptime_at(at));
    cx.server.clients.pause.extend_client_pause(ClientPause { until, stops_reads });
    cx.out.ok();
    Ok(())
}

pub fn unpause(cx: &mut Context, _: Args) -> Result {
    cx.server.clients.pause.end_client_pause();
    cx.out.ok();
    Ok(())
}

pub fn unblock(cx: &mut Context, args: Args) -> Result {
    const BAD_REASON: Error = Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
    let state = match args[3..] {
        [] => BlockState::TimedOut,
        [reason] if args::either(reason, "timeout", "error").ok_or(BAD_REASON)? => {
            BlockState::TimedOut
        }
        [_] => BlockState::Refused("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
        _ => return Err(Error::subcommand(args)),
    };
    let client = ClientId(args::int(args[2])? as u64);
    let blocked =
        cx.server.clients.sessions.get(&client).and_then(|session| session.blocked.as_ref());
    let waits = blocked.is_some_and(|blocked| blocked.wait.is_open_ended());
    if waits {
        cx.server.clients.blocked.interrupt(client, state);
    }
    cx.out.flag(waits);
    Ok(())
}

pub fn reply(cx: &mut Context, args: Args) -> Result {
    cx.require_socket(args)?;
    cx.session.reply_mode = match Keyword::new(args[2]).lower() {
        b"on" => ReplyMode::On,
        b"skip" if cx.session.reply_mode != ReplyMode::Off => ReplyMode::SkipTwo,
        b"off" | b"skip" => ReplyMode::Off,
        _ => return Err(error::SYNTAX),
    };
    cx.out.ok();
    Ok(())
}

pub fn no_touch(cx: &mut Context, args: Args) -> Result {
    cx.session.no_touch = args::either(args[2], "on", "off").ok_or(error::SYNTAX)?;
    cx.out.ok();
    Ok(())
}

/// No client is ever evicted, so the flag is stored only to be shown.
pub fn no_evict(cx: &mut Context, args: Args) -> Result {
    cx.session.no_evict = args::either(args[2], "on", "off").ok_or(error::SYNTAX)?;
    cx.out.ok();
    Ok(())
}
