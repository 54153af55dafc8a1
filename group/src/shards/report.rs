//! Tells the map's keeper who leads this shard, and gets any later map in return. The keeper itself
//! sends the map to the shards that do not report.

use std::convert::Infallible;
use std::io;

use tokio::sync::Notify;
use tuttidb_engine::Leadership;
use tuttidb_engine::cluster::KeeperReport;
use tuttidb_engine::cluster::{ShardRequest, ShardResponse};
use tuttidb_engine::slots::Destination;

use super::link::ShardCaller;
use crate::runtime::sleep;
use crate::shared::Shared;

// In election timeouts.
const OFFER_INTERVAL: f64 = 2.0;
const RETRY_DELAY: f64 = 0.2;
const REPORT_INTERVAL: f64 = 0.5;

pub async fn run(shared: &Shared, leadership: Leadership, map_changed: &Notify) -> Infallible {
    let (mut caller, mut known, mut failures) = (ShardCaller::new(shared, leadership), None, 0);
    loop {
        // Retry the first report soon: it needs the node's status, which reaches the engine just
        // after the lead does.
        let mut pause = if known.is_none() { RETRY_DELAY } else { REPORT_INTERVAL };
        if let Ok(Some(report)) = caller.transact(|shard| shard.report()).await {
            if let ShardRequest::Report { version, .. } = report.request
                && known.replace((report.keeper.cluster, version)) != known
            {
                map_changed.notify_one();
            }
            match send(&mut caller, report).await {
                Ok(has_news) => {
                    failures = 0;
                    if has_news {
                        map_changed.notify_one();
                    }
                }
                Err(error) => {
                    failures += 1;
                    pause = RETRY_DELAY;
                    // Do not warn of the few failures that an election in the keeper's group
                    // causes.
                    if failures > 25 {
                        shared.warn(format!("the slot map cannot change for now: {error}"));
                    }
                }
            }
        }
        sleep(shared.env.timeouts(pause)).await;
    }
}

/// On the keeper, sends the map to each shard that does not report. Such a shard may know only the
/// keeper's former members.
pub async fn offer_map(shared: &Shared, leadership: Leadership) -> Infallible {
    let mut caller = ShardCaller::new(shared, leadership);
    loop {
        sleep(shared.env.timeouts(OFFER_INTERVAL)).await;
        for shard in caller.transact(|shard| shard.silent_shards()).await.unwrap_or_default() {
            let _ = offer(&mut caller, &shard).await;
        }
    }
}

/// Returns true if the other shard had a later map.
async fn offer(caller: &mut ShardCaller<'_>, to: &Destination) -> io::Result<bool> {
    let Some(map) = caller.transact(|shard| shard.map()).await? else { return Ok(false) };
    match caller.call(to, ShardRequest::Offer(map)).await? {
        ShardResponse::Map(map) => caller.transact(|shard| shard.adopt(map)).await.map(|()| true),
        _ => Ok(false),
    }
}

/// Returns true if the response brought a later map.
async fn send(caller: &mut ShardCaller<'_>, report: KeeperReport) -> io::Result<bool> {
    let KeeperReport { request, keeper, neighbour } = report;
    let response = match caller.call(&keeper, request.clone()).await {
        Err(error) if neighbour.shard != keeper.shard => {
            caller.call(&neighbour, request).await.map_err(|_| error)?
        }
        response => response?,
    };
    match response {
        ShardResponse::Map(map) => caller.transact(|shard| shard.adopt(map)).await.map(|()| true),
        ShardResponse::Behind => offer(caller, &keeper).await,
        _ => Ok(false),
    }
}
