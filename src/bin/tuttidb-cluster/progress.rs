//! Waits while the shards move slots, and shows how far they are.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use tuttidb_engine::cluster::NO_ROOM;

use crate::cluster::Cluster;
use crate::node::POLL_INTERVAL;
use crate::{Result, say};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// A target may only be deleting what it has given away.
const NO_ROOM_WAIT: Duration = Duration::from_secs(3);

pub async fn wait_for_moves(cluster: &mut Cluster<'_>) -> Result {
    let (total, started) = (cluster.map.misplaced(), Instant::now());
    if total > 0 {
        say!("Moving {total} slots. If this is interrupted, the shards go on by themselves.");
    }
    let (mut reported_at, mut advanced_at, mut last) = (started, started, (total, 0));
    loop {
        let keeper = cluster.keeper().await;
        let left = cluster.map.misplaced();
        if keeper.is_ok() && left == 0 && cluster.map.moves.is_empty() {
            break;
        }
        if reported_at.elapsed() >= REPORT_INTERVAL {
            let (sent, mut troubles) = ask_sources(cluster).await;
            troubles.extend(keeper.err().map(String::from));
            // One large slot can take long, but bytes that are sent again and again are no progress.
            if left != last.0 || sent != last.1 && troubles.is_empty() {
                advanced_at = Instant::now();
            }
            let (moved, troubles) = (total.saturating_sub(left), troubles.join("; "));
            let gap = if troubles.is_empty() { "" } else { ". Trying again: " };
            say!(
                "{moved} of {total} slots moved, in {} s{gap}{troubles}",
                started.elapsed().as_secs()
            );
            if troubles.contains(NO_ROOM) && advanced_at.elapsed() >= NO_ROOM_WAIT {
                return Err(format!(
                    "{left} slots do not move: {troubles}. They will once there is room. To have them \
                     stay, run `tuttidb-cluster cancel`"
                ));
            } else if advanced_at.elapsed() >= cluster.options.timeout {
                return Err(format!(
                    "{left} slots do not move. The shards keep trying{gap}{troubles}"
                ));
            }
            (reported_at, last) = (Instant::now(), (left, sent));
        }
        sleep(POLL_INTERVAL).await;
    }
    cluster.wait_for_members(&[]).await;
    if total > 0 {
        say!("{total} of {total} slots moved, in {:.1} s", started.elapsed().as_secs_f64());
    }
    Ok(())
}

/// Returns how many bytes the shards that give slots have sent, and what keeps any of them from it.
async fn ask_sources(cluster: &mut Cluster<'_>) -> (u64, Vec<String>) {
    let (mut sent, mut troubles, map) = (0u64, Vec::new(), cluster.map.clone());
    for shard in map.shards.iter().filter(|shard| shard.slots != shard.goal) {
        match cluster.leader(shard.id).await {
            Ok((address, found)) => {
                sent = sent.wrapping_add(found.sent_bytes);
                troubles.extend(found.trouble.map(|cause| format!("from {address}, {cause}")));
            }
            Err(failure) => troubles.push(failure.into()),
        }
    }
    (sent, troubles)
}
