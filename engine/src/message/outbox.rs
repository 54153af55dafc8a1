//! Holds replies back until the log has the writes that they show.
//!
//! Every reply waits for the end of its round. Some then wait until the log releases that round: after
//! an fsync of the AOF, or after a group's commit. A client's replies always leave in order.

use std::collections::VecDeque;
use std::ops::Range;

use tuttidb_store::db::ClientId;
use tuttidb_store::error::Error;
use tuttidb_store::hash::HashMap;

use super::{Batch, BatchKind, GroupOrder, Output};
use crate::settings::ClientKind;

/// The number of a round, counted from 1. The default comes before every round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RoundId(u64);

impl RoundId {
    pub fn previous(self) -> Self {
        Self(self.0 - 1)
    }
}

/// A reply that shows writes which the log could still fail to keep.
pub struct HeldReply {
    /// Its bytes among the batch's replies.
    pub range: Range<usize>,
    pub hold: Hold,
    /// It is EXEC's reply to a transaction that committed.
    pub is_commit: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    /// It waits as `appendfsync` says. If the AOF fails, an error takes its place.
    Reply,
    /// The same, but it always waits for an fsync: its transaction has TX.DURABLE.
    Durable,
    /// A pub/sub message. No request waits for it, so if the AOF fails it is dropped.
    Message,
}

impl Batch {
    fn is_stream(&self) -> bool {
        matches!(self.kind, BatchKind::Pushes(ClientKind::Replica) | BatchKind::CatchUp)
    }

    /// Puts an error in the place of `part`, which is the last reply or an item of it.
    pub(crate) fn amend_last_reply(&mut self, part: Range<usize>, error: &Error) {
        let old_len = self.replies.len();
        self.replies.rewrite(part, |out| out.error(error));
        if let Some(held) = self.held.last_mut().filter(|held| held.range.end == old_len) {
            held.range.end = self.replies.len();
        }
    }

    fn fail_held_replies(&mut self, error: &Error) {
        for HeldReply { range, hold, .. } in self.held.drain(..).rev() {
            let is_awaited = hold != Hold::Message && !range.is_empty();
            self.abort = None;
            self.pop_guard = None;
            self.replies.rewrite(range, |out| {
                if is_awaited {
                    out.error(error)
                }
            });
        }
    }
}

pub struct Outbox {
    /// The round that is running.
    round: RoundId,
    /// The batches of that round.
    #[allow(clippy::vec_box)]
    open: Vec<Box<Batch>>,
    /// The batches of earlier rounds, in order, each with the round whose release it waits for.
    waiting: VecDeque<(RoundId, Box<Batch>)>,
    /// How many of those each client has. Its later batches wait behind them.
    waiting_counts: HashMap<ClientId, usize>,
    /// What the host has yet to carry out.
    pub outputs: Vec<Output>,
}

impl Default for Outbox {
    fn default() -> Self {
        let (open, waiting, waiting_counts, outputs) = Default::default();
        Self { round: RoundId(1), open, waiting, waiting_counts, outputs }
    }
}

impl Outbox {
    pub fn order(&mut self, order: GroupOrder) {
        self.outputs.push(Output::Group(order));
    }

    pub fn hold(&mut self, batch: Box<Batch>) {
        self.open.push(batch);
    }

    /// The index in this round of the next batch to be held.
    pub fn next_index(&self) -> usize {
        self.open.len()
    }

    pub fn held_at(&mut self, index: usize) -> Option<&mut Batch> {
        self.open.get_mut(index).map(|batch| &mut **batch)
    }

    #[inline]
    pub fn round(&self) -> RoundId {
        self.round
    }

