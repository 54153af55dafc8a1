//! Whether a shard has room for the slots that it is to be given.

use crate::cluster::{LocalShard, Need};
use crate::log::Leader;
use crate::settings::Policy;
use crate::transaction::Engine;

impl LocalShard<'_> {
    /// A move must leave a tenth of `maxmemory` free, so that the shard's own clients can still write.
    pub(in crate::cluster) fn check_room_for_slots(&self, need: Need) -> Result<(), String> {
        self.check_room(need, 10)
    }

    /// The source only estimates, and clients write meanwhile. So a move may take half of that tenth.
    pub(super) fn check_room_for_data(&self, len: usize) -> Result<(), String> {
        let checked = self.check_room(Need { next: len as u64, total: len as u64 }, 5);
        checked.map_err(|_| "the target has reached its maxmemory, or its disks are full".into())
    }

    fn check_room(&self, need: Need, free_percent: u64) -> Result<(), String> {
        let has_disk_room =
            |leader: &Leader| leader.disk_fault().is_none() && need.next <= leader.room();
        if !self.engine.server.log.leader().is_some_and(has_disk_room) {
            return Err("its disks are full, or nearly so".into());
        }
        let Engine { store, server, .. } = &*self.engine;
        let (keyspace, data) = (&store.dbs()[0], store.data_bytes() as u64);
        let (needed, evictable) = match server.settings.maxmemory_policy {
            Policy::Never => (need.total, 0),
            Policy::Volatile(_) => {
                let mean_size = data / keyspace.len().max(1) as u64;
                (need.total, mean_size * keyspace.evictable_len(true) as u64)
            }
            // This shard is a cache, and need not keep all that it is given.
            Policy::AllKeys(_) => (need.next, data),
        };
        let limit = server.settings.maxmemory as u64;
        let used = data - evictable + server.overhead_bytes() as u64;
        let room = (limit - limit / 100 * free_percent).saturating_sub(used);
        if limit == 0 || needed <= room {
            return Ok(());
        }
        let (needed, room) = (needed.div_ceil(1 << 20), room >> 20);
        Err(format!(
            "the slots take {needed} MB or more, and its maxmemory leaves {room} MB for them"
        ))
    }
}
