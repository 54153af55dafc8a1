//! Holds replies back until the AOF has the writes that they tell of.
//!
//! Every reply waits for the write at the end of its round. Some then wait for an fsync too. A
//! client's replies always leave in order.
//!
//! On the leader of a group, a majority takes the place of the fsync, and rounds that of positions.

use std::collections::VecDeque;
use std::ops::Range;

use tuttidb_store::db::ClientId;
use tuttidb_store::error::Error;
use tuttidb_store::hash::HashMap;

use super::{Batch, BatchKind, Output};
use crate::settings::ClientKind;

/// A reply that tells of writes which the AOF could still fail to keep.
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
        if let Some(held) = self.held.last_mut().filter(|it| it.range.end == old_len) {
            held.range.end = self.replies.len();
        }
    }

    fn fail_held_replies(&mut self, error: &Error) {
        for HeldReply { range, hold, .. } in self.held.drain(..).rev() {
            let is_awaited = hold != Hold::Message && !range.is_empty();
            (self.abort, self.claim) = (None, None);
            self.replies.rewrite(range, |out| {
                if is_awaited {
                    out.error(error)
                }
            });
        }
    }
}

#[derive(Default)]
pub struct Outbox {
    /// The batches of this round, until its effects are written.
    #[allow(clippy::vec_box)]
    unwritten: Vec<Box<Batch>>,
    /// The batches that wait for an fsync, in order, each with the position that it must cover.
    unsynced: VecDeque<(u64, Box<Batch>)>,
    /// How many of those each client has. Its later batches wait behind them.
    unsynced_counts: HashMap<ClientId, usize>,
    /// What the host has yet to carry out.
    pub outputs: Vec<Output>,
}

impl Outbox {
    pub fn hold(&mut self, batch: Box<Batch>) {
        self.unwritten.push(batch);
    }

    /// The index in this round of the next batch to be held.
    pub fn next_index(&self) -> usize {
        self.unwritten.len()
    }

    pub fn held_at(&mut self, index: usize) -> Option<&mut Batch> {
        self.unwritten.get_mut(index).map(|batch| &mut **batch)
    }

    /// Releases the batches of this round, whose effects are in the AOF through `written`. A batch
    /// with a reply that `needs_fsync` waits on. Returns true if any does.
    #[inline]
    pub fn release_written(&mut self, written: u64, needs_fsync: impl Fn(Hold) -> bool) -> bool {
        let waiting = self.unsynced.len();
        for mut batch in self.unwritten.drain(..) {
            batch.held.retain(|held| needs_fsync(held.hold));
            let position = match self.unsynced.back() {
                _ if !batch.held.is_empty() => written,
                Some((position, _)) if self.unsynced_counts.contains_key(&batch.client) => {
                    *position
                }
                _ => {
                    self.outputs.push(Output::Replies(batch));
                    continue;
                }
            };
            *self.unsynced_counts.entry(batch.client).or_default() += 1;
            self.unsynced.push_back((position, batch));
        }
        self.unsynced.len() > waiting
    }

    /// Releases the batches that tell of no write, in the middle of a round that a script holds up.
    #[cfg(feature = "lua")]
    pub fn release_unheld(&mut self) {
        let mut waiting = tuttidb_store::hash::HashSet::default();
        let is_free = |batch: &mut Box<Batch>| {
            if !batch.held.is_empty() {
                waiting.insert(batch.client);
            }
            !waiting.contains(&batch.client) && !self.unsynced_counts.contains_key(&batch.client)
        };
        self.outputs.extend(self.unwritten.extract_if(.., is_free).map(Output::Replies));
    }

    pub fn release_synced(&mut self, synced: u64) {
        let ready = self.unsynced.partition_point(|(position, _)| *position <= synced);
        for (_, mut batch) in self.unsynced.drain(..ready) {
            batch.held.clear();
            match self.unsynced_counts.get_mut(&batch.client) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.unsynced_counts.remove(&batch.client),
            }
            self.outputs.push(Output::Replies(batch));
        }
    }

    /// Makes this round's batches for replicas wait like replies that show a write.
    pub fn hold_stream(&mut self) {
        for batch in &mut self.unwritten {
            if batch.is_stream() {
                batch.held.push(HeldReply { range: 0..0, hold: Hold::Message, is_commit: false });
            }
        }
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.is_empty()
    }

    /// Drops the batches that wait, because nobody here will learn their outcome. Returns their clients.
    pub fn drop_unsynced(&mut self) -> Vec<ClientId> {
        self.unsynced_counts.clear();
        self.unsynced.drain(..).map(|(_, batch)| batch.client).collect()
    }

    /// Drops the batches for replicas that wait.
    pub fn drop_unsynced_stream(&mut self) {
        self.unsynced.iter().filter(|(_, batch)| batch.is_stream()).for_each(|(_, batch)| {
            self.unsynced_counts.remove(&batch.client);
        });
        self.unsynced.retain(|(_, batch)| !batch.is_stream());
    }

    /// Ends the wait of each SAVE. If the save has failed, `error` takes the place of its `+OK`.
    pub fn answer_saves(&mut self, error: Option<&Error>) {
        let unsynced = self.unsynced.iter_mut().map(|(_, batch)| batch);
        for batch in self.unwritten.iter_mut().chain(unsynced) {
            let (replies, len) = (std::mem::take(&mut batch.save_replies), batch.replies.len());
            for reply in replies.into_iter().rev().filter(|reply| reply.end <= len) {
                error.inspect(|error| batch.amend_last_reply(reply, error));
            }
        }
    }

    /// The write of this round has failed. Returns the client of each transaction that is no longer
    /// answered as committed.
    pub fn fail_unwritten(&mut self, error: &Error) -> Vec<ClientId> {
        let mut clients = Vec::new();
        for batch in &mut self.unwritten {
            clients.extend(batch.held.iter().filter(|it| it.is_commit).map(|_| batch.client));
            batch.fail_held_replies(error);
        }
        clients
    }

    /// The fsync that batches wait for will not come.
    pub fn fail_unsynced(&mut self, error: &Error) {
        self.unsynced.iter_mut().for_each(|(_, batch)| batch.fail_held_replies(error));
        self.release_synced(u64::MAX);
    }
}
