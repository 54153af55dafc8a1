//! Sends the snapshot file to a member that is behind the start of the log, and receives one.

use std::io::{self, Read};
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use openraft::raft::AppendEntriesRequest;
use tuttidb_engine::disk::Source;

use super::link::Link;
use super::message::{PeerRequest, PeerResponse, read_leader, stopped, unexpected};
use crate::files::snapshot;
use crate::files::space::SnapshotBudget;
use crate::format::schema;
use crate::machine::{RaftSnapshot, SnapshotData};
use crate::runtime::{blocking, sleep};
use crate::shared::{Raft, Shared};
use crate::types::Vote;

/// Verifies this member's snapshot, and asks for a new one if the file is lost or damaged.
pub async fn check_own(
    shared: &Shared,
    file: io::Result<Box<dyn Source>>,
) -> io::Result<Box<dyn Source>> {
    blocking(move || snapshot::verify(file?)).await.map_err(|error| {
        let cause = format!("this member's snapshot cannot be read: {error}");
        shared.warn(format!("{cause}. It is written anew from memory"));
        shared.compaction.notify_one();
        io::Error::other(cause)
    })
}

/// Sends the file. Returns the other member's vote, once that member has installed the snapshot.
pub async fn send(
    shared: &Shared,
    link: &mut Link,
    mut file: Box<dyn Source>,
    vote: Vote,
) -> io::Result<Vote> {
    let part_len = shared.env.limits.entry as u64;
    loop {
        let mut part = Vec::new();
        let read = move || (&mut file).take(part_len).read_to_end(&mut part).map(|_| (file, part));
        (file, part) = blocking(read).await?;
        if part.is_empty() {
            break;
        }
        link.send(&PeerRequest::SnapshotPart(part.into())).await?;
    }
    link.queue(&PeerRequest::SnapshotEnd(vote.into()));
    loop {
        match link.receive_with(4 * shared.env.peer_timeout()).await? {
            PeerResponse::Working => {}
            PeerResponse::Installed(vote) => return vote.read(),
            _ => return Err(unexpected()),
        }
    }
}

/// `first` is the first part of the file.
pub async fn receive(shared: &Shared, raft: Raft, link: &mut Link, first: Bytes) -> io::Result<()> {
    link.set_keep_alive(&PeerResponse::Working);
    // Wait for our turn: an earlier snapshot may still be arriving, although its sender has given
    // up.
    let turn = async { Ok(shared.receiving.lock().await) };
    let (_only_one, env) = (while_working(shared, link, turn).await?, Arc::clone(&shared.env));
    let received = async {
        let vote = receive_file(shared, link, first).await?;
        while_working(shared, link, install(shared, raft, vote)).await
    };
    let vote = received.await;
    // The file is still there if it was not installed.
    let _ = blocking(move || env.storage.remove(&env.path(snapshot::RECEIVED))).await;
    // Log a failure of this member's own as its problem, and not as a fault of the sender.
    let is_own = shared.snapshot_error.borrow().is_some();
    let vote = vote.map_err(|error| if is_own { stopped(error) } else { error })?;
    link.send(&PeerResponse::Installed(vote)).await
}

/// Sends keep-alives until `work` ends. The work runs to its end even if the link breaks, because
/// it uses the file. A failure is listed as this member's problem until the member next takes
/// entries.
async fn while_working<T>(
    shared: &Shared,
    link: &mut Link,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let (mut work, mut sent) = (pin!(work), Ok(()));
    loop {
        tokio::select! {
            biased;
            outcome = &mut work => {
                if let Err(error) = &outcome {
                    shared.snapshot_error.send_replace(Some(error.to_string()));
                }
                return sent.and(outcome);
            }
            () = sleep(link.keep_alive_interval()), if sent.is_ok() => {
                sent = link.send(&PeerResponse::Working).await;
            }
        }
    }
}

/// Writes the parts to a file. Returns the vote of the leader that sent them.
async fn receive_file(
    shared: &Shared,
    link: &mut Link,
    mut part: Bytes,
) -> io::Result<schema::Vote> {
    /// One fsync of a whole large file would hold up those of the log.
    const SYNC_EVERY: usize = 32 << 20;
    let env = Arc::clone(&shared.env);
    let create =
        move || Ok((env.storage.create(&env.path(snapshot::RECEIVED))?, SnapshotBudget::new(&env)));
    let (file, mut budget) = while_working(shared, link, blocking(create)).await?;
    let mut unsynced = 0;
    loop {
        let next = link.receive_with(4 * shared.env.peer_timeout()).await?;
        unsynced += part.len();
        let syncs = unsynced >= SYNC_EVERY || !matches!(next, PeerRequest::SnapshotPart(_));
        let (env, file) = (Arc::clone(&shared.env), Arc::clone(&file));
        let write = move || {
            budget.spend(&env, part.len())?;
            file.append(&[&part])?;
            if syncs { file.sync().map(|()| budget) } else { Ok(budget) }
        };
        budget = while_working(shared, link, blocking(write)).await?;
        unsynced = if syncs { 0 } else { unsynced };
        match next {
            PeerRequest::SnapshotPart(next) => part = next,
            PeerRequest::SnapshotEnd(vote) => return Ok(vote),
            _ => return Err(unexpected()),
        }
    }
}

/// The file is loaded first, so that a damaged one is refused before anything is replaced.
async fn install(shared: &Shared, raft: Raft, vote: schema::Vote) -> io::Result<schema::Vote> {
    let env = Arc::clone(&shared.env);
    let (meta, len, data) = blocking(move || snapshot::load(&env, snapshot::RECEIVED)).await?;
    let vote = read_leader(vote, meta.last_log_id)?;
    // If the log has the snapshot's last entry after all, this commits it, and nothing is installed.
    // openraft would otherwise take the log for shorter than it is.
    let last = meta.last_log_id;
    let commit =
        AppendEntriesRequest { vote, prev_log_id: last, entries: Vec::new(), leader_commit: last };
    let _ = raft.append_entries(commit).await.map_err(stopped)?;
    let snapshot = RaftSnapshot { meta, snapshot: SnapshotData::Received(len, Box::new(data)) };
    let response = raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
    shared.snapshot_error.send_replace(None);
    Ok(response.vote.into())
}
