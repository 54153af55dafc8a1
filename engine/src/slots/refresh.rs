//! Derives what routing needs from the shard's record in the store, and from the state of its group.

use std::mem;
use std::sync::Arc;

use tuttidb_store::db::Store;

use super::{Cluster, Lead, ShardState, SlotSet};
use crate::clients::Clients;
use crate::log::{Freshness, Log, Member};
use crate::settings::Settings;

/// For how many election timeouts requests wait for a leader. A transfer of the lead is given up after
/// as many.
const LEADER_WAIT_TIMEOUTS: i64 = 8;

impl Cluster {
    /// Fails if the record cannot be read.
    pub fn refresh(
        &mut self,
        store: &mut Store,
        clients: &mut Clients,
        log: &Log,
        settings: &Settings,
        uptime: i64,
    ) -> Result<(), String> {
        let Some(member) = log.member() else { return Ok(()) };
        // A write, an undo or a snapshot may have replaced the record.
        let group = member.status.group;
        let is_same_record =
            store.shard_record().as_ref().map(Arc::as_ptr) == self.record.as_ref().map(Arc::as_ptr);
        if !is_same_record || self.recovered_as != recovered_as(self.state.as_ref(), group) {
            self.read_record(store, clients, group)?;
        }
        if member.freshness > Freshness::Started {
            self.recalled = None;
        }
        let lead = self.next_lead(member, settings, uptime);
        if mem::replace(&mut self.lead, lead) != lead {
            clients.pause.resume_all();
        }
        let ending = self.leader_state.export.as_ref().filter(|export| export.is_ending);
        let held = ending.map(|export| export.slots.clone()).unwrap_or_default();
        store.slots.pinned = store.slots.foreign.union(&held);
        Ok(())
    }

    fn read_record(
        &mut self,
        store: &mut Store,
        clients: &mut Clients,
        group: Option<u64>,
    ) -> Result<(), String> {
        let state = store.shard_record().as_deref().map(ShardState::read).transpose();
        let state = state.map_err(|cause| format!("cannot read the shard's state: {cause}"))?;
        self.record = store.shard_record().clone();
        self.recovered_as = recovered_as(state.as_ref(), group);

        // A recovered group may have forgotten stages of moves, so its state gives it no slots.
        let trusted = state.as_ref().filter(|_| self.recovered_as.is_none());
        let owned = trusted.map(ShardState::served).unwrap_or_default();
        let lost = mem::replace(&mut self.owned, owned).difference(&self.owned);
        self.importing = trusted.map(ShardState::importing).unwrap_or_default();
        self.peers = state.iter().flat_map(ShardState::peers).collect();
        store.slots.foreign = state.as_ref().map(foreign_slots).unwrap_or_default();
        self.state = state;

        clients.pause.resume_all();
        clients.leave_slots(store, &lost);
        Ok(())
    }

    fn next_lead(&self, member: &Member, settings: &Settings, uptime: i64) -> Lead {
        let can_redirect = member.followed().is_some_and(|leader| leader.endpoint.is_some())
            && member.freshness != Freshness::Behind;
        if member.is_leading() && member.lead_transfer.is_some() {
            return Lead::Transferring;
        } else if member.is_leading() || can_redirect || member.freshness == Freshness::Loading {
            return Lead::Known;
        }
        match self.lead {
            Lead::Known | Lead::Transferring => {
                let millis = settings.election_timeouts(LEADER_WAIT_TIMEOUTS);
                Lead::Awaited { until: uptime + millis }
            }
            Lead::Awaited { until } if uptime < until => self.lead,
            Lead::Awaited { .. } | Lead::Missing => Lead::Missing,
        }
    }
}

fn recovered_as(state: Option<&ShardState>, group: Option<u64>) -> Option<u64> {
    group.filter(|group| state.is_some_and(|state| state.group != *group))
}

/// The slots whose keys the store hides. A shard that was given up still shows its own keys to SAVE.
fn foreign_slots(state: &ShardState) -> SlotSet {
    state.served().union(&state.losses.given_up).complement()
}
