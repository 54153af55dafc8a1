//! The watch-registry actor: it knows who watches each key, and tells them when it changes.
//!
//! No guarantee rests on it. The DB checks its own stamps at EXEC, so the registry may be slow or
//! may die; its notifications only let clients give up early.

mod conflicts;

use std::collections::BTreeSet;

use actix::{Actor, Addr, Context, Handler, Message};
use tracing::trace;
use tuttidb_engine::{ClientId, DbKey, WatchEvent};

use crate::HashMap;
use crate::client::{Client, Dirty};
use crate::db::{ConflictReport, Db, RegistryDown};
use crate::fault::{Fault, panic_quietly};
use conflicts::Conflicts;

pub struct WatchRegistry {
    db: Addr<Db>,
    by_key: HashMap<DbKey, BTreeSet<ClientId>>,
    by_client: HashMap<ClientId, Watcher>,
    conflicts: Conflicts,
    /// Notifications kept back by [`Fault::HoldNotifications`].
    held: Option<Vec<(Addr<Client>, Dirty)>>,
}

struct Watcher {
    client: Addr<Client>,
    epoch: u64,
    keys: Vec<DbKey>,
}

impl WatchRegistry {
    pub fn new(db: Addr<Db>) -> Self {
        let (by_key, by_client, conflicts) = Default::default();
        Self { db, by_key, by_client, conflicts, held: None }
    }

    fn watch(&mut self, id: ClientId, client: Addr<Client>, epoch: u64, key: DbKey) {
        self.by_key.entry(key.clone()).or_default().insert(id);
        let watcher =
            self.by_client.entry(id).or_insert(Watcher { client, epoch, keys: Vec::new() });
        watcher.keys.push(key);
    }

    fn unwatch(&mut self, id: ClientId) {
        for key in self.by_client.remove(&id).into_iter().flat_map(|watcher| watcher.keys) {
            if let Some(watchers) = self.by_key.get_mut(&key)
                && watchers.remove(&id)
                && watchers.is_empty()
            {
                self.by_key.remove(&key);
            }
        }
    }

    fn notify(&mut self, key: &DbKey) {
        for id in self.by_key.remove(key).unwrap_or_default() {
            let Some(Watcher { client, epoch, .. }) = self.by_client.get(&id) else { continue };
            let dirty = Dirty { epoch: *epoch, key: key.clone() };
            trace!("WatchRegistry -> Client {id}: Dirty({:?})", key.key);
            match &mut self.held {
                Some(held) => held.push((client.clone(), dirty)),
                None => client.do_send(dirty),
            }
        }
    }
}

impl Actor for WatchRegistry {
    type Context = Context<Self>;
}

impl Drop for WatchRegistry {
    fn drop(&mut self) {
        self.db.do_send(RegistryDown);
    }
}

/// The events of one group of batches, in commit order. A `Watch` comes with its client's address.
#[derive(Message)]
#[rtype("()")]
pub struct Events(pub Vec<(WatchEvent, Option<Addr<Client>>)>);

impl Handler<Events> for WatchRegistry {
    type Result = ();

    fn handle(&mut self, Events(events): Events, _: &mut Context<Self>) {
        for (event, address) in events {
            trace!("Db -> WatchRegistry: {event}");
            match event {
                WatchEvent::Watch { client, epoch, key } => {
                    address.into_iter().for_each(|to| self.watch(client, to, epoch, key.clone()));
                }
                WatchEvent::Unwatch { client } => self.unwatch(client),
                WatchEvent::Touched(key) => self.notify(&key),
                WatchEvent::Conflict(key) => self.conflicts.count(key),
                WatchEvent::ResetConflicts => self.conflicts = Conflicts::default(),
                WatchEvent::ReportConflicts { client, count } => {
                    self.db.do_send(ConflictReport(client, self.conflicts.top(count)));
                }
            }
        }
    }
}

/// Asks how many keys and clients the registry holds, together.
#[derive(Message)]
#[rtype("usize")]
pub struct Size;

impl Handler<Size> for WatchRegistry {
    type Result = usize;

    fn handle(&mut self, _: Size, _: &mut Context<Self>) -> usize {
        self.by_key.len() + self.by_client.len()
    }
}

impl Handler<Fault> for WatchRegistry {
    type Result = ();

    fn handle(&mut self, fault: Fault, _: &mut Context<Self>) {
        match fault {
            Fault::HoldNotifications(true) => _ = self.held.get_or_insert_default(),
            Fault::HoldNotifications(false) => {
                self.held.take().into_iter().flatten().for_each(|(to, dirty)| to.do_send(dirty));
            }
            _ => panic_quietly(),
        }
    }
}
