//! Sends openraft's requests to one other member.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, PoisonError};
use std::{iter, mem};

use futures_util::future::{BoxFuture, pending};
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderError,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};

use super::handshake::dial;
use super::link::Link;
use super::message::{Request, Response, Span, unexpected};
use crate::format::{invalid, schema};
use crate::machine::{Snapshot, SnapshotData};
use crate::member::{CopyState, Member};
use crate::runtime::{Instant, blocking, now, timeout};
use crate::types::{Types, Vote};

/// How many requests may await their responses.
pub const MAX_PIPELINED: usize = 16;

pub struct Clients(pub Arc<Member>);

impl RaftNetworkFactory<Types> for Clients {
    type Network = Client;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> Client {
        let target = Target { member: Arc::clone(&self.0), id, address: node.addr.clone() };
        Client(Mutex::new(Connection { target, state: State::Closed, owed: 0, deadline: now() }))
    }
}

/// The mutex only makes the type `Sync`.
pub struct Client(Mutex<Connection>);

#[derive(Clone)]
struct Target {
    member: Arc<Member>,
    id: u64,
    address: String,
}

/// openraft may drop a stream of appends at any moment. The connection outlives it, and the next call
/// skips the responses that are still owed.
struct Connection {
    target: Target,
    state: State,
    /// How many responses are yet to come, and by when the next must.
    owed: usize,
    deadline: Instant,
}

enum State {
    Closed,
    Opening(BoxFuture<'static, io::Result<Link>>),
    Open(Link),
}

impl Target {
    async fn connect(self) -> io::Result<Link> {
        let (link, profile) = dial(&self.member, &self.address, Some(self.id)).await?;
        if profile.id == self.id {
            Ok(link)
        } else {
            Err(invalid("another member has taken its place"))
        }
    }
}

impl Connection {
    /// Makes the link open, with no response owed.
    async fn prepare(&mut self) -> io::Result<()> {
        if let State::Closed = self.state {
            (self.state, self.owed) = (State::Opening(self.target.clone().connect().boxed()), 0);
        }
        if let State::Opening(opening) = &mut self.state {
            self.state = State::Open(opening.await?);
        }
        while self.owed > 0 {
            self.receive().await?;
        }
        Ok(())
    }

