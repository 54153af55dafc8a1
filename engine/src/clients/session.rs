//! What the DB knows of one connection. The queue of an open transaction is not here: the client
//! actor keeps that until EXEC.

use std::sync::Arc;

use tuttidb_proto::{Protocol, Reply};
use tuttidb_store::db::{ClientId, Position, Watching};
use tuttidb_store::value::Blob;

use super::Tracking;
use super::blocking::Blocked;
use super::pubsub::Subscriptions;
use crate::access::AuthState;
use crate::message::{Abort, Batch, Buffers, Failure, Peer};
use crate::settings::ClientKind;
use crate::spec::{Command, CommandTable};

/// What CLIENT REPLY has asked for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ReplyMode {
    #[default]
    On,
    Off,
    /// CLIENT REPLY SKIP is running: neither it nor the next command is answered.
    SkipTwo,
    SkipOne,
}

impl ReplyMode {
    #[inline]
    pub fn is_muted(self) -> bool {
        self != Self::On
    }

    /// The mode after one more command.
    pub fn next(self) -> Self {
        match self {
            Self::SkipTwo => Self::SkipOne,
            Self::SkipOne => Self::On,
            other => other,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Closing {
    No,
    /// The connection ends once it has the reply to the running command.
    AfterReply,
    /// That reply has passed `client-output-buffer-limit`, so the connection ends without it.
    Overrun,
}

/// The state of a connection that has sent SYNC or PSYNC.
#[derive(Default)]
pub struct Replica {
    /// It has been sent its snapshot, or needed none.
    pub is_online: bool,
    /// It sent PSYNC. One that sent SYNC never says how far it is.
    pub acknowledges: bool,
    /// The offsets through which it has applied the stream, and has fsynced it.
    pub applied: Option<u64>,
    pub synced: Option<u64>,
    /// When it last acknowledged, in milliseconds of uptime.
    pub heard_at: i64,
}

/// What `REPLCONF rdb-filter-only` leaves in a snapshot.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum SnapshotFilter {
    #[default]
    All,
    Functions,
    Nothing,
}

/// What a connection has said with REPLCONF before it asks for the stream.
#[derive(Default)]
pub struct Handshake {
    pub ip: Option<String>,
    pub port: i64,
    /// It wants a snapshot and no stream, as `redis-cli --rdb` does.
    pub is_snapshot_only: bool,
    pub filter: SnapshotFilter,
    /// It has sent `capa tuttidb`, so it stops at a command that it cannot apply.
    pub is_tuttidb: bool,
    /// The first number of its `version`. Redis sends none.
    pub major_version: Option<u32>,
}

pub struct Session {
    pub id: ClientId,
    pub peer: Peer,
    pub name: Blob,
    pub library: Blob,
    pub library_version: Blob,
    pub db: usize,
    pub protocol: Protocol,
    pub reply_mode: ReplyMode,
    /// The flags of CLIENT NO-TOUCH and CLIENT NO-EVICT.
    pub no_touch: bool,
    pub no_evict: bool,
    /// It has sent CLIENT CAPA redirect.
    pub follows_redirects: bool,
    /// It has sent READONLY, so a follower of a shard serves its reads.
    pub reads_stale: bool,
    pub auth: AuthState,
    /// `auth` has changed since the client actor last got a copy.
    has_new_auth: bool,
    /// It is no client, but replays the AOF or a primary's stream.
    pub is_replaying: bool,
    pub closing: Closing,

    /// When it connected, and when it last ran a command, in milliseconds of uptime.
    pub created: i64,
    pub last_active: i64,
    pub last_command: Option<&'static Command>,
    /// The outermost command that is running. A script or a TX.REQUIRE calls others.
    pub outer_command: Option<&'static Command>,
    pub buffers: Buffers,
    /// Its share of `Clients::bytes`.
    pub counted_bytes: usize,

    /// How many commands the client actor has queued, while it is inside MULTI.
    pub queued: Option<usize>,
    /// The first of them that this member of a cluster did not accept.
    pub misrouted: Option<Box<Failure>>,
    pub watching: Watching,
    /// Why the last EXEC did not commit.
    pub abort: Option<Arc<Abort>>,
    /// The reply that has just made a TX.REQUIRE false, until EXEC takes it.
    pub unmet_reply: Option<Reply>,
    /// It has sent TX.NOTIFY ON.
    pub wants_dirty_pushes: bool,
    /// The log's position and the replication offset after its last write, for WAITAOF and WAIT.
    pub log_position: Position,
    pub replication_offset: u64,

    pub blocked: Option<Box<Blocked>>,
    /// Pushes that have yet to go to the outbox.
    pub pushes: Option<Box<Batch>>,
    pub subscriptions: Subscriptions,
    pub tracking: Option<Box<Tracking>>,
    pub is_monitor: bool,

    pub handshake: Handshake,
    pub replica: Option<Replica>,
}

impl Session {
    pub fn new(id: ClientId, peer: Peer, auth: AuthState, uptime: i64) -> Self {
        Self {
            id,
            peer,
            name: Blob::default(),
            library: Blob::default(),
            library_version: Blob::default(),
            db: 0,
            protocol: Protocol::default(),
            reply_mode: ReplyMode::On,
            no_touch: false,
            no_evict: false,
            follows_redirects: false,
            reads_stale: false,
            auth,
            has_new_auth: true,
            is_replaying: false,
            closing: Closing::No,
            created: uptime,
            last_active: uptime,
            last_command: None,
            outer_command: None,
            buffers: Buffers::default(),
            counted_bytes: 0,
            queued: None,
            misrouted: None,
            watching: Watching::default(),
            abort: None,
            unmet_reply: None,
            wants_dirty_pushes: false,
            log_position: Position::default(),
            replication_offset: 0,
            blocked: None,
            pushes: None,
            subscriptions: Subscriptions::default(),
            tracking: None,
            is_monitor: false,
            handshake: Handshake::default(),
            replica: None,
        }
    }

    /// A session that replays the AOF, or the stream of the primary at `peer`.
    pub fn for_replay(
        id: ClientId,
        peer: Peer,
        commands: &'static CommandTable,
        uptime: i64,
    ) -> Self {
        Self {
            is_replaying: true,
            ..Self::new(id, peer, AuthState::unrestricted(commands), uptime)
        }
    }

    pub fn kind(&self) -> ClientKind {
        match self.replica {
            Some(_) => ClientKind::Replica,
            None if self.is_replaying => ClientKind::Primary,
            None if self.subscriptions.is_empty() => ClientKind::Normal,
            None => ClientKind::Pubsub,
        }
    }

    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.closing != Closing::No
    }

    pub fn close_after_reply(&mut self) {
        self.closing = self.closing.max(Closing::AfterReply);
    }

    /// How long it has neither run a command nor moved a byte.
    pub fn idle_millis(&self, uptime: i64) -> i64 {
        let socket = &self.peer.activity;
        (uptime - self.last_active.max(socket.read_at()).max(socket.written_at())).max(0)
    }

    /// Call it when the protocol, the subscriptions or the user may have changed.
    pub fn update_auth(&mut self) {
        self.auth.is_resp2_subscriber = !self.is_resp3() && !self.subscriptions.is_empty();
        self.has_new_auth = true;
    }

    /// The client that gets its invalidations, as CLIENT GETREDIR gives it: -1 if it tracks nothing,
    /// and 0 for itself.
    pub fn redirect(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.map_or(0, |id| id.0 as i64))
    }

