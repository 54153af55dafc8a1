//! REPLICAOF, FAILOVER, ROLE, the commands that replicas send, and INFO's replication section.

use tuttidb_store::error::{self, Error, Result};

use super::group;
use super::info::Report;
use crate::clients::SnapshotFilter;
use crate::replication::{Failover, FailoverPlan, LinkState, SyncRequest};
use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::{Context, commands};

commands! { SERVER;
    "replicaof" 3 replicaof [ADMIN NOSCRIPT STALE NO_UNDO ENDS_BATCH] [] "<host port | NO ONE>"
        "Makes the server a replica of another, or a primary.";
    "slaveof" 3 replicaof [ADMIN NOSCRIPT STALE NO_UNDO ENDS_BATCH] [] "<host port | NO ONE>"
        "The older name of REPLICAOF.";
    "role" 1 role [NOSCRIPT LOADING STALE FAST DANGEROUS] [] "" "Tells whether the server is a primary or a replica.";
    "sync" 1 sync [ADMIN NOSCRIPT NO_MULTI ENDS_BATCH] [] "" "Asks for a snapshot, and then for every write.";
    "psync" -3 sync [ADMIN NOSCRIPT NO_MULTI ENDS_BATCH] [] "replicationid offset [FAILOVER]"
        "Asks for every write from an offset on, after a snapshot if need be.";
    "replconf" -1 replconf [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY] [] "[option value [option value ...]]"
        "Tells a primary about its replica.";
    "failover" -1 failover [ADMIN NOSCRIPT STALE NO_UNDO] []
        "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]"
        "Trades places with a replica, once that has every write.";
}

fn require_no_group(cx: &Context) -> Result {
    if cx.server.member.is_some() {
        return Err(Error::new("ERR A group elects its own leader. GROUP TRANSFER changes it."));
    }
    Ok(())
}

fn replicaof(cx: &mut Context, args: Args) -> Result {
    require_no_group(cx)?;
    if cx.server.replication.failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    if args[1].eq_ignore_ascii_case(b"no") && args[2].eq_ignore_ascii_case(b"one") {
        cx.server.promote(cx.store);
        cx.out.ok();
        return Ok(());
    }
    if cx.session.replica.is_some() {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let port = args::int(args[2]).ok().and_then(|port| u16::try_from(port).ok());
    let port = port.ok_or(Error::new("ERR Invalid master port"))?;
    let host = address(args[1]).ok_or(Error::new("ERR Invalid master host"))?;
    match &cx.server.replication.primary {
        Some(to)
            if to.host.eq_ignore_ascii_case(host)
                && to.port == port
                && to.link != LinkState::Stopped
                && to.refusal.is_none() =>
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

/// Returns the host name, if it is safe to print in INFO and in the server log.
fn address(text: &[u8]) -> Option<&str> {
    let is_valid = (1..256).contains(&text.len())
        && text.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',');
    str::from_utf8(text).ok().filter(|_| is_valid)
}

fn failover(cx: &mut Context, args: Args) -> Result {
    require_no_group(cx)?;
    if args.len() == 2 && args[1].eq_ignore_ascii_case(b"abort") {
        if cx.server.replication.failover.is_none() {
            return Err(Error::new("ERR No failover in progress."));
        }
        cx.server.abort_failover(cx.store, "a client sent FAILOVER ABORT");
    } else {
        let plan = parse_failover(cx, args)?;
        check_failover(cx, &plan).map_err(Error::new)?;
        cx.server.begin_failover(plan);
    }
    cx.out.ok();
    Ok(())
}

fn parse_failover(cx: &Context, args: Args) -> Result<FailoverPlan> {
    let (mut plan, mut options) = (FailoverPlan::default(), Options(&args[1..]));
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"to" if plan.target.is_none() => {
                let host = String::from_utf8_lossy(options.value()?);
                plan.target = Some((host.into(), options.int()?));
            }
            b"timeout" if plan.deadline.is_none() => match options.int()? {
                ..=0 => return Err(Error::new("ERR FAILOVER timeout must be greater than 0")),
                millis => plan.deadline = Some(cx.server.clock.uptime().saturating_add(millis)),
            },
            b"force" if !plan.is_forced => plan.is_forced = true,
            _ => return Err(error::SYNTAX),
        }
    }
    Ok(plan)
}

