//! Whether a shard has room for the slots that it is to be given.

use super::LocalShard;
use crate::cluster::Need;
use crate::settings::Policy;
use crate::transaction::Executor;

impl LocalShard<'_> {
    /// A move must leave a tenth of `maxmemory` free, so that the shard's own clients can still write.
    pub(super) fn check_room(&self, need: Need) -> Result<(), String> {
        self.check_disk_room(need.next)?;
        let Executor { store, server, .. } = &*self.0;
        let (keyspace, data) = (&store.dbs()[0], store.data_bytes() as u64);
        let (needed, evictable) = match server.settings.maxmemory_policy {
            Policy::Never => (need.total, 0),
            Policy::Volatile(_) => {
                let mean_size = data / keyspace.len().max(1) as u64;
                (need.total, mean_size * keyspace.evictable_len(true) as u64)
            }
            // It is a cache, and need not keep all that it is given.
            Policy::AllKeys(_) => (need.next, data),
        };
        let limit = server.settings.maxmemory as u64;
        let used = data - evictable + server.overhead_bytes() as u64;
        let room = (limit - limit / 10).saturating_sub(used);
        if limit == 0 || needed <= room {
            return Ok(());
        }
        let (needed, room) = (needed.div_ceil(1 << 20), room >> 20);
        Err(format!(
            "the slots take {needed} MB or more, and its maxmemory leaves {room} MB for them"
        ))
    }

    pub(super) fn check_disk_room(&self, len: u64) -> Result<(), String> {
        let leader = self.0.server.leader();
        match leader.is_some_and(|leader| leader.write_refusal().is_none() && len <= leader.room())
        {
            true => Ok(()),
            false => Err("its disks are full, or nearly so".into()),
        }
    }
}
