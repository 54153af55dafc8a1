//! A server that no longer belongs to its group or its cluster gets no more writes or messages, so it
//! lets go of the clients that would wait for them for ever.

use std::collections::BTreeSet;
use std::mem;

use crate::clients::{BlockState, Session, Wait};
use crate::log::Freshness;
use crate::transaction::Engine;

/// Closes subscribers, replicas and clients with a cache, and ends blocking commands with an error.
pub fn dismiss_clients_if_excluded(engine: &mut Engine) {
    let Engine { store, server, .. } = engine;
    let is_removed_shard = server.shard_state().is_some_and(|state| !state.is_listed());
    let Some(member) = server.log.member_mut() else { return };
    // A shard's state counts only once it is current: its log may show a removal and then a return.
    let is_excluded = member.status.exclusion.is_some()
        || is_removed_shard && member.freshness == Freshness::Current;
    if mem::replace(&mut member.is_excluded, is_excluded) || !is_excluded {
        return;
    }
    let listens = |session: &Session| {
        !session.subscriptions.is_empty() || session.tracking.is_some() || session.replica.is_some()
    };
    let listeners = server.clients.sessions.values().filter(|session| listens(session));
    for client in listeners.map(|session| session.id).collect::<BTreeSet<_>>() {
        server.kill(store, client);
    }
    server.clients.interrupt_all(Wait::is_open_ended, BlockState::Demoted);
}