fn check_failover(cx: &Context, plan: &FailoverPlan) -> Result<(), &'static str> {
    let replication = &cx.server.replication;
    if replication.failover.is_some() {
        return Err("ERR FAILOVER already in progress.");
    }
    if replication.is_replica() {
        return Err("ERR FAILOVER is not valid when server is a replica.");
    }
    if replication.replicas.is_empty() {
        return Err("ERR FAILOVER requires connected replicas.");
    }
    if plan.is_forced && (plan.target.is_none() || plan.deadline.is_none()) {
        return Err(
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP.",
        );
    }
    let Some((host, port)) = &plan.target else { return Ok(()) };
    match cx.server.replicas().find(|(session, _)| session.replica_address() == (host, *port)) {
        None => Err("ERR FAILOVER target HOST and PORT is not a replica."),
        Some((_, replica)) if !replica.is_online => {
            Err("ERR FAILOVER target replica is not online.")
        }
        Some(_) => Ok(()),
    }
}

/// Handles SYNC and PSYNC. The reply is sent at the end of the round, when the replication stream
/// has caught up with the data.
fn sync(cx: &mut Context, args: Args) -> Result {
    cx.require_socket(args)?;
    if cx.session.replica.is_some() {
        return Ok(());
    }
    if args.get(3).is_some_and(|word| word.eq_ignore_ascii_case(b"failover")) {
        take_over(cx, args[1])?;
    }
    if cx.server.replication.failover.is_some() {
        return Err(Error::new("NOMASTERLINK Can't SYNC while failing over"));
    }
    if primary(cx).is_some_and(|(.., is_up)| !is_up) {
        return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    let request = match args[1..] {
        [id, offset, ..] => SyncRequest::Psync(id.into(), args::int(offset)?),
        _ => SyncRequest::Sync,
    };
    if let SyncRequest::Psync(id, next @ 1..) = &request
        && !cx.session.handshake.is_tuttidb
    {
        cx.server.replication.probes.check_resume(id, *next as u64 - 1)?;
    }
    cx.server.replication.requests.push((cx.session.id, request));
    Ok(())
}

/// Promotes this replica, because its primary has run FAILOVER.
fn take_over(cx: &mut Context, replid: &[u8]) -> Result {
    if cx.server.replication.primary.is_none() {
        return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
    }
    if !replid.eq_ignore_ascii_case(cx.server.replication.id.as_bytes()) {
        return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
    }
    cx.server.promote(cx.store);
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
            b"listening-port" => cx.session.handshake.port = args::int(value)?,
            b"ip-address" => {
                let host =
                    address(value).ok_or(Error::new("ERR REPLCONF ip-address is not valid"))?;
                cx.session.handshake.ip = Some(host.into());
            }
            b"capa" => cx.session.handshake.is_tuttidb |= value == b"tuttidb",
            b"version" => {
                let major = value.split(|byte| *byte == b'.').next().unwrap_or_default();
                cx.session.handshake.major_version =
                    args::int(major).ok().and_then(|major| major.try_into().ok());
            }
            b"rdb-only" => cx.session.handshake.is_snapshot_only = args::int_in(value, 0..=1)? == 1,
            b"rdb-filter-only" => {
                if !value.is_empty() && !value.eq_ignore_ascii_case(b"functions") {
                    return Err(Error::quoting(
                        "ERR Unsupported rdb-filter-only option: ",
                        value,
                        "",
                    ));
                }
                cx.session.handshake.filter = if value.is_empty() {
                    SnapshotFilter::Nothing
                } else {
                    SnapshotFilter::Functions
                };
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
    let end = cx.server.replication.offset;
    let offset = |text: &[u8]| Some(u64::try_from(args::int(text).ok()?).ok()?.min(end));
    if let Some(replica) = &mut cx.session.replica {
        (replica.applied, replica.heard_at) =
            (replica.applied.max(offset(applied)), cx.server.clock.uptime());
        if let [word, synced] = rest
            && Keyword::new(word).lower() == b"fack"
        {
            replica.synced = offset(synced);
        }
        if let Some(offset) = offset(applied) {
            let replication = &mut cx.server.replication;
            replication.probes.acknowledge(cx.session.id, &replication.id, offset);
        }
        cx.server.clients.blocked.signal_acks();
    }
    Ok(())
}

/// The host and port of the server that this one follows, and whether the link is up.
fn primary<'a>(cx: &'a Context) -> Option<(&'a str, u16, bool)> {
    match (&cx.server.member, &cx.server.replication.primary) {
        (Some(member), _) => (!member.is_leading()).then(|| group::primary(member)),
        (None, primary) => primary.as_ref().map(|it| (&*it.host, it.port, it.is_up())),
    }
}

/// The length of the stream. A member that feeds no replica gives the index of its last entry.
fn offset(cx: &Context) -> u64 {
    match &cx.server.member {
        Some(member) if !cx.server.replication.has_backlog() => member.applied.index,
        _ => cx.server.replication.offset_after(cx.store),
    }
}

fn role(cx: &mut Context, _: Args) -> Result {
    let offset = offset(cx);
    let Some((host, port, is_up)) = primary(cx) else {
        let online = cx.server.replicas().filter(|(_, replica)| replica.is_online);
        let replicas = online.map(|(session, replica)| {
            let (host, port) = session.replica_address();
            (host, port, replica.applied.unwrap_or(0))
        });
        let rows: Vec<_> = replicas
            .chain(group::followers(cx).map(|(host, port, offset, _)| (host, port, offset)))
            .map(|(host, port, offset)| [host.into(), port.to_string(), offset.to_string()])
            .collect();
        cx.out.array(3);
        cx.out.field("master").int(offset);
        cx.out.array(rows.len());
        rows.into_iter().for_each(|row| cx.out.bulks(row));
        return Ok(());
    };
    let host = host.to_string();
    cx.out.array(5);
    cx.out.field("slave").bulk(host);
    cx.out.int(port);
    cx.out.bulk(match cx.server.replication.primary.as_ref().map(|primary| primary.link) {
        _ if is_up => "connected",
        Some(LinkState::Connecting) => "connecting",
        Some(LinkState::Syncing) => "sync",
        _ => "connect",
    });
    cx.out.int(if is_up { offset as i64 } else { -1 });
    Ok(())
}

pub fn info(cx: &Context, report: &mut Report) {
    let (replication, settings) = (&cx.server.replication, &cx.server.settings);
    let seconds_since = |time: i64| (cx.server.clock.uptime() - time).max(0) / 1000;
    report.add("role", if cx.server.is_follower() { "slave" } else { "master" });
    if let Some((host, port, is_up)) = primary(cx) {
        let link = replication.primary.as_ref();
        report.add("master_host", host);
        report.add("master_port", port);
        report.add("master_link_status", if is_up { "up" } else { "down" });
        report.add(
            "master_last_io_seconds_ago",
            if is_up { link.map_or(0, |link| seconds_since(link.heard_at)) } else { -1 },
        );
        let is_syncing = link.is_some_and(|link| link.link == LinkState::Syncing);
        report.add("master_sync_in_progress", u8::from(is_syncing));
        report.add("slave_read_repl_offset", offset(cx));
        report.add("slave_repl_offset", offset(cx));
        if !is_up {
            let lost_at = link.and_then(|link| link.lost_at);
            report.add("master_link_down_since_seconds", lost_at.map_or(-1, seconds_since));
        }
        if let Some(error) = link.and_then(|link| link.error.as_ref()) {
            report.add("master_link_error", error.replace(['\r', '\n'], " "));
        }
        report.add("slave_priority", settings.replica_priority);
        report.add("slave_read_only", u8::from(settings.replica_read_only));
        report.add("replica_announced", u8::from(settings.replica_announced));
    }
    report.add("connected_slaves", replication.replicas.len() + group::followers(cx).count());
    if settings.min_replicas_to_write > 0 && settings.min_replicas_max_lag > 0 {
        report.add("min_slaves_good_slaves", cx.server.good_replicas());
    }
    for (index, (session, replica)) in cx.server.replicas().enumerate() {
        let ((host, port), state) =
            (session.replica_address(), if replica.is_online { "online" } else { "send_bulk" });
        let (offset, lag) = (replica.applied.unwrap_or(0), seconds_since(replica.heard_at));
        report.add(
            format!("slave{index}"),
            format!("ip={host},port={port},state={state},offset={offset},lag={lag}"),
        );
    }
    for (index, (host, port, offset, lag)) in
        (replication.replicas.len()..).zip(group::followers(cx))
    {
        report.add(
            format!("slave{index}"),
            format!("ip={host},port={port},state=online,offset={offset},lag={lag}"),
        );
    }
    let (former, len) = (replication.former.as_ref(), replication.backlog_len() as u64);
    let failover = match replication.failover {
        None => "no-failover",
        Some(Failover::WaitingForSync(_)) => "waiting-for-sync",
        Some(Failover::InProgress) => "failover-in-progress",
    };
    report.add("master_failover_state", failover);
    report.add("master_replid", &replication.id);
    report.add("master_replid2", former.map_or("0".repeat(40), |(id, _)| id.clone()));
    report.add("master_repl_offset", offset(cx));
    report.add("second_repl_offset", former.map_or(-1, |(_, end)| *end as i64 + 1));
    report.add("repl_backlog_active", u8::from(replication.has_backlog()));
    report.add("repl_backlog_size", settings.repl_backlog_size);
    report.add(
        "repl_backlog_first_byte_offset",
        replication.offset - len + u64::from(replication.has_backlog()),
    );
    report.add("repl_backlog_histlen", len);
}
