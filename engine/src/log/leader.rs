//! How a group commits. The leader runs commands first and gets agreement afterwards, so its DB actor
//! never waits for the other members.
//!
//! 1. A round ends. [`Leader::propose`] sends its effects to the Raft node, and keeps its undo.
//!    [`Leader::hold_replies`] keeps back every reply that shows data. Later rounds run meanwhile.
//! 2. The Raft node (the `group` crate) appends the effects to the log, in order. An entry may hold
//!    several rounds, or a part of a large one. It is committed once a majority has fsynced it.
//! 3. Each member's engine is given the committed entry. A follower runs its effects. The leader has
//!    run them already, so `group::apply` only calls [`Leader::commit`].
//! 4. [`Leader::release_committed`] drops the undo of each round that is wholly committed, and lets
//!    its replies go.
//!
//! A round that only reads has no entry. Its replies wait until the writes that it saw are committed,
//! and until a majority has confirmed that this member still leads: otherwise a deposed leader could
//! serve stale data. The Raft node gets that confirmation from heartbeats, and `group::events`
//! passes it to [`Leader::confirm`]. The commit of a later write counts as one too.
//!
//! Replies can also wait for the disk: those from a SAVE on until it is made, and all of them while the
//! first write after a save is noted in the list of snapshots.
//!
//! A leader that is deposed calls [`Leader::revoke_rounds`] before it runs any entry of its successor.
//! The successor may still commit those rounds, so their clients get no reply.

use std::collections::VecDeque;

use bytes::Bytes;
use tuttidb_store::db::{Position, RevocableUndo, Store};
use tuttidb_store::error::Error;

use super::LogContext;
use super::health::{Room, StallWatch};
use crate::message::{GroupOrder, Leadership, Outbox, Output, RoundId};
use crate::telemetry::Histogram;

/// Writes pause while this many bytes of effects and undo are uncommitted.
const MAX_UNCOMMITTED: u64 = 32 << 20;
/// For how many of the latest entries WAIT can tell which writes they hold.
const KNOWN_ENTRIES: usize = 4096;

/// Work that waits, as a reply does, until its round is released.
type HeldWork = Box<dyn FnOnce(&mut Vec<Output>)>;

pub struct Leader {
    pub leadership: Leadership,
    /// True if no other member could lead, so that a read needs no confirmation.
    pub is_alone: bool,
    /// The rounds that still have their undo, oldest first.
    rounds: VecDeque<Round>,
    undo_bytes: usize,
    /// Oldest first.
    held_work: VecDeque<(RoundId, HeldWork)>,
    /// This member is known to have led when each round up to this one ran.
    confirmed_round: RoundId,
    /// The first round with a SAVE that has yet to be made. Its replies wait for the save too.
    pub save_round: Option<RoundId>,
    /// The position through which effects have been sent to the Raft node.
    pub(super) proposed: Position,
    /// The position through which they are committed. It may lie inside a round.
    pub(super) committed: Position,
    /// The end of the last round that is wholly committed.
    finalized: Position,
    /// The index of each recent entry, with the position at its end.
    entries: VecDeque<(u64, Position)>,
    pub(super) room: Room,
    pub(super) stall: StallWatch,
}

struct Round {
    id: RoundId,
    end: Position,
    effects: Bytes,
    undo: RevocableUndo,
    /// In microseconds since 1970.
    proposed_at: i64,
}

impl Leader {
    pub fn new(leadership: Leadership, is_alone: bool, position: Position) -> Self {
        Self {
            leadership,
            is_alone,
            rounds: VecDeque::new(),
            undo_bytes: 0,
            held_work: VecDeque::new(),
            confirmed_round: RoundId::default(),
            save_round: None,
            proposed: position,
            committed: position,
            finalized: position,
            entries: [(leadership.since, position)].into(),
            room: Room::default(),
            stall: StallWatch::default(),
        }
    }

    /// Refuses a round that the disks have no room for, while it can still be revoked.
    pub(super) fn append(&self, cx: &LogContext) -> Result<(), Error> {
        // A transaction of the cluster is alone in its round, and has checked for room before it ran.
        if self.holds_work_of(cx.outbox.round()) {
            return Ok(());
        }
        self.check_room(cx.store.effects.pending_len())
    }

    pub(super) fn propose(&mut self, cx: &mut LogContext) {
        let effects = cx.store.effects.pending_to_keep();
        let undo = cx.store.take_revocable();
        // A change without an effect needs its undo only so that earlier rounds can be undone.
        if effects.is_empty() && (undo.bytes() == 0 || self.rounds.is_empty()) {
            return cx.store.finalize_taken(undo);
        }
        if !effects.is_empty() {
            let (leadership, effects) = (self.leadership, effects.clone());
            cx.outbox.order(GroupOrder::Propose { leadership, effects });
        }
        self.proposed = cx.store.effects.position();
        self.undo_bytes += undo.bytes();
        let (id, end, proposed_at) = (cx.outbox.round(), self.proposed, cx.clock.peek());
        self.rounds.push_back(Round { id, end, effects, undo, proposed_at });
        cx.disk.saves.must_wait = !self.is_drained();
    }

