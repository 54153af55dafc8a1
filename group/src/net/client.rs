//! Sends openraft's requests to one other member.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::{io, iter};

use futures_util::future::{BoxFuture, pending};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderError,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, LogIdOptionExt, RaftNetworkFactory, RaftNetworkV2};

use super::connection::{Callee, PeerConnection};
use super::message::{AppendRange, PeerRequest, PeerResponse, unexpected};
use super::snapshot;
use super::spares::SpareLinks;
use crate::format::{invalid, schema};
use crate::machine::{RaftSnapshot, SnapshotData};
use crate::runtime::sleep;
use crate::shared::{CopyState, Shared};
use crate::types::{Types, Vote};

// In election timeouts.
const SNAPSHOT_BACKOFF_UNIT: f64 = 0.2;
const RETRY_DELAY: f64 = 0.2;

/// How many requests may await their responses.
pub const MAX_PIPELINED: usize = 16;

pub struct RaftClientFactory {
    pub shared: Arc<Shared>,
    pub spares: Arc<SpareLinks>,
}

impl RaftNetworkFactory<Types> for RaftClientFactory {
    type Network = RaftClient;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> RaftClient {
        let (shared, spares) = (Arc::clone(&self.shared), Arc::clone(&self.spares));
        let callee = Callee { shared, spares, id, address: node.addr.clone() };
        RaftClient(Mutex::new(PeerConnection::new(callee)))
    }
}

/// The mutex only makes the type `Sync`.
pub struct RaftClient(Mutex<PeerConnection>);

/// Fails while this leader is silent, which lets its lease run out on the followers.
fn check_not_silent(shared: &Shared) -> io::Result<()> {
    match shared.is_silent.load(Relaxed) {
        true => Err(io::ErrorKind::ConnectionAborted.into()),
        false => Ok(()),
    }
}

async fn send_snapshot(
    connection: &mut PeerConnection,
    vote: Vote,
    data: SnapshotData,
) -> io::Result<Vote> {
    let (SnapshotData::Stored(file), Callee { shared, id, address, .. }) =
        (data, connection.callee.clone())
    else {
        return Err(unexpected());
    };
    check_not_silent(&shared)?;
    connection.prepare().await?;
    // Back off: a failed send will most likely fail again, and each try may send the whole file.
    let failures = shared.send_failures.borrow().get(&id).map_or(0, |failures| failures.count);
    sleep(shared.env.timeouts(SNAPSHOT_BACKOFF_UNIT) * ((1 << failures.min(7)) - 1)).await;
    let sent = async {
        let file = snapshot::check_own(&shared, file).await?;
        // Take the link out of the connection, so that cancelling the send closes the link.
        let mut link = connection.take_link().await?;
        tracing::info!("the member at {address} gets a snapshot");
        snapshot::send(&shared, &mut link, file, vote).await
    };
    let sent = sent.await;
    shared.note_sending(id, sent.as_ref().err());
    sent
}

/// Appends that are sent without waiting for the responses to earlier ones.
struct AppendPipeline<'a, S> {
    connection: &'a mut PeerConnection,
    /// `None` once openraft has no more requests.
    requests: Option<S>,
    /// The oldest comes first.
    in_flight: VecDeque<AppendRange>,
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> AppendPipeline<'_, S> {
    async fn next(&mut self) -> io::Result<Option<AppendResult<Types>>> {
        while self.requests.is_some() || !self.in_flight.is_empty() {
            let has_room = self.in_flight.is_empty()
                || self.in_flight.len() < MAX_PIPELINED && self.connection.window.has_room();
            let request = async {
                match self.requests.as_mut().filter(|_| has_room) {
                    Some(requests) => requests.next().await,
                    None => pending().await,
                }
            };
            tokio::select! {
                biased;
                request = request => match request {
                    Some(request) => self.send(&request).await?,
                    None => self.requests = None,
                },
                response = self.connection.receive(), if !self.in_flight.is_empty() => {
                    let range = self.in_flight.pop_front().ok_or_else(unexpected)?;
                    if range.has_entries() {
                        let Callee { shared, id, .. } = &self.connection.callee;
                        shared.note_sending(*id, response.as_ref().err());
                    }
                    return response?.read_appended(range).map(Some);
                }
            }
        }
        Ok(None)
    }

    async fn send(&mut self, request: &AppendEntriesRequest<Types>) -> io::Result<()> {
        let shared = &self.connection.callee.shared;
        check_not_silent(shared)?;
        // An error is the only way to have openraft let go of the entries.
        if shared.log.get().is_some_and(|log| log.withholds(request.prev_log_id.next_index())) {
            return Err(io::Error::other("it is too far behind"));
        }
        // Connect at the first request: openraft backs off between requests, but reopens a stream at once.
        if self.in_flight.is_empty() {
            self.connection.prepare().await?;
        }
        self.in_flight.push_back(AppendRange::of(request));
        self.connection.queue(&PeerRequest::from(request))
    }
}

