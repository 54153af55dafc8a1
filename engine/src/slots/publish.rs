//! Passes PUBLISH on to the members of the cluster that will not get it from this group's log.

use std::sync::Arc;

use bytes::Bytes;

use super::Cluster;
use crate::log::Log;
use crate::message::{GroupOrder, Outbox, Output};

impl Cluster {
    /// Sends a round's channels and payloads. A leader sends them once the round is committed.
    #[cold]
    pub fn forward(&self, messages: Vec<(Bytes, Bytes)>, log: &mut Log, outbox: &mut Outbox) {
        let (Some(state), Some(member)) = (&self.state, log.member()) else { return };
        let mut to = Arc::clone(&self.peers);
        if !member.is_leading() {
            let own_group = member.status.others().map(|other| other.address.clone());
            to = to.iter().cloned().chain(own_group).collect();
        }
        let order = GroupOrder::Forward { cluster: state.map.cluster, messages, to };
        log.on_release(outbox, |outputs| outputs.push(Output::Group(order)));
    }
}
