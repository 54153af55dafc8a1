//! Redis's replication protocol: one stream of writes, known by its id and read by offset.
//!
//! A primary's stream is the same effects that its AOF gets. A replica passes its primary's bytes on
//! unchanged, so that an offset means the same along a whole chain.
//!
//! This folder has the state of both sides. The commands, and changes of role, are in `crate::replication`.

mod primary;
pub mod probe;
mod replicas;
mod shard_records;

use std::borrow::Cow;
use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use tuttidb_store::db::{ClientId, Feature, Position, Store};
use tuttidb_store::error::Error;

use crate::clients::Clients;
use crate::disk::LoadedSnapshot;
use crate::settings::Settings;
use probe::Probes;

pub use primary::{LinkState, Primary};
pub use replicas::SyncRequest;

/// What a primary asks its replicas to acknowledge.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ack {
    #[default]
    None,
    Applied,
    /// The replica is to fsync its AOF, and acknowledge that too.
    Synced,
}

pub enum Failover {
    /// Writes are paused until a replica has them all.
    WaitingForSync(FailoverPlan),
    /// This server follows the target, which has yet to answer.
    InProgress,
}

#[derive(Default)]
pub struct FailoverPlan {
    /// A replica's host and port. Without them, the first to catch up is taken.
    pub target: Option<(String, i64)>,
    /// In milliseconds of uptime.
    pub deadline: Option<i64>,
    /// At the deadline, go on with the target although it is behind.
    pub is_forced: bool,
}

/// A primary's snapshot, after which the stream `id` goes on from `offset`.
pub struct FullSync {
    pub id: String,
    pub offset: u64,
    pub snapshot: Box<LoadedSnapshot>,
}

/// How requests for the stream were answered, for INFO.
#[derive(Default)]
pub struct SyncCounts {
    pub full: u64,
    pub partial: u64,
    pub refused_partial: u64,
}

#[derive(Default)]
pub struct Replication {
    pub id: String,
    /// The id of the stream that this one continues, with the offset at which that ended.
    pub former: Option<(String, u64)>,
    /// How many bytes the stream has had.
    pub offset: u64,
    /// Its latest bytes. There is no stream until a replica or a primary has been connected.
    backlog: Option<VecDeque<u8>>,
    /// The position from which this server's own effects go into the stream. A replica has none.
    feeds_from: Option<Position>,
    pub failover: Option<Failover>,

    // As a primary.
    pub replicas: BTreeSet<ClientId>,
    /// The connections that have asked for a snapshot and no stream.
    pub snapshot_readers: BTreeSet<ClientId>,
    /// The SYNC and PSYNC requests of this round.
    pub requests: Vec<(ClientId, SyncRequest)>,
    /// What the replicas are asked when this round ends.
    wanted_ack: Ack,
    /// In milliseconds of uptime.
    pinged_at: i64,
    /// On a member: its replicas have had a snapshot or a write since it told them their place in its log.
    owes_log_mark: bool,
    pub syncs: SyncCounts,
    pub probes: Probes,

    // As a replica.
    pub primary: Option<Primary>,
    /// The number of the current attempt to reach a primary.
    pub attempt: u64,
    /// The database that the primary's stream has selected.
    pub stream_db: usize,
    /// The full sync that waits until the old data has been copied, with the number of its attempt.
    pub held_sync: Option<(u64, FullSync)>,
}

pub fn random_id(rng: &mut fastrand::Rng) -> String {
    (0..40).map(|_| rng.digit(16)).collect()
}

impl Replication {
    pub fn new(rng: &mut fastrand::Rng) -> Self {
        Self { id: random_id(rng), ..Self::default() }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.primary.is_some()
    }

    /// Whether this server's own effects go into the stream.
    #[inline]
    pub fn is_feeding(&self) -> bool {
        self.feeds_from.is_some()
    }

