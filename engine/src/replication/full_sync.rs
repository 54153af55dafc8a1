//! A replica takes its primary's snapshot. If that may lose data, it first copies its old data to a
//! file, or refuses the snapshot.

use std::io::Read;

use tuttidb_store::rdb::ReadError;

use super::LinkEvent;
use super::loss::{Verdict, check_for_loss};
use crate::disk::LoadedSnapshot;
use crate::log::psync::{FullSync, LinkState};
use crate::message::Attempt;
use crate::recovery::load_snapshot;
use crate::transaction::{Boundary, CommandSet, Engine};

pub const NO_COPY: &str = "the old data cannot be copied before the full sync";

/// Reads the primary's snapshot into data of its own, so that the replica goes on serving what it has
/// until the snapshot is whole. It takes as long as `source` does, so call it on another thread.
pub fn load_primary_snapshot(
    attempt: &Attempt,
    commands: &'static CommandSet,
    mut source: impl Read + Send,
    id: String,
    offset: u64,
) -> LinkEvent {
    let load = |source: &mut (dyn Read + Send)| {
        let snapshot = load_snapshot(source, attempt.settings.clone(), commands, attempt.now)?;
        let len = snapshot.len;
        Ok((snapshot, len))
    };
    let loaded = match &attempt.download {
        Some(download) => download.copy_while(&mut source, load),
        None => load(&mut source).map(|(snapshot, _)| (snapshot, None)),
    };
    match loaded {
        Ok((mut snapshot, copy)) => {
            if snapshot.history.is_empty() {
                snapshot.history.reach(id.as_bytes(), offset);
            }
            LinkEvent::Loaded {
                id,
                offset,
                snapshot: Box::new(LoadedSnapshot { copy, ..snapshot }),
            }
        }
        Err(ReadError::Unsupported(cause)) => LinkEvent::Refused(cause),
        Err(error) => LinkEvent::Lost(format!("cannot read the primary's snapshot: {error}")),
    }
}

/// Returns true if the snapshot has replaced the data. Otherwise it is refused, or is held until the old
/// data has been copied.
pub fn offer_snapshot(boundary: &mut Boundary, mut sync: FullSync) -> bool {
    let Engine { store, server, .. } = &mut **boundary;
    let Some(primary) = &mut server.replication.primary else { return false };
    if let Some(run_id) = &primary.run_id {
        sync.snapshot.history.note_process(run_id);
    }
    store.now = server.clock.now();
    match check_for_loss(store, &server.disk.history, &sync.snapshot) {
        Verdict::Loss(cause) if !primary.is_chosen => {
            let (next, error) = primary.refuse(sync.id, cause, server.clock.uptime());
            server.drop_link(store, next, Some(error));
            store.garbage.push(Box::new(sync.snapshot.dataset));
            false
        }
        Verdict::Loss(cause) | Verdict::Doubtful(cause) if server.settings.reads_files() => {
            // Nothing need be buffered meanwhile: the stream resumes from the primary's backlog.
            server.drop_link(store, LinkState::Syncing, None);
            server.replication.held_sync = Some((server.replication.attempt, sync));
            server.with_disk(store, |disk| disk.copy_old_data(cause));
            false
        }
        _ => {
            install(boundary, sync);
            true
        }
    }
}

/// Goes on with the full sync that is held, if the copy of the old data has ended.
pub fn end_held_sync(engine: &mut Engine) {
    let Engine { store, server, .. } = engine;
    let Some(copied) = server.disk.old_data.take_result() else { return };
    let Some((attempt, sync)) = server.replication.held_sync.take() else { return };
    let is_wanted = attempt == server.replication.attempt && server.is_serving();
    let Some(primary) = server.replication.primary.as_mut().filter(|_| is_wanted) else {
        return store.garbage.push(Box::new(sync.snapshot.dataset));
    };
    if let Err(error) = copied {
        // A server without persistence may well have no disk that it can write to.
        if server.settings.writes_files() {
            let next = primary.back_off(sync.id, NO_COPY, server.clock.uptime());
            let error = format!("{NO_COPY}, so this replica keeps its data: {error}");
            server.drop_link(store, next, Some(error));
            return store.garbage.push(Box::new(sync.snapshot.dataset));
        }
        tracing::warn!("{NO_COPY}, and is dropped: {error}");
    }
    primary.link = LinkState::Waiting(0);
    primary.is_chosen = false;
    primary.refusal = None;
    install(&mut engine.boundary(), sync);
}

fn install(boundary: &mut Boundary, FullSync { id, offset, snapshot }: FullSync) {
    let LoadedSnapshot { dataset, history, stream_db, copy, .. } = *snapshot;
    boundary.replace_data(dataset);
    let Engine { store, server, .. } = &mut **boundary;
    server.disk.history.continue_with(&history);
    server.with_disk(store, |disk| disk.persist_full_sync(copy));
    server.replication.start_at(id, offset, stream_db);
}
