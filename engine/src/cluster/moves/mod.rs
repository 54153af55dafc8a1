//! How a slot moves. The slot's owner, the *source*, moves it to the *target* by a two-phase commit. The
//! *keeper* is the shard that has the slot map. Each stage is a transaction in some shard's log, and the
//! next stage waits until that is committed.
//!
//! | Stage | On | Code | What is true afterwards |
//! |---|---|---|---|
//! | Claim | The keeper | `super::keeper` | The map lists the move. A shard takes part in one at a time. |
//! | Begin | The source, then the target | `source`, `target` | The source has a frozen copy of the keys, and captures later writes. The target expects them. |
//! | Data | The target | `target` | It has that copy, and then the captured writes. It serves none of them. |
//! | Hand over | The source | `source` | Nobody serves the slots. **The move can no longer be abandoned.** |
//! | Accept | The target | `target` | It serves the slots. |
//! | Finish | The keeper | `super::keeper` | The map has the new owner, and the source deletes its keys. |
//!
//! Clients go on using the slots while the data is sent. From the last Data until the handover, the source
//! holds their writes, and afterwards it answers MOVED. The target holds requests for the slots until
//! Accept. Every request passes through `crate::slots`, so that has the capturing (`export`) and the
//! holding (`routing`).
//!
//! - **Two shards never serve one slot**, because Accept is sent only once the handover is committed.
//! - **A failover needs nothing but the log.** A new leader of the source abandons a move that has not been
//!   handed over, and claims the slots anew. After a handover, it repeats Accept and Finish until they
//!   are answered.
//! - **Keys on their way are hidden, and neither expire nor are evicted**, because the other shard would not
//!   hear of it.
//! - **A group that was recovered from one survivor** may have forgotten stages: see `recovery`.
//!
//! This file has the order of the stages. The source's leader runs it, on its Raft node's thread. On the
//! shard that gets a request, [`LocalShard::answer`] calls the code in the table. `room` checks that the
//! target has the memory and the disk space for the slots, and `pace` sizes each Data.

mod pace;
mod recovery;
mod room;
mod source;
mod target;

use std::convert::Infallible;
use std::time::Duration;
use std::{io, mem};

use super::{LocalShard, NO_ROOM, ShardRequest, ShardResponse};
use crate::clock::MAX_CLOCK_SKEW;
use crate::slots::Destination;
use pace::Pace;
use source::{KeyCopy, MoveAction, MovePlan};

/// How often the handover may be put off, because something has written in spite of the hold.
const MAX_HANDOVER_TRIES: usize = 8;

// Delays, in election timeouts.
const RETRY_DELAY: f64 = 0.1;
const RECOVERY_POLL_DELAY: f64 = 0.2;
const NO_ROOM_DELAY: f64 = 2.0;

/// What the mover needs of the Raft node: a way to its own engine and to other shards, and time.
pub trait MoverRuntime: Send {
    /// Has this shard run `work`, and returns its result once that is committed. Fails if the lead is lost.
    fn transact<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut LocalShard) -> T + Send + 'static,
    ) -> impl Future<Output = io::Result<T>> + Send;

    /// Like [`Self::transact`], without waiting. The work is skipped while writes are paused.
    fn start_transaction(&self, work: impl FnOnce(&mut LocalShard) + Send + 'static);

    /// Tries the shard's members until its leader answers, so the request may arrive more than once.
    fn call(
        &mut self,
        to: &Destination,
        request: ShardRequest,
    ) -> impl Future<Output = io::Result<ShardResponse>> + Send;

    /// Sends the request once, to the member that answered the last call to that shard.
    fn call_once(
        &mut self,
        to: &Destination,
        request: ShardRequest,
    ) -> impl Future<Output = io::Result<ShardResponse>> + Send;

    /// Starts `work` on another thread at once.
    fn spawn_blocking<T: Send + 'static>(
        work: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = io::Result<T>> + Send;

    /// Waits until this shard may have a later map.
    fn map_changed(&mut self) -> impl Future<Output = ()> + Send;

    fn sleep(&mut self, election_timeouts: f64) -> impl Future<Output = ()> + Send;

    /// The time since any fixed moment.
    fn uptime(&self) -> Duration;

    fn warn(&self, message: String);
}

/// Moves this shard's slots to where the map wants them. Drop it when this member loses the lead.
pub async fn move_slots(runtime: impl MoverRuntime) -> Infallible {
    let mut mover = Mover { runtime, last_error: None, claim_delay: 0.0, failed_copies: 0 };
    loop {
        let Err(error) = mover.take_next_action().await else { continue };
        // One failure is usual when a leader or the keeper changes, so only a second one is logged.
        if mover.last_error.replace(error.to_string()).is_some() {
            mover
                .runtime
                .warn(format!("a move of slots has failed, and will be tried again: {error}"));
        }
    }
}

