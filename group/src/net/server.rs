//! Takes the connections of other members, and answers their requests.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use futures_util::future::{BoxFuture, pending, ready};
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{AppendEntriesRequest, AppendError, VoteResponse};
use tokio::sync::Semaphore;

use super::client::MAX_PIPELINED;
use super::handshake::{self, Dialer};
use super::link::Link;
use super::message::{Candidacy, PeerRequest, PeerResponse, stopped, unexpected};
use super::report::MemberReport;
use super::snapshot;
use crate::runtime::{now, spawn, timeout};
use crate::shared::{CopyState, Raft, RaftProgress, Shared};

// In election timeouts.
const HEARTBEAT_TIMEOUT: f64 = 1.0;

/// The most connections that may be waiting to prove the secret. Further ones are dropped at once.
const MAX_UNAUTHENTICATED: usize = 128;

/// Answers a member of another shard, until its link ends.
pub type AnswerShard = for<'a> fn(&'a Shared, Link) -> BoxFuture<'a, io::Result<Infallible>>;

pub async fn serve(shared: &Arc<Shared>, answer_shard: AnswerShard) -> Infallible {
    let unauthenticated = Arc::new(Semaphore::new(MAX_UNAUTHENTICATED));
    loop {
        let (from, opening) = shared.network.accept().await;
        let Ok(permit) = Arc::clone(&unauthenticated).try_acquire_owned() else { continue };
        let shared = Arc::clone(shared);
        spawn(async move {
            let accepted = handshake::accept(&shared, opening).await;
            drop(permit);
            let error = match accepted {
                Ok((mut link, Dialer::Member(dialer_id))) => {
                    let own = Arc::clone(&shared);
                    let renew = move || spawn(renew_lease(Arc::clone(&own), dialer_id));
                    link.on_slow_arrival = Some(Box::new(renew));
                    answer_all(&shared, link, dialer_id).await.unwrap_err()
                }
                Ok((link, Dialer::Shard)) => answer_shard(&shared, link).await.unwrap_err(),
                Err(error) => error,
            };
            if !is_hang_up(&error) {
                shared.warn(format!("refused a connection from {from} to group-address: {error}"));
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

/// Answers requests until the link ends. `dialer_id` is `None` unless the dialer is in our group
/// and dialed our id; such a dialer may only ping.
async fn answer_all(
    shared: &Shared,
    mut link: Link,
    dialer_id: Option<u64>,
) -> io::Result<Infallible> {
    let mut responses = FuturesOrdered::<BoxFuture<io::Result<PeerResponse>>>::new();
    let mut waiting_since = None;
    loop {
        let (is_idle, has_room) = (responses.is_empty(), responses.len() <= MAX_PIPELINED);
        // Close a link that is long silent, because its dialer may have vanished. An idle dialer
        // just dials again.
        let wait =
            if is_idle { 50 * shared.env.peer_timeout() } else { link.keep_alive_interval() };
        let request = async {
            if has_room { link.receive_with(wait).await } else { timeout(wait, pending()).await }
        };
        tokio::select! {
            biased;
            Some(response) = responses.next() => {
                waiting_since = None;
                link.queue(&response?);
                while let Some(Some(response)) = responses.next().now_or_never() {
                    link.queue(&response?);
                }
                link.flush().await?;
            }
            request = request => {
                // Send keep-alives during a slow fsync, so that the leader does not send the
                // entries again. Stop if the fsync hangs, so that the leader can purge them.
                if !is_idle
                    && request.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut)
                    && now() - *waiting_since.get_or_insert_with(now) < 5 * shared.env.peer_timeout()
                {
                    link.queue_keep_alive();
                    link.flush().await?;
                    continue;
                }
                match request? {
                    PeerRequest::Ping => responses.push_back(ready(Ok(pong(shared, dialer_id))).boxed()),
                    // Hang up without a warning: the dialer may ask before it knows that it has
                    // reached the wrong member.
                    PeerRequest::Report if dialer_id.is_none() => return Err(stopped(())),
                    _ if dialer_id.is_none() => return Err(unexpected()),
                    PeerRequest::Report => {
                        // A report needs the node's membership, so wait for the node. If we hung
                        // up, the dialer would take us for release 0.1, which gives no reports.
                        if shared.lineage.borrow().successor.is_none() {
                            raft(shared).await?;
                        }
                        let report = Box::new(MemberReport::of(shared));
                        responses.push_back(ready(Ok(PeerResponse::Report(report))).boxed());
                    }
                    PeerRequest::KeepAlive => link.set_keep_alive(&PeerResponse::Working),
                    PeerRequest::Vouch(progress) => {
                        take_vouch(shared, progress.read()?);
                        responses.push_back(ready(Ok(PeerResponse::Pong)).boxed());
                    }
                    _ if !shared.takes_part_in_raft() => return Err(stopped(())),
                    PeerRequest::SnapshotPart(first) if responses.is_empty() => {
                        // Until its node has started, a member may still delete unfinished snapshots.
                        snapshot::receive(shared, raft(shared).await?, &mut link, first).await?;
                    }
                    request => responses.push_back(answer(shared, raft(shared).await?, request).boxed()),
                }
            }
        }
    }
}

/// Counts bytes that keep arriving from the leader as a heartbeat. The real heartbeats may wait
/// behind those bytes in a router's queue, or be dropped there.
async fn renew_lease(shared: Arc<Shared>, sender: Option<u64>) {
    let Some(raft) = shared.raft.borrow().clone().filter(|_| shared.takes_part_in_raft()) else {
        return;
    };
    let (leader, vote) = {
        let server = raft.server_metrics();
        let server = server.borrow_watched();
        (server.current_leader, server.vote)
    };
    if leader.is_some() && leader == sender {
        shared.note_leader_heard();
        let heartbeat = AppendEntriesRequest {
            vote,
            prev_log_id: None,
            entries: Vec::new(),
            leader_commit: None,
        };
        let renewed = async { Ok(raft.append_entries(heartbeat).await) };
        let _ = timeout(shared.env.timeouts(HEARTBEAT_TIMEOUT), renewed).await;
    }
}

/// Answers a ping, and tells the dialer if it has been removed. The leader stops sending to a
/// member as it removes it, so that member cannot learn this from the log.
fn pong(shared: &Shared, dialer_id: Option<u64>) -> PeerResponse {
    let raft = shared.raft.borrow().clone();
    let committed =
        raft.map(|raft| raft.metrics().borrow_watched().committed_membership_config.clone());
    let without = committed
        .filter(|membership| dialer_id.is_some_and(|id| membership.get_node(&id).is_none()));
    without
        .and_then(|membership| *membership.log_id())
        .map_or(PeerResponse::Pong, |entry| PeerResponse::NotListed(entry.into()))
}

fn take_vouch(shared: &Shared, progress: RaftProgress) {
    shared.copy.send_modify(|state| {
        if let CopyState::Unknown { vouched } = state {
            *vouched = Some(progress);
        }
    });
}

/// Answers a candidate. While our files are a copy, the candidate's log may lack a committed entry
/// that ours lacks too. openraft cannot tell, so this refuses such a candidate itself.
async fn vote(
    shared: &Shared,
    raft: Raft,
    candidacy: Candidacy,
    is_pre_vote: bool,
) -> io::Result<PeerResponse> {
    let membership = raft.metrics().borrow_watched().membership_config.clone();
    if membership.get_node(&candidacy.candidate()).is_some() {
        shared.wait_for_first_report(candidacy.candidate()).await;
    }
    let own = raft.with_raft_state(|state| *state.vote_ref()).await.map_err(stopped)?;
    let request = candidacy.read(Some(own).filter(|_| !is_pre_vote))?;
    let last = request.last_log_id;
    let is_short = matches!(*shared.copy.borrow(), CopyState::CatchingUp(needed) if last < needed);
    let response = if is_short || !shared.takes_part_in_raft() {
        Ok(VoteResponse::new(own, shared.log.get().and_then(|log| log.last()), false))
    } else if is_pre_vote {
        raft.pre_vote(request).await
    } else {
        raft.vote(request).await
    };
    Ok(response.map_err(stopped)?.into())
}

/// Waits for the node, which takes a moment to start after the member has joined.
async fn raft(shared: &Shared) -> io::Result<Raft> {
    let mut raft = shared.raft.subscribe();
    raft.wait_for(Option::is_some).await.map_err(stopped)?.clone().ok_or_else(|| stopped(()))
}

async fn answer(shared: &Shared, raft: Raft, request: PeerRequest) -> io::Result<PeerResponse> {
    Ok(match request {
        PeerRequest::Append(append) => {
            let append = append.read()?;
            let has_entries = !append.entries.is_empty();
            let response = raft.append_entries(append).await.map_err(stopped)?;
            if has_entries && response.is_ok() {
                shared.snapshot_error.send_if_modified(|error| error.take().is_some());
            }
            if !matches!(response, Err(AppendError::HigherVote(_))) {
                shared.note_leader_heard();
            }
            response.into()
        }
        PeerRequest::Vote(candidacy) => vote(shared, raft, candidacy, false).await?,
        PeerRequest::PreVote(candidacy) => vote(shared, raft, candidacy, true).await?,
        PeerRequest::Transfer(transfer) => {
            raft.handle_transfer_leader(transfer.read()?).await.map_err(stopped)?.into()
        }
        PeerRequest::Ping
        | PeerRequest::Report
        | PeerRequest::Vouch(_)
        | PeerRequest::KeepAlive
        | PeerRequest::SnapshotPart(_)
        | PeerRequest::SnapshotEnd(_) => {
            return Err(unexpected());
        }
    })
}
