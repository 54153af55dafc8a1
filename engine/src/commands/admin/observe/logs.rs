//! COMMANDLOG, and SLOWLOG, which reads the first of its three logs.

use tuttidb_store::error::{Error, Result};

use crate::spec::Args;
use crate::spec::args::Keyword;
use crate::telemetry::LogKind;
use crate::transaction::Context;

pub fn slowlog_get(cx: &mut Context, args: Args) -> Result {
    match args[2..] {
        [] => get(cx, 10, LogKind::Slow),
        [count] => get(cx, parse_count(count)?, LogKind::Slow),
        _ => Err(Error::subcommand(args)),
    }
}

pub fn slowlog_len(cx: &mut Context, _: Args) -> Result {
    len(cx, LogKind::Slow)
}

pub fn slowlog_reset(cx: &mut Context, _: Args) -> Result {
    reset(cx, LogKind::Slow)
}

pub fn commandlog_get(cx: &mut Context, args: Args) -> Result {
    get(cx, parse_count(args[2])?, parse_kind(args[3])?)
}

pub fn commandlog_len(cx: &mut Context, args: Args) -> Result {
    len(cx, parse_kind(args[2])?)
}

pub fn commandlog_reset(cx: &mut Context, args: Args) -> Result {
    reset(cx, parse_kind(args[2])?)
}

/// A count of -1 becomes the largest count.
fn parse_count(arg: &[u8]) -> Result<usize> {
    let count = tuttidb_proto::parse_int(arg).filter(|count| *count >= -1);
    Ok(count.ok_or(Error::new("ERR count should be greater than or equal to -1"))? as usize)
}

fn parse_kind(arg: &[u8]) -> Result<LogKind> {
    match Keyword::new(arg).lower() {
        b"slow" => Ok(LogKind::Slow),
        b"large-request" => Ok(LogKind::LargeRequest),
        b"large-reply" => Ok(LogKind::LargeReply),
        _ => Err(Error::new(
            "ERR type should be one of the following: slow, large-request, large-reply",
        )),
    }
}

fn get(cx: &mut Context, count: usize, kind: LogKind) -> Result {
    let entries = cx.server.telemetry.log(kind).entries.iter().take(count);
    cx.out.array(entries.len());
    for entry in entries {
        cx.out.array(6);
        cx.out.int(entry.id);
        cx.out.int(entry.time);
        cx.out.int(entry.amount);
        cx.out.bulks(&entry.words);
        cx.out.bulk(&entry.address);
        cx.out.bulk(&entry.name);
    }
    Ok(())
}

fn len(cx: &mut Context, kind: LogKind) -> Result {
    cx.out.int(cx.server.telemetry.log(kind).entries.len());
    Ok(())
}

fn reset(cx: &mut Context, kind: LogKind) -> Result {
    let entries = std::mem::take(&mut cx.server.telemetry.log(kind).entries);
    cx.on_rollback(move |server| {
        let log = server.telemetry.log(kind);
        log.entries.extend(entries);
        log.entries.truncate(kind.max_len(&server.settings));
    });
    cx.out.ok();
    Ok(())
}
