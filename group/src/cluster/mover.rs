//! Moves this shard's slots to where the map wants them. It keeps no state of its own, so a new
//! leader goes on from what the log holds.

use std::convert::Infallible;
use std::io;

use tokio::sync::Notify;
use tuttidb_engine::cluster::{Destination, Map, Request, Response};
use tuttidb_engine::shard::{Duty, KeyCopy};
use tuttidb_engine::{MAX_CLOCK_SKEW, Tenure};

use super::link::Caller;
use crate::member::Member;
use crate::net::message::unexpected;
use crate::runtime::{blocking, sleep};

/// If the target has not caught up after this many chunks of writes, they are held until it has.
const MAX_CATCH_UP_CHUNKS: usize = 256;
/// How often the handover may be put off, because something has written in spite of the hold.
const MAX_HANDOVER_TRIES: usize = 8;

pub async fn run(member: &Member, tenure: Tenure, map_changed: &Notify) -> Infallible {
    let (mut caller, mut trouble) = (Caller::new(member, tenure), None::<String>);
    // How long to wait before the next claim, in election timeouts.
    let mut pause = 0.0;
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
            Ok(Duty::Claim { .. }) if pause > 0.0 => {
                sleep(member.host.timeouts(std::mem::take(&mut pause))).await;
                continue;
            }
            Ok(Duty::Claim { keeper, claim }) => match carry_out(&mut caller, &keeper, claim).await
            {
                Ok(is_handed_over) => {
                    (pause, trouble) = if is_handed_over { (0.0, None) } else { (0.1, trouble) };
                    continue;
                }
                // The next duty ends the hold, so it comes before any pause.
                Err(error) => {
                    pause = 1.0;
                    Err(error)
                }
            },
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

/// Returns false if another move is in the way.
async fn carry_out(
    caller: &mut Caller<'_>,
    keeper: &Destination,
    claim: Request,
) -> io::Result<bool> {
    let Response::Claimed(id, map) = caller.call(keeper, claim).await? else { return Ok(false) };
    let Some(target) = send_keys(caller, id, map).await? else { return Ok(false) };
    let (mut chunks, mut tries) = (0, 0);
    while tries < MAX_HANDOVER_TRIES {
        chunks += 1;
        let must_end = chunks > MAX_CATCH_UP_CHUNKS;
        let taken = caller.ask(move |shard| shard.take_writes(must_end)).await?;
        let (effects, is_last) = taken.map_err(io::Error::other)?;
        send_data(caller, &target, id, effects, is_last).await?;
        if is_last && caller.ask(|shard| shard.hand_over()).await?.map_err(io::Error::other)? {
            // Clients wait for this. If it fails, the next duty is to repeat it.
            let _ = caller.call_again(&target, Request::Accept { id }).await;
            return Ok(true);
        }
        tries += usize::from(is_last);
    }
    Err(io::Error::other("the slots are written although their writes are held"))
}

/// Returns the target, unless that is not ready.
async fn send_keys(caller: &mut Caller<'_>, id: u64, map: Map) -> io::Result<Option<Destination>> {
    let begin = Request::Begin { id, map: map.clone() };
    let begun = caller.ask(move |shard| shard.begin_export(id, map)).await?;
    let (target, mut keys) = begun.map_err(io::Error::other)?;
    check_time(caller, &target).await?;
    if !matches!(caller.call(&target, begin).await?, Response::Done) {
        return Ok(None);
    }
    let read = |mut keys: KeyCopy| blocking(move || Ok((keys.next_chunk(), keys)));
    let mut next = read(keys);
    loop {
        let effects;
        (effects, keys) = next.await?;
        if effects.is_empty() {
            return Ok(Some(target));
        }
        // Another thread makes the next chunk while the target commits this one.
        next = read(keys);
        send_data(caller, &target, id, effects, false).await?;
    }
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

/// Data is never sent twice, because the target would run it twice.
async fn send_data(
    caller: &mut Caller<'_>,
    target: &Destination,
    id: u64,
    effects: Vec<u8>,
    is_last: bool,
) -> io::Result<()> {
    let (len, effects) = (effects.len(), effects.into());
    match caller.call_again(target, Request::Data { id, effects, is_last }).await? {
        Response::Done => caller.tell(move |shard| shard.count_sent(len)),
        _ => return Err(unexpected()),
    }
    Ok(())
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
