//! What the node's tasks share: who this member is, and what it knows of the others.

mod files;
mod membership;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use openraft::async_runtime::WatchReceiver;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify, watch};
use tuttidb_engine::settings::Audience;
use tuttidb_engine::{Endpoint, Leadership, Problem};

use crate::environment::{Environment, Network};
use crate::files::identity::Identity;
use crate::files::lineage::Lineage;
use crate::files::log::{DiskState, RaftLog};
use crate::files::notes::MemberNotes;
use crate::machine::Machine;
use crate::runtime::{Instant, now, timeout};
use crate::types::{LogId, Types};

// In election timeouts.
const FIRST_REPORT_TIMEOUT: f64 = 2.0;
const LEADER_SILENCE_TIMEOUT: f64 = 3.0;

pub type Raft = openraft::Raft<Types, Machine>;

/// What a member says about itself in the handshake. Part of the wire format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub id: u64,
    pub group: Option<u64>,
    pub address: String,
    pub client_address: (String, u16),
    pub endpoint: Endpoint,
    pub sentinel_port: u16,
    /// The addresses that this member would found a group with. Empty if it may not found one.
    pub founders: BTreeSet<String>,
}

/// Another member, as of its last handshake and ping.
#[derive(Clone, PartialEq)]
pub struct KnownMember {
    pub profile: Profile,
    pub is_up: bool,
}

/// A member's latest term, and the last entry in its log.
#[derive(Clone, Copy, PartialEq)]
pub struct RaftProgress {
    pub term: u64,
    pub last: Option<LogId>,
}

impl RaftProgress {
    fn furthest(self, other: Self) -> Self {
        Self { term: self.term.max(other.term), last: self.last.max(other.last) }
    }
}

/// Another member's latest report. Reports are not kept over a restart.
pub struct ReceivedReport {
    pub asked_at: Instant,
    pub progress: RaftProgress,
    /// The sender's clock and its group time, as offsets from our monotonic clock in microseconds.
    pub clock: Option<i64>,
    pub group_time: Option<i64>,
    /// How far the sender's clock was ahead when it last knew the group's time.
    pub skew: i64,
    /// The sender's `replica-priority`.
    pub priority: u32,
    pub is_leading: bool,
    /// The latest membership that the sender knows of.
    pub membership: Option<LogId>,
    pub disk: DiskState,
    pub problem: Option<String>,
}

/// Consecutive failures to send entries or a snapshot to one member.
pub struct SendFailures {
    pub count: u32,
    last_error: String,
}

impl SendFailures {
    /// A few failures are usual when a member restarts.
    pub fn problem(&self) -> Option<String> {
        (self.count >= 3).then(|| format!("the leader cannot send it the log: {}", self.last_error))
    }
}

/// How far a member's files can be trusted. `node::copy` has the rules.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum CopyState {
    #[default]
    Trusted,
    /// The files are a copy, so the member takes no part in Raft. `vouched` is the group's
    /// progress, once another member has told it.
    Unknown { vouched: Option<RaftProgress> },
    /// The member takes entries, but votes only for a candidate whose log reaches this entry.
    CatchingUp(Option<LogId>),
}

