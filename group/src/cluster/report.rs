//! Tells the map's keeper who leads this shard, and gets any later map in return. The keeper seeks out
//! the shards that do not.

use std::convert::Infallible;
use std::io;

use futures_util::future::pending;
use futures_util::stream::{self, StreamExt};
use tokio::sync::Notify;
use tuttidb_engine::Tenure;
use tuttidb_engine::cluster::{Destination, Map, Request, Response};
use tuttidb_engine::shard::Report;

use super::link::Caller;
use crate::member::Member;
use crate::runtime::{Instant, now, sleep, timeout};

pub async fn run(member: &Member, tenure: Tenure, map_changed: &Notify) -> Infallible {
    let (mut caller, mut known, mut failures) = (Caller::new(member, tenure), None, 0);
    loop {
        // The node's status, which says that this member leads, reaches the engine just after the lead.
        let mut pause = if known.is_none() { 0.2 } else { 0.5 };
        if let Ok(Some(report)) = caller.ask(|shard| shard.report()).await {
            if let Request::Report { version, .. } = report.request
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
                    (failures, pause) = (failures + 1, 0.2);
                    // An election among the keeper's members is no news.
                    if failures > 25 {
                        member.warn(format!("the slot map cannot change for now: {error}"));
                    }
                }
            }
        }
        sleep(member.host.timeouts(pause)).await;
    }
}

/// Asks the other shards for a later map, before this shard first serves after a start. It may have
/// been given up as lost while it was down. If none of them answers, it serves by the map that it has.
pub async fn check_map(member: &Member, tenure: Tenure) -> Infallible {
    const CALLS_AT_ONCE: usize = 16;
    let mut caller = Caller::new(member, tenure);
    if let Ok(Some((map, others))) = caller.ask(|shard| shard.shards_to_ask()).await {
        // Shards that were started together with this one may still be electing their leaders.
        let retry_until = member.started_at + member.host.timeouts(8.0);
        let is_keeper = others.iter().all(|other| other.shard != map.keeper);
        let confirms = async |other: Destination| {
            let is_current = is_current_on(member, tenure, &other, &map, retry_until).await;
            // Only the keeper changes the map, and every other shard hears of a new keeper.
            is_current && (other.shard == map.keeper || is_keeper)
        };
        let answers = stream::iter(others).map(confirms).buffer_unordered(CALLS_AT_ONCE);
        let confirmed = async { Ok(answers.any(async |is_current| is_current).await) };
        let _ = timeout(member.host.patience().max(retry_until - now()), confirmed).await;
    }
    let _ = caller.ask(|shard| shard.end_check()).await;
    pending().await
}

/// Whether another shard, which has checked its own map, has no later one than `map`. If it has, this
/// shard adopts that.
async fn is_current_on(
    member: &Member,
    tenure: Tenure,
    other: &Destination,
    map: &Map,
    retry_until: Instant,
) -> bool {
    let mut caller = Caller::new(member, tenure);
    loop {
        match caller.call(other, Request::Offer(map.clone())).await {
            Ok(Response::Map(later)) => {
                let _ = caller.ask(|shard| shard.adopt(later)).await;
                return false;
            }
            Err(_) if now() < retry_until => sleep(member.host.timeouts(0.1)).await,
            response => return matches!(response, Ok(Response::Done)),
        }
    }
}

/// On the keeper, sends the map to each silent shard, which may know only its former members.
pub async fn offer_map(member: &Member, tenure: Tenure) -> Infallible {
    let mut caller = Caller::new(member, tenure);
    loop {
        sleep(member.host.timeouts(2.0)).await;
        for shard in caller.ask(|shard| shard.silent_shards()).await.unwrap_or_default() {
            let _ = offer(&mut caller, &shard).await;
        }
    }
}

/// Returns true if the other shard had a later map.
async fn offer(caller: &mut Caller<'_>, to: &Destination) -> io::Result<bool> {
    let Some(map) = caller.ask(|shard| shard.map()).await? else { return Ok(false) };
    match caller.call(to, Request::Offer(map)).await? {
        Response::Map(map) => caller.ask(|shard| shard.adopt(map)).await.map(|()| true),
        _ => Ok(false),
    }
}

/// Returns true if it has brought a later map.
async fn send(caller: &mut Caller<'_>, report: Report) -> io::Result<bool> {
    let Report { request, keeper, neighbour } = report;
    let response = match caller.call(&keeper, request.clone()).await {
        Err(error) if neighbour.shard != keeper.shard => {
            caller.call(&neighbour, request).await.map_err(|_| error)?
        }
        response => response?,
    };
    match response {
        Response::Map(map) => caller.ask(|shard| shard.adopt(map)).await.map(|()| true),
        Response::Behind => offer(caller, &keeper).await,
        _ => Ok(false),
    }
}