struct Mover<R> {
    runtime: R,
    /// Why slots do not move. The engine shows it to operators.
    last_error: Option<String>,
    /// How long to wait before the next claim, in election timeouts.
    claim_delay: f64,
    /// How many moves in a row have failed after their keys had begun to be sent.
    failed_copies: u32,
}

/// A move that the keeper has listed and the target has begun.
struct OpenMove {
    id: u64,
    target: Destination,
    pace: Pace,
}

impl<R: MoverRuntime> Mover<R> {
    async fn take_next_action(&mut self) -> io::Result<()> {
        let last_error = self.last_error.clone();
        let outcome = match self.runtime.transact(|shard| shard.next_action(last_error)).await {
            Ok(MoveAction::Idle) => {
                self.last_error = None;
                self.runtime.map_changed().await;
                Ok(())
            }
            Ok(MoveAction::AskAgain) => Ok(()),
            Ok(MoveAction::AskLater) => {
                self.runtime.sleep(RECOVERY_POLL_DELAY).await;
                Ok(())
            }
            // A failed move may still hold writes. The next action ends that, so no delay comes before it.
            Ok(MoveAction::Start(plan)) => return self.try_move(plan).await,
            Ok(MoveAction::Conclude { id, target, keeper }) => {
                self.conclude(id, target, &keeper).await
            }
            Ok(MoveAction::Settle { id, target }) => self.settle(id, &target).await,
            Err(error) => Err(error),
        };
        if outcome.is_err() {
            self.runtime.sleep(RETRY_DELAY).await;
        }
        outcome
    }

    /// Takes a move as far as Accept, unless it must wait. The next action then concludes it.
    async fn try_move(&mut self, plan: MovePlan) -> io::Result<()> {
        if self.claim_delay > 0.0 {
            self.runtime.sleep(mem::take(&mut self.claim_delay)).await;
            return Ok(());
        }
        if !self.has_room(&plan).await {
            return Ok(());
        }
        let outcome = match self.claim_and_begin(plan).await {
            Ok(None) => {
                self.claim_delay = RETRY_DELAY;
                return Ok(());
            }
            Ok(Some((open, keys))) => {
                self.failed_copies += 1;
                self.copy_and_hand_over(open, keys).await
            }
            Err(error) => Err(error),
        };
        if outcome.is_ok() {
            self.failed_copies = 0;
            self.last_error = None;
        } else {
            self.claim_delay = f64::from(self.failed_copies.clamp(1, 5).pow(2));
        }
        outcome
    }

    /// Asks the target whether it has room. If it had none before, this clears that error and still returns
    /// false, so that operators no longer see the error while the move runs.
    async fn has_room(&mut self, plan: &MovePlan) -> bool {
        let had_no_room = self.last_error.take_if(|cause| cause.starts_with(NO_ROOM)).is_some();
        // A shard of release 0.1 does not answer this. Any other failure shows at the next call.
        let answer = self.runtime.call(&plan.target, ShardRequest::Fits(plan.need)).await;
        let (Ok(ShardResponse::NoRoom(cause)), [address, ..]) =
            (answer, &plan.target.addresses[..])
        else {
            return !had_no_room;
        };
        let cause = format!("{NO_ROOM} on the shard of {address}: {cause}");
        if !had_no_room {
            tracing::warn!("slots do not move: {cause}");
        }
        self.claim_delay = NO_ROOM_DELAY;
        self.last_error = Some(cause);
        false
    }

    /// Returns `None` if another move is in the way, or the target is not ready.
    async fn claim_and_begin(&mut self, plan: MovePlan) -> io::Result<Option<(OpenMove, KeyCopy)>> {
        let ShardResponse::Claimed(id, map) = self.runtime.call(&plan.keeper, plan.claim).await?
        else {
            return Ok(None);
        };
        let begin = ShardRequest::Begin { id, map: map.clone() };
        let begun = self.runtime.transact(move |shard| shard.begin_export(id, map)).await?;
        let (target, keys) = begun.map_err(io::Error::other)?;
        self.compare_clocks(&target).await?;
        let called_at = self.runtime.uptime();
        let is_ready = matches!(self.runtime.call(&target, begin).await?, ShardResponse::Done);
        let pace = Pace::new(self.runtime.uptime() - called_at);
        Ok(is_ready.then_some((OpenMove { id, target, pace }, keys)))
    }

