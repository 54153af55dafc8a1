//! The side of a server that has replicas.

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;

use tuttidb_proto::write_request;
use tuttidb_store::db::{ClientId, Feature, Store};
use tuttidb_store::rdb::Snapshot;

use super::{Ack, Replication};
use crate::clients::{Clients, Replica, Session, SnapshotFilter};
use crate::clock::{Clock, TimeSource};
use crate::disk::BACKUP_NOTE;
use crate::disk::history::{History, LOG_MARK_PING, Mark};
use crate::message::{Batch, BatchKind, SnapshotWriter};
use crate::settings::Settings;

pub enum SyncRequest {
    /// SYNC, which is answered with a snapshot.
    Sync,
    /// PSYNC, with a replication id and the offset of the first byte that is wanted.
    Psync(Vec<u8>, i64),
}

impl Replication {
    pub fn replicas<'a>(
        &'a self,
        clients: &'a Clients,
    ) -> impl Iterator<Item = (&'a Session, &'a Replica)> {
        let sessions = self.replicas.iter().filter_map(|id| clients.sessions.get(id));
        sessions.filter_map(|session| Some((&**session, session.replica.as_ref()?)))
    }

    /// How many replicas are within `min-replicas-max-lag`.
    pub fn good_replicas(&self, settings: &Settings, clients: &Clients, uptime: i64) -> usize {
        let is_good = |(session, replica): &(&Session, &Replica)| {
            // Redis may have been sent a snapshot that it cannot read.
            let has_data = replica.applied.is_some() || !self.probes.watches(session.id);
            let lag = (uptime - replica.heard_at) / 1000;
            replica.is_online && has_data && lag <= settings.min_replicas_max_lag
        };
        self.replicas(clients).filter(is_good).count()
    }

    /// The replicas that have given no sign of life for `repl-timeout`.
    pub fn silent_replicas(
        &self,
        settings: &Settings,
        clients: &Clients,
        uptime: i64,
    ) -> Vec<ClientId> {
        let is_silent = |client: &ClientId| {
            let heard_at =
                clients.sessions.get(client).and_then(|session| last_sign_of_life(session));
            heard_at.is_some_and(|at| uptime - at > settings.repl_timeout * 1000)
        };
        self.replicas.iter().chain(&self.snapshot_readers).copied().filter(is_silent).collect()
    }

    /// Has the replicas asked how far they are, when this round ends.
    pub fn ask_for(&mut self, ack: Ack) {
        self.wanted_ack = self.wanted_ack.max(ack);
    }

    /// Sends the request of [`Self::ask_for`].
    #[inline]
    pub fn send_getack(&mut self, store: &Store, settings: &Settings, clients: &mut Clients) {
        let ack = mem::take(&mut self.wanted_ack);
        if ack != Ack::None && self.feeds_replicas() {
            // Redis ignores the last word.
            let what = if ack == Ack::Synced { "FSYNC" } else { "*" };
            self.feed_command(store, &["REPLCONF", "GETACK", what], settings, clients);
        }
    }

    pub fn ping_if_due(
        &mut self,
        store: &Store,
        settings: &Settings,
        clients: &mut Clients,
        uptime: i64,
    ) {
        let period = settings.repl_ping_replica_period * 1000;
        if self.feeds_replicas() && uptime - self.pinged_at >= period {
            self.pinged_at = uptime;
            self.feed_command(store, &["ping"], settings, clients);
        }
    }

    /// Whether a member is to tell its replicas their place in its log. Only tuttidb has a use for it.
    #[inline]
    pub fn is_log_mark_due(&self, clients: &Clients) -> bool {
        self.owes_log_mark
            && self.replicas(clients).any(|(session, _)| session.handshake.is_tuttidb)
    }

    /// The log through `mark` must have every write of the stream. Any other server that gets the
    /// PING ignores it.
    pub fn send_log_mark(
        &mut self,
        store: &Store,
        mark: Mark,
        settings: &Settings,
        clients: &mut Clients,
    ) {
        self.owes_log_mark = false;
        self.feed_command(store, &["ping", &format!("{LOG_MARK_PING}{mark}")], settings, clients);
    }

    /// Adds a command of the protocol to the stream, after every effect so far.
    fn feed_command(
        &mut self,
        store: &Store,
        words: &[&str],
        settings: &Settings,
        clients: &mut Clients,
    ) {
        store.effects.debug_assert_none_pending();
        let mut bytes = Vec::new();
        write_request(&mut bytes, words);
        self.feed(&bytes, settings, clients);
    }

    /// Makes `session` a replica, and returns the answer to its request.
    pub fn attach(
        &mut self,
        session: &mut Session,
        request: &SyncRequest,
        store: &mut Store,
        history: &mut History,
        settings: &Settings,
        clock: &Clock,
    ) -> Box<Batch> {
        store.effects.debug_assert_none_pending();
        let (missed, wants_to_resume) = match request {
            SyncRequest::Psync(id, offset) => (self.missed_bytes(id, *offset), id != b"?"),
            SyncRequest::Sync => (None, false),
        };
        let needs_probes = matches!(request, SyncRequest::Psync(..))
            && !session.handshake.is_tuttidb
            && !session.handshake.is_snapshot_only;
        let missed = missed
            .filter(|missed| !needs_probes || self.probes.cover(self.offset - missed.len() as u64));
        if session.handshake.is_snapshot_only {
            self.snapshot_readers.insert(session.id);
        } else {
            self.replicas.insert(session.id);
        }
        if !self.has_backlog() {
            self.backlog = Some(Default::default());
            self.feeds_from = (!self.is_replica()).then(|| store.effects.position());
        }
        if !self.is_replica() {
            history.start_stream(self.id.as_bytes(), self.offset);
            if let Some((id, end)) = &self.former {
                history.note_former(id.as_bytes(), *end);
            }
        }
        self.pinged_at = clock.uptime();
        session.replica = Some(Replica {
            is_online: missed.is_some(),
            acknowledges: matches!(request, SyncRequest::Psync(..)),
            heard_at: clock.uptime(),
            ..Replica::default()
        });

        let mut answer = Batch::new(session.id, BatchKind::CatchUp);
        answer.closes = session.handshake.is_snapshot_only;
        if let Some(missed) = missed {
            tracing::info!("the replica at {} resumes", session.peer.address);
            self.syncs.partial += 1;
            answer.replies.status(format!("CONTINUE {}", self.id));
            if needs_probes {
                let offset = self.offset - missed.len() as u64;
                self.probes.attach(session.id, &session.handshake, offset, Vec::new());
            }
            self.probes.pass(session.id, &missed, |bytes| answer.replies.raw(bytes));
            return answer;
        }
        tracing::info!("the replica at {} gets a snapshot", session.peer.address);
        self.syncs.full += 1;
        self.owes_log_mark = true;
        self.syncs.refused_partial += u64::from(wants_to_resume);
        if matches!(request, SyncRequest::Psync(..)) {
            answer.replies.status(format!("FULLRESYNC {} {}", self.id, self.offset));
        }
        store.effects.restart();
        let mut snapshot = self.snapshot(store, settings, session.handshake.filter);
        history.add_to(&mut snapshot);
        if session.handshake.is_snapshot_only {
            snapshot.aux_fields.push((BACKUP_NOTE, "1".into()));
        }
        if needs_probes {
            // A replica cannot probe, so it goes by the snapshot that its own replica has to read.
            let version = if self.is_replica() { snapshot.version() } else { 0 };
            let knows = Feature::ALL.into_iter().filter(|feature| feature.rdb_version() <= version);
            self.probes.attach(session.id, &session.handshake, self.offset, knows.collect());
            self.probes.ask_again();
        }
        answer.transfer = Some(transfer(snapshot, clock.source()));
        answer
    }

    /// The stream from `offset` on, if `id` is this stream's and the backlog still has those bytes.
    fn missed_bytes(&self, id: &[u8], offset: i64) -> Option<Vec<u8>> {
        let received = u64::try_from(offset).ok()?.checked_sub(1)?;
        let is_former = |(former, end): &(String, u64)| former.as_bytes() == id && received <= *end;
        if self.id.as_bytes() != id && !self.former.as_ref().is_some_and(is_former) {
            return None;
        }
        let (backlog, missed) = (self.backlog.as_ref()?, self.offset.checked_sub(received)?);
        let start = backlog.len().checked_sub(missed.try_into().ok()?)?;
        Some(backlog.range(start..).copied().collect())
    }

    fn snapshot(&self, store: &Store, settings: &Settings, filter: SnapshotFilter) -> Snapshot {
        let mut snapshot = Snapshot::of(store, settings.rdbcompression);
        if filter != SnapshotFilter::All {
            snapshot.drop_keys(filter == SnapshotFilter::Functions);
        }
        snapshot.aux_fields.extend([
            ("repl-stream-db", self.stream_db.to_string()),
            ("repl-id", self.id.clone()),
            ("repl-offset", self.offset.to_string()),
        ]);
        snapshot
    }
}

