//! Being a member of a cluster: changing the shard's state, acting on a new one, and passing
//! published messages on to the other shards.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use tuttidb_store::db::{Scope, Store};
use tuttidb_store::error::Error;
use tuttidb_store::slots::SlotSet;
use tuttidb_store::value::Blob;

use super::{Phase, Server};
use crate::cluster::{
    Call, Cluster, Import, Losses, Map, MapCheck, Roster, ShardState, TenureState, encode,
};
use crate::message::{GroupOrder, Output};

impl Server {
    /// As INFO and HELLO name it.
    pub fn mode(&self) -> &'static str {
        if self.cluster.is_some() { "cluster" } else { "standalone" }
    }

    pub fn shard_state(&self) -> Option<&ShardState> {
        self.cluster.as_ref()?.state.as_ref()
    }

    /// This shard's members as they are now, if this member knows its leader.
    pub fn own_roster(&self) -> Option<Roster> {
        let listed = self.cluster.as_ref().and_then(|cluster| cluster.latest_state());
        let listed = listed.and_then(|state| state.map.shard(state.id));
        Roster::of(&self.member.as_ref()?.status, listed.map(|shard| &shard.roster))
    }

    /// Writes the state, as a part of the open transaction.
    pub fn set_shard_state(&mut self, store: &mut Store, state: &ShardState) {
        if self.shard_state() != Some(state) {
            if let Some(Cluster { state: Some(before), importing, tenure, .. }) =
                self.cluster.as_deref()
            {
                let whole =
                    if tenure.import == Import::Ending { importing } else { &SlotSet::default() };
                purge_slots(store, &before.orphans_in(state).difference(whole), usize::MAX);
            }
            let record = state.record();
            store.set_shard_record(Some(record[..].into()));
            store.propagate(&[b"CLUSTER", &b"RECORD"[..], &record]);
            self.refresh(store);
        }
    }

    /// Writes `map` into the state, if it is a later version of the one there.
    pub fn adopt_map(&mut self, store: &mut Store, map: Map) {
        let is_later = |own: &&ShardState| {
            map.cluster == own.map.cluster && map.version > own.map.version && map.is_valid()
        };
        let Some(state) = self.shard_state().filter(is_later) else { return };
        let has_whole_log = self.cluster.as_ref().is_some_and(|it| it.recovered_as.is_none());
        let next = state.with_map(map, has_whole_log);
        let Losses { without_keys, given_up } = &next.losses;
        if *without_keys != state.losses.without_keys && !without_keys.is_empty() {
            tracing::error!(
                "this shard has the slots {without_keys}, but their keys were lost with the end of \
                 its log. It refuses them until `tuttidb-cluster accept-loss`"
            );
        } else if *given_up != state.losses.given_up {
            tracing::error!(
                "this shard was removed with `--lost`, so it serves nothing. It keeps its keys, \
                 which SAVE writes out"
            );
        }
        self.set_shard_state(store, &next);
    }

    /// The error for commands on data, on a shard that has been given up as lost.
    pub(super) fn refusal_if_given_up(&self) -> Option<Error> {
        self.shard_state().filter(|state| !state.losses.given_up.is_empty())?;
        Some(Error::new("CLUSTERDOWN This shard was given up as lost, and has left its cluster."))
    }

    /// Catches up with the record in the store, which a write, an undo or a snapshot may have replaced.
    pub(super) fn refresh_cluster(&mut self, store: &mut Store) {
        let Some(cluster) = &mut self.cluster else {
            if store.shard_record().is_some() && self.is_serving() {
                let cause = "this member's group is a shard of a cluster: set cluster-enabled yes";
                self.phase = Phase::Failed(cause.into());
            }
            return;
        };
        let record = store.shard_record();
        let group = self.member.as_ref().and_then(|member| member.status.group);
        if record.as_ref().map(Arc::as_ptr) != cluster.record.as_ref().map(Arc::as_ptr)
            || cluster.recovered_as != recovered_as(cluster.state.as_ref(), group)
        {
            let state = match record.as_deref().map(ShardState::read).transpose() {
                Ok(state) => state,
                Err(cause) => {
                    return self.phase =
                        Phase::Failed(format!("cannot read the shard's state: {cause}"));
                }
            };
            let owned_before = mem::take(&mut cluster.owned);
            cluster.record = record.clone();
            let foreign = |it: &ShardState| it.served().union(&it.losses.given_up).complement();
            store.slots.foreign = state.as_ref().map(foreign).unwrap_or_default();
            cluster.derive(state, group);
            let lost = owned_before.difference(&cluster.owned);
            self.clients.pause.resume_all();
            self.clients.leave_slots(store, &lost);
        }
        self.refresh_lead();
        let export = self.cluster.as_ref().and_then(|it| it.tenure.export.as_ref());
        let held = export.filter(|it| it.is_ending).map(|it| it.slots.clone());
        store.slots.pinned = store.slots.foreign.union(&held.unwrap_or_default());
    }

    /// Has the map checked again if the server has stood still. Call it as part of the periodic work.
    pub fn note_awake(&mut self, uptime: i64) {
        let Some(cluster) = &mut self.cluster else { return };
        let has_slept = cluster.has_slept(uptime);
        cluster.awake_at = uptime;
        if has_slept && cluster.map_check == MapCheck::Done {
            cluster.map_check = MapCheck::Asking;
            self.order(GroupOrder::CheckMap);
        }
    }

    /// Call it when this member gains or loses the lead.
    pub(super) fn reset_cluster_tenure(&mut self) {
        if let Some(cluster) = &mut self.cluster {
            cluster.tenure = TenureState::default();
            self.clients.pause.resume_all();
            self.await_import();
        }
    }

    /// Has clients wait for the slots that are being imported, for as long as a failover of their
    /// source may take.
    pub fn await_import(&mut self) {
        let until = self.clock.uptime() + 4 * self.settings.group_election_timeout as i64;
        self.cluster.iter_mut().for_each(|cluster| cluster.tenure.awaits_import_until = until);
    }

    /// Sends this round's PUBLISH messages to the members that will not get them from this group's
    /// log. A leader sends them once they are committed.
    pub fn forward_messages(&mut self) {
        if self.clients.forwarded.is_empty() {
            return;
        }
        let messages = mem::take(&mut self.clients.forwarded);
        let (Some(cluster), Some(member)) = (&self.cluster, &mut self.member) else { return };
        let Some(state) = &cluster.state else { return };
        let call = Call::Publish { cluster: state.map.cluster, messages };
        let (call, mut to) = (Bytes::from(encode(&call)), Arc::clone(&cluster.peers));
        if !member.is_leading() {
            let fellows = member.status.others().map(|other| other.address.clone());
            to = to.iter().cloned().chain(fellows).collect();
        }
        let order = Output::Group(GroupOrder::Forward { call, to });
        match &mut member.leader {
            Some(leader) => leader.after_round(Box::new(|outputs| outputs.push(order))),
            None => self.outbox.outputs.push(order),
        }
    }

    /// Gives this member's subscribers the messages that another member has forwarded.
    pub fn deliver_forwarded(&mut self, cluster: u64, messages: &[(Bytes, Bytes)]) {
        if self.shard_state().is_some_and(|state| state.map.cluster == cluster) {
            for (channel, payload) in messages {
                self.clients.deliver(Scope::Channel, channel, payload);
            }
        }
    }
}

