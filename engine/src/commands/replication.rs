//! The commands of replication.

use super::info::Report;
use crate::blocking::BlockState;
use crate::command::args::{self, Keyword, Options};
use crate::command::{Args, commands};
use crate::context::Context;
use crate::error::{self, Error, Result};
use crate::replication::{Link, SyncRequest};
use crate::session::Session;

commands! { super::SERVER;
    "replicaof" 3 replicaof [ADMIN NOSCRIPT STALE NO_UNDO ENDS_BATCH] [] "<host port | NO ONE>"
        "Makes the server a replica of another, or a primary.";
    "slaveof" 3 replicaof [ADMIN NOSCRIPT STALE NO_UNDO ENDS_BATCH] [] "<host port | NO ONE>"
        "The older name of REPLICAOF.";
    "role" 1 role [NOSCRIPT LOADING STALE FAST DANGEROUS] [] "" "Tells whether the server is a primary or a replica.";
    "sync" 1 sync [ADMIN NOSCRIPT NO_MULTI ENDS_BATCH] [] "" "Asks for a snapshot, and then for every write.";
    "psync" -3 sync [ADMIN NOSCRIPT NO_MULTI ENDS_BATCH] [] "replicationid offset"
        "Asks for every write from an offset on, after a snapshot if need be.";
    "replconf" -1 replconf [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY] [] "[option value [option value ...]]"
        "Tells a primary about its replica.";
    "failover" -1 failover [ADMIN NOSCRIPT STALE] [] "" "Says that failover is left to Sentinel.";
}

fn replicaof(cx: &mut Context, args: Args) -> Result {
    if args[1].eq_ignore_ascii_case(b"no") && args[2].eq_ignore_ascii_case(b"one") {
        cx.server.promote(cx.store);
        cx.out.ok();
        return Ok(());
    }
    if cx.session.follower.is_some() {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let port = args::int(args[2]).ok().and_then(|port| u16::try_from(port).ok());
    let port = port.ok_or(Error::new("ERR Invalid master port"))?;
    let host = address(args[1]).ok_or(Error::new("ERR Invalid master host"))?;
    match &cx.server.replication.upstream {
        Some(to)
            if to.host.eq_ignore_ascii_case(host)
                && to.port == port
                && to.link != Link::Stopped =>
        {
            cx.out.status("OK Already connected to specified master");
        }
        _ => {
            cx.server.follow(cx.store, host, port);
            cx.out.ok();
        }
    }
    Ok(())
}

/// A host's name, if it is fit for INFO and the log.
fn address(text: &[u8]) -> Option<&str> {
    let is_fit = (1..256).contains(&text.len())
        && text.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',');
    str::from_utf8(text).ok().filter(|_| is_fit)
}

fn failover(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR FAILOVER is not supported; use Sentinel, or CLIENT PAUSE and REPLICAOF"))
}

/// The answer is given at the end of the group, when the stream has caught up with the data.
fn sync(cx: &mut Context, args: Args) -> Result {
    cx.require_socket(args)?;
    if cx.server.replication.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
        return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    let request = match args[1..] {
        [] => SyncRequest::Bare,
        [id, offset] => SyncRequest::From(id.into(), args::int(offset)?),
        _ => return Err(Error::new("ERR PSYNC FAILOVER is not supported")),
    };
    if cx.session.wants_only_functions.is_some() && !cx.session.wants_only_snapshot {
        return Err(Error::new("ERR rdb-filter-only needs rdb-only"));
    }
    if cx.session.follower.is_none() {
        cx.server.replication.requests.push((cx.session.id, request));
    }
    Ok(())
}

fn replconf(cx: &mut Context, args: Args) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(error::SYNTAX);
    }
    let mut options = Options(&args[1..]);
    while let Some(word) = options.keyword() {
        let value = options.value()?;
        match word.lower() {
            b"listening-port" => cx.session.announced.1 = args::int(value)?,
            b"ip-address" => {
                let host =
                    address(value).ok_or(Error::new("ERR REPLCONF ip-address is not valid"))?;
                cx.session.announced.0 = Some(host.into());
            }
            b"capa" => {}
            b"rdb-only" => cx.session.wants_only_snapshot = args::int_in(value, 0..=1)? == 1,
            b"rdb-filter-only" => {
                if !value.is_empty() && !value.eq_ignore_ascii_case(b"functions") {
                    return Err(Error::quoting(
                        "ERR Unsupported rdb-filter-only option: ",
                        value,
                        "",
                    ));
                }
                cx.session.wants_only_functions = Some(!value.is_empty());
            }
            b"ack" => return acknowledge(cx, value, options.0),
            b"getack" => return Ok(()),
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", word.raw, "")),
        }
    }
    cx.out.ok();
    Ok(())
}