/// When a replica last showed that it is alive, or `None` if nothing is expected of it.
fn last_sign_of_life(session: &Session) -> Option<i64> {
    let (replica, socket) = (session.replica.as_ref()?, &session.peer.activity);
    if !replica.is_online || session.handshake.is_snapshot_only {
        return Some(replica.heard_at.max(socket.written_at()));
    }
    // While it loads its snapshot it sends empty lines, which only the socket sees.
    replica.acknowledges.then(|| replica.heard_at.max(socket.read_at()))
}

/// Every replica understands a snapshot that starts with its length. To learn the length without a
/// file, the snapshot is encoded twice.
fn transfer(snapshot: Snapshot, time: Arc<dyn TimeSource>) -> SnapshotWriter {
    Box::new(move |sink| {
        let mut counter =
            CountingWriter { len: 0, sink, kept_alive_at: time.monotonic_micros(), time };
        snapshot.clone().write(&mut counter)?;
        let len = counter.len;
        sink.write_all(format!("${len}\r\n").as_bytes())?;
        snapshot.write(sink)
    })
}

/// Counts bytes. Meanwhile it sends empty lines, so that the replica does not time out.
struct CountingWriter<'a> {
    len: u64,
    sink: &'a mut dyn Write,
    time: Arc<dyn TimeSource>,
    kept_alive_at: i64,
}

impl Write for CountingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const KEEPALIVE_MICROS: i64 = 500_000;
        let now = self.time.monotonic_micros();
        if now - self.kept_alive_at >= KEEPALIVE_MICROS {
            self.kept_alive_at = now;
            self.sink.write_all(b"\n")?;
        }
        self.len += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
