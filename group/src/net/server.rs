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
use super::message::{Candidacy, Request, Response, stopped, unexpected};
use super::report::Report;
use super::snapshot;
use crate::member::{CopyState, Extent, Member, Raft};
use crate::runtime::{now, spawn, timeout};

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
                Ok((mut link, Dialer::Member(fellow))) => {
                    let own = Arc::clone(&member);
                    let renew = move || spawn(renew_lease(Arc::clone(&own), fellow));
                    link.on_slow_arrival = Some(Box::new(renew));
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
    let mut waiting_since = None;
    loop {
        let (is_idle, has_room) = (responses.is_empty(), responses.len() <= MAX_PIPELINED);
        // A dialer that has vanished sends nothing more. One that is only idle dials again.
        let wait = if is_idle { 50 * member.host.patience() } else { link.keep_alive_interval() };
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
                // A slow fsync is no reason to send the entries again. One that hangs must not keep
                // the leader from purging them.
                if !is_idle
                    && request.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut)
                    && now() - *waiting_since.get_or_insert_with(now) < 5 * member.host.patience()
                {
                    link.queue_keep_alive();
                    link.flush().await?;
                    continue;
                }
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
                    Request::KeepAlive => link.set_keep_alive(&Response::Working),
                    Request::Vouch(extent) => {
                        take_vouch(member, extent.read()?);
                        responses.push_back(ready(Ok(Response::Pong)).boxed());
                    }
                    _ if !member.takes_part() => return Err(stopped(())),
                    Request::SnapshotPart(first) if responses.is_empty() => {
                        // Until its node has started, a member may still delete unfinished snapshots.
                        snapshot::receive(member, raft(member).await?, &mut link, first).await?;
                    }
                    request => responses.push_back(answer(member, raft(member).await?, request).boxed()),
                }
            }
        }
    }
}

/// Bytes that keep arriving from the leader count as a heartbeat. Its real ones may wait behind them in
/// a router's queue, or be dropped there.
async fn renew_lease(member: Arc<Member>, sender: Option<u64>) {
    let Some(raft) = member.raft.borrow().clone().filter(|_| member.takes_part()) else { return };
    let (leader, vote) = {
        let server = raft.server_metrics();
        let server = server.borrow_watched();
        (server.current_leader, server.vote)
    };
    if leader.is_some() && leader == sender {
        member.note_leader();
        let heartbeat = AppendEntriesRequest {
            vote,
            prev_log_id: None,
            entries: Vec::new(),
            leader_commit: None,
        };
        let renewed = async { Ok(raft.append_entries(heartbeat).await) };
        let _ = timeout(member.host.timeouts(1.0), renewed).await;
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

/// A member that has just joined needs a moment to start its node.
async fn raft(member: &Member) -> io::Result<Raft> {
    let mut raft = member.raft.subscribe();
    raft.wait_for(Option::is_some).await.map_err(stopped)?.clone().ok_or_else(|| stopped(()))
}

async fn answer(member: &Member, raft: Raft, request: Request) -> io::Result<Response> {
    Ok(match request {
        Request::Append(append) => {
            let append = append.read()?;
            let has_entries = !append.entries.is_empty();
            let response = raft.append_entries(append).await.map_err(stopped)?;
            if has_entries && response.is_ok() {
                member.snapshot_error.send_if_modified(|error| error.take().is_some());
            }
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
        | Request::KeepAlive
        | Request::SnapshotPart(_)
        | Request::SnapshotEnd(_) => {
            return Err(unexpected());
        }
    })
}
