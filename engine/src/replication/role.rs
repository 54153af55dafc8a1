//! REPLICAOF: becoming a replica, or a primary again.

use tuttidb_store::db::Store;
use tuttidb_store::error::{Error, Result};

use crate::clients::{BlockState, Wait};
use crate::disk::history::Author;
use crate::log::psync::{LinkState, Primary, random_id};
use crate::server::Server;
use crate::spec::{Args, args};
use crate::transaction::Context;

pub fn require_no_group(cx: &Context) -> Result {
    if cx.server.log.is_raft() {
        return Err(Error::new("ERR A group elects its own leader. GROUP TRANSFER changes it."));
    }
    Ok(())
}

pub fn replicaof(cx: &mut Context, args: Args) -> Result {
    require_no_group(cx)?;
    if cx.server.replication.failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    if args[1].eq_ignore_ascii_case(b"no") && args[2].eq_ignore_ascii_case(b"one") {
        promote(cx.server, cx.store);
        cx.out.ok();
        return Ok(());
    }
    if cx.session.replica.is_some() {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let port = args::int(args[2]).ok().and_then(|port| u16::try_from(port).ok());
    let port = port.ok_or(Error::new("ERR Invalid master port"))?;
    let host = valid_host(args[1]).ok_or(Error::new("ERR Invalid master host"))?;
    match &cx.server.replication.primary {
        Some(current)
            if current.host.eq_ignore_ascii_case(host)
                && current.port == port
                && current.link != LinkState::Stopped
                && current.refusal.is_none() =>
        {
            cx.out.status("OK Already connected to specified master");
        }
        _ => {
            follow(cx.server, cx.store, host, port);
            cx.out.ok();
        }
    }
    Ok(())
}

/// Returns the host name, if it is safe to print in INFO and in the server log.
pub fn valid_host(text: &[u8]) -> Option<&str> {
    let is_valid = (1..256).contains(&text.len())
        && text.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',');
    str::from_utf8(text).ok().filter(|_| is_valid)
}

/// Becomes a replica of the server at `host` and `port`, and takes whatever data that has.
pub fn follow(server: &mut Server, store: &mut Store, host: &str, port: u16) {
    set_primary(server, store, Primary::new(host, port, true));
}

/// Becomes a replica at the start, if `replicaof` is set. The primary may have lost its data since.
pub fn follow_by_setting(server: &mut Server, store: &mut Store) {
    if let Some((host, port)) = server.settings.replicaof.clone() {
        set_primary(server, store, Primary::new(&host, port, false));
    }
}

fn set_primary(server: &mut Server, store: &mut Store, primary: Primary) {
    let Primary { host, port, .. } = &primary;
    tracing::info!("following the primary at {host}:{port}");
    server.drop_link(store, LinkState::Stopped, None);
    server.clients.interrupt_all(Wait::is_open_ended, BlockState::Demoted);
    server.settings.replicaof = Some((host.clone(), *port));
    server.replication.primary = Some(primary);
}

/// Becomes a primary. Its replicas can resume, and so can its old primary if that is not ahead.
pub fn promote(server: &mut Server, store: &mut Store) {
    server.drop_link(store, LinkState::Stopped, None);
    if server.replication.primary.take().is_none() {
        return;
    }
    tracing::info!("this server is now a primary");
    server.settings.replicaof = None;
    server.replication.continue_as(random_id(&mut server.rng));
    server.disconnect_replicas(store);
    server.replication.start_feeding(store);
    server.replication.probes.ask_again();
    server.disk.history.supersede_latest();
    server.disk.history.author = Author::Standalone;
}
