//! What clients are told when hash slots have left this shard.

use std::collections::BTreeSet;

use tuttidb_store::db::{ClientId, Scope, Store};
use tuttidb_store::slots::SlotSet;
use tuttidb_store::value::Blob;

use super::push::Recipients;
use super::{BlockState, Clients, Wait};

impl Clients {
    /// Aborts the slots' watchers, wakes their blocked clients to be redirected, ends their shard
    /// subscriptions, and empties the caches of tracking clients.
    pub fn leave_slots(&mut self, store: &mut Store, slots: &SlotSet) {
        if slots.is_empty() {
            return;
        }
        let watched = store.watches.keys(0).filter(|key| slots.contains_key(key));
        for key in watched.cloned().collect::<BTreeSet<Blob>>() {
            store.watches.touch(0, &key, "moved", None, store.now);
        }
        let has_left = |wait: &Wait| match wait {
            Wait::Keys { keys, .. } => keys.iter().any(|key| slots.contains_key(key)),
            _ => false,
        };
        if self.blocked.key_count() > 0 {
            self.interrupt_all(has_left, BlockState::Woken);
        }

        let channels = self.pubsub.of(Scope::Shard).iter();
        let ended: BTreeSet<(Blob, ClientId)> = channels
            .filter(|(channel, _)| slots.contains_key(channel))
            .flat_map(|(channel, clients)| clients.iter().map(|client| (channel.clone(), *client)))
            .collect();
        let recipients = &mut Recipients::new(&mut self.sessions, &mut self.pushed, None);
        for (channel, client) in ended {
            let Some(session) = recipients.get(client) else { continue };
            self.pubsub.unsubscribe(client, &mut session.subscriptions, Scope::Shard, &channel);
            let count = session.subscriptions.count(Scope::Shard);
            session.push(|out| {
                out.push(3);
                out.field("sunsubscribe").bulk(&channel);
                out.int(count);
            });
            session.update_auth();
            session.push_auth();
        }
        if !self.tracking.clients.is_empty() {
            self.tracking.invalidate_all(recipients);
        }
    }

    /// Sends a message that no transaction of this server has published.
    pub fn deliver(&mut self, scope: Scope, channel: &[u8], payload: &[u8]) {
        let recipients = &mut Recipients::new(&mut self.sessions, &mut self.pushed, None);
        self.pubsub.deliver(recipients, scope, channel, payload);
    }
}
