//! Reads a shard's slot map from its log, before Raft starts.

use std::io;

use openraft::EntryPayload;
use tuttidb_engine::cluster::StateFinder;

use super::{GroupFiles, segments};
use crate::environment::Environment;

impl GroupFiles {
    /// Reads all the entries after the snapshot, and tells the engine the last shard state in them.
    pub fn restore_shard_state(&self, env: &Environment) -> io::Result<()> {
        let covered = self.snapshot.as_ref().and_then(|(meta, ..)| meta.last_log_id);
        let first = self.index.range().start.max(covered.map_or(0, |last| last.index + 1));
        let parts: Vec<_> = self.batches_newest_first(env, first).collect();
        let mut finder = StateFinder::default();
        for locations in parts.into_iter().rev() {
            for entry in segments::read_entries(env, &locations)? {
                match entry.payload {
                    EntryPayload::Normal(effects) => finder.feed(&effects.0),
                    EntryPayload::Blank => finder.drop_tail(),
                    EntryPayload::Membership(_) => {}
                }
            }
        }
        if let Some(event) = finder.into_event() {
            (env.tell)(event);
        }
        Ok(())
    }
}