/// This member's state, shared by all of the node's tasks. It exists before the member has a group.
pub struct Shared {
    pub env: Arc<Environment>,
    pub network: Arc<dyn Network>,
    pub id: u64,
    /// When this member finished reading its files.
    pub started_at: Instant,
    pub identity: watch::Sender<Identity>,
    /// Held while a small file changes. The value stays true after a failure to join a group,
    /// because the state of the files is then unknown.
    saving: Mutex<bool>,
    /// Held while a snapshot is received.
    pub receiving: Mutex<()>,
    /// Why the last received snapshot could not be stored or installed.
    pub snapshot_error: watch::Sender<Option<String>>,
    /// Notified to ask for a snapshot.
    pub compaction: Notify,
    /// This member's problems, the gravest first.
    pub problems: watch::Sender<Vec<Problem>>,
    /// By id.
    pub send_failures: watch::Sender<BTreeMap<u64, SendFailures>>,
    /// When each member, by id, last sent a response or a keep-alive for one of openraft's
    /// requests.
    pub answered_at: watch::Sender<BTreeMap<u64, Instant>>,
    /// Set once the member belongs to a group.
    pub raft: watch::Sender<Option<Raft>>,
    pub log: OnceLock<RaftLog>,
    /// Set while the engine serves as the leader.
    pub leadership: watch::Sender<Option<Leadership>>,
    /// True while this member is Raft's leader but sends no appends, so that the others elect
    /// another. It has lost its majority, or its disk hangs.
    pub is_silent: AtomicBool,
    pub lineage: watch::Sender<Lineage>,
    pub copy: watch::Sender<CopyState>,
    /// The group's time, as an offset from the monotonic clock in microseconds.
    pub time: watch::Sender<Option<i64>>,
    /// This member's `replica-priority`. With 0, it transfers the lead whenever it is elected.
    pub priority: AtomicU32,
    pub notes: watch::Sender<MemberNotes>,
    /// True once we know that the cluster did not give this shard up as lost before this member
    /// started.
    pub is_listed: AtomicBool,
    /// The engine wants the shard's map to be checked again.
    pub map_check: Notify,
    /// The members whose first report a vote no longer waits for. See
    /// [`Self::wait_for_first_report`].
    pub asked: watch::Sender<BTreeSet<u64>>,
    /// The members of release 0.1, which give no report.
    pub unreporting: watch::Sender<BTreeSet<u64>>,
    /// By id.
    pub reports: watch::Sender<BTreeMap<u64, ReceivedReport>>,
    /// For each member by id, when the last failed attempt to dial it for a report began.
    pub unreached_at: watch::Sender<BTreeMap<u64, Instant>>,
    /// By address.
    pub peers: watch::Sender<BTreeMap<String, KnownMember>>,
    /// True if the directory has a copy of a group's data. That group exists, so this member must
    /// not found another.
    pub has_copy: AtomicBool,
    /// True if the directory has a standalone server's data, which joining a group would replace.
    pub has_data: AtomicBool,
    /// When a leader last reached this member.
    leader_heard_at: watch::Sender<Option<Instant>>,
    /// When this member last met a group that ours would yield to if ours had a majority.
    met_rival_at: watch::Sender<Option<Instant>>,
    /// When each recent warning was logged.
    warnings: watch::Sender<BTreeMap<String, Instant>>,
}

impl Shared {
    pub fn new(env: Arc<Environment>, network: Arc<dyn Network>, identity: Identity) -> Arc<Self> {
        let priority = env.settings.replica_priority.into();
        Arc::new(Self {
            env,
            network,
            id: identity.id,
            started_at: now(),
            identity: watch::Sender::new(identity),
            saving: Mutex::default(),
            receiving: Mutex::default(),
            snapshot_error: watch::Sender::default(),
            compaction: Notify::default(),
            problems: watch::Sender::default(),
            send_failures: watch::Sender::default(),
            answered_at: watch::Sender::default(),
            raft: watch::Sender::default(),
            log: OnceLock::default(),
            leadership: watch::Sender::default(),
            is_silent: AtomicBool::default(),
            lineage: watch::Sender::default(),
            copy: watch::Sender::default(),
            time: watch::Sender::default(),
            priority,
            notes: watch::Sender::default(),
            is_listed: AtomicBool::default(),
            map_check: Notify::default(),
            asked: watch::Sender::default(),
            unreporting: watch::Sender::default(),
            reports: watch::Sender::default(),
            unreached_at: watch::Sender::default(),
            peers: watch::Sender::default(),
            has_copy: AtomicBool::default(),
            has_data: AtomicBool::default(),
            leader_heard_at: watch::Sender::default(),
            met_rival_at: watch::Sender::default(),
            warnings: watch::Sender::default(),
        })
    }

    pub fn group(&self) -> Option<u64> {
        self.identity.borrow().group
    }

    pub fn address(&self) -> &str {
        &self.env.settings.group_address
    }

