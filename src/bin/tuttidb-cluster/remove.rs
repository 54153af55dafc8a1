//! `remove`: drains a shard and drops it from the map, or gives up one that is lost.

use tuttidb_engine::cluster::{Change, Control, ShardId};

use crate::cluster::Cluster;
use crate::node::retry;
use crate::options::Options;
use crate::progress::wait_for_moves;
use crate::{Result, say};

pub async fn run(options: &Options, any: &str, node: &str) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    let found = options.inspect(node).await;
    let is_own = |id: &ShardId| found.as_ref().is_ok_and(|it| cluster.is_member_of(*id, it));
    let listed =
        cluster.map.shards.iter().find(|it| cluster.addresses(it).iter().any(|at| at == node));
    let Some(id) = cluster.shard_ids().into_iter().find(is_own).or(listed.map(|shard| shard.id))
    else {
        // An address that was mistyped must not pass for one that has been removed.
        let state = found
            .map_err(|failure| format!("{node} is not in the map: {}", String::from(failure)))?
            .state;
        if state.is_none_or(|state| state.map.cluster != cluster.map.cluster) {
            return Err(format!("{node} is not in this cluster"));
        }
        say!("{node} has been removed already.");
        return Ok(());
    };
    let members = cluster.map.shard(id).map(|shard| cluster.addresses(shard)).unwrap_or_default();
    cluster.check_shards(Some(id)).await?;
    if options.is_lost {
        return forget(&mut cluster, id, &members).await;
    }
    say!("Removing the shard of {}", members.join(" "));
    cluster.change(Change::Drain(id)).await?;
    wait_for_moves(&mut cluster).await?;
    cluster.change(Change::Remove(id)).await?;
    cluster.wait_for_members(&members).await;
    say!("The shard is removed. Its servers only redirect now, and can be stopped.");
    Ok(())
}

async fn forget(cluster: &mut Cluster<'_>, id: ShardId, members: &[String]) -> Result {
    let options = cluster.options;
    for member in members {
        if options.inspect(member).await.is_ok_and(|found| cluster.is_member_of(id, &found)) {
            return Err(format!("the shard is not lost: {member} answers, and has its data"));
        }
    }
    let slots = cluster.map.shard(id).map_or(0, |shard| shard.slots.len());
    if id == cluster.map.keeper {
        // `check_shards` has found the latest map that is left. The first shard to have it takes over.
        let heir = cluster.shard_ids().into_iter().find(|other| *other != id);
        let heir = heir.ok_or("the last shard of a cluster cannot be removed")?;
        let take_over = async || {
            let (leader, _) = cluster.leader(heir).await?;
            options.control(&leader, &Control::Join(heir, cluster.map.clone())).await?;
            options.control(&leader, &Control::Change(Change::Forget(id))).await
        };
        cluster.map = retry(options.timeout, take_over).await?;
    } else {
        cluster.change(Change::Forget(id)).await?;
    }
    wait_for_moves(cluster).await?;
    say!(
        "The other shards serve its {slots} slots, without their keys. Never start its servers with their old files."
    );
    Ok(())
}