    /// Ends the round. If it has proposed nothing, this asks for a confirmation of the lead instead.
    pub(super) fn hold_replies(&mut self, outbox: &mut Outbox) {
        let round = outbox.round();
        // The replicas' stream has been fed already, so it waits like a reply.
        outbox.hold_stream();
        let is_awaited = outbox.close_round(|_| true) || self.holds_work_of(round);
        let has_proposed =
            self.rounds.back().is_some_and(|last| last.id == round && !last.effects.is_empty());
        if has_proposed || !is_awaited {
            return;
        }
        if self.is_alone {
            self.confirm(round);
        } else {
            outbox.order(GroupOrder::Confirm { leadership: self.leadership, round });
        }
    }

    /// Notes that the next `len` bytes of effects are committed, as the entry with this index.
    pub fn commit(&mut self, index: u64, len: usize) {
        self.committed = self.committed + len as u64;
        debug_assert!(self.committed <= self.proposed, "the log has only this leader's effects");
        if self.entries.len() == KNOWN_ENTRIES {
            self.entries.pop_front();
        }
        self.entries.push_back((index, self.committed));
    }

    /// Notes that a majority took this member for the leader after `round` had run.
    pub fn confirm(&mut self, round: RoundId) {
        self.confirmed_round = self.confirmed_round.max(round);
    }

    pub(super) fn release_committed(&mut self, cx: &mut LogContext, latency: &mut Histogram) {
        while self.rounds.front().is_some_and(|round| round.end <= self.committed)
            && let Some(round) = self.rounds.pop_front()
        {
            self.finalized = round.end;
            self.undo_bytes -= round.undo.bytes();
            cx.store.finalize_taken(round.undo);
            if !round.effects.is_empty() {
                // A majority took its entry after it ran, which proves the lead.
                self.confirm(round.id);
                latency.add((cx.clock.micros() - round.proposed_at).max(0) as u64);
            }
        }
        cx.disk.saves.must_wait = !self.is_drained();
        // A restart must not take the last snapshot for complete once a later write has been answered.
        if cx.disk.saves.holds_replies() {
            return;
        }
        let released = self.released_round();
        cx.outbox.release_through(released);
        let count = self.held_work.partition_point(|(round, _)| *round <= released);
        for (_, work) in self.held_work.drain(..count) {
            work(&mut cx.outbox.outputs);
        }
    }

    /// The last round whose replies may leave. It is confirmed, and no round up to it waits for a
    /// commit or for a save.
    fn released_round(&self) -> RoundId {
        let first_uncommitted = self.rounds.front().map(|round| round.id);
        let held = first_uncommitted.into_iter().chain(self.save_round);
        held.map(RoundId::previous).fold(self.confirmed_round, RoundId::min)
    }

    /// Undoes every round that is not wholly committed, newest first. The oldest may be partly
    /// committed. This returns the effects of that part, which the caller must run again.
    pub fn revoke_rounds(&mut self, store: &mut Store) -> Bytes {
        let len = (self.committed - self.finalized) as usize;
        let committed_part = self.rounds.front().map(|round| round.effects.slice(..len));
        store.revoke();
        for round in self.rounds.drain(..).rev() {
            store.revoke_taken(round.undo);
        }
        self.committed = self.proposed;
        self.finalized = self.proposed;
        self.undo_bytes = 0;
        self.held_work.clear();
        self.save_round = None;
        committed_part.unwrap_or_default()
    }

    pub(super) fn on_release(&mut self, round: RoundId, work: HeldWork) {
        self.held_work.push_back((round, work));
    }

    fn holds_work_of(&self, round: RoundId) -> bool {
        self.held_work.back().is_some_and(|(last, _)| *last == round)
    }

    /// Whether every write so far is committed.
    pub fn is_drained(&self) -> bool {
        self.committed == self.proposed
    }

    pub(super) fn is_overloaded(&self) -> bool {
        (self.proposed - self.committed) + self.undo_bytes as u64 > MAX_UNCOMMITTED
    }

    pub(super) fn has_committed(&self, position: Position) -> bool {
        self.entries.back().is_some_and(|(_, committed)| position <= *committed)
    }

    /// Whether a log that ends at `index` is known to hold the effects through `position`.
    pub(super) fn log_holds(&self, index: u64, position: Position) -> bool {
        let count = self.entries.partition_point(|(entry, _)| *entry <= index);
        count > 0 && self.entries[count - 1].1 >= position
    }
}
