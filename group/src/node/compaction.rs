//! Takes snapshots, and drops the part of the log that they cover.

use std::convert::Infallible;

use super::Node;
use crate::types::LogId;

impl Node {
    pub(super) async fn compact_when_asked(&self) -> Infallible {
        let mut purged_for = None;
        loop {
            let mut snapshots = self.raft.watch_snapshot_progress();
            tokio::select! {
                biased;
                Ok(last) = snapshots.wait_until(move |last| *last != purged_for) => {
                    purged_for = last;
                    self.purge(last).await;
                    continue;
                }
                () = self.shared.compaction.notified() => {}
                // The data in memory includes the damaged entries' writes, so a snapshot can
                // replace them.
                () = self.log.wait_for_damage() => self.purge(purged_for).await,
            }
            // A member that has just joined has applied nothing, and openraft would stop the node
            // if asked for a snapshot.
            if self.machine.applied().is_some() {
                let _ = self.raft.trigger().snapshot().await;
            }
        }
    }

    async fn purge(&self, covered: Option<LogId>) {
        if let Some(last) = covered.and_then(|covered| self.log.plan_purge(covered.index)) {
            let _ = self.raft.trigger().purge_log(last).await;
        }
    }
}