    /// Whether they do, and a replica gets them.
    pub fn feeds_replicas(&self) -> bool {
        self.is_feeding() && !self.replicas.is_empty()
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    pub fn backlog_len(&self) -> usize {
        self.backlog.as_ref().map_or(0, VecDeque::len)
    }

    /// Drops the oldest bytes of the backlog, until it has at most `len`.
    pub fn trim_backlog(&mut self, len: usize) {
        if let Some(backlog) = &mut self.backlog {
            backlog.drain(..backlog.len().saturating_sub(len));
        }
    }

    /// The effects of this round that belong in the stream.
    #[inline]
    pub fn pending<'a>(&self, store: &'a Store) -> &'a [u8] {
        let pending = store.effects.pending();
        &pending[pending.len() - self.pending_len(store)..]
    }

    #[inline]
    fn pending_len(&self, store: &Store) -> usize {
        let len = self.feeds_from.map_or(0, |from| store.effects.position() - from);
        store.effects.pending_len().min(len as usize)
    }

    /// The offset that the stream will have once this round has ended.
    #[inline]
    pub fn offset_after(&self, store: &Store) -> u64 {
        let probes = if store.effects.features().is_empty() { 0 } else { self.probes_len(store) };
        self.offset + (self.pending_len(store) + probes) as u64
    }

    /// How many bytes of probes this round will add to the stream.
    fn probes_len(&self, store: &Store) -> usize {
        self.features(store).map(|(feature, _)| self.probes.len_of(feature, &self.id)).sum()
    }

    /// The features that [`Self::pending`] uses, each with the index of its first transaction there.
    #[inline]
    fn features<'a>(&self, store: &'a Store) -> impl Iterator<Item = (Feature, usize)> + use<'a> {
        let (end, is_feeding) = (store.effects.position(), self.is_feeding());
        let start = store.effects.round_start().max(self.feeds_from.unwrap_or(end));
        let used = store.effects.features().iter().filter(move |(_, at)| is_feeding && *at < end);
        used.map(move |(feature, at)| (*feature, (*at - start) as usize))
    }

    /// Adds this round's effects to the stream, with the probes that they need.
    #[inline]
    pub fn feed_round(&mut self, store: &mut Store, settings: &Settings, clients: &mut Clients) {
        if self.is_feeding() {
            store.effects.share_if_large();
            self.feed_effects(store, settings, clients);
        }
    }

    fn feed_effects(&mut self, store: &Store, settings: &Settings, clients: &mut Clients) {
        let (mut effects, mut fed) = (Cow::Borrowed(self.pending(store)), 0);
        if settings.cluster_enabled {
            effects = shard_records::mask(self.pending(store));
        }
        self.owes_log_mark |= !effects.is_empty();
        for (feature, at) in self.features(store) {
            self.feed_from(&effects[fed..at], store.effects.shared(), settings, clients);
            fed = at;
            let oldest = self.offset - self.backlog_len() as u64;
            let probe = self.probes.ask(feature, &self.id, self.offset, oldest);
            self.feed(&probe, settings, clients);
        }
        self.feed_from(&effects[fed..], store.effects.shared(), settings, clients);
    }

    /// Adds bytes to the stream: to the backlog, and to every replica's pushes.
    pub fn feed(&mut self, bytes: &[u8], settings: &Settings, clients: &mut Clients) {
        self.feed_from(bytes, &Bytes::new(), settings, clients);
    }

    /// Like [`Self::feed`]. If `bytes` are a long slice of `owner`, the replicas all share that.
    pub fn feed_from(
        &mut self,
        bytes: &[u8],
        owner: &Bytes,
        settings: &Settings,
        clients: &mut Clients,
    ) {
        let Some(backlog) = self.backlog.as_mut().filter(|_| !bytes.is_empty()) else { return };
        let capacity = settings.repl_backlog_size;
        let kept = &bytes[bytes.len().saturating_sub(capacity)..];
        backlog.drain(..(backlog.len() + kept.len()).saturating_sub(capacity));
        backlog.extend(kept);
        self.offset += bytes.len() as u64;
        self.send(bytes, owner, clients);
    }

    /// Sends each replica what was held back from it and then `bytes`, up to any unanswered probe.
    pub fn send(&mut self, bytes: &[u8], owner: &Bytes, clients: &mut Clients) {
        let mut recipients = clients.recipients(None);
        for replica in &self.replicas {
            self.probes.pass(*replica, bytes, |bytes| {
                if let Some(session) = recipients.get(*replica).filter(|_| !bytes.is_empty()) {
                    session.push(|out| out.raw_from(bytes, owner));
                }
            });
        }
    }

    /// Gives the stream a new id. Replicas of the old one can still resume.
    pub fn continue_as(&mut self, id: String) {
        self.former = Some((std::mem::replace(&mut self.id, id), self.offset));
    }

    /// Starts a stream that has nothing to do with the old one, so that no replica can resume.
    pub fn restart_as(&mut self, id: String) {
        self.id = id;
        self.former = None;
        self.trim_backlog(0);
        self.probes.forget_stream();
    }

    /// Takes up a primary's stream at the offset of its snapshot.
    pub fn start_at(&mut self, id: String, offset: u64, stream_db: usize) {
        self.restart_as(id);
        self.offset = offset;
        self.stream_db = stream_db;
        self.backlog = Some(VecDeque::new());
    }

    /// Puts this server's own effects into the stream from now on, if there is a stream.
    pub fn start_feeding(&mut self, store: &mut Store) {
        if self.has_backlog() {
            self.feeds_from.get_or_insert(store.effects.position());
        }
        store.effects.restart();
    }

    /// The round's effects have been revoked. Returns true if the stream had some of them, as it does
    /// on a server that was a replica when the round began.
    pub fn rewind(&mut self, store: &Store) -> bool {
        let position = store.effects.position();
        let was_promoted = self.feeds_from.is_some_and(|from| from > position);
        self.feeds_from = self.feeds_from.map(|from| from.min(position));
        was_promoted || self.is_replica()
    }

    /// The error for writes, if replication rules them out. `good_replicas` counts those that keep up.
    pub fn refusal(&self, settings: &Settings, good_replicas: impl Fn() -> usize) -> Option<Error> {
        if self.is_replica() {
            let error = Error::new("READONLY You can't write against a read only replica.");
            return settings.replica_read_only.then_some(error);
        }
        let needed = settings.min_replicas_to_write;
        let has_too_few =
            needed > 0 && settings.min_replicas_max_lag > 0 && good_replicas() < needed;
        has_too_few.then_some(Error::new("NOREPLICAS Not enough good replicas to write."))
    }

    /// Whether this is a replica whose link to its primary is down.
    pub fn is_cut_off(&self) -> bool {
        self.primary.as_ref().is_some_and(|primary| !primary.is_up())
    }
}
