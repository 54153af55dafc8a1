//! The rounds that a leader has run, and that the group has yet to stand behind.

use std::collections::VecDeque;

use bytes::Bytes;
use tuttidb_store::db::Unconfirmed;
use tuttidb_store::error::Error;

use crate::message::{Output, Tenure};

/// Writes pause while this many bytes of effects and undo are uncommitted.
const MAX_UNCOMMITTED: u64 = 32 << 20;
/// For how many of the latest entries WAIT can tell which writes they hold.
const KNOWN_ENTRIES: usize = 4096;

/// Work that must wait, as a reply does, until its round is released.
type AfterRound = Box<dyn FnOnce(&mut Vec<Output>)>;

pub struct Leader {
    pub tenure: Tenure,
    /// Nobody else could lead, so a read needs no confirmation.
    pub is_alone: bool,
    /// Oldest first, each with the number of its round.
    after_rounds: VecDeque<(u64, AfterRound)>,
    /// Oldest first.
    rounds: VecDeque<Round>,
    undo_bytes: usize,
    /// The number of the latest round that had to wait.
    last_round: u64,
    /// This member is known to have led when each round up to this one ran.
    confirmed_round: u64,
    /// The positions through which effects are proposed and committed, and through which their
    /// rounds have ended.
    proposed: u64,
    committed: u64,
    ended: u64,
    /// The index of each recent entry, with the position at its end.
    entries: VecDeque<(u64, u64)>,
    /// The first round with a SAVE that is yet to be made. Its replies wait for that too.
    pub save_round: Option<u64>,
    /// The position through which the disks have room for effects.
    room_end: u64,
    /// Why clients may not write.
    refusal: Option<String>,
    /// It has undone writes that are in the log, so it only reads. It steps down once they are committed.
    is_read_only: bool,
    /// The committed position, and the uptime since which writes have waited behind it.
    waiting: Option<(u64, i64)>,
    /// They have waited for long.
    is_stalled: bool,
}

pub struct Round {
    pub number: u64,
    /// The position at its end.
    end: u64,
    pub effects: Bytes,
    /// In microseconds since 1970.
    pub ran_at: i64,
    pub undo: Unconfirmed,
}

impl Leader {
    pub fn new(tenure: Tenure, is_alone: bool, position: u64) -> Self {
        Self {
            tenure,
            is_alone,
            after_rounds: VecDeque::new(),
            rounds: VecDeque::new(),
            undo_bytes: 0,
            last_round: 0,
            confirmed_round: 0,
            proposed: position,
            committed: position,
            ended: position,
            entries: [(tenure.since, position)].into(),
            save_round: None,
            room_end: u64::MAX,
            refusal: None,
            is_read_only: false,
            waiting: None,
            is_stalled: false,
        }
    }

    pub fn next_round(&self) -> u64 {
        self.last_round + 1
    }

    pub fn has_rounds(&self) -> bool {
        !self.rounds.is_empty()
    }

    /// Has `work` done once the open round is released. It is dropped if the lead is lost first.
    pub fn after_round(&mut self, work: AfterRound) {
        self.after_rounds.push_back((self.next_round(), work));
    }

    /// Whether [`Self::after_round`] has been called in the open round.
    pub fn has_work_after_round(&self) -> bool {
        self.after_rounds.back().is_some_and(|(round, _)| *round == self.next_round())
    }

    pub fn do_released_work(&mut self, outputs: &mut Vec<Output>) {
        let released = self.released_round();
        let count = self.after_rounds.partition_point(|(round, _)| *round <= released);
        self.after_rounds.drain(..count).for_each(|(_, work)| work(outputs));
    }

    /// Adds the next round, which ends at this position.
    pub fn push(&mut self, end: u64, effects: Bytes, undo: Unconfirmed, ran_at: i64) {
        let number = self.next_round();
        (self.last_round, self.proposed) = (number, end);
        self.undo_bytes += undo.bytes();
        self.rounds.push_back(Round { number, end, effects, ran_at, undo });
    }

    /// The next `len` bytes of effects are committed, as the entry with this index.
    pub fn commit(&mut self, index: u64, len: usize) {
        self.committed += len as u64;
        if self.entries.len() == KNOWN_ENTRIES {
            self.entries.pop_front();
        }
        self.entries.push_back((index, self.committed));
    }

    pub fn confirm(&mut self, round: u64) {
        self.confirmed_round = self.confirmed_round.max(round);
    }

