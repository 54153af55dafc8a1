//! What the node's tasks share: who this member is, and what it knows of the others.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};
use tuttidb_engine::recovery::group::take_over_files;
use tuttidb_engine::settings::split_address;
use tuttidb_engine::{Endpoint, GroupEvent, Tenure};

use crate::files::identity::Identity;
use crate::files::lineage::{Claim, Lineage, Successor};
use crate::files::log::Log;
use crate::files::{snapshot, start_log};
use crate::host::{Host, Network};
use crate::machine::Machine;
use crate::runtime::{Instant, blocking, now};
use crate::types::{LogId, Types};

pub type Raft = openraft::Raft<Types, Machine>;

/// What a member says of itself when a connection opens. It is part of the format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub id: u64,
    pub group: Option<u64>,
    pub address: String,
    pub client_address: (String, u16),
    pub endpoint: Endpoint,
    pub sentinel_port: u16,
    /// With whom it would found a group. It is empty unless the member is free to.
    pub founders: BTreeSet<String>,
}

#[derive(Clone, PartialEq)]
pub struct Peer {
    pub profile: Profile,
    pub is_up: bool,
}

/// How far a member has come in Raft.
#[derive(Clone, Copy, PartialEq)]
pub struct Extent {
    pub term: u64,
    pub last: Option<LogId>,
}

/// What another member has said of itself since this one started.
pub struct Reported {
    pub extent: Extent,
    /// The last committed entry that it is known to have fsynced.
    pub held: Option<LogId>,
    /// Its clock and the group's time, as offsets from this member's monotonic clock in microseconds.
    pub clock: Option<i64>,
    pub group_time: Option<i64>,
    /// Its `replica-priority`.
    pub priority: u32,
    pub is_leading: bool,
}

/// How far a member's files can be trusted. `node::copy` has the rules.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum CopyState {
    #[default]
    Trusted,
    /// They are a copy, and the member takes no part in Raft. A leader may have said how far the group is.
    Unknown { vouched: Option<Extent> },
    /// It takes entries, and votes only for a log that reaches this one.
    CatchingUp(Option<LogId>),
}

pub struct Member {
    pub host: Arc<Host>,
    pub network: Arc<dyn Network>,
    pub id: u64,
    /// When it had read its files.
    pub started_at: Instant,
    pub identity: watch::Sender<Identity>,
    /// Held while the identity file changes. It stays true if a change fails, because what the files
    /// hold is then unknown.
    saving: Mutex<bool>,
    /// Held while a snapshot is received.
    pub receiving: Mutex<()>,
    /// Set once the member belongs to a group.
    pub raft: watch::Sender<Option<Raft>>,
    pub log: OnceLock<Log>,
    /// Set while the engine serves as the leader.
    pub tenure: watch::Sender<Option<Tenure>>,
    pub lineage: watch::Sender<Lineage>,
    pub copy: watch::Sender<CopyState>,
    /// The group's time, as an offset from the monotonic clock in microseconds.
    pub time: watch::Sender<Option<i64>>,
    /// Its `replica-priority`. With 0 it passes the lead on.
    pub priority: AtomicU32,
    /// By id.
    pub reports: watch::Sender<BTreeMap<u64, Reported>>,
    /// By address.
    pub peers: watch::Sender<BTreeMap<String, Peer>>,
    /// The latest membership that is known to lack this member.
    pub unlisted_at: watch::Sender<Option<LogId>>,
    /// It has a copy of a group's data, so that group exists, and it must not found another.
    pub has_copy: AtomicBool,
    /// It has a standalone server's data, which joining a group would replace.
    pub has_data: AtomicBool,
    /// When a leader last reached this member.
    heard_at: watch::Sender<Option<Instant>>,
    /// When each recent warning was logged.
    warnings: watch::Sender<BTreeMap<String, Instant>>,
}

impl Member {
    pub fn new(host: Arc<Host>, network: Arc<dyn Network>, identity: Identity) -> Arc<Self> {
        let (saving, receiving, raft, peers, heard_at, warnings) = Default::default();
        let (id, identity) = (identity.id, watch::Sender::new(identity));
        let (log, tenure, lineage, copy, time, reports) = Default::default();
        Arc::new(Self {
            priority: host.settings.replica_priority.into(),
            log,
            tenure,
            lineage,
            copy,
            time,
            reports,
            started_at: now(),
            host,
            network,
            id,
            identity,
            saving,
            receiving,
            raft,
            peers,
            unlisted_at: watch::Sender::default(),
            has_copy: AtomicBool::default(),
            has_data: AtomicBool::default(),
            heard_at,
            warnings,
        })
    }

    pub fn group(&self) -> Option<u64> {
        self.identity.borrow().group
    }

    pub fn address(&self) -> &str {
        &self.host.settings.group_address
    }