impl RaftClient {
    fn connection(&mut self) -> &mut PeerConnection {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    async fn call<T>(
        &mut self,
        request: PeerRequest,
        read: impl FnOnce(PeerResponse) -> io::Result<T>,
    ) -> Result<T, RPCError<Types>> {
        let connection = self.connection();
        Ok(connection
            .call(request)
            .await
            .and_then(read)
            .map_err(|error| connection.close(error))?)
    }

    async fn ask_for_vote(
        &mut self,
        request: PeerRequest,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let Callee { shared, id, .. } = self.connection().callee.clone();
        let ballot = self.call(request, PeerResponse::read_ballot).await?;
        shared.wait_for_first_report(id).await;
        if *shared.copy.borrow() != CopyState::Trusted {
            return Err(Unreachable::new(&invalid("this member's files are a copy")).into());
        } else if shared.has_rival() {
            return Err(Unreachable::new(&invalid("another group may have replaced this")).into());
        }
        Ok(ballot)
    }
}

type Appended = Result<AppendResult<Types>, RPCError<Types>>;

impl RaftNetworkV2<Types> for RaftClient {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Appended {
        let range = AppendRange::of(&request);
        self.call(PeerRequest::from(&request), |response| response.read_appended(range)).await
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let pipeline = AppendPipeline {
            connection: self.connection(),
            requests: Some(requests),
            in_flight: VecDeque::new(),
        };
        // The stream ends at the first refusal or I/O error.
        let responses = stream::unfold(Some(pipeline), |pipeline| async {
            let mut pipeline = pipeline?;
            match pipeline.next().await {
                Ok(None) => None,
                Ok(Some(Ok(matched))) => Some((Ok(Ok(matched)), Some(pipeline))),
                Ok(Some(refusal)) => Some((Ok(refusal), None)),
                Err(error) => Some((Err(pipeline.connection.close(error).into()), None)),
            }
        });
        Box::pin(async { Ok(responses.boxed()) })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(PeerRequest::Vote(request.into())).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(PeerRequest::PreVote(request.into())).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let read = |response| match response {
            PeerResponse::Transferring => Ok(Ok(())),
            PeerResponse::HigherVote(vote) => Ok(Err(TransferLeaderError::VoteChanged {
                expected: *request.from_leader(),
                actual: vote.read()?,
            })),
            PeerResponse::TransferTooEarly(last) => Ok(Err(TransferLeaderError::LogNotFlushed {
                expected: request.last_log_id().copied(),
                actual: schema::LogId::read_optional(last)?,
            })),
            _ => Err(unexpected()),
        };
        self.call(PeerRequest::from(&request), read).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: RaftSnapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let connection = self.connection();
        let sent = tokio::select! {
            biased;
            closed = cancel => return Err(closed.into()),
            sent = send_snapshot(connection, vote, snapshot.snapshot) => sent,
        };
        Ok(SnapshotResponse::new(sent.map_err(|error| connection.close(error))?))
    }

    fn backoff(&self) -> Option<Backoff> {
        let connection = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        Some(Backoff::new(iter::repeat(connection.callee.shared.env.timeouts(RETRY_DELAY))))
    }
}
