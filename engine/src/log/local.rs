//! The log of a server that is not in a group: the AOF, if that is on. `disk` has its files.

use std::collections::VecDeque;

use tuttidb_store::db::Position;
use tuttidb_store::error::Error;

use super::LogContext;
use crate::message::{Hold, Outbox, RoundId};

#[derive(Default)]
pub struct LocalLog {
    /// The rounds whose replies wait for an fsync, oldest first, each with the position at its end.
    unsynced: VecDeque<(Position, RoundId)>,
}

/// Writes the round's effects to the AOF, with the offset that the stream will have after them.
#[inline]
pub(super) fn append(cx: &mut LogContext) -> Result<(), Error> {
    let LogContext { store, disk, replication, settings, clock, .. } = cx;
    let streams = replication.is_feeding() && !replication.pending(store).is_empty();
    if streams {
        disk.history.reach(replication.id.as_bytes(), replication.offset_after(store));
    }
    let time = settings.aof_timestamp_enabled.then(|| clock.now() / 1000);
    let appended = disk.append(store.effects.pending(), time);
    if streams && appended.is_err() {
        disk.history.reach(replication.id.as_bytes(), replication.offset);
    }
    appended
}

/// Has the AOF rewritten when the round ends. Within one transaction, a second request is no error.
pub(super) fn rewrite(cx: &mut LogContext, is_nested: bool) -> Result<(), Error> {
    cx.disk.check_idle_aof(cx.settings).map_err(|cause| format!("ERR {cause}"))?;
    let rewrite = &mut cx.disk.aof.rewrite;
    if rewrite.is_running() || (rewrite.is_requested && !is_nested) {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    rewrite.is_requested = true;
    Ok(())
}

impl LocalLog {
    /// Replies wait for an fsync under `appendfsync always`, and those of TX.DURABLE always do.
    #[inline]
    pub(super) fn release(&mut self, cx: &mut LogContext) {
        let (written, round) = (cx.store.effects.position(), cx.outbox.round());
        let syncs_always = cx.disk.syncs_always(cx.settings);
        let aof = &mut cx.disk.aof;
        let is_unsynced = aof.is_on && !aof.is_durable_through(written);
        // The stream waits too. After a power loss, a replica must not be ahead of this server.
        if syncs_always && is_unsynced && !cx.replication.replicas.is_empty() {
            cx.outbox.hold_stream();
        }
        if cx.outbox.close_round(|hold| is_unsynced && (syncs_always || hold == Hold::Durable)) {
            aof.wanted = written;
            self.unsynced.push_back((written, round));
        }
    }

    pub(super) fn release_synced(&mut self, synced: Position, outbox: &mut Outbox) {
        let count = self.unsynced.partition_point(|(end, _)| *end <= synced);
        if let Some((_, last)) = self.unsynced.drain(..count).next_back() {
            outbox.release_through(last);
        }
    }
}
