//! ROLE, and what INFO and the metrics say of replication. A group's leader appears as a primary, and
//! its followers as replicas.

use tuttidb_store::error::Result;

use crate::log::psync::{Failover, LinkState};
use crate::log::{PrimaryInfo, ReplicaInfo};
use crate::server::Server;
use crate::spec::Args;
use crate::telemetry::{InfoText, MetricsPage};
use crate::transaction::Context;

/// The server that this one follows.
pub fn primary(server: &Server) -> Option<PrimaryInfo<'_>> {
    match &server.replication.primary {
        Some(primary) => {
            Some(PrimaryInfo { host: &primary.host, port: primary.port, is_up: primary.is_up() })
        }
        None => server.log.followed(),
    }
}

fn replicas(server: &Server) -> impl Iterator<Item = ReplicaInfo<'_>> {
    let replicas = server.replicas().map(|(session, replica)| {
        let (host, port) = session.replica_address();
        let (is_online, offset) = (replica.is_online, replica.applied.unwrap_or(0));
        ReplicaInfo {
            host,
            port,
            is_online,
            offset,
            lag_seconds: seconds_since(server, replica.heard_at),
        }
    });
    replicas.chain(server.log.followers(server.clock.uptime()))
}

fn seconds_since(server: &Server, uptime: i64) -> i64 {
    (server.clock.uptime() - uptime).max(0) / 1000
}

/// The length of the stream. A member that feeds no replica gives the index of its last entry.
fn offset(cx: &Context) -> u64 {
    let index = cx.server.log.applied_index().filter(|_| !cx.server.replication.has_backlog());
    index.unwrap_or_else(|| cx.server.replication.offset_after(cx.store))
}

pub fn role(cx: &mut Context, _: Args) -> Result {
    let offset = offset(cx);
    let Some(PrimaryInfo { host, port, is_up }) = primary(cx.server) else {
        let online: Vec<_> = replicas(cx.server).filter(|replica| replica.is_online).collect();
        cx.out.array(3);
        cx.out.field("master").int(offset);
        cx.out.array(online.len());
        for ReplicaInfo { host, port, offset, .. } in online {
            cx.out.bulks([host, &port.to_string(), &offset.to_string()]);
        }
        return Ok(());
    };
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

pub fn write_info(cx: &Context, report: &mut InfoText) {
    let (replication, settings) = (&cx.server.replication, &cx.server.settings);
    let seconds_since = |uptime| seconds_since(cx.server, uptime);
    report.add("role", if cx.server.is_follower() { "slave" } else { "master" });
    if let Some(PrimaryInfo { host, port, is_up }) = primary(cx.server) {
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
    let followers = cx.server.log.followers(cx.server.clock.uptime()).count();
    report.add("connected_slaves", replication.replicas.len() + followers);
    if settings.min_replicas_to_write > 0 && settings.min_replicas_max_lag > 0 {
        report.add("min_slaves_good_slaves", cx.server.good_replicas());
    }
    for (index, replica) in replicas(cx.server).enumerate() {
        let ReplicaInfo { host, port, is_online, offset, lag_seconds } = replica;
        let state = if is_online { "online" } else { "send_bulk" };
        report.add(
            format!("slave{index}"),
            format!("ip={host},port={port},state={state},offset={offset},lag={lag_seconds}"),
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

pub fn write_metrics(server: &Server, page: &mut MetricsPage) {
    let replication = &server.replication;
    page.number("connected_replicas", "Replicas that get the stream.", replication.replicas.len());
    page.number(
        "replication_offset_bytes",
        "The length of the replication stream.",
        replication.offset,
    );
}
