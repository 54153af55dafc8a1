//! `accept-loss`: tells the shards to serve, empty, the slots whose keys they have lost.

use tuttidb_engine::cluster::ToolRequest;

use crate::client::{Attempt, retry};
use crate::cluster::Cluster;
use crate::options::Options;
use crate::{Result, say};

/// Counts the slots that a member refuses, because its shard has lost their keys.
pub async fn count(options: &Options, address: &str) -> Attempt<usize> {
    let info = options.call(address, &[b"CLUSTER", b"INFO"]).await?;
    let info = String::from_utf8_lossy(&info);
    let count = info.lines().find_map(|line| line.strip_prefix("cluster_my_slots_lost:"));
    Ok(count.and_then(|count| count.parse().ok()).unwrap_or(0))
}

pub async fn accept(options: &Options, any: &str) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    let mut total = 0;
    for id in cluster.shard_ids() {
        let accept = async || {
            let (leader, _) = cluster.leader(id).await?;
            let lost = count(options, &leader).await?;
            if lost > 0 {
                options.control(&leader, &ToolRequest::AcceptLoss).await?;
            }
            Ok(lost)
        };
        total += retry(options.timeout, accept).await?;
    }
    match total {
        0 => say!("No shard has lost the keys of a slot."),
        _ => say!("{total} slots are served again, without the keys that they had."),
    }
    Ok(())
}
