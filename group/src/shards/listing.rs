//! Checks that this shard is still *listed* in its cluster's map. The shard may have been given up
//! as lost while it was down or frozen, so its leader asks the other shards before it serves.
//!
//! If too few shards answer, the leader serves only if its shard was down for less than
//! [`MIN_TIME_LOST`], which is how long `tuttidb-cluster` watches a shard before giving it up.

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

use super::link::ShardCaller;
use crate::files::notes::{note_listed, time_unlisted};
use crate::runtime::{blocking, now, sleep, timeout};
use crate::shared::Shared;

// In election timeouts.
const STARTUP_GRACE: f64 = 8.0;
const GROUP_TIME_TIMEOUT: f64 = 1.0;
const RETRY_DELAY: f64 = 0.2;

const CALLS_AT_ONCE: usize = 16;

/// At startup, counts the shard as listed if this member was down too briefly for the shard to be
/// given up. A member that has just joined has no snapshot, and learns the answer from the other
/// members.
pub async fn load_listing(shared: &Shared, has_snapshot: bool) -> io::Result<()> {
    if shared.env.settings.cluster_enabled {
        let env = Arc::clone(&shared.env);
        let millis = blocking(move || Ok(time_unlisted(&env))).await?;
        let is_brief =
            millis.map_or(has_snapshot, |millis| u128::from(millis) < MIN_TIME_LOST.as_millis());
        shared.is_listed.store(is_brief, Relaxed);
    }
    Ok(())
}

/// Keeps what [`load_listing`] reads up to date.
pub async fn keep_saving_listing(shared: &Shared) -> Infallible {
    if !shared.env.settings.cluster_enabled {
        return pending().await;
    }
    loop {
        if shared.is_listed.load(Relaxed) {
            let env = Arc::clone(&shared.env);
            let _ = blocking(move || note_listed(&env)).await;
        }
        sleep(MIN_TIME_LOST / 6).await;
    }
}

/// Checks the map with the other shards after the engine's start, and again after each long pause.
pub async fn check_map(shared: &Shared, leadership: Leadership) -> Infallible {
    let mut caller = ShardCaller::new(shared, leadership);
    loop {
        let mut check = MapCheck::Done;
        if let Ok(Some((map, others))) = caller.transact(|shard| shard.shards_to_ask()).await {
            let offer_to_all = offer_to_all(shared, leadership, &map, others).map(Ok);
            let _ = timeout(shared.env.peer_timeout(), offer_to_all).await;
            if !shared.is_listed.load(Relaxed) {
                // Shards that were started together with this one may still be electing their leaders.
                let is_early = now() < shared.started_at + shared.env.timeouts(STARTUP_GRACE);
                check = if is_early { MapCheck::Asking } else { MapCheck::Unanswered };
            } else {
                // The shard starts to expire keys after this check, so first wait for the group's
                // time. The shards that have answered can supply clocks.
                let mut time = shared.time.subscribe();
                let has_time = time.wait_for(Option::is_some).map(|_| Ok(()));
                let _ = timeout(shared.env.timeouts(GROUP_TIME_TIMEOUT), has_time).await;
            }
        }
        let _ = caller.transact(move |shard| shard.set_map_check(check)).await;
        match check {
            MapCheck::Done => shared.map_check.notified().await,
            _ => sleep(shared.env.timeouts(RETRY_DELAY)).await,
        }
    }
}

/// Offers `map` to the other shards, and adopts any later one. The shard counts as listed once a
/// shard that has checked its own map has answered, or half of the others. A keeper that has not
/// checked its map counts as any shard does, because it may have been given up too.
async fn offer_to_all(
    shared: &Shared,
    leadership: Leadership,
    map: &Map,
    others: Vec<Destination>,
) {
    let offer = async |other: Destination| {
        let mut caller = ShardCaller::new(shared, leadership);
        let response = caller.call(&other, ShardRequest::Offer(map.clone())).await.ok()?;
        if let ShardResponse::Map(later) = response {
            caller.transact(|shard| shard.adopt(later)).await.ok()?;
            return Some((other.shard, false));
        }
        Some((other.shard, matches!(response, ShardResponse::Done)))
    };
    let (is_keeper, count) = (others.iter().all(|other| other.shard != map.keeper), others.len());
    let mut answers = stream::iter(others).map(offer).buffer_unordered(CALLS_AT_ONCE);
    let mut answered = 0;
    shared.is_listed.fetch_or(count == 0, Relaxed);
    while let Some(answer) = answers.next().await {
        let Some((shard, has_checked)) = answer else { continue };
        answered += 1;
        let is_enough = has_checked || 2 * answered >= count;
        shared.is_listed.fetch_or(is_enough, Relaxed);
        // Only the keeper changes the map, and every other shard hears of a new keeper.
        if has_checked && (shard == map.keeper || is_keeper) {
            return;
        }
    }
}