    pub fn profile(&self) -> Profile {
        let (settings, identity) = (&self.host.settings, *self.identity.borrow());
        let own_host = split_address(self.address()).map_or("", |(host, _)| host);
        let host =
            Some(&*settings.replica_announce_ip).filter(|it| !it.is_empty()).unwrap_or(own_host);
        let tls_port = if settings.tls_replication { settings.tls_port } else { 0 };
        let ports = [settings.replica_announce_port, tls_port, settings.port, settings.tls_port];
        let may_found =
            identity.group.is_none() && !identity.is_rejoining && !self.has_copy.load(Relaxed);
        Profile {
            id: self.id,
            group: identity.group,
            address: self.address().into(),
            client_address: (host.into(), ports.into_iter().find(|port| *port != 0).unwrap_or(0)),
            endpoint: Endpoint::of(settings),
            sentinel_port: settings.sentinel_port,
            founders: settings.group_members.iter().filter(|_| may_found).cloned().collect(),
        }
    }

    pub fn lineage(&self) -> Lineage {
        self.lineage.borrow().clone()
    }

    /// What this member tells one of another group. It is `None` if it has no group.
    pub fn claim(&self, lists_receiver: bool) -> Option<Claim> {
        let identity = *self.identity.borrow();
        Some(Claim {
            group: identity.group?,
            address: self.address().into(),
            has_others: identity.has_others,
            is_sole_founder: self.host.is_sole_founder(),
            lists_receiver,
            lineage: self.lineage(),
        })
    }

    /// Ends this member's group, for which it has made the claim `own`, if the other has replaced it.
    pub fn weigh(&self, own: &Claim, other: &Claim) {
        if own.yields_to(other) && self.group() == Some(own.group) {
            let successor = Successor { group: other.group, address: other.address.clone() };
            self.lineage.send_modify(|lineage| _ = lineage.successor.get_or_insert(successor));
        }
    }

    /// Whether the member `id`, whose log ends at `last`, has lost an entry that it had fsynced. That
    /// happens when a disk is rolled back to a snapshot, which the member itself cannot see.
    pub fn has_forgotten(&self, id: u64, last: Option<LogId>) -> bool {
        let has_forgotten = self.reports.borrow().get(&id).is_some_and(|it| it.held > last);
        if has_forgotten {
            self.warn(format!(
                "the member {id:016x} has lost entries that it had fsynced, so it does not count \
                 in elections until a leader has sent them again"
            ));
        }
        has_forgotten
    }

    /// The `replica-priority` of a member, unless it has not reported one.
    pub fn priority_of(&self, id: u64) -> Option<u32> {
        match id == self.id {
            true => Some(self.priority.load(Relaxed)),
            false => self.reports.borrow().get(&id).map(|reported| reported.priority),
        }
    }

    /// Makes this member part of a group, unless it has one already. `prepare` may write its first
    /// snapshot. Returns whether it has joined.
    pub async fn join(
        &self,
        group: u64,
        has_others: bool,
        prepare: impl FnOnce(&Host) -> io::Result<()> + Send + 'static,
    ) -> io::Result<bool> {
        let mut is_saving = self.saving.lock().await;
        if self.group().is_some() {
            return Ok(false);
        } else if self.has_data.load(Relaxed) {
            return Err(io::Error::other("this server has data, so it joins no group"));
        } else if std::mem::replace(&mut is_saving, true) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let host = Arc::clone(&self.host);
        let identity = Identity { group: Some(group), has_others, ..Identity::new(self.id) };
        let write = move || {
            prepare(&host)?;
            start_log(&host)?;
            identity.save(&host)?;
            let has_founded = host.storage.read(&host.path(snapshot::NAME)).is_ok();
            take_over_files(&*host.storage, &host.settings, has_founded)
        };
        let fail = |error: &io::Error| {
            (self.host.tell)(GroupEvent::Failed(format!("cannot join the group: {error}")))
        };
        blocking(write).await.inspect_err(fail)?;
        *is_saving = false;
        self.identity.send_replace(identity);
        Ok(true)
    }

    /// Records that the group is about to have another member.
    pub async fn note_others(&self) -> io::Result<()> {
        let _saving = self.saving.lock().await;
        let (identity, host) = (*self.identity.borrow(), Arc::clone(&self.host));
        if !identity.has_others {
            let identity = Identity { has_others: true, ..identity };
            self.identity.send_replace(blocking(move || identity.save(&host)).await?);
        }
        Ok(())
    }

    /// The id of the member that answers at this address now.
    pub fn id_at(&self, address: &str) -> Option<u64> {
        self.peers.borrow().get(address).filter(|peer| peer.is_up).map(|peer| peer.profile.id)
    }

    pub fn note_leader(&self) {
        self.heard_at.send_replace(Some(now()));
    }

    pub fn hears_from_leader(&self) -> bool {
        self.heard_at.borrow().is_some_and(|at| now() - at < self.host.timeouts(3.0))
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
