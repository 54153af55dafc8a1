//! WAIT and WAITAOF: waiting until a connection's writes have reached replicas or the disk.

use tuttidb_store::db::Position;
use tuttidb_store::error::{self, Error, Result};

use crate::clients::{Replica, Wait};
use crate::log::psync::Ack;
use crate::spec::{Args, args};
use crate::transaction::{Context, commands};

commands! { CONNECTION;
    "wait" 3 wait [ENDS_BATCH] [] "numreplicas timeout" "Waits until replicas have the connection's writes.";
    "waitaof" 4 waitaof [NOSCRIPT ENDS_BATCH] [] "numlocal numreplicas timeout"
        "Waits until the connection's writes are on disk, here and on replicas.";
}

fn require_primary(cx: &Context, name: &str) -> Result {
    if !cx.server.is_follower() {
        return Ok(());
    }
    Err(format!("ERR {name} cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.").into())
}

/// Counts the replicas whose offset, as `reached` reads it, covers the client's last write.
fn count(cx: &Context, reached: fn(&Replica) -> Option<u64>) -> usize {
    // The client's offset may lie past the end, because writes that the log refused were revoked.
    let offset = cx.session.replication_offset.min(cx.server.replication.offset_after(cx.store));
    cx.server.replicas().filter(|(_, replica)| reached(replica) >= Some(offset)).count()
        + cx.server.log.followers_with(last_write(cx))
}

fn last_write(cx: &Context) -> Position {
    cx.session.log_position.min(cx.store.effects.position())
}

/// Blocks the client, or returns false if it cannot block. The first attempt also asks the replicas
/// for an ACK.
fn block(cx: &mut Context, deadline: Option<i64>, ack: Ack) -> bool {
    if cx.session.blocked.is_none() && !cx.is_nested() {
        cx.server.replication.ask_for(ack);
    }
    cx.block(Wait::Acks, deadline)
}

fn wait(cx: &mut Context, args: Args) -> Result {
    require_primary(cx, "WAIT")?;
    let (wanted, deadline) = (args::int(args[1])?, args::timeout_millis(args[2], cx.store.now)?);
    let replicas = count(cx, |replica| replica.applied);
    if replicas as i64 >= wanted || !block(cx, deadline, Ack::Applied) {
        cx.out.int(replicas);
    }
    Ok(())
}

fn waitaof(cx: &mut Context, args: Args) -> Result {
    let wants_local = args::int_in(args[1], 0..=1)? == 1;
    let wanted = args::at_least(0, args[2], error::NOT_POSITIVE)?;
    let deadline = args::timeout_millis(args[3], cx.store.now)?;
    require_primary(cx, "WAITAOF")?;
    if wants_local && !cx.server.settings.appendonly && !cx.server.log.is_raft() {
        return Err(Error::new(
            "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    let (written, replicas) = (last_write(cx), count(cx, |replica| replica.synced));
    let is_local = cx.server.log.is_durable(&cx.server.disk, written);
    if wants_local {
        cx.server.disk.aof.wanted = cx.server.disk.aof.wanted.max(written);
    }
    let is_met = (is_local || !wants_local) && replicas >= wanted;
    if is_met || !block(cx, deadline, if wanted > 0 { Ack::Synced } else { Ack::None }) {
        cx.out.array(2);
        cx.out.flag(is_local);
        cx.out.int(replicas);
    }
    Ok(())
}
