//! Matches the responses to pipelined appends with their requests.

use std::collections::VecDeque;
use std::io;

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, StreamAppendResult};

use super::message::{Response, unexpected};
use crate::types::{LogId, Types};

/// The entry that each append in flight follows, and its last. The oldest comes first.
#[derive(Default)]
pub struct InFlight(VecDeque<(Option<LogId>, Option<LogId>)>);

impl InFlight {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, request: &AppendEntriesRequest<Types>) {
        let last = request.entries.last().map(|entry| entry.log_id);
        self.0.push_back((request.prev_log_id, last.or(request.prev_log_id)));
    }

    /// Takes the response to the oldest append, and returns what to tell openraft, if anything.
    ///
    /// openraft takes a success for the answer to every append that ends at the same entry, and so
    /// for proof that it still led when the last of them was sent. A late answer could then confirm a
    /// stale read. So a success waits for the answers to the empty appends behind it.
    pub fn answer(&mut self, response: Response) -> io::Result<Option<StreamAppendResult<Types>>> {
        let (previous, last) = self.0.pop_front().ok_or_else(unexpected)?;
        let result = read_appended(response, previous)?.into_stream_result(previous, last);
        let is_repeated = self.0.front().is_some_and(|(_, next)| *next <= last);
        Ok(Some(result).filter(|result| result.is_err() || !is_repeated))
    }
}

pub fn read_appended(
    response: Response,
    previous: Option<LogId>,
) -> io::Result<AppendEntriesResponse<Types>> {
    match response {
        Response::Appended => Ok(AppendEntriesResponse::Success),
        Response::Conflict if previous.is_some() => Ok(AppendEntriesResponse::Conflict),
        Response::HigherVote(vote) => Ok(AppendEntriesResponse::HigherVote(vote.read()?)),
        _ => Err(unexpected()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::log_id;

    #[test]
    fn a_success_is_not_reported_while_it_could_stand_for_a_later_append() {
        let at = |index| Some(log_id(1, index));
        let sent = [(1, 2), (2, 2), (2, 2), (2, 3), (3, 4), (4, 4)];
        let mut in_flight = InFlight(sent.map(|(previous, last)| (at(previous), at(last))).into());
        for expected in [None, None, Some(at(2)), Some(at(3))] {
            let reported = in_flight.answer(Response::Appended).unwrap();
            assert_eq!(reported.map(Result::unwrap), expected);
        }
        assert!(in_flight.answer(Response::Conflict).unwrap().unwrap().is_err());
    }
}
