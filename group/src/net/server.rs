//! Takes the connections of other members, and answers their requests.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, ready};
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{AppendEntriesRequest, AppendError, VoteResponse};
use tokio::sync::Semaphore;

use super::client::MAX_PIPELINED;
use super::handshake::{self, Dialer};
use super::link::Link;
use super::message::{Candidacy, Request, Response, read_leader, unexpected};
use super::report::Report;
use crate::files::snapshot;
use crate::format::schema;
use crate::machine::{Snapshot, SnapshotData};
use crate::member::{CopyState, Extent, Member, Raft};
use crate::runtime::{blocking, sleep, spawn, timeout};

/// Connections beyond this many that have not proved the secret are dropped at once.
const MAX_STRANGERS: usize = 128;

/// Answers a member of another shard, until its link ends.
pub type AnswerShard = for<'a> fn(&'a Member, Link) -> BoxFuture<'a, io::Result<Infallible>>;

pub async fn serve(member: &Arc<Member>, answer_shard: AnswerShard) -> Infallible {
    let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
    loop {
        let (from, opening) = member.network.accept().await;
        let Ok(stranger) = Arc::clone(&strangers).try_acquire_owned() else { continue };
        let member = Arc::clone(member);
        spawn(async move {
            let accepted = handshake::accept(&member, opening).await;
            drop(stranger);
            let error = match accepted {
                Ok((link, Dialer::Member(fellow))) => {
                    answer_all(&member, link, fellow).await.unwrap_err()
                }
                Ok((link, Dialer::Shard)) => answer_shard(&member, link).await.unwrap_err(),
                Err(error) => error,
            };
            if !is_hang_up(&error) {
                member.warn(format!("refused a connection from {from} to group-address: {error}"));
            }
        });
    }
}

pub fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof};
    matches!(
        error.kind(),
        BrokenPipe | ConnectionAborted | ConnectionReset | TimedOut | UnexpectedEof
    )
}

/// Only a fellow member may do more than ping.
async fn answer_all(
    member: &Member,
    mut link: Link,
    fellow: Option<u64>,
) -> io::Result<Infallible> {
    let mut responses = FuturesOrdered::<BoxFuture<io::Result<Response>>>::new();
    loop {
        // A dialer that has vanished sends nothing more. One that is only idle dials again.
        let silence = 50 * member.host.patience();
        tokio::select! {
            biased;
            Some(response) = responses.next() => {
                link.queue(&response?);
                while let Some(Some(response)) = responses.next().now_or_never() {
                    link.queue(&response?);
                }
                timeout(member.host.patience(), link.flush()).await?;
            }
            request = timeout(silence, link.receive()), if responses.len() <= MAX_PIPELINED => {
                match request? {
                    Request::Ping => responses.push_back(ready(Ok(pong(member, fellow))).boxed()),
                    // The dialer asks before it knows whether it has reached the member that it means.
                    Request::Report if fellow.is_none() => return Err(stopped(())),
                    _ if fellow.is_none() => return Err(unexpected()),
                    Request::Report => {
                        // A report needs the node's membership, so it waits for the node. To hang up
                        // would be to pass for a member that gives no reports.
                        if member.lineage.borrow().successor.is_none() {
                            raft(member).await?;
                        }
                        let report = Box::new(Report::of(member));
                        responses.push_back(ready(Ok(Response::Report(report))).boxed());
                    }
                    Request::Vouch(extent) => {
                        take_vouch(member, extent.read()?);
                        responses.push_back(ready(Ok(Response::Pong)).boxed());
                    }
                    _ if !member.takes_part() => return Err(stopped(())),
                    Request::SnapshotPart(first) if responses.is_empty() => {
                        receive_snapshot(member, &mut link, first).await?;
                    }
                    request => responses.push_back(answer(member, raft(member).await?, request).boxed()),
                }
            }
        }
    }
}

/// The leader stops sending to a member as it removes it, so this is how that one finds out.
fn pong(member: &Member, fellow: Option<u64>) -> Response {
    let raft = member.raft.borrow().clone();
    let committed =
        raft.map(|it| it.metrics().borrow_watched().committed_membership_config.clone());
    let without = committed.filter(|it| fellow.is_some_and(|id| it.get_node(&id).is_none()));
    without
        .and_then(|it| *it.log_id())
        .map_or(Response::Pong, |entry| Response::NotListed(entry.into()))
}

fn take_vouch(member: &Member, extent: Extent) {
    member.copy.send_modify(|state| {
        if let CopyState::Unknown { vouched } = state {
            *vouched = Some(extent);
        }
    });
}