    pub fn profile(&self) -> Profile {
        let (settings, identity) = (&self.env.settings, *self.identity.borrow());
        let host = settings.announced_host(Audience::Replication);
        let may_found =
            identity.group.is_none() && !identity.is_rejoining && !self.has_copy.load(Relaxed);
        Profile {
            id: self.id,
            group: identity.group,
            address: self.address().into(),
            client_address: (host.into(), settings.announced_port(Audience::Replication)),
            endpoint: Endpoint::of(settings),
            sentinel_port: settings.sentinel_port,
            founders: settings.group_members.iter().filter(|_| may_found).cloned().collect(),
        }
    }

    pub fn lineage(&self) -> Lineage {
        self.lineage.borrow().clone()
    }

    pub fn progress(&self) -> RaftProgress {
        let log = self.log.get();
        RaftProgress { term: log.map_or(0, |log| log.term()), last: log.and_then(|log| log.last()) }
    }

    /// The last entry that this member knows to be committed.
    pub fn last_committed(&self) -> Option<LogId> {
        self.raft.borrow().as_ref()?.metrics().borrow_watched().local_committed
    }

    pub fn is_up(&self, id: u64, address: &str) -> bool {
        id == self.id || self.id_at(address) == Some(id)
    }

    /// Waits for the first report of the member `id`, which may show that our files are a copy. No
    /// vote may pass between the two before that. Gives up if `id` cannot be reached.
    pub async fn wait_for_first_report(&self, id: u64) {
        let mut asked = self.asked.subscribe();
        let has_asked = async { Ok(asked.wait_for(|asked| asked.contains(&id)).await.is_ok()) };
        let _ = timeout(self.env.timeouts(FIRST_REPORT_TIMEOUT), has_asked).await;
        self.asked.send_if_modified(|asked| asked.insert(id));
    }

    /// False while this member's files are distrusted, or once its group has been replaced.
    pub fn takes_part_in_raft(&self) -> bool {
        !self.is_distrusted() && self.lineage.borrow().successor.is_none()
    }

    /// True if this member's files are a copy, and it has not begun to catch up.
    pub fn is_distrusted(&self) -> bool {
        matches!(*self.copy.borrow(), CopyState::Unknown { .. })
    }

    pub fn gravest_problem(&self) -> Option<String> {
        self.problems.borrow().first().map(|problem| problem.cause.clone())
    }

    pub fn catch_up_problem(&self) -> Option<String> {
        let error = self.snapshot_error.borrow();
        error.as_ref().map(|error| format!("it cannot take the leader's snapshot: {error}"))
    }

    /// The `replica-priority` of a member, unless it has not reported one.
    pub fn priority_of(&self, id: u64) -> Option<u32> {
        match id == self.id {
            true => Some(self.priority.load(Relaxed)),
            false => self.reports.borrow().get(&id).map(|reported| reported.priority),
        }
    }

    /// The id of the member that answers at this address now.
    pub fn id_at(&self, address: &str) -> Option<u64> {
        self.peers.borrow().get(address).filter(|peer| peer.is_up).map(|peer| peer.profile.id)
    }

    /// Records how the sending of entries or of a snapshot to the member `id` has ended.
    pub fn note_sending(&self, id: u64, error: Option<&io::Error>) {
        self.send_failures.send_if_modified(|all| {
            let before = all.remove(&id).map_or(0, |failures| failures.count);
            if let Some(error) = error {
                let count = before.saturating_add(1);
                all.insert(id, SendFailures { count, last_error: error.to_string() });
            }
            before > 0 || error.is_some()
        });
    }

    pub fn note_leader_heard(&self) {
        self.leader_heard_at.send_replace(Some(now()));
    }

    pub fn hears_from_leader(&self) -> bool {
        self.leader_heard_at
            .borrow()
            .is_some_and(|at| now() - at < self.env.timeouts(LEADER_SILENCE_TIMEOUT))
    }

    /// Logs a warning, unless it has just been logged. A peer can cause one many times a second.
    pub fn warn(&self, text: String) {
        const MAX_RECENT: usize = 64;
        self.warnings.send_modify(|recent| {
            recent.retain(|_, at| (now() - *at).as_secs() < 30);
            if recent.len() < MAX_RECENT && !recent.contains_key(&text) {
                tracing::warn!("{text}");
                recent.insert(text, now());
            }
        });
    }
}
