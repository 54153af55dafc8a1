//! A primary's side of replication: the commands that replicas send, and watching over the replicas.

use tuttidb_store::db::ClientId;
use tuttidb_store::error::{self, Error, Result};

use super::report::primary;
use super::role::{promote, valid_host};
use crate::clients::SnapshotFilter;
use crate::log::psync::SyncRequest;
use crate::server::Server;
use crate::settings::ClientKind;
use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::{Boundary, Context, Engine};

/// Handles SYNC and PSYNC. The reply is sent at the end of the round, when the replication stream
/// has caught up with the data.
pub fn sync(cx: &mut Context, args: Args) -> Result {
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
    if primary(cx.server).is_some_and(|primary| !primary.is_up) {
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
    promote(cx.server, cx.store);
    Ok(())
}

pub fn replconf(cx: &mut Context, args: Args) -> Result {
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
                    valid_host(value).ok_or(Error::new("ERR REPLCONF ip-address is not valid"))?;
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
        replica.applied = replica.applied.max(offset(applied));
        replica.heard_at = cx.server.clock.uptime();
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

/// Pings the replicas, and drops those that have fallen silent or too far behind.
pub fn check_replicas(boundary: &mut Boundary) {
    let Engine { store, server, .. } = &mut **boundary;
    let uptime = server.clock.uptime();
    // A ping would move the offset that a shutdown or a failover waits for them to reach.
    if !server.waits_for_replicas() {
        server.replication.ping_if_due(store, &server.settings, &mut server.clients, uptime);
    }
    for client in server.replication.silent_replicas(&server.settings, &server.clients, uptime) {
        tracing::warn!("closing client {client}: the replica has been silent for repl-timeout");
        server.kill(store, client);
    }
    let limit = server.settings.client_output_buffer_limit.of(ClientKind::Replica).hard;
    let most_held = limit.max(server.settings.repl_backlog_size);
    for client in server.replication.replicas.clone() {
        if limit > 0 && server.replication.probes.held_len(client) > most_held {
            tracing::warn!("closing client {client}: the replica has fallen too far behind");
            server.kill(store, client);
        }
    }
}

impl Engine {
    /// A replica has been sent its whole snapshot.
    pub fn snapshot_sent(&mut self, client: ClientId) {
        let Server { clients, clock, .. } = &mut self.server;
        clock.sync();
        let session = clients.sessions.get_mut(&client);
        if let Some(replica) = session.and_then(|session| session.replica.as_mut()) {
            replica.is_online = true;
            replica.heard_at = clock.uptime();
        }
        self.finish_input();
    }
}
