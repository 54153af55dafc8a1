//! The watch-registry actor: it knows who watches each key, and tells them when it changes.
//!
//! No guarantee rests on it. EXEC checks its watches in the DB, so the registry may be slow or may
//! die. Its notifications only let clients give up early.

mod conflicts;
mod trace;
mod watchers;

use actix::{Actor, Addr, Context, Handler, Message};
use tuttidb_engine::WatchEvent;

use crate::client::{Client, Dirty};
use crate::db::{ConflictReport, Db, RegistryDown};
use crate::fault::{Fault, panic_quietly};
pub use watchers::{Notice, Watchers};

pub struct WatchRegistry {
    db: Addr<Db>,
    watchers: Watchers<Addr<Client>>,
    /// Notifications kept back by [`Fault::HoldNotifications`].
    held: Option<Vec<(Addr<Client>, Dirty)>>,
}

impl WatchRegistry {
    pub fn new(db: Addr<Db>) -> Self {
        trace::started();
        Self { db, watchers: Watchers::default(), held: None }
    }
}

impl Actor for WatchRegistry {
    type Context = Context<Self>;
}

impl Drop for WatchRegistry {
    fn drop(&mut self) {
        trace::stopped();
        self.db.do_send(RegistryDown);
    }
}

/// The events of one round, in commit order. A `Watch` comes with its client's address.
#[derive(Message)]
#[rtype("()")]
pub struct Events(pub Vec<(WatchEvent, Option<Addr<Client>>)>);

impl Handler<Events> for WatchRegistry {
    type Result = ();

    fn handle(&mut self, Events(events): Events, _: &mut Context<Self>) {
        for (event, address) in events {
            trace::event(&event);
            self.watchers.apply(event, address, |notice| match notice {
                Notice::Dirty { client, address, epoch, key } => {
                    trace::dirty(client, &key);
                    match &mut self.held {
                        Some(held) => held.push((address.clone(), Dirty { epoch, key })),
                        None => address.do_send(Dirty { epoch, key }),
                    }
                }
                Notice::Conflicts(client, top) => self.db.do_send(ConflictReport(client, top)),
            });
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
        self.watchers.size()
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