    fn link(&mut self) -> io::Result<&mut Link> {
        match &mut self.state {
            State::Open(link) => Ok(link),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    fn queue(&mut self, request: &Request) -> io::Result<()> {
        self.link()?.queue(request);
        if self.owed == 0 {
            self.deadline = now() + self.target.member.host.patience();
        }
        self.owed += 1;
        Ok(())
    }

    /// Sends what is queued, and takes the next response.
    async fn receive(&mut self) -> io::Result<Response> {
        let (deadline, link) = (self.deadline, self.link()?);
        let exchange = async {
            link.flush().await?;
            link.receive().await
        };
        let response = timeout(deadline - now(), exchange).await?;
        (self.owed, self.deadline) = (self.owed - 1, now() + self.target.member.host.patience());
        Ok(response)
    }

    async fn call(&mut self, request: Request) -> io::Result<Response> {
        self.prepare().await?;
        self.queue(&request)?;
        self.receive().await
    }

    fn close(&mut self, error: io::Error) -> Unreachable<Types> {
        self.state = State::Closed;
        Unreachable::new(&error)
    }

    async fn send_snapshot(&mut self, vote: Vote, snapshot: Snapshot) -> io::Result<Vote> {
        let SnapshotData::Stored(mut file) = snapshot.snapshot else { return Err(unexpected()) };
        self.prepare().await?;
        let (member, address) = (Arc::clone(&self.target.member), self.target.address.clone());
        // A transfer that is cancelled takes its link with it.
        let State::Open(mut link) = mem::replace(&mut self.state, State::Closed) else {
            return Err(io::ErrorKind::NotConnected.into());
        };
        tracing::info!("the member at {address} gets a snapshot");
        let (patience, part_len) = (member.host.patience(), member.host.limits.entry as u64);
        loop {
            let mut part = Vec::new();
            let read =
                move || (&mut file).take(part_len).read_to_end(&mut part).map(|_| (file, part));
            (file, part) = blocking(read).await?;
            if part.is_empty() {
                break;
            }
            timeout(4 * patience, link.send(&Request::SnapshotPart(part.into()))).await?;
        }
        timeout(4 * patience, link.send(&Request::SnapshotEnd(vote.into()))).await?;
        loop {
            match timeout(4 * patience, link.receive()).await? {
                Response::Working => {}
                Response::Installed(vote) => return vote.read(),
                _ => return Err(unexpected()),
            }
        }
    }
}

/// Appends that are sent without waiting for the responses to earlier ones.
struct Pipeline<'a, S> {
    connection: &'a mut Connection,
    /// `None` once it has ended.
    requests: Option<S>,
    /// The oldest comes first.
    in_flight: VecDeque<Span>,
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> Pipeline<'_, S> {
    async fn next(&mut self) -> io::Result<Option<AppendResult<Types>>> {
        while self.requests.is_some() || !self.in_flight.is_empty() {
            let has_room = self.in_flight.len() < MAX_PIPELINED;
            let request = async {
                match self.requests.as_mut().filter(|_| has_room) {
                    Some(requests) => requests.next().await,
                    None => pending().await,
                }
            };
            tokio::select! {
                biased;
                request = request => match request {
                    Some(request) => {
                        // Connect at the first request: openraft backs off between requests, but
                        // reopens a stream at once.
                        if self.in_flight.is_empty() {
                            self.connection.prepare().await?;
                        }
                        self.in_flight.push_back(Span::of(&request));
                        self.connection.queue(&Request::from(&request))?;
                    }
                    None => self.requests = None,
                },
                response = self.connection.receive(), if !self.in_flight.is_empty() => {
                    let span = self.in_flight.pop_front().ok_or_else(unexpected)?;
                    return response?.read_appended(span).map(Some);
                }
            }
        }
        Ok(None)
    }
}

impl Client {
    fn connection(&mut self) -> &mut Connection {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    async fn call<T>(
        &mut self,
        request: Request,
        read: impl FnOnce(Response) -> io::Result<T>,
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
        request: Request,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let Target { member, id, .. } = self.connection().target.clone();
        let ballot = self.call(request, Response::read_ballot).await?;
        member.wait_until_asked(id).await;
        if *member.copy.borrow() != CopyState::Trusted {
            return Err(Unreachable::new(&invalid("this member's files are a copy")).into());
        } else if member.has_rival() {
            return Err(Unreachable::new(&invalid("another group may have replaced this")).into());
        }
        Ok(ballot)
    }
}

type Appended = Result<AppendResult<Types>, RPCError<Types>>;

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Appended {
        let span = Span::of(&request);
        self.call(Request::from(&request), |response| response.read_appended(span)).await
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let pipeline = Pipeline {
            connection: self.connection(),
            requests: Some(requests),
            in_flight: VecDeque::new(),
        };
        // The stream ends with its first failure of either kind.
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
        self.ask_for_vote(Request::Vote(request.into())).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(Request::PreVote(request.into())).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let read = |response| match response {
            Response::Transferring => Ok(Ok(())),
            Response::HigherVote(vote) => Ok(Err(TransferLeaderError::VoteChanged {
                expected: *request.from_leader(),
                actual: vote.read()?,
            })),
            Response::TransferTooEarly(last) => Ok(Err(TransferLeaderError::LogNotFlushed {
                expected: request.last_log_id().copied(),
                actual: schema::LogId::read_optional(last)?,
            })),
            _ => Err(unexpected()),
        };
        self.call(Request::from(&request), read).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let connection = self.connection();
        let sent = tokio::select! {
            biased;
            closed = cancel => return Err(closed.into()),
            sent = connection.send_snapshot(vote, snapshot) => sent,
        };
        Ok(SnapshotResponse::new(sent.map_err(|error| connection.close(error))?))
    }

    fn backoff(&self) -> Option<Backoff> {
        let connection = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        Some(Backoff::new(iter::repeat(connection.target.member.host.timeouts(0.2))))
    }
}
