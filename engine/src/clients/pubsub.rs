//! Who listens to which channel, and the keyspace notifications that the server publishes itself.

use std::collections::BTreeSet;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::{ClientId, Event, Scope};
use tuttidb_store::glob;
use tuttidb_store::hash::HashMap;
use tuttidb_store::value::Blob;

use super::push::Recipients;
use crate::settings::Events;

/// One client's subscriptions, by scope.
#[derive(Default)]
pub struct Subscriptions {
    names: [BTreeSet<Blob>; 3],
    pub bytes: usize,
}

/// An estimate of the memory of a subscription. Its name is kept twice.
fn subscription_bytes(name: &[u8]) -> usize {
    240 + 2 * name.len()
}

impl Subscriptions {
    pub fn of(&self, scope: Scope) -> &BTreeSet<Blob> {
        &self.names[scope as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.names.iter().all(BTreeSet::is_empty)
    }

    /// Each name, and whether it is a pattern.
    pub fn all(&self) -> impl Iterator<Item = (&[u8], bool)> {
        Scope::ALL.into_iter().flat_map(|scope| {
            self.of(scope).iter().map(move |name| (&**name, scope == Scope::Pattern))
        })
    }

    /// The number that a confirmation in this scope reports.
    pub fn count(&self, scope: Scope) -> usize {
        match scope {
            Scope::Shard => self.of(scope).len(),
            _ => self.of(Scope::Channel).len() + self.of(Scope::Pattern).len(),
        }
    }
}

#[derive(Default)]
pub struct PubSub {
    /// For each scope, the subscribers of each name.
    scopes: [HashMap<Blob, BTreeSet<ClientId>>; 3],
    /// While it is set, nothing is delivered.
    pub is_muted: bool,
}

impl PubSub {
    pub fn of(&self, scope: Scope) -> &HashMap<Blob, BTreeSet<ClientId>> {
        &self.scopes[scope as usize]
    }

    pub fn subscribe(
        &mut self,
        client: ClientId,
        own: &mut Subscriptions,
        scope: Scope,
        name: &[u8],
    ) {
        if own.names[scope as usize].insert(Blob::new(name)) {
            own.bytes += subscription_bytes(name);
        }
        self.scopes[scope as usize].entry(Blob::new(name)).or_default().insert(client);
    }

    pub fn unsubscribe(
        &mut self,
        client: ClientId,
        own: &mut Subscriptions,
        scope: Scope,
        name: &[u8],
    ) {
        if own.names[scope as usize].remove(name) {
            own.bytes -= subscription_bytes(name);
        }
        let names = &mut self.scopes[scope as usize];
        if names.get_mut(name).is_some_and(|clients| clients.remove(&client) && clients.is_empty())
        {
            names.remove(name);
        }
    }

    pub fn unsubscribe_all(&mut self, client: ClientId, own: &mut Subscriptions) {
        for scope in Scope::ALL {
            while let Some(name) = own.of(scope).first().cloned() {
                self.unsubscribe(client, own, scope, &name);
            }
        }
    }

    /// Each client that gets the messages of a channel, with its pattern if it subscribed to one.
    pub fn listeners<'a>(
        &'a self,
        scope: Scope,
        channel: &'a [u8],
    ) -> impl Iterator<Item = (ClientId, Option<&'a Blob>)> {
        let direct = self.of(scope).get(channel).into_iter().map(|clients| (clients, None));
        let patterns =
            self.of(Scope::Pattern).iter().take(if scope == Scope::Shard { 0 } else { usize::MAX });
        let matching = patterns.filter(|(pattern, _)| glob::matches(pattern, channel));
        let groups = direct.chain(matching.map(|(pattern, clients)| (clients, Some(pattern))));
        groups.flat_map(|(clients, pattern)| clients.iter().map(move |client| (*client, pattern)))
    }

    pub fn deliver(
        &self,
        recipients: &mut Recipients,
        scope: Scope,
        channel: &[u8],
        payload: &[u8],
    ) {
        if self.is_muted {
            return;
        }
        for (client, pattern) in self.listeners(scope, channel) {
            let is_held = recipients.tells_of_unsynced_write;
            let Some(session) = recipients.get(client) else { continue };
            let write = |out: &mut ReplyWriter| {
                out.push(3 + usize::from(pattern.is_some()));
                match pattern {
                    Some(pattern) => out.field("pmessage").bulk(pattern),
                    None => out.bulk(if scope == Scope::Shard { "smessage" } else { "message" }),
                }
                out.bulk(channel);
                out.bulk(payload);
            };
            if is_held { session.push_held(write) } else { session.push(write) }
        }
    }

    /// Publishes an event on a key, if `wanted` has its class.
    pub fn notify(
        &self,
        recipients: &mut Recipients,
        wanted: Events,
        db: usize,
        key: &[u8],
        event: Event,
    ) {
        if wanted.is_empty() || !wanted.enables(event) || self.scopes.iter().all(HashMap::is_empty)
        {
            return;
        }
        let event = event.name().as_bytes();
        for (flag, name, subject, payload) in
            [(Events::KEYSPACE, "space", key, event), (Events::KEYEVENT, "event", event, key)]
        {
            if wanted.contains(flag) {
                let channel = [format!("__key{name}@{db}__:").as_bytes(), subject].concat();
                self.deliver(recipients, Scope::Channel, &channel, payload);
            }
        }
    }
}
