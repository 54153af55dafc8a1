//! Whether this shard is still in its cluster's map. It may have been given up as lost while it was
//! down or frozen, so its leader asks the other shards before it serves.
//!
//! If too few answer, it serves only if it was down for less than [`MIN_TIME_LOST`], which is how long
//! `tuttidb-cluster` watches a shard before it gives it up.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::pending;
use futures_util::stream::{self, StreamExt};
use tuttidb_engine::Leadership;
use tuttidb_engine::cluster::{ShardRequest, ShardResponse};
use tuttidb_engine::slots::{Destination, MIN_TIME_LOST, Map, MapCheck};

use super::link::Caller;
use crate::files::notes::{note_listed, time_unlisted};
use crate::member::Member;
use crate::runtime::{blocking, now, sleep, timeout};

const CALLS_AT_ONCE: usize = 16;

/// Finds out, at the start, whether the member was down too briefly for its shard to be given up.
/// One that has just joined has no snapshot, and leaves that to the other members.
pub async fn recall_listing(member: &Member, has_snapshot: bool) -> io::Result<()> {
    if member.host.settings.cluster_enabled {
        let host = Arc::clone(&member.host);
        let millis = blocking(move || Ok(time_unlisted(&host))).await?;
        let is_brief =
            millis.map_or(has_snapshot, |millis| u128::from(millis) < MIN_TIME_LOST.as_millis());
        member.is_listed.store(is_brief, Relaxed);
    }
    Ok(())
}

/// Keeps what [`recall_listing`] reads up to date.
pub async fn keep_listing(member: &Member) -> Infallible {
    if !member.host.settings.cluster_enabled {
        return pending().await;
    }
    loop {
        if member.is_listed.load(Relaxed) {
            let host = Arc::clone(&member.host);
            let _ = blocking(move || note_listed(&host)).await;
        }
        sleep(MIN_TIME_LOST / 6).await;
    }
}

/// Checks the map whenever the engine has not since its start, or since a long pause.
pub async fn check_map(member: &Member, leadership: Leadership) -> Infallible {
    let mut caller = Caller::new(member, leadership);
    loop {
        let mut check = MapCheck::Done;
        if let Ok(Some((map, others))) = caller.ask(|shard| shard.shards_to_ask()).await {
            let ask_all = ask_all(member, leadership, &map, others).map(Ok);
            let _ = timeout(member.host.patience(), ask_all).await;
            if !member.is_listed.load(Relaxed) {
                // Shards that were started together with this one may still be electing their leaders.
                let is_early = now() < member.started_at + member.host.timeouts(8.0);
                check = if is_early { MapCheck::Asking } else { MapCheck::Unanswered };
            } else {
                // Its keys expire from now on, and the shards that have answered have clocks too.
                let mut time = member.time.subscribe();
                let has_time = time.wait_for(Option::is_some).map(|_| Ok(()));
                let _ = timeout(member.host.timeouts(1.0), has_time).await;
            }
        }
        let _ = caller.ask(move |shard| shard.set_map_check(check)).await;
        match check {
            MapCheck::Done => member.map_check.notified().await,
            _ => sleep(member.host.timeouts(0.2)).await,
        }
    }
}

/// Offers `map` to the other shards, and adopts any later one. The shard counts as listed once a
/// shard that has checked its own map has answered, or half of the others. A keeper that has not
/// checked its map counts as any shard does, because it may have been given up too.
async fn ask_all(member: &Member, leadership: Leadership, map: &Map, others: Vec<Destination>) {
    let offer = async |other: Destination| {
        let mut caller = Caller::new(member, leadership);
        let response = caller.call(&other, ShardRequest::Offer(map.clone())).await.ok()?;
        if let ShardResponse::Map(later) = response {
            caller.ask(|shard| shard.adopt(later)).await.ok()?;
            return Some((other.shard, false));
        }
        Some((other.shard, matches!(response, ShardResponse::Done)))
    };
    let (is_keeper, count) = (others.iter().all(|other| other.shard != map.keeper), others.len());
    let mut answers = stream::iter(others).map(offer).buffer_unordered(CALLS_AT_ONCE);
    let mut answered = 0;
    member.is_listed.fetch_or(count == 0, Relaxed);
    while let Some(answer) = answers.next().await {
        let Some((shard, has_checked)) = answer else { continue };
        answered += 1;
        let is_enough = has_checked || 2 * answered >= count;
        member.is_listed.fetch_or(is_enough, Relaxed);
        // Only the keeper changes the map, and every other shard hears of a new keeper.
        if has_checked && (shard == map.keeper || is_keeper) {
            return;
        }
    }
}
