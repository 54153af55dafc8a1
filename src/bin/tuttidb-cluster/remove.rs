//! `remove`: drains a shard and drops it from the map, or gives up shards that are lost.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use tuttidb_engine::cluster::{MapChange, ToolRequest};
use tuttidb_engine::settings::split_address;
use tuttidb_engine::slots::{MIN_TIME_LOST, ShardId};

use crate::client::{POLL_INTERVAL, retry};
use crate::cluster::Cluster;
use crate::options::Options;
use crate::progress::wait_for_moves;
use crate::{Result, say};

/// Returns `None` if the node's shard has been removed already.
async fn shard_of(cluster: &Cluster<'_>, node: &str) -> Result<Option<ShardId>> {
    let found = cluster.options.inspect(node).await;
    let is_own = |id: &ShardId| found.as_ref().is_ok_and(|found| cluster.is_member_of(*id, found));
    let is_listed = |id: &ShardId| cluster.members(*id).iter().any(|member| member == node);
    let ids = cluster.shard_ids();
    if let Some(id) = ids.iter().copied().find(is_own).or(ids.iter().copied().find(is_listed)) {
        return Ok(Some(id));
    }
    if cluster.options.is_lost && found.is_err() {
        say!("{node} is not in the map. It has been removed already, or the address is wrong.");
        return Ok(None);
    }
    // An address that was mistyped must not pass for one that has been removed.
    let found =
        found.map_err(|failure| format!("{node} is not in the map: {}", String::from(failure)))?;
    if found.state.is_none_or(|state| state.map.cluster != cluster.map.cluster) {
        return Err(format!("{node} is not in this cluster"));
    }
    say!("{node} has been removed already.");
    Ok(None)
}

/// People name a follower when they mean to drop that one machine, so only the leader stands for its
/// shard. A removal that has begun may be run again with any member.
async fn check_is_leader(cluster: &mut Cluster<'_>, id: ShardId, any: &str, node: &str) -> Result {
    let options = cluster.options;
    if cluster.map.shard(id).is_none_or(|shard| shard.is_leaving) {
        return Ok(());
    }
    let (address, leader) = retry(options.timeout, async || cluster.leader(id).await).await?;
    let listed = cluster.map.shard(id).into_iter().flat_map(|shard| &shard.roster.members);
    let mut named = listed.filter(|listed| options.address_of(listed) == node);
    let group_address = match options.inspect(node).await {
        Ok(found) => Some(found.address),
        Err(_) => named.next().map(|listed| listed.address.clone()),
    };
    let Some(follower) = group_address.filter(|found| *found != leader.address) else {
        return Ok(());
    };
    let (host, port) = split_address(&address).ok_or("the leader's address is malformed")?;
    Err(format!(
        "{node} does not lead its shard, and `remove` would drop the whole shard. Nothing was \
         changed.\n\
         To drop only that server:  redis-cli -h {host} -p {port} GROUP REMOVE {follower}\n\
         To drop the whole shard:   tuttidb-cluster remove {any} {address}"
    ))
}

pub async fn drain(options: &Options, any: &str, node: &str) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    let Some(id) = shard_of(&cluster, node).await? else { return Ok(()) };
    check_is_leader(&mut cluster, id, any, node).await?;
    let members = cluster.members(id);
    cluster.check_shards(&[id]).await?;
    say!("Removing the shard of {}", members.join(" "));
    cluster.change(MapChange::Drain(id)).await?;
    wait_for_moves(&mut cluster).await?;
    cluster.change(MapChange::Remove(id)).await?;
    cluster.wait_for_members(&members).await;
    say!("The shard is removed. Its servers only redirect now, and should be stopped.");
    Ok(())
}

pub async fn forget(options: &Options, any: &str, nodes: &[String]) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    let mut lost = Vec::new();
    for node in nodes {
        lost.extend(shard_of(&cluster, node).await?);
    }
    let given_up = cluster.map.shards.iter().filter(|shard| lost.contains(&shard.id));
    let slots: usize = given_up.map(|shard| shard.slots.len()).sum();
    // Check for all of `MIN_TIME_LOST`: a shard that was down for less may serve its slots again
    // without asking the others.
    let watched_until =
        Instant::now() + if lost.is_empty() { Duration::ZERO } else { MIN_TIME_LOST };
    loop {
        let is_last = Instant::now() >= watched_until;
        check_down(&cluster, &lost).await?;
        if is_last {
            break;
        }
        sleep(POLL_INTERVAL).await;
    }
    if lost.contains(&cluster.map.keeper) {
        replace_keeper(&mut cluster, &lost).await?;
    }
    for id in lost {
        cluster.change(MapChange::Forget(id)).await?;
    }
    cluster.wait_for_members(&[]).await;
    say!("The other shards serve {slots} more slots, without their keys.");
    Ok(())
}

async fn check_down(cluster: &Cluster<'_>, lost: &[ShardId]) -> Result {
    let members = lost
        .iter()
        .flat_map(|id| cluster.members(*id).into_iter().map(move |member| (*id, member)));
    for (id, member) in members {
        if cluster
            .options
            .inspect(&member)
            .await
            .is_ok_and(|found| cluster.is_member_of(id, &found))
        {
            return Err(format!("the shard is not lost: {member} answers, and has its data"));
        }
    }
    Ok(())
}

/// The first shard that is left takes over, with the latest map that any of them has.
async fn replace_keeper(cluster: &mut Cluster<'_>, lost: &[ShardId]) -> Result {
    cluster.check_shards(lost).await.map_err(|cause| {
        format!("{cause}. The map's keeper is lost, so every other shard must answer or be named as lost")
    })?;
    let (options, keeper) = (cluster.options, cluster.map.keeper);
    if !lost.contains(&keeper) {
        return Ok(());
    }
    let successor = cluster.shard_ids().into_iter().find(|id| !lost.contains(id));
    let successor = successor.ok_or("the last shard of a cluster cannot be removed")?;
    let take_over = async || {
        let (leader, _) = cluster.leader(successor).await?;
        options.control(&leader, &ToolRequest::Join(successor, cluster.map.clone())).await?;
        options.control(&leader, &ToolRequest::Change(MapChange::Forget(keeper))).await
    };
    cluster.map = retry(options.timeout, take_over).await?;
    Ok(())
}