    /// The peer's address without its port.
    pub fn host(&self) -> Option<&str> {
        self.peer.address.rsplit_once(':').map(|(host, _)| host.trim_matches(['[', ']']))
    }

    /// The host and port at which a replica can be reached.
    pub fn replica_address(&self) -> (&str, i64) {
        (self.handshake.ip.as_deref().or(self.host()).unwrap_or_default(), self.handshake.port)
    }

    /// Copies what the client actor needs to know into the batch that goes back to it.
    #[inline]
    pub fn copy_state_to(&mut self, batch: &mut Batch) {
        batch.db = self.db;
        batch.closes = self.is_closing();
        batch.pushes_dirty = self.wants_dirty_pushes && self.is_resp3();
        if std::mem::take(&mut self.has_new_auth) {
            batch.auth = Some(self.auth.clone());
        }
    }

    /// The memory of the connection, with the buffers that its client actor has reported.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        const FIXED_BYTES: usize = 4096;
        let names = self.name.len() + self.library.len() + self.library_version.len();
        let prefixes = self.tracking.as_ref().map_or(0, |tracking| tracking.prefix_bytes);
        // A blocked command counts twice, because the keys that it waits for are copied.
        let blocked = self.blocked.as_ref().and_then(|blocked| blocked.batch.as_ref());
        let blocked = blocked.map_or(0, |batch| 2 * batch.direct.size() + batch.queued.size());
        let interests = self.watching.bytes + self.subscriptions.bytes + prefixes;
        FIXED_BYTES + self.buffers.total() + names + blocked + interests
    }

    /// Brings its share of `total` up to date. A replica's unsent output is left out, because to
    /// evict keys for it would only add DELs to it.
    #[inline]
    pub fn recount(&mut self, total: &mut usize) {
        let bytes = self.heap_bytes() - self.replica.as_ref().map_or(0, |_| self.buffers.output);
        *total = *total + bytes - std::mem::replace(&mut self.counted_bytes, bytes);
    }
}