/// Refuses a candidate whose log may lack a committed entry, although openraft could not tell.
async fn vote(
    member: &Member,
    raft: Raft,
    candidacy: Candidacy,
    is_pre_vote: bool,
) -> io::Result<Response> {
    let membership = raft.metrics().borrow_watched().membership_config.clone();
    if membership.get_node(&candidacy.candidate()).is_some() {
        member.wait_until_asked(candidacy.candidate()).await;
    }
    let own = raft.with_raft_state(|state| *state.vote_ref()).await.map_err(stopped)?;
    let request = candidacy.read(Some(own).filter(|_| !is_pre_vote))?;
    let last = request.last_log_id;
    let is_short = matches!(*member.copy.borrow(), CopyState::CatchingUp(needed) if last < needed);
    let response = if is_short || !member.takes_part() {
        Ok(VoteResponse::new(own, member.log.get().and_then(|log| log.last()), false))
    } else if is_pre_vote {
        raft.pre_vote(request).await
    } else {
        raft.vote(request).await
    };
    Ok(response.map_err(stopped)?.into())
}

fn stopped(_: impl Sized) -> io::Error {
    ErrorKind::ConnectionAborted.into()
}

/// A member that has just joined needs a moment to start its node.
async fn raft(member: &Member) -> io::Result<Raft> {
    let mut raft = member.raft.subscribe();
    raft.wait_for(Option::is_some).await.map_err(stopped)?.clone().ok_or_else(|| stopped(()))
}

async fn answer(member: &Member, raft: Raft, request: Request) -> io::Result<Response> {
    Ok(match request {
        Request::Append(append) => {
            let response = raft.append_entries(append.read()?).await.map_err(stopped)?;
            if !matches!(response, Err(AppendError::HigherVote(_))) {
                member.note_leader();
            }
            response.into()
        }
        Request::Vote(candidacy) => vote(member, raft, candidacy, false).await?,
        Request::PreVote(candidacy) => vote(member, raft, candidacy, true).await?,
        Request::Transfer(transfer) => {
            raft.handle_transfer_leader(transfer.read()?).await.map_err(stopped)?.into()
        }
        Request::Ping
        | Request::Report
        | Request::Vouch(_)
        | Request::SnapshotPart(_)
        | Request::SnapshotEnd(_) => {
            return Err(unexpected());
        }
    })
}

async fn receive_snapshot(member: &Member, link: &mut Link, first: Bytes) -> io::Result<()> {
    // Until its node has started, a member may still clear its directory of unfinished snapshots.
    let raft = raft(member).await?;
    let (_only_one, host) = (member.receiving.lock().await, Arc::clone(&member.host));
    let received = async {
        let vote = receive_file(member, link, first).await?;
        let mut install = pin!(install(member, raft, vote));
        // The install runs to its end even if the link breaks, because it uses the file.
        let mut sent = Ok(());
        loop {
            tokio::select! {
                biased;
                vote = &mut install => return sent.and(vote),
                () = sleep(member.host.timeouts(1.0)), if sent.is_ok() => {
                    sent = timeout(member.host.patience(), link.send(&Response::Working)).await;
                }
            }
        }
    };
    let vote = received.await;
    // It is still there if it was not installed.
    let _ = blocking(move || host.storage.remove(&host.path(snapshot::RECEIVED))).await;
    timeout(member.host.patience(), link.send(&Response::Installed(vote?))).await
}

/// Returns the vote of the leader that has sent it.
async fn receive_file(
    member: &Member,
    link: &mut Link,
    mut part: Bytes,
) -> io::Result<schema::Vote> {
    /// One fsync of a whole large file would hold up those of the log.
    const SYNC_EVERY: usize = 32 << 20;
    let host = Arc::clone(&member.host);
    let file = blocking(move || host.storage.create(&host.path(snapshot::RECEIVED))).await?;
    let mut unsynced = 0;
    loop {
        let next = timeout(4 * member.host.patience(), link.receive()).await?;
        unsynced += part.len();
        let (file, syncs) = (
            Arc::clone(&file),
            unsynced >= SYNC_EVERY || !matches!(next, Request::SnapshotPart(_)),
        );
        blocking(move || {
            file.append(&[&part]).and_then(|()| if syncs { file.sync() } else { Ok(()) })
        })
        .await?;
        unsynced = if syncs { 0 } else { unsynced };
        match next {
            Request::SnapshotPart(next) => part = next,
            Request::SnapshotEnd(vote) => return Ok(vote),
            _ => return Err(unexpected()),
        }
    }
}

/// The file is loaded first, so that a damaged one is refused before anything is replaced.
async fn install(member: &Member, raft: Raft, vote: schema::Vote) -> io::Result<schema::Vote> {
    let host = Arc::clone(&member.host);
    let (meta, len, data) = blocking(move || snapshot::load(&host, snapshot::RECEIVED)).await?;
    let vote = read_leader(vote, meta.last_log_id)?;
    // If the log has the snapshot's last entry after all, this commits it, and nothing is installed.
    // openraft would otherwise take the log for shorter than it is.
    let last = meta.last_log_id;
    let commit =
        AppendEntriesRequest { vote, prev_log_id: last, entries: Vec::new(), leader_commit: last };
    let _ = raft.append_entries(commit).await.map_err(stopped)?;
    let snapshot = Snapshot { meta, snapshot: SnapshotData::Received(len, Box::new(data)) };
    let response = raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
    Ok(response.vote.into())
}
