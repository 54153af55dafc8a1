//! TX.WHY, TX.CONFLICTS and TX.NOTIFY: finding out why transactions abort.

use tuttidb_proto::{Reply, ReplyWriter};
use tuttidb_store::db::{Cause, DbKey, WatchEvent};
use tuttidb_store::error::{self, Error, Result};

use super::Context;
use crate::clients::Wait;
use crate::message::{Abort, Failure};
use crate::spec::Args;
use crate::spec::args::{self, Keyword};

const DEFAULT_CONFLICTS: usize = 10;

pub fn why(cx: &mut Context, _: Args) -> Result {
    let lists = cx
        .server
        .commands()
        .find(b"client|list")
        .is_some_and(|list| cx.session.auth.user.check(list, &[b"client", b"list"]).is_ok());
    let out = &mut *cx.out;
    match cx.session.abort.as_deref() {
        None => out.null(),
        Some(Abort::Watch(conflict)) => explain_conflict(out, conflict.as_ref(), lists),
        Some(Abort::QueueError(failure)) => explain_failure(out, "queue-error", failure, None),
        Some(Abort::Refused(failure) | Abort::Redirected(failure)) => {
            explain_failure(out, "refused", failure, None)
        }
        Some(Abort::Rollback(failure)) => explain_failure(out, "rollback", failure, None),
        Some(Abort::Duplicate(failure)) => explain_failure(out, "duplicate", failure, None),
        Some(Abort::ExecCondition { position, condition, key }) => {
            out.map(5);
            out.field("reason").bulk("exec-condition");
            out.field("position").int(*position);
            out.field("condition").bulk(condition);
            out.field("db").int(key.db);
            out.field("key").bulk(&key.key);
        }
        Some(Abort::Condition(failure, actual)) => {
            explain_failure(out, "condition", failure, Some(actual));
        }
    }
    Ok(())
}

fn explain_conflict(out: &mut ReplyWriter, conflict: Option<&(DbKey, Cause)>, names_client: bool) {
    let client = conflict.and_then(|(_, cause)| cause.client.as_ref()).filter(|_| names_client);
    out.map(1 + conflict.map_or(0, |_| 3) + client.map_or(0, |_| 2));
    out.field("reason").bulk("watch");
    if let Some((key, cause)) = conflict {
        out.field("db").int(key.db);
        out.field("key").bulk(&key.key);
        out.field("event").bulk(cause.event);
    }
    if let Some((id, name)) = client {
        out.field("client-id").int(id.0);
        out.field("client-name").bulk(name);
    }
}

fn explain_failure(out: &mut ReplyWriter, reason: &str, failure: &Failure, actual: Option<&Reply>) {
    out.map(4 + usize::from(actual.is_some()));
    out.field("reason").bulk(reason);
    out.field("position").int(failure.position);
    out.field("command").bulk(&failure.command);
    out.field("error").bulk(&failure.error);
    match actual {
        None => {}
        Some(Reply::Int(number)) => out.field("actual").int(*number),
        Some(Reply::Bulk(text) | Reply::Status(text)) => out.field("actual").bulk(text),
        Some(_) => out.field("actual").null(),
    }
}

pub fn conflicts(cx: &mut Context, args: Args) -> Result {
    let option = args.get(1).map(|word| Keyword::new(word));
    let count = match (option.as_ref().map(Keyword::lower), args.len()) {
        (None, _) => DEFAULT_CONFLICTS,
        (Some(b"count"), 3) => args::at_least(0, args[2], error::NOT_POSITIVE)?,
        (Some(b"reset"), 2) => {
            cx.store.watches.events.push(WatchEvent::ResetConflicts);
            cx.out.ok();
            return Ok(());
        }
        _ => return Err(error::SYNTAX),
    };
    let Some(Wait::Conflicts { report: Some(report), .. }) =
        cx.session.blocked.as_ref().map(|b| &b.wait)
    else {
        if !cx.block(Wait::Conflicts { count, report: None }, None) {
            return Err(Error::new("ERR the watch registry did not answer"));
        }
        cx.store.watches.events.push(WatchEvent::ReportConflicts { client: cx.session.id, count });
        return Ok(());
    };
    cx.out.array(report.len());
    for (key, count) in report {
        cx.out.array(3);
        cx.out.int(key.db);
        cx.out.bulk(&key.key);
        cx.out.int(*count);
    }
    Ok(())
}

pub fn notify(cx: &mut Context, args: Args) -> Result {
    cx.session.wants_dirty_pushes = match Keyword::new(args[1]).lower() {
        b"on" if cx.out.is_resp3() => true,
        b"on" => return Err(Error::new("ERR TX.NOTIFY needs RESP3, send HELLO 3 first")),
        b"off" => false,
        _ => return Err(error::SYNTAX),
    };
    cx.out.ok();
    Ok(())
}
