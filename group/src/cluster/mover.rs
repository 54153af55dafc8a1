//! Moves this shard's slots to where the map wants them. It keeps no state of its own, so a new
//! leader goes on from what the log holds.

use std::convert::Infallible;
use std::io;

use tokio::sync::Notify;
use tuttidb_engine::cluster::{Destination, Map, NO_ROOM, Request, Response};
use tuttidb_engine::shard::{Duty, KeyCopy, Plan};
use tuttidb_engine::{MAX_CLOCK_SKEW, Tenure};

use super::link::Caller;
use super::pace::Pace;
use crate::member::Member;
use crate::net::message::{printable, unexpected};
use crate::runtime::{blocking, now, sleep};

/// How often the handover may be put off, because something has written in spite of the hold.
const MAX_HANDOVER_TRIES: usize = 8;

pub async fn run(member: &Member, tenure: Tenure, map_changed: &Notify) -> Infallible {
    let (mut caller, mut trouble) = (Caller::new(member, tenure), None::<String>);
    // How long to wait before the next claim, in election timeouts.
    let mut pause = 0.0;
    // How many moves in a row have failed after their keys had begun to be sent.
    let mut failures = 0;
    loop {
        let cause = trouble.clone();
        let outcome = match caller.ask(|shard| shard.next_duty(cause)).await {
            Ok(Duty::Idle) => {
                trouble = None;
                map_changed.notified().await;
                continue;
            }
            Ok(Duty::Again) => continue,
            Ok(Duty::Wait) => {
                sleep(member.host.timeouts(0.2)).await;
                continue;
            }
            Ok(Duty::Settle { id, target }) => {
                sleep_after(member, settle(&mut caller, id, &target).await).await
            }
            Ok(Duty::Claim(_)) if pause > 0.0 => {
                sleep(member.host.timeouts(std::mem::take(&mut pause))).await;
                continue;
            }
            Ok(Duty::Claim(plan)) => {
                let before = trouble.take_if(|cause| cause.starts_with(NO_ROOM));
                if let Some(cause) = ask_for_room(&mut caller, &plan).await {
                    if before.is_none() {
                        tracing::warn!("slots do not move: {cause}");
                    }
                    (pause, trouble) = (2.0, Some(cause));
                    continue;
                }
                // The engine is to hear that there is room now.
                if before.is_some() {
                    continue;
                }
                let mut has_sent = false;
                match carry_out(&mut caller, plan, &mut has_sent).await {
                    Ok(true) => {
                        (failures, trouble) = (0, None);
                        continue;
                    }
                    Ok(false) => {
                        pause = 0.1;
                        continue;
                    }
                    // The next duty ends the hold, so it comes before any pause.
                    Err(error) => {
                        failures += u32::from(has_sent);
                        pause = f64::from(failures.clamp(1, 5).pow(2));
                        Err(error)
                    }
                }
            }
            Ok(Duty::Conclude { id, target, keeper }) => {
                let outcome = conclude(&mut caller, id, target, &keeper).await;
                sleep_after(member, outcome).await
            }
            Err(error) => sleep_after(member, Err(error)).await,
        };
        if let Err(error) = outcome {
            // One failure is usual when a leader or the keeper changes.
            if trouble.replace(error.to_string()).is_some() {
                member
                    .warn(format!("a move of slots has failed, and will be tried again: {error}"));
            }
        }
    }
}

async fn sleep_after(member: &Member, outcome: io::Result<()>) -> io::Result<()> {
    if outcome.is_err() {
        sleep(member.host.timeouts(0.1)).await;
    }
    outcome
}

/// Returns the trouble, if the target has said that it has no room.
async fn ask_for_room(caller: &mut Caller<'_>, plan: &Plan) -> Option<String> {
    // A shard of release 0.1 does not tell. Any other failure shows at the next call.
    let Ok(Response::NoRoom(cause)) = caller.call(&plan.target, Request::Fits(plan.need)).await
    else {
        return None;
    };
    Some(format!(
        "{NO_ROOM} on the shard of {}: {}",
        plan.target.addresses.first()?,
        printable(&cause)
    ))
}

