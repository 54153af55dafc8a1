//! FAILOVER: a primary trades places with one of its replicas, and loses no write.
//!
//! It pauses writes until the replica has acknowledged them all. Then it follows that replica, and
//! its `PSYNC ... FAILOVER` promotes it. If that fails, it becomes a primary again.

use tuttidb_store::db::Store;
use tuttidb_store::error::{self, Error, Result};

use super::role::{follow, promote, require_no_group};
use crate::clients::PauseReason;
use crate::log::psync::{Ack, Failover, FailoverPlan};
use crate::server::Server;
use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::{Boundary, Context, Engine};

pub fn failover(cx: &mut Context, args: Args) -> Result {
    require_no_group(cx)?;
    if args.len() == 2 && args[1].eq_ignore_ascii_case(b"abort") {
        if cx.server.replication.failover.is_none() {
            return Err(Error::new("ERR No failover in progress."));
        }
        abort_failover(cx.server, cx.store, "a client sent FAILOVER ABORT");
    } else {
        let plan = parse_failover(cx, args)?;
        check_failover(cx, &plan).map_err(Error::new)?;
        begin_failover(cx.server, plan);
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

fn begin_failover(server: &mut Server, plan: FailoverPlan) {
    tracing::info!("a failover has begun; writes wait until a replica has caught up");
    server.replication.failover = Some(Failover::WaitingForSync(plan));
    server.clients.pause.set(PauseReason::Failover, true);
    server.replication.ask_for(Ack::Applied);
}

/// Follows a replica that has caught up, or gives up at the deadline.
pub fn advance_failover(boundary: &mut Boundary) {
    let Engine { store, server, .. } = &mut **boundary;
    let Some(Failover::WaitingForSync(plan)) = &server.replication.failover else { return };
    let end = Some(server.replication.offset);
    let caught_up = server.replicas().filter(|(_, replica)| replica.applied == end);
    let ready = caught_up
        .map(|(session, _)| session.replica_address())
        .map(|(host, port)| (host.to_owned(), port))
        .find(|address| plan.target.as_ref().is_none_or(|target| target == address));
    let is_late = plan.deadline.is_some_and(|deadline| server.clock.uptime() >= deadline);
    let forced = || plan.target.clone().filter(|_| is_late && plan.is_forced);
    match ready.or_else(forced).map(|(host, port)| (host, u16::try_from(port))) {
        Some((host, Ok(port))) => {
            server.replication.failover = Some(Failover::InProgress);
            follow(server, store, &host, port);
        }
        Some(_) => abort_failover(server, store, "the replica has announced no valid port"),
        None if is_late => abort_failover(server, store, "no replica caught up in time"),
        None => {}
    }
}

/// Ends the failover, if there is one, and leaves this server a primary.
pub fn abort_failover(server: &mut Server, store: &mut Store, cause: &str) {
    if end_failover(server) {
        tracing::warn!("the failover is called off: {cause}");
        promote(server, store);
    }
}

/// Lets the writes that waited run. Returns whether there was a failover.
pub fn end_failover(server: &mut Server) -> bool {
    server.clients.pause.set(PauseReason::Failover, false);
    server.replication.failover.take().is_some()
}
