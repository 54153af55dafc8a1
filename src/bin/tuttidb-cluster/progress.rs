//! Waits while the shards move slots, and shows how far they are.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use tuttidb_engine::cluster::NO_ROOM;

use crate::client::POLL_INTERVAL;
use crate::cluster::Cluster;
use crate::{Result, say};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a target may lack memory before the tool gives up. It may still be deleting the keys of
/// slots that it has given away.
const NO_ROOM_WAIT: Duration = Duration::from_secs(3);

pub async fn wait_for_moves(cluster: &mut Cluster<'_>) -> Result {
    let (total, started) = (cluster.map.misplaced(), Instant::now());
    if total > 0 {
        say!("Moving {total} slots. If this is interrupted, the shards go on by themselves.");
    }
    let mut reported_at = started;
    let mut advanced_at = started;
    let mut last_left = total;
    let mut last_sent = 0;
    loop {
        let keeper = cluster.keeper().await;
        let left = cluster.map.misplaced();
        if keeper.is_ok() && left == 0 && cluster.map.moves.is_empty() {
            break;
        }
        if reported_at.elapsed() >= REPORT_INTERVAL {
            let (sent, mut errors) = ask_sources(cluster).await;
            errors.extend(keeper.err().map(String::from));
            // One large slot can take long, so bytes sent count as progress. After an error they do not,
            // because the same bytes are being sent again.
            if left != last_left || sent != last_sent && errors.is_empty() {
                advanced_at = Instant::now();
            }
            let moved = total.saturating_sub(left);
            let errors = errors.join("; ");
            let gap = if errors.is_empty() { "" } else { ". Trying again: " };
            say!(
                "{moved} of {total} slots moved, in {} s{gap}{errors}",
                started.elapsed().as_secs()
            );
            if errors.contains(NO_ROOM) && advanced_at.elapsed() >= NO_ROOM_WAIT {
                return Err(format!(
                    "{left} slots do not move: {errors}. They will once there is room. To have them \
                     stay, run `tuttidb-cluster cancel`"
                ));
            } else if advanced_at.elapsed() >= cluster.options.timeout {
                return Err(format!(
                    "{left} slots do not move. The shards keep trying{gap}{errors}"
                ));
            }
            reported_at = Instant::now();
            last_left = left;
            last_sent = sent;
        }
        sleep(POLL_INTERVAL).await;
    }
    cluster.wait_for_members(&[]).await;
    if total > 0 {
        say!("{total} of {total} slots moved, in {:.1} s", started.elapsed().as_secs_f64());
    }
    Ok(())
}

/// Returns how many bytes the source shards have sent, and the errors that hold up their moves.
async fn ask_sources(cluster: &mut Cluster<'_>) -> (u64, Vec<String>) {
    let map = cluster.map.clone();
    let mut sent = 0u64;
    let mut errors = Vec::new();
    for shard in map.shards.iter().filter(|shard| shard.slots != shard.goal) {
        match cluster.leader(shard.id).await {
            Ok((address, found)) => {
                sent = sent.wrapping_add(found.sent_bytes);
                errors.extend(found.last_error.map(|cause| format!("from {address}, {cause}")));
            }
            Err(failure) => errors.push(failure.into()),
        }
    }
    (sent, errors)
}
