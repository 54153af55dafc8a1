//! The dirty flags that decide whether an EXEC may run after WATCH.
//!
//! All clients that watch a key between two writes share one flag. A write sets the flag, and EXEC
//! checks its client's flags on the DB thread. The watch registry's notification is only a hint.

use std::cell::OnceCell;
use std::fmt;
use std::rc::Rc;

use crate::db::Event;
use crate::hash::HashMap;
use crate::value::Blob;

/// The estimated memory of one watch, here and in the registry, not counting its key.
const WATCH_BYTES: usize = 400;

/// A connection's id, which is never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientId(pub u64);

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A key in a numbered database.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DbKey {
    pub db: usize,
    pub key: Blob,
}

/// A message to the watch registry. These are sent in commit order.
#[derive(Clone, Debug)]
pub enum WatchEvent {
    Watch {
        client: ClientId,
        epoch: u64,
        key: DbKey,
    },
    Unwatch {
        client: ClientId,
    },
    Touched(DbKey),
    /// This key aborted an EXEC.
    Conflict(DbKey),
    /// The client asks for the `count` keys with the most conflicts.
    ReportConflicts {
        client: ClientId,
        count: usize,
    },
    ResetConflicts,
}

impl fmt::Display for WatchEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Watch { client, key, .. } => write!(f, "Watch(client {client}, {:?})", key.key),
            Self::Unwatch { client } => write!(f, "Unwatch(client {client})"),
            Self::Touched(key) => write!(f, "Touched({:?})", key.key),
            Self::Conflict(key) => write!(f, "Conflict({:?})", key.key),
            Self::ReportConflicts { client, .. } => write!(f, "ReportConflicts(client {client})"),
            Self::ResetConflicts => write!(f, "ResetConflicts"),
        }
    }
}

/// The change that made a watched key dirty.
#[derive(Clone)]
pub struct Cause {
    /// A command's name, `expired` or `hexpired`.
    pub event: &'static str,
    pub client: Option<(ClientId, Blob)>,
    /// The time of the change, and a sequence number that orders changes made at the same time.
    order: (i64, u64),
}

struct DirtyFlag {
    /// When the key or its next field was to expire as it was watched. Changing that would set the
    /// flag.
    expiry: Option<i64>,
    cause: OnceCell<Cause>,
}

/// The keys that one client watches.
#[derive(Default)]
pub struct Watching {
    flags: HashMap<DbKey, Rc<DirtyFlag>>,
    /// Numbers the client's successive sets of watches, so that it can ignore a stale notification.
    pub epoch: u64,
    /// True if a WATCH was refused for exceeding `max-watched-keys`. The next EXEC must abort,
    /// because some of its keys are not watched.
    pub is_incomplete: bool,
    pub bytes: usize,
}

impl Watching {
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &DbKey> {
        self.flags.keys()
    }

    pub fn contains(&self, key: &DbKey) -> bool {
        self.flags.contains_key(key)
    }

    pub fn is_dirty(&self) -> bool {
        self.flags.values().any(|flag| flag.cause.get().is_some())
    }

    /// Returns the events that register these watches with a restarted registry.
    pub fn replay(&self, client: ClientId) -> impl Iterator<Item = WatchEvent> {
        let clean = self.flags.iter().filter(|(_, flag)| flag.cause.get().is_none());
        clean.map(move |(key, _)| WatchEvent::Watch { client, epoch: self.epoch, key: key.clone() })
    }
}

pub struct Watches {
    /// For each database, the flags of the watched keys that are still clean.
    flags: Vec<HashMap<Blob, Rc<DirtyFlag>>>,
    sequence: u64,
    pub ignore_expiry: bool,
    pub events: Vec<WatchEvent>,
}

impl Watches {
    pub fn new(databases: usize) -> Self {
        let flags = (0..databases).map(|_| HashMap::default()).collect();
        Self { flags, sequence: 0, ignore_expiry: false, events: Vec::new() }
    }

    #[inline]
    pub fn contains(&self, db: usize, key: &[u8]) -> bool {
        !self.flags[db].is_empty() && self.flags[db].contains_key(key)
    }

    pub fn keys(&self, db: usize) -> impl Iterator<Item = &Blob> {
        self.flags[db].keys()
    }

    /// Watches a key. `expiry` is when it or its next field expires, if ever.
    pub fn watch(
        &mut self,
        client: ClientId,
        watching: &mut Watching,
        key: DbKey,
        expiry: Option<i64>,
    ) {
        if watching.flags.contains_key(&key) {
            return;
        }
        watching.bytes += WATCH_BYTES + key.key.heap_bytes();
        let fresh = || Rc::new(DirtyFlag { expiry, cause: OnceCell::new() });
        let flag = self.flags[key.db].entry(key.key.clone()).or_insert_with(fresh);
        watching.flags.insert(key.clone(), Rc::clone(flag));
        self.events.push(WatchEvent::Watch { client, epoch: watching.epoch, key });
    }

    #[inline]
    pub fn unwatch(&mut self, client: ClientId, watching: &mut Watching) {
        watching.is_incomplete = false;
        if watching.flags.is_empty() {
            return;
        }
        for (DbKey { db, key }, flag) in watching.flags.drain() {
            if flag.cause.get().is_none() && Rc::strong_count(&flag) == 2 {
                self.flags[db].remove(&key);
            }
        }
        watching.flags.shrink_to(16);
        watching.bytes = 0;
        self.events.push(WatchEvent::Unwatch { client });
    }

    /// Marks a key dirty, if anyone watches it. `client` changed the key at `now`.
    pub fn touch(
        &mut self,
        db: usize,
        key: &Blob,
        event: &'static str,
        client: Option<(ClientId, &Blob)>,
        now: i64,
    ) {
        let Some(flag) = self.flags[db].get(key) else { return };
        self.sequence += 1;
        let cause = match self.expiry_cause(flag, now) {
            Some(expired) => expired,
            // Either `ignore_expiry` is on, or the key had already expired when it was watched.
            None if event == Event::Expired.name() => return,
            // A field that had already expired does count, because HLEN and EXISTS still saw it.
            None if event == Event::Hexpired.name() && self.ignore_expiry => return,
            None => {
                let client = client.map(|(id, name)| (id, name.clone()));
                Cause { event, client, order: (now, self.sequence) }
            }
        };
        flag.cause.get_or_init(|| cause);
        self.flags[db].remove(key);
        self.events.push(WatchEvent::Touched(DbKey { db, key: key.clone() }));
    }

    /// Returns the watched key that changed first, if any did. An expired key counts as changed,
    /// even if it has not been removed yet.
    #[inline]
    pub fn conflict(&self, watching: &Watching, now: i64) -> Option<(DbKey, Cause)> {
        let cause =
            |flag: &DirtyFlag| flag.cause.get().cloned().or_else(|| self.expiry_cause(flag, now));
        let changed = watching.flags.iter().filter_map(|(key, flag)| Some((key, cause(flag)?)));
        changed.min_by_key(|(_, cause)| cause.order).map(|(key, cause)| (key.clone(), cause))
    }

    fn expiry_cause(&self, flag: &DirtyFlag, now: i64) -> Option<Cause> {
        let at = flag.expiry.filter(|at| *at < now && !self.ignore_expiry)?;
        Some(Cause { event: Event::Expired.name(), client: None, order: (at, u64::MAX) })
    }
}
