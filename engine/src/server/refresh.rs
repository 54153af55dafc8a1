//! Derives what may be done now from the state of the server: the store's modes, the slots that are
//! served, and the commands that are refused.

use tuttidb_store::db::{ExpiryMode, Store};

use super::{Phase, Server};
use crate::access::Restrictions;
use crate::clients::PauseReason;
use crate::slots::MapCheck;

impl Server {
    /// No handler needs to call this. It runs after every admin command, after every input that is
    /// not a batch, and when the disk, the memory limit, the replicas or a pause change by themselves.
    pub fn refresh(&mut self, store: &mut Store) {
        if let Err(cause) = self.refresh_slots(store) {
            self.phase = Phase::Failed(cause);
        }
        let Self { settings, disk, log, replication, cluster, .. } = &*self;
        store.is_revocable = log.keeps_undo(disk);
        store.effects.enabled = store.is_revocable || replication.is_feeding();
        let log_fault = log.disk_fault();
        let may_write = disk.aof.fault.is_none() && log_fault.is_none() && !self.pauses_writes();
        store.expires_local_keys = may_write && replication.is_replica();
        if store.expiry_mode != ExpiryMode::Ignore {
            // A shard that has not heard from the others may have a wrong clock.
            let is_checked =
                cluster.as_ref().is_none_or(|cluster| cluster.map_check == MapCheck::Done);
            let removes = may_write && !self.is_follower() && is_checked;
            store.expiry_mode = if removes { ExpiryMode::Remove } else { ExpiryMode::Hide };
        }
        let given_up = cluster.as_ref().and_then(|cluster| cluster.refusal_if_given_up());
        let restrictions = Restrictions {
            is_loading: log.is_loading(disk),
            is_out_of_memory: self.memory.is_full,
            is_stale: self.is_stale(),
            no_data: given_up.or_else(|| log.read_refusal()),
            disk_fault: log_fault.or_else(|| disk.fault(settings)),
            read_only: log
                .write_refusal()
                .or_else(|| replication.refusal(settings, || self.good_replicas())),
        };
        self.admission.restrict(restrictions, self.acl.requires_login());
    }

    fn refresh_slots(&mut self, store: &mut Store) -> Result<(), String> {
        let is_serving = self.is_serving();
        let Self { cluster, clients, log, settings, clock, .. } = self;
        match cluster {
            Some(cluster) => cluster.refresh(store, clients, log, settings, clock.uptime()),
            None if store.shard_record().is_some() && log.is_raft() && is_serving => {
                Err("this member's group is a shard of a cluster: set cluster-enabled yes".into())
            }
            None => Ok(()),
        }
    }

    /// Pauses writes for as long as the log must commit the earlier ones first.
    #[inline]
    pub fn update_drain(&mut self, store: &mut Store) {
        if self.clients.pause.set(PauseReason::Drain, self.log.must_drain(&self.disk)) {
            self.refresh(store);
        }
    }
}