    /// Takes the oldest round, if all that it wrote or saw is committed.
    pub fn pop_committed(&mut self) -> Option<Round> {
        self.rounds.front().filter(|round| round.end <= self.committed)?;
        let round = self.rounds.pop_front()?;
        (self.ended, self.undo_bytes) = (round.end, self.undo_bytes - round.undo.bytes());
        // A majority took its entry after it ran, which proves the lead as a confirmation would.
        if !round.effects.is_empty() {
            self.confirm(round.number);
        }
        Some(round)
    }

    /// The last round whose replies may leave.
    pub fn released_round(&self) -> u64 {
        let first_held = self.rounds.front().map(|round| round.number).into_iter();
        first_held
            .chain(self.save_round)
            .map(|round| round - 1)
            .fold(self.confirmed_round, u64::min)
    }

    /// The committed effects of a round that is not wholly committed.
    pub fn committed_part(&self) -> Bytes {
        let len = (self.committed - self.ended) as usize;
        self.rounds.front().map_or_else(Bytes::new, |round| round.effects.slice(..len))
    }

    /// Whether every write so far is committed.
    pub fn is_drained(&self) -> bool {
        self.committed == self.proposed
    }

    pub fn is_overloaded(&self) -> bool {
        self.proposed - self.committed + self.undo_bytes as u64 > MAX_UNCOMMITTED
    }

    pub fn has_committed(&self, position: u64) -> bool {
        self.entries.back().is_some_and(|(_, committed)| position <= *committed)
    }

    /// Whether a log that ends at `index` is known to hold the effects through `position`.
    pub fn log_holds(&self, index: u64, position: u64) -> bool {
        let count = self.entries.partition_point(|(entry, _)| *entry <= index);
        count > 0 && self.entries[count - 1].1 >= position
    }

    /// Takes the rounds that are left, in the order in which they are to be undone.
    pub fn take_rounds(&mut self) -> impl Iterator<Item = Round> + use<> {
        (self.committed, self.ended, self.undo_bytes) = (self.proposed, self.proposed, 0);
        self.after_rounds.clear();
        self.save_round = None;
        std::mem::take(&mut self.rounds).into_iter().rev()
    }

    pub fn set_room(&mut self, bytes: u64, refusal: Option<String>) {
        if self.is_read_only {
            return;
        }
        match (&self.refusal, &refusal) {
            (before, Some(cause)) if *before != refusal => {
                tracing::error!("writes are refused: {cause}")
            }
            (Some(_), None) => tracing::info!("writes are taken again"),
            _ => {}
        }
        (self.room_end, self.refusal) = (self.committed.saturating_add(bytes), refusal);
    }

    pub fn set_read_only(&mut self, cause: String) {
        self.set_room(0, Some(cause));
        self.is_read_only = true;
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// How many more bytes of effects the disks have room for.
    pub fn room(&self) -> u64 {
        if self.is_read_only { 0 } else { self.room_end.saturating_sub(self.proposed) }
    }

    /// The error for writes, while the disks take none.
    pub fn write_refusal(&self) -> Option<Error> {
        let cause = self.refusal.as_ref()?;
        Some(format!("MISCONF Errors writing to the group's log: {cause}").into())
    }

    /// Fails unless the disks have room for a round with this many bytes of effects.
    pub fn check_room(&self, len: usize) -> Result<(), Error> {
        if len as u64 <= self.room() {
            return Ok(());
        }
        Err(self.write_refusal().unwrap_or(Error::new(
            "MISCONF Errors writing to the group's log: the disks have no room for this write",
        )))
    }

    /// Notes whether writes have waited for `limit` milliseconds without a commit.
    pub fn check_progress(&mut self, uptime: i64, limit: i64) {
        let same = self.waiting.filter(|(position, _)| *position == self.committed);
        self.waiting = same.or(Some((self.committed, uptime))).filter(|_| !self.is_drained());
        let is_stalled = self.waiting.is_some_and(|(_, since)| uptime - since > limit);
        if is_stalled && !self.is_stalled {
            tracing::error!("{}", self.describe_stall());
        } else if self.is_stalled && !is_stalled {
            tracing::info!("writes are committed again");
        }
        self.is_stalled = is_stalled;
    }

    /// Why writes make no progress, if they do not.
    pub fn problem(&self) -> Option<String> {
        let refusal = self.refusal.as_ref().map(|cause| format!("writes are refused: {cause}"));
        refusal.or(self.is_stalled.then(|| self.describe_stall()))
    }

    fn describe_stall(&self) -> String {
        let suspect = if self.is_alone { "this member's disk" } else { "a disk or a link" };
        format!("writes wait and are not committed: {suspect} is slow, or hangs")
    }
}
