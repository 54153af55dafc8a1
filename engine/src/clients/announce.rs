//! Tells everyone what a transaction has changed, once it has committed: watchers, blocked clients,
//! subscribers and clients with a cache.

use std::collections::BTreeSet;

use bytes::Bytes;
use tuttidb_store::db::{Event, Store, Touch};

use super::push::Recipients;
use super::{Clients, Session};
use crate::settings::Events;

impl Clients {
    /// Whether anyone but watchers wants to hear of changed keys.
    #[inline]
    pub fn observe_all_keys(&self, events: Events) -> bool {
        self.blocked.key_count() > 0 || !events.is_empty() || !self.tracking.clients.is_empty()
    }

    /// Commits the store's open transaction. Returns true if it has touches to [`Self::announce`].
    #[inline]
    pub fn commit(&mut self, store: &mut Store) -> bool {
        store.commit(&mut self.touches);
        !self.touches.is_empty()
    }

    /// `running` is the session whose transaction it was, if it was not the server's own. Returns
    /// true if the transaction had a FLUSHALL.
    pub fn announce(
        &mut self,
        store: &mut Store,
        running: Option<&mut Session>,
        events: Events,
        has_unsynced_writes: bool,
    ) -> bool {
        let writer = running.as_ref().map(|session| (session.id, session.name.clone()));
        let writer = writer.as_ref().map(|(id, name)| (*id, name));
        let recipients = &mut Recipients::new(&mut self.sessions, &mut self.pushed, running);
        recipients.tells_of_unsynced_write = has_unsynced_writes;
        let is_tracked = !self.tracking.clients.is_empty();
        // For tracking: the keys that the writer changed, those that expired or were evicted, and
        // those that it read after their last change.
        let (mut written, mut removed, mut cached) = (Vec::new(), Vec::new(), BTreeSet::new());
        let (mut has_changed_database, mut has_flushall) = (false, false);
        for touch in self.touches.drain(..) {
            match touch {
                Touch::Key { db, key, event, cause } => {
                    // A client that only came upon an expired key or field has not written it.
                    let is_written = !matches!(event, Event::Expired | Event::Evicted)
                        && cause != Event::Hexpired.name();
                    store.watches.touch(db, &key, cause, writer.filter(|_| is_written), store.now);
                    self.pubsub.notify(recipients, events, db, &key, event);
                    if is_tracked {
                        cached.remove(&key);
                        if is_written { &mut written } else { &mut removed }.push(key.clone());
                    }
                    self.blocked.signal(db, key);
                }
                Touch::Event { db, key, event, wakes } => {
                    self.pubsub.notify(recipients, events, db, &key, event);
                    if wakes {
                        self.blocked.signal(db, key);
                    }
                }
                Touch::Database { db, watched, cause } => {
                    for key in &watched {
                        store.watches.touch(db, key, cause, writer, store.now);
                    }
                    self.blocked.signal_all(db);
                    has_flushall |= cause == "flushall";
                    has_changed_database = true;
                    cached.clear();
                }
                Touch::Forward(message) => {
                    let copy = Bytes::copy_from_slice;
                    self.forwarded.push((copy(&message.channel), copy(&message.payload)));
                }
                Touch::Cached(key) => _ = cached.insert(key),
                Touch::Message(message) => {
                    self.pubsub.deliver(
                        recipients,
                        message.scope,
                        &message.channel,
                        &message.payload,
                    );
                }
            }
        }
        self.touches.shrink_to(1024);
        if is_tracked {
            self.tracking.invalidate(recipients, removed, None);
            self.tracking.invalidate(recipients, written, writer.map(|(id, _)| id));
            if has_changed_database {
                self.tracking.invalidate_all(recipients);
            }
            if let Some((client, _)) = writer {
                cached.into_iter().for_each(|key| self.tracking.add_reader(key, client));
            }
        }
        has_flushall
    }
}