    /// Expiry times move as they are, so a target whose clock is ahead would drop keys and receipts early.
    async fn compare_clocks(&mut self, target: &Destination) -> io::Result<()> {
        let before = self.runtime.transact(|shard| shard.time()).await?;
        // A shard of release 0.1 does not answer this. Any other failure shows at the next call.
        let Ok(ShardResponse::Time(theirs)) = self.runtime.call(target, ShardRequest::Time).await
        else {
            return Ok(());
        };
        let after = self.runtime.transact(|shard| shard.time()).await?;
        let skew = theirs.abs_diff(theirs.clamp(before, after.max(before)));
        if skew > MAX_CLOCK_SKEW.unsigned_abs() {
            let seconds = skew / 1_000_000;
            let cause =
                format!("the clocks of the two shards differ by {seconds} s; set them right");
            return Err(io::Error::other(cause));
        }
        Ok(())
    }

    async fn copy_and_hand_over(&mut self, mut open: OpenMove, keys: KeyCopy) -> io::Result<()> {
        self.send_keys(&mut open, keys).await?;
        for _ in 0..MAX_HANDOVER_TRIES {
            self.send_captured_writes(&mut open).await?;
            if self.runtime.transact(|shard| shard.hand_over()).await?.map_err(io::Error::other)? {
                // Clients wait for this. If it fails, the next action repeats it.
                let _ = self
                    .runtime
                    .call_once(&open.target, ShardRequest::Accept { id: open.id })
                    .await;
                return Ok(());
            }
        }
        Err(io::Error::other("the slots are written although their writes are held"))
    }

    async fn send_keys(&mut self, open: &mut OpenMove, mut keys: KeyCopy) -> io::Result<()> {
        let encode =
            |mut keys: KeyCopy, len| R::spawn_blocking(move || (keys.next_chunk(len), keys));
        let mut next = encode(keys, open.pace.call_len());
        loop {
            let effects;
            (effects, keys) = next.await?;
            if effects.is_empty() {
                return Ok(());
            }
            // Another thread encodes the next chunk while the target commits this one.
            next = encode(keys, open.pace.call_len());
            self.send_data(open, effects, false).await?;
        }
    }

    /// Returns once the target has committed the last of them. New writes are held from then on.
    async fn send_captured_writes(&mut self, open: &mut OpenMove) -> io::Result<()> {
        loop {
            let len = open.pace.call_len();
            let taken = self.runtime.transact(move |shard| shard.take_writes(len)).await?;
            let (effects, is_last) = taken.map_err(io::Error::other)?;
            self.send_data(open, effects, is_last).await?;
            if is_last {
                return Ok(());
            }
        }
    }

    /// Data is never sent twice, because the target would run it twice.
    async fn send_data(
        &mut self,
        open: &mut OpenMove,
        effects: Vec<u8>,
        is_last: bool,
    ) -> io::Result<()> {
        let (len, called_at) = (effects.len(), self.runtime.uptime());
        let request = ShardRequest::Data { id: open.id, effects: effects.into(), is_last };
        let ShardResponse::Done = self.runtime.call_once(&open.target, request).await? else {
            return Err(io::Error::other("a message came out of turn"));
        };
        open.pace.note_call(len, self.runtime.uptime() - called_at);
        self.runtime.start_transaction(move |shard| shard.count_sent(len));
        Ok(())
    }

    /// Ends a move that has been handed over to `target`, by repeating Accept, or that has been abandoned.
    /// Either way it sends Finish.
    async fn conclude(
        &mut self,
        id: u64,
        target: Option<Destination>,
        keeper: &Destination,
    ) -> io::Result<()> {
        let is_done = match &target {
            Some(target) => {
                has_accepted(self.runtime.call(target, ShardRequest::Accept { id }).await?)?
            }
            None => false,
        };
        match self.runtime.call(keeper, ShardRequest::Finish { id, is_done }).await? {
            ShardResponse::Map(map) => self.runtime.transact(|shard| shard.adopt(map)).await,
            _ => Err(io::Error::other("the map's keeper is being recovered")),
        }
    }

    /// Has a recovered source learn from the target how a move has ended.
    async fn settle(&mut self, id: u64, target: &Destination) -> io::Result<()> {
        let is_accepted =
            has_accepted(self.runtime.call(target, ShardRequest::Settle { id }).await?)?;
        self.runtime.transact(move |shard| shard.settle_export(id, is_accepted)).await
    }
}

fn has_accepted(response: ShardResponse) -> io::Result<bool> {
    match response {
        ShardResponse::Done => Ok(true),
        ShardResponse::Abandoned => Ok(false),
        _ => Err(io::Error::other("the target does not know of the move yet")),
    }
}
