//! Client-side caching: remembers who may have cached a key, and tells them when it changes.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use indexmap::IndexMap;
use tuttidb_store::db::{ClientId, Store};
use tuttidb_store::hash::Seeded;
use tuttidb_store::value::Blob;

use super::push::Recipients;
use super::{Clients, Session};
use crate::spec::{Args, Command, CommandTable, Flags};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum TrackingMode {
    #[default]
    EveryRead,
    OptIn,
    OptOut,
    Broadcast,
}

/// One client's options.
#[derive(Default)]
pub struct Tracking {
    pub mode: TrackingMode,
    pub redirect: Option<ClientId>,
    /// The client that it redirects to has gone.
    pub is_broken: bool,
    pub skips_own_writes: bool,
    /// CLIENT CACHING has made the next command or transaction an exception to the mode.
    pub caching_override: bool,
    pub prefixes: BTreeSet<Blob>,
    pub prefix_bytes: usize,
}

#[derive(Default)]
pub struct TrackingTable {
    /// Who may have cached each key. A client that has gone stays here until the key changes.
    pub readers: IndexMap<Blob, BTreeSet<ClientId>, Seeded>,
    pub prefixes: BTreeMap<Blob, BTreeSet<ClientId>>,
    pub clients: BTreeSet<ClientId>,
    /// The memory of `readers`.
    pub bytes: usize,
}

/// An estimate of the memory of a key with this many readers.
fn entry_bytes(key: &[u8], readers: usize) -> usize {
    if readers == 0 { 0 } else { 180 + key.len() + 16 * readers }
}

impl TrackingTable {
    pub fn stop(&mut self, client: ClientId, tracking: Option<Box<Tracking>>) {
        let Some(tracking) = tracking else { return };
        for prefix in tracking.prefixes {
            if self
                .prefixes
                .get_mut(&prefix)
                .is_some_and(|all| all.remove(&client) && all.is_empty())
            {
                self.prefixes.remove(&prefix);
            }
        }
        if self.clients.remove(&client) && self.clients.is_empty() {
            (self.readers, self.bytes) = Default::default();
        }
    }

    /// Notes that the client may now cache the keys of a command that has just run.
    pub fn remember(
        &mut self,
        client: ClientId,
        tracking: &Tracking,
        table: &CommandTable,
        command: &Command,
        args: Args,
        store: &mut Store,
    ) {
        let caches = match tracking.mode {
            TrackingMode::EveryRead => true,
            TrackingMode::OptIn => tracking.caching_override,
            TrackingMode::OptOut => !tracking.caching_override,
            TrackingMode::Broadcast => false,
        };
        // A script or a TX.REQUIRE is skipped here: each command that it calls comes by itself.
        if caches && command.is(Flags::READONLY) && !command.is(Flags::NO_MANDATORY_KEYS) {
            for (index, _) in table.find_keys(command, args).into_iter().flatten() {
                self.add_reader(Blob::new(args[index]), client);
                store.record_cached_read(args[index]);
            }
        }
    }

    pub fn add_reader(&mut self, key: Blob, client: ClientId) {
        let clients = self.readers.entry(key.clone()).or_default();
        self.bytes -= entry_bytes(&key, clients.len());
        clients.insert(client);
        self.bytes += entry_bytes(&key, clients.len());
    }

    /// Sends invalidations for the keys that one transaction of `writer` has changed.
    pub fn invalidate(
        &mut self,
        recipients: &mut Recipients,
        mut keys: Vec<Blob>,
        writer: Option<ClientId>,
    ) {
        for key in &keys {
            let clients = self.readers.swap_remove(key).unwrap_or_default();
            self.bytes -= entry_bytes(key, clients.len());
            for client in clients {
                send(recipients, client, Some(std::slice::from_ref(key)), |tracking| {
                    tracking.mode != TrackingMode::Broadcast
                        && !(tracking.skips_own_writes && writer == Some(client))
                });
            }
        }
        keys.sort_unstable();
        keys.dedup();
        for (prefix, clients) in &self.prefixes {
            let keys = &keys[keys.partition_point(|key| key < prefix)..];
            let keys = &keys[..keys.partition_point(|key| key.starts_with(prefix))];
            for client in clients.iter().filter(|_| !keys.is_empty()) {
                send(recipients, *client, Some(keys), |tracking| {
                    !(tracking.skips_own_writes && writer == Some(*client))
                });
            }
        }
    }

    pub fn invalidate_all(&mut self, recipients: &mut Recipients) {
        (self.readers, self.bytes) = Default::default();
        self.clients.iter().for_each(|client| send(recipients, *client, None, |_| true));
    }

    /// Has clients forget keys for as long as the table `is_too_large`.
    fn shrink(
        &mut self,
        recipients: &mut Recipients,
        rng: &mut Rng,
        is_too_large: impl Fn(&Self) -> bool,
    ) {
        while is_too_large(self) {
            let Some((key, clients)) =
                self.readers.swap_remove_index(rng.usize(..self.readers.len()))
            else {
                break;
            };
            self.bytes -= entry_bytes(&key, clients.len());
            for client in clients {
                send(recipients, client, Some(std::slice::from_ref(&key)), |tracking| {
                    tracking.mode != TrackingMode::Broadcast
                });
            }
        }
    }
}

impl Clients {
    /// Invalidates random keys until at most `limit` are tracked. Zero means no limit.
    pub fn limit_tracked_keys(
        &mut self,
        running: Option<&mut Session>,
        limit: usize,
        rng: &mut Rng,
    ) {
        let recipients = &mut Recipients::new(&mut self.sessions, &mut self.pushed, running);
        self.tracking.shrink(recipients, rng, |table| limit > 0 && table.readers.len() > limit);
    }

    /// Invalidates random keys until the table takes at most `limit` bytes.
    pub fn limit_tracked_bytes(
        &mut self,
        running: Option<&mut Session>,
        limit: usize,
        rng: &mut Rng,
    ) {
        let recipients = &mut Recipients::new(&mut self.sessions, &mut self.pushed, running);
        self.tracking.shrink(recipients, rng, |table| table.bytes > limit);
    }
}

/// Sends one invalidation, if the client `wants` it. `keys` of `None` stands for all keys.
fn send(
    recipients: &mut Recipients,
    client: ClientId,
    keys: Option<&[Blob]>,
    wants: impl Fn(&Tracking) -> bool,
) {
    let tracking = recipients.get(client).and_then(|session| session.tracking.as_deref());
    let Some(redirect) =
        tracking.filter(|tracking| wants(tracking)).map(|tracking| tracking.redirect)
    else {
        return;
    };
    let target = redirect.unwrap_or(client);
    let Some(session) = recipients.get(target) else {
        return report_broken(recipients, client, target);
    };
    if session.is_resp3() || (redirect.is_some() && !session.subscriptions.is_empty()) {
        session.push(|out| {
            if out.is_resp3() {
                out.push(2);
                out.bulk("invalidate");
            } else {
                out.push(3);
                out.field("message").bulk("__redis__:invalidate");
            }
            match keys {
                Some(keys) => out.bulks(keys),
                None => out.null(),
            }
        });
    }
}

fn report_broken(recipients: &mut Recipients, client: ClientId, target: ClientId) {
    let Some(session) = recipients.get(client) else { return };
    if let Some(tracking) = &mut session.tracking {
        tracking.is_broken = true;
    }
    if session.is_resp3() {
        session.push(|out| {
            out.push(2);
            out.field("tracking-redir-broken").int(target.0);
        });
    }
}