/// Returns false if another move is in the way.
async fn carry_out(caller: &mut Caller<'_>, plan: Plan, has_sent: &mut bool) -> io::Result<bool> {
    let Response::Claimed(id, map) = caller.call(&plan.keeper, plan.claim).await? else {
        return Ok(false);
    };
    let Some((mut sender, keys)) = begin(caller, id, map).await? else { return Ok(false) };
    *has_sent = true;
    sender.send_keys(caller, keys).await?;
    let mut tries = 0;
    while tries < MAX_HANDOVER_TRIES {
        let len = sender.pace.call_len();
        let taken = caller.ask(move |shard| shard.take_writes(len)).await?;
        let (effects, is_last) = taken.map_err(io::Error::other)?;
        sender.send(caller, effects, is_last).await?;
        let target = &sender.target;
        if is_last && caller.ask(|shard| shard.hand_over()).await?.map_err(io::Error::other)? {
            // Clients wait for this. If it fails, the next duty is to repeat it.
            let _ = caller.call_again(target, Request::Accept { id }).await;
            return Ok(true);
        }
        tries += usize::from(is_last);
    }
    Err(io::Error::other("the slots are written although their writes are held"))
}

/// Returns `None` if the target is not ready.
async fn begin(
    caller: &mut Caller<'_>,
    id: u64,
    map: Map,
) -> io::Result<Option<(Sender, KeyCopy)>> {
    let begin = Request::Begin { id, map: map.clone() };
    let begun = caller.ask(move |shard| shard.begin_export(id, map)).await?;
    let (target, keys) = begun.map_err(io::Error::other)?;
    check_time(caller, &target).await?;
    let called_at = now();
    let is_ready = matches!(caller.call(&target, begin).await?, Response::Done);
    Ok(is_ready.then(|| (Sender { id, target, pace: Pace::new(now() - called_at) }, keys)))
}

/// Expiry times move as they are, so a target whose time is ahead would drop keys and receipts early.
async fn check_time(caller: &mut Caller<'_>, target: &Destination) -> io::Result<()> {
    let before = caller.ask(|shard| shard.time()).await?;
    // A shard of release 0.1 does not tell its time. Any other failure shows at the next call.
    let Ok(Response::Time(theirs)) = caller.call(target, Request::Time).await else {
        return Ok(());
    };
    let after = caller.ask(|shard| shard.time()).await?;
    let error = theirs.abs_diff(theirs.clamp(before, after.max(before)));
    if error > MAX_CLOCK_SKEW.unsigned_abs() {
        return Err(io::Error::other(format!(
            "the clocks of the two shards differ by {} s; set them right",
            error / 1_000_000
        )));
    }
    Ok(())
}

/// Sends the data of one move.
struct Sender {
    id: u64,
    target: Destination,
    pace: Pace,
}

impl Sender {
    async fn send_keys(&mut self, caller: &mut Caller<'_>, mut keys: KeyCopy) -> io::Result<()> {
        let read = |mut keys: KeyCopy, len| blocking(move || Ok((keys.next_chunk(len), keys)));
        let mut next = read(keys, self.pace.call_len());
        loop {
            let effects;
            (effects, keys) = next.await?;
            if effects.is_empty() {
                return Ok(());
            }
            // Another thread makes the next chunk while the target commits this one.
            next = read(keys, self.pace.call_len());
            self.send(caller, effects, false).await?;
        }
    }

    /// Data is never sent twice, because the target would run it twice.
    async fn send(
        &mut self,
        caller: &mut Caller<'_>,
        effects: Vec<u8>,
        is_last: bool,
    ) -> io::Result<()> {
        let (len, called_at) = (effects.len(), now());
        let request = Request::Data { id: self.id, effects: effects.into(), is_last };
        let Response::Done = caller.call_again(&self.target, request).await? else {
            return Err(unexpected());
        };
        self.pace.note_call(len, now() - called_at);
        caller.tell(move |shard| shard.count_sent(len));
        Ok(())
    }
}

async fn conclude(
    caller: &mut Caller<'_>,
    id: u64,
    target: Option<Destination>,
    keeper: &Destination,
) -> io::Result<()> {
    let is_done = match &target {
        Some(target) => has_accepted(caller.call(target, Request::Accept { id }).await?)?,
        None => false,
    };
    match caller.call(keeper, Request::Finish { id, is_done }).await? {
        Response::Map(map) => caller.ask(|shard| shard.adopt(map)).await,
        _ => Err(io::Error::other("the map's keeper is being recovered")),
    }
}

async fn settle(caller: &mut Caller<'_>, id: u64, target: &Destination) -> io::Result<()> {
    let is_accepted = has_accepted(caller.call(target, Request::Settle { id }).await?)?;
    caller.ask(move |shard| shard.settle_export(id, is_accepted)).await
}

fn has_accepted(response: Response) -> io::Result<bool> {
    match response {
        Response::Done => Ok(true),
        Response::Abandoned => Ok(false),
        _ => Err(io::Error::other("the target does not know of the move yet")),
    }
}