    /// Ends the round, and releases its batches, except those with a reply that `must_wait`. Returns
    /// true if any batch now waits for [`Self::release_through`].
    #[inline]
    pub fn close_round(&mut self, must_wait: impl Fn(Hold) -> bool) -> bool {
        let earlier_len = self.waiting.len();
        for mut batch in self.open.drain(..) {
            batch.held.retain(|held| must_wait(held.hold));
            let round = match self.waiting.back() {
                _ if !batch.held.is_empty() => self.round,
                Some((round, _)) if self.waiting_counts.contains_key(&batch.client) => *round,
                _ => {
                    self.outputs.push(Output::Replies(batch));
                    continue;
                }
            };
            *self.waiting_counts.entry(batch.client).or_default() += 1;
            self.waiting.push_back((round, batch));
        }
        self.round.0 += 1;
        self.waiting.len() > earlier_len
    }

    /// Releases the batches that tell of no write, in the middle of a round that a script holds up.
    #[cfg(feature = "lua")]
    pub fn release_unheld(&mut self) {
        let mut held_clients = tuttidb_store::hash::HashSet::default();
        let is_free = |batch: &mut Box<Batch>| {
            if !batch.held.is_empty() {
                held_clients.insert(batch.client);
            }
            !held_clients.contains(&batch.client)
                && !self.waiting_counts.contains_key(&batch.client)
        };
        self.outputs.extend(self.open.extract_if(.., is_free).map(Output::Replies));
    }

    /// Releases the batches that wait for `last` or for an earlier round.
    pub fn release_through(&mut self, last: RoundId) {
        let ready = self.waiting.partition_point(|(round, _)| *round <= last);
        for (_, mut batch) in self.waiting.drain(..ready) {
            batch.held.clear();
            match self.waiting_counts.get_mut(&batch.client) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.waiting_counts.remove(&batch.client),
            }
            self.outputs.push(Output::Replies(batch));
        }
    }

    /// Makes this round's batches for replicas wait like replies that show a write.
    pub fn hold_stream(&mut self) {
        for batch in &mut self.open {
            if batch.is_stream() {
                batch.held.push(HeldReply { range: 0..0, hold: Hold::Message, is_commit: false });
            }
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Drops the batches that wait, because nobody here will learn their outcome. Returns their clients.
    pub fn drop_waiting(&mut self) -> Vec<ClientId> {
        self.waiting_counts.clear();
        self.waiting.drain(..).map(|(_, batch)| batch.client).collect()
    }

    /// Drops the batches for replicas that wait.
    pub fn drop_waiting_stream(&mut self) {
        self.waiting.iter().filter(|(_, batch)| batch.is_stream()).for_each(|(_, batch)| {
            self.waiting_counts.remove(&batch.client);
        });
        self.waiting.retain(|(_, batch)| !batch.is_stream());
    }

    /// Ends the wait of each SAVE. If the save has failed, `error` takes the place of its `+OK`.
    pub fn answer_saves(&mut self, error: Option<&Error>) {
        let waiting = self.waiting.iter_mut().map(|(_, batch)| batch);
        for batch in self.open.iter_mut().chain(waiting) {
            let (replies, len) = (std::mem::take(&mut batch.save_replies), batch.replies.len());
            for reply in replies.into_iter().rev().filter(|reply| reply.end <= len) {
                if let Some(error) = error {
                    batch.amend_last_reply(reply, error);
                }
            }
        }
    }

    /// The log has refused this round. Returns the client of each transaction that is no longer
    /// answered as committed.
    pub fn fail_open_round(&mut self, error: &Error) -> Vec<ClientId> {
        let mut clients = Vec::new();
        for batch in &mut self.open {
            clients.extend(batch.held.iter().filter(|held| held.is_commit).map(|_| batch.client));
            batch.fail_held_replies(error);
        }
        clients
    }

    /// The log will not release the rounds that batches wait for. Answers them with `error`.
    pub fn fail_waiting(&mut self, error: &Error) {
        self.waiting.iter_mut().for_each(|(_, batch)| batch.fail_held_replies(error));
        self.release_through(self.round);
    }
}