fn acknowledge(cx: &mut Context, applied: &[u8], rest: Args) -> Result {
    let offset = |text: &[u8]| args::int(text).ok().and_then(|offset| u64::try_from(offset).ok());
    if let Some(follower) = &mut cx.session.follower {
        (follower.applied, follower.heard_at) =
            (follower.applied.max(offset(applied)), cx.store.now);
        if let [word, synced] = rest
            && Keyword::new(word).lower() == b"fack"
        {
            follower.synced = offset(synced);
        }
        for client in cx.server.waiters.awaiting_acks() {
            cx.server.waiters.interrupt(client, BlockState::Woken);
        }
    }
    Ok(())
}

/// Where a replica can be reached.
fn reach(session: &Session) -> (&str, i64) {
    let own =
        session.peer.address.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']));
    (session.announced.0.as_deref().unwrap_or(own), session.announced.1)
}

fn role(cx: &mut Context, _: Args) -> Result {
    let replication = &cx.server.replication;
    let Some(upstream) = &replication.upstream else {
        let online: Vec<_> =
            cx.server.followers().filter(|(_, follower)| follower.is_online).collect();
        cx.out.array(3);
        cx.out.field("master").int(replication.offset_after(cx.store));
        cx.out.array(online.len());
        for (session, follower) in online {
            let (host, port) = reach(session);
            cx.out.bulks([
                host.into(),
                port.to_string(),
                follower.applied.unwrap_or(0).to_string(),
            ]);
        }
        return Ok(());
    };
    cx.out.array(5);
    cx.out.field("slave").bulk(&upstream.host);
    cx.out.int(upstream.port);
    cx.out.bulk(match upstream.link {
        Link::Waiting(_) | Link::Stopped => "connect",
        Link::Connecting => "connecting",
        Link::Syncing => "sync",
        Link::Up(_) => "connected",
    });
    cx.out.int(if upstream.is_up() { replication.offset as i64 } else { -1 });
    Ok(())
}

pub fn info(cx: &Context, report: &mut Report) {
    let (replication, settings) = (&cx.server.replication, &cx.server.settings);
    let seconds_since = |time: i64| (cx.store.now - time).max(0) / 1000;
    report.add("role", if replication.upstream.is_some() { "slave" } else { "master" });
    if let Some(upstream) = &replication.upstream {
        report.add("master_host", &upstream.host);
        report.add("master_port", upstream.port);
        report.add("master_link_status", if upstream.is_up() { "up" } else { "down" });
        report.add(
            "master_last_io_seconds_ago",
            if upstream.is_up() { seconds_since(upstream.heard_at) } else { -1 },
        );
        report.add("master_sync_in_progress", u8::from(upstream.link == Link::Syncing));
        report.add("slave_read_repl_offset", replication.offset);
        report.add("slave_repl_offset", replication.offset);
        if !upstream.is_up() {
            report
                .add("master_link_down_since_seconds", upstream.lost_at.map_or(-1, seconds_since));
        }
        if let Some(error) = &upstream.error {
            report.add("master_link_error", error.replace(['\r', '\n'], " "));
        }
        report.add("slave_priority", settings.replica_priority);
        report.add("slave_read_only", u8::from(settings.replica_read_only));
        report.add("replica_announced", u8::from(settings.replica_announced));
    }
    report.add("connected_slaves", replication.followers.len());
    if settings.min_replicas_to_write > 0 {
        report.add("min_slaves_good_slaves", cx.server.good_followers());
    }
    for (index, (session, follower)) in cx.server.followers().enumerate() {
        let ((host, port), state) =
            (reach(session), if follower.is_online { "online" } else { "send_bulk" });
        let (offset, lag) = (follower.applied.unwrap_or(0), seconds_since(follower.heard_at));
        report.add(
            format!("slave{index}"),
            format!("ip={host},port={port},state={state},offset={offset},lag={lag}"),
        );
    }
    let (former, len) = (replication.former.as_ref(), replication.backlog_len() as u64);
    report.add("master_failover_state", "no-failover");
    report.add("master_replid", &replication.id);
    report.add("master_replid2", former.map_or("0".repeat(40), |(id, _)| id.clone()));
    report.add("master_repl_offset", replication.offset_after(cx.store));
    report.add("second_repl_offset", former.map_or(-1, |(_, end)| *end as i64 + 1));
    report.add("repl_backlog_active", u8::from(replication.has_backlog()));
    report.add("repl_backlog_size", settings.repl_backlog_size);
    report.add(
        "repl_backlog_first_byte_offset",
        replication.offset - len + u64::from(replication.has_backlog()),
    );
    report.add("repl_backlog_histlen", len);
}
