//! What members send each other after the handshake. These types are part of the wire format.

use std::io;

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, TransferLeaderError, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use serde::{Deserialize, Serialize};

use super::handshake::Greeting;
use super::report::{MemberReport, ProgressReport};
use crate::format::schema::{Entry, LogId, Vote};
use crate::format::{invalid, read_record};
use crate::types::{self, Types};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum PeerRequest {
    Ping,
    Append(Append),
    Vote(Candidacy),
    /// Asks whether a vote would be granted, and changes nothing.
    PreVote(Candidacy),
    Transfer(Transfer),
    /// The next bytes of a snapshot file. This request gets no response.
    SnapshotPart(Bytes),
    /// The file is whole. The response is `Installed`, after any number of `Working`.
    SnapshotEnd(Vote),
    Report,
    /// Tells a member whose files are a copy how far the group has come. The response is `Pong`.
    Vouch(ProgressReport),
    /// Asks for keep-alives: any later response may follow any number of `Working`. This request
    /// gets no response.
    KeepAlive,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum PeerResponse {
    Pong,
    Appended,
    /// The log does not have the entry that these were to follow.
    Conflict,
    HigherVote(Vote),
    Ballot {
        vote: Vote,
        is_granted: bool,
        last: Option<LogId>,
    },
    Transferring,
    /// The new leader's log was not synced in time.
    TransferTooEarly(Option<LogId>),
    /// A request is still arriving, or is being worked on.
    Working,
    Installed(Vote),
    /// Like `Pong`, and says that the committed membership in this entry lacks the dialer.
    NotListed(LogId),
    Report(Box<MemberReport>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Append {
    vote: Vote,
    previous: Option<LogId>,
    committed: Option<LogId>,
    entries: Vec<Entry>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidacy {
    vote: Vote,
    last: Option<LogId>,
    is_transfer: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Transfer {
    from: Vote,
    to: u64,
    last: Option<LogId>,
}

pub fn unexpected() -> io::Error {
    invalid("a message came out of turn")
}

/// Makes another server's text safe for the log and for a reply.
pub fn printable(text: &str) -> String {
    text.chars().take(300).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// The error with which a member hangs up, because its Raft node takes no more requests.
pub fn stopped(_: impl Sized) -> io::Error {
    io::ErrorKind::ConnectionAborted.into()
}

/// Reads the vote of a leader whose log ends at `last` or later.
pub fn read_leader(vote: Vote, last: Option<types::LogId>) -> io::Result<types::Vote> {
    if !vote.is_won || last.is_some_and(|last| last.leader_id.term > vote.term) {
        return Err(invalid("a message is from no possible leader"));
    }
    vote.read()
}

impl From<&AppendEntriesRequest<Types>> for PeerRequest {
    fn from(request: &AppendEntriesRequest<Types>) -> Self {
        Self::Append(Append {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(LogId::from),
            committed: request.leader_commit.map(LogId::from),
            entries: request.entries.iter().map(Entry::from).collect(),
        })
    }
}

impl Append {
    pub fn read(self) -> io::Result<AppendEntriesRequest<Types>> {
        let prev_log_id = LogId::read_optional(self.previous)?;
        let leader_commit = LogId::read_optional(self.committed)?;
        let entries = self.entries.into_iter().map(Entry::read).collect::<io::Result<Vec<_>>>()?;
        let mut last = prev_log_id;
        for id in entries.iter().map(|entry| entry.log_id) {
            if id.index != last.map_or(0, |last| last.index + 1) || Some(id) < last {
                return Err(invalid("the entries of a message are out of order"));
            }
            last = Some(id);
        }
        let vote = read_leader(self.vote, last.max(leader_commit))?;
        Ok(AppendEntriesRequest { vote, prev_log_id, entries, leader_commit })
    }
}

/// The entry before an append, and the append's last entry. The sender keeps them, because a
/// response names neither.
#[derive(Clone, Copy)]
pub struct AppendRange {
    previous: Option<types::LogId>,
    last: Option<types::LogId>,
}

impl AppendRange {
    pub fn of(request: &AppendEntriesRequest<Types>) -> Self {
        Self { previous: request.prev_log_id, last: request.last_log_id() }
    }

    pub fn has_entries(self) -> bool {
        self.last > self.previous
    }
}

impl From<AppendResult<Types>> for PeerResponse {
    fn from(result: AppendResult<Types>) -> Self {
        match result {
            Ok(_) => Self::Appended,
            Err(AppendError::Conflict { .. }) => Self::Conflict,
            Err(AppendError::HigherVote(vote)) => Self::HigherVote(vote.into()),
        }
    }
}

impl From<VoteRequest<Types>> for Candidacy {
    fn from(request: VoteRequest<Types>) -> Self {
        let last = request.last_log_id.map(LogId::from);
        Self {
            vote: request.vote.into(),
            last,
            is_transfer: request.leadership_transfer_from.is_some(),
        }
    }
}

impl Candidacy {
    pub fn candidate(&self) -> u64 {
        self.vote.candidate
    }

    /// `own` is the receiver's vote. A leader's chosen successor stands in the very next term, so
    /// the term tells whether the transfer came from the receiver's own leader.
    pub fn read(self, own: Option<types::Vote>) -> io::Result<VoteRequest<Types>> {
        if self.vote.is_won {
            return Err(invalid("a candidate claims to have won"));
        }
        let (vote, last_log_id) = (self.vote.read()?, LogId::read_optional(self.last)?);
        let leadership_transfer_from =
            own.filter(|own| self.is_transfer && own.leader_id.term + 1 == vote.leader_id.term);
        Ok(VoteRequest { vote, last_log_id, leadership_transfer_from })
    }
}

impl From<VoteResponse<Types>> for PeerResponse {
    fn from(response: VoteResponse<Types>) -> Self {
        let last = response.last_log_id.map(LogId::from);
        Self::Ballot { vote: response.vote.into(), is_granted: response.vote_granted, last }
    }
}

impl From<&TransferLeaderRequest<Types>> for PeerRequest {
    fn from(request: &TransferLeaderRequest<Types>) -> Self {
        let last = request.last_log_id().copied().map(LogId::from);
        Self::Transfer(Transfer {
            from: (*request.from_leader()).into(),
            to: *request.to_node_id(),
            last,
        })
    }
}

impl Transfer {
    pub fn read(self) -> io::Result<TransferLeaderRequest<Types>> {
        let last = LogId::read_optional(self.last)?;
        Ok(TransferLeaderRequest::new(read_leader(self.from, last)?, self.to, last))
    }
}

impl From<TransferLeaderResponse<Types>> for PeerResponse {
    fn from(response: TransferLeaderResponse<Types>) -> Self {
        match response {
            Ok(()) => Self::Transferring,
            Err(TransferLeaderError::VoteChanged { actual, .. }) => Self::HigherVote(actual.into()),
            Err(TransferLeaderError::LogNotFlushed { actual, .. }) => {
                Self::TransferTooEarly(actual.map(LogId::from))
            }
        }
    }
}

impl PeerResponse {
    pub fn read_appended(self, range: AppendRange) -> io::Result<AppendResult<Types>> {
        match (self, range.previous) {
            (Self::Appended, _) => Ok(Ok(range.last)),
            (Self::Conflict, Some(log_id)) => Ok(Err(AppendError::Conflict { log_id, hint: None })),
            (Self::HigherVote(vote), _) => Ok(Err(AppendError::HigherVote(vote.read()?))),
            _ => Err(unexpected()),
        }
    }

    pub fn read_ballot(self) -> io::Result<VoteResponse<Types>> {
        let Self::Ballot { vote, is_granted, last } = self else { return Err(unexpected()) };
        Ok(VoteResponse::new(vote.read()?, LogId::read_optional(last)?, is_granted))
    }
}

/// For fuzzing: decodes a record as each kind of message, with the checks that a member makes
/// before it acts. Returns whether any kind fits.
pub fn decode_all(record: &[u8]) -> bool {
    let request = read_record(record).and_then(|(request, _)| match request {
        PeerRequest::Append(append) => append.read().map(drop),
        PeerRequest::Vote(candidacy) | PeerRequest::PreVote(candidacy) => {
            candidacy.read(None).map(drop)
        }
        PeerRequest::Transfer(transfer) => transfer.read().map(drop),
        PeerRequest::SnapshotEnd(vote) => read_leader(vote, None).map(drop),
        PeerRequest::Vouch(progress) => progress.read().map(drop),
        PeerRequest::Ping
        | PeerRequest::Report
        | PeerRequest::KeepAlive
        | PeerRequest::SnapshotPart(_) => Ok(()),
    });
    let response =
        read_record::<PeerResponse>(record).map(|(response, _)| drop(response.read_ballot()));
    request.is_ok() | response.is_ok() | read_record::<Greeting>(record).is_ok()
}