/// Deletes up to `limit` keys of slots that this shard does not serve, as a part of the open
/// transaction. Returns how many.
pub fn purge_slots(store: &mut Store, slots: &SlotSet, limit: usize) -> usize {
    let mut left = limit;
    for slot in slots.iter() {
        let keyspace = store.keyspace();
        if left > 0 && keyspace.slot_len(slot) > 0 {
            let keys = keyspace.slot_positions(slot).take(left);
            let keys = keys.map(|position| Blob::new(keyspace.entry(position).key()));
            let words: Vec<Blob> = [Blob::new(b"DEL")].into_iter().chain(keys).collect();
            store.purge(&words[1..]);
            store.propagate(&words);
            left -= words.len() - 1;
        }
    }
    limit - left
}

fn recovered_as(state: Option<&ShardState>, group: Option<u64>) -> Option<u64> {
    group.filter(|group| state.is_some_and(|state| state.group != *group))
}

impl Cluster {
    fn derive(&mut self, state: Option<ShardState>, group: Option<u64>) {
        self.recovered_as = recovered_as(state.as_ref(), group);
        let trusted = state.as_ref().filter(|_| self.recovered_as.is_none());
        let slots = |of: fn(&ShardState) -> SlotSet| trusted.map(of).unwrap_or_default();
        (self.owned, self.importing) = (slots(ShardState::served), slots(ShardState::importing));
        let others = state.iter().flat_map(|it| it.map.shards.iter().filter(|at| at.id != it.id));
        self.peers =
            others.flat_map(|it| &it.roster.nodes).map(|node| node.address.clone()).collect();
        self.state = state;
    }
}
