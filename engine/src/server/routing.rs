//! Decides whether this member of a cluster serves a request, or where the client is to send it.

use std::mem;

use tuttidb_store::error::{Error, Result};

use super::Server;
use crate::clients::Session;
use crate::cluster::{Import, Lead, MapCheck};
use crate::member::Progress;
use crate::spec::{Flags, Route};

/// For how many election timeouts requests wait for a leader. A handover is given up after as many.
const LEADER_WAIT_TIMEOUTS: i64 = 8;

const CROSS_SLOT: Error = Error::new("CROSSSLOT Keys in request don't hash to the same slot");
const NOT_SERVED: Error = Error::new("CLUSTERDOWN Hash slot not served");
const NO_LEADER: Error =
    Error::new("CLUSTERDOWN The shard of this slot has no leader that this member knows of");
const RECOVERING: Error =
    Error::new("CLUSTERDOWN This shard has been recovered, and waits for the current slot map");

const UNCHECKED: Error = Error::new(
    "CLUSTERDOWN This shard has been down, and waits to hear from the others that it is still in the cluster",
);
const KEYS_LOST: Error = Error::new(
    "CLUSTERDOWN The keys of this slot are lost. To serve it empty, run `tuttidb-cluster accept-loss`",
);

/// What a request does with its slot. A transaction has the greatest intent of its commands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Intent {
    /// Any member of the shard serves it.
    Listen,
    /// So does a follower, to a client that has sent READONLY.
    Read,
    /// A follower serves it as a read. On the leader it counts as a write.
    MayWrite,
    /// It is a write that is only queued for now.
    Queue,
    Write,
}

pub enum Routing {
    Here,
    /// The slot or the lead is changing hands, and the request waits for the outcome.
    Wait,
    Elsewhere(Error),
}

impl Server {
    /// `intent` is asked only where it matters, which is seldom.
    #[inline]
    pub fn route(&self, session: &Session, route: Route, intent: impl Fn() -> Intent) -> Routing {
        let (slot, cluster) = match (route, &self.cluster) {
            (Route::Anywhere, _) | (_, None) => return Routing::Here,
            (Route::CrossSlot, _) => return Routing::Elsewhere(CROSS_SLOT),
            (Route::Slot(slot), Some(cluster)) => (slot, cluster),
        };
        if self.leader().is_none() || !cluster.owned.contains(slot) {
            return self.route_unled(session, slot, intent());
        }
        if !cluster.has_checked_map(self.clock.uptime()) {
            let is_asking = cluster.map_check != MapCheck::Unanswered;
            return if is_asking { Routing::Wait } else { Routing::Elsewhere(UNCHECKED) };
        }
        let export = cluster.tenure.export.as_ref();
        let is_held = export.is_some_and(|it| it.holds_writes() && it.slots.contains(slot));
        let writes = || matches!(intent(), Intent::MayWrite | Intent::Write);
        if is_held && writes() { Routing::Wait } else { Routing::Here }
    }

    #[cold]
    fn route_unled(&self, session: &Session, slot: u16, intent: Intent) -> Routing {
        let (Some(cluster), Some(member)) = (&self.cluster, &self.member) else {
            return Routing::Elsewhere(NOT_SERVED);
        };
        if member.status.exclusion.is_some() {
            return Routing::Elsewhere(member.read_refusal().unwrap_or(NOT_SERVED));
        }
        let may_follow =
            intent == Intent::Listen || intent <= Intent::MayWrite && session.reads_stale;
        if cluster.recovered_as.is_some() {
            return Routing::Elsewhere(RECOVERING);
        } else if cluster.state.as_ref().is_some_and(|it| it.losses.without_keys.contains(slot)) {
            return Routing::Elsewhere(KEYS_LOST);
        } else if cluster.owned.contains(slot) && may_follow && member.progress == Progress::Current
        {
            return Routing::Here;
        } else if cluster.importing.contains(slot) && self.awaits_import() {
            return Routing::Wait;
        }
        let owner = cluster.latest_state().and_then(|it| Some((it, it.owner_of(slot)?)));
        let Some((state, owner)) = owner else { return Routing::Elsewhere(NOT_SERVED) };
        let endpoint = match owner == state.id {
            true => member.followed().and_then(|leader| leader.endpoint.as_ref()),
            false => state.map.shard(owner).map(|shard| &shard.roster.leader().endpoint),
        };
        if endpoint.is_none() && matches!(cluster.lead, Lead::Awaited { .. }) {
            return Routing::Wait;
        }
        Routing::Elsewhere(endpoint.map_or(NO_LEADER, |it| {
            let (host, port) = (it.host(&self.settings), it.port_for(session.peer.is_tls));
            format!("MOVED {slot} {}:{port}", host.unwrap_or_default()).into()
        }))
    }

    /// Whether a command with these flags waits for the next leader, even if it has no key. A read that
    /// ran during a handover might never be confirmed, and just after one it would get MASTERDOWN.
    #[inline]
    pub fn holds_for_lead(&self, flags: Flags) -> bool {
        let is_behind = || self.member.as_ref().is_some_and(|it| it.progress == Progress::Behind);
        let holds = self.cluster.as_ref().is_some_and(|cluster| match cluster.lead {
            Lead::Known | Lead::Missing => false,
            Lead::HandingOver => true,
            Lead::Awaited { .. } => is_behind(),
        });
        holds && flags.intersects(Flags::SHOWS_DATA)
    }

    /// Follows the shard's changes of leader, and lets the requests that waited for one try again.
    pub(super) fn refresh_lead(&mut self) {
        let (Some(cluster), Some(member)) = (&mut self.cluster, &self.member) else { return };
        if member.progress > Progress::Started {
            cluster.recalled = None;
        }
        let uptime = self.clock.uptime();
        let follows = member.followed().is_some_and(|leader| leader.endpoint.is_some())
            && member.progress != Progress::Behind;
        let lead = match cluster.lead {
            _ if member.is_leading() && member.handover.is_some() => Lead::HandingOver,
            _ if member.is_leading() || follows || member.progress == Progress::Loading => {
                Lead::Known
            }
            Lead::Known | Lead::HandingOver => {
                let millis = LEADER_WAIT_TIMEOUTS * self.settings.group_election_timeout as i64;
                Lead::Awaited { until: uptime + millis }
            }
            Lead::Awaited { until } if uptime < until => return,
            Lead::Awaited { .. } | Lead::Missing => Lead::Missing,
        };
        if mem::replace(&mut cluster.lead, lead) != lead {
            self.clients.pause.resume_all();
        }
    }

    /// Whether the writes of some slots are held. A script then waits too, because it may write to keys
    /// that it has not declared.
    #[inline]
    pub fn holds_slots(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| {
            cluster.tenure.export.as_ref().is_some_and(|export| export.holds_scripts())
                || !cluster.has_checked_map(self.clock.uptime())
                    && cluster.map_check != MapCheck::Unanswered
                    && self.leader().is_some()
        })
    }

    /// Whether this leader may be handed the slots that it imports at any moment.
    pub fn awaits_import(&self) -> bool {
        self.cluster.as_ref().filter(|_| self.leader().is_some()).is_some_and(|cluster| {
            !cluster.importing.is_empty()
                && matches!(cluster.tenure.import, Import::Inherited | Import::Ending)
                && self.clock.uptime() < cluster.tenure.awaits_import_until
        })
    }

    /// FLUSHALL also deletes the keys that are being imported. That is right only while their source
    /// can still be told so.
    pub fn prepare_flush(&mut self) -> Result {
        let is_leading = self.leader().is_some();
        let Some(cluster) = self.cluster.as_mut().filter(|_| is_leading) else { return Ok(()) };
        match cluster.tenure.import {
            _ if cluster.importing.is_empty() => {}
            Import::Copying | Import::Broken => cluster.tenure.import = Import::Broken,
            Import::Inherited | Import::Ending => {
                return Err(Error::new("ERR Slots are being handed to this shard; try again"));
            }
        }
        Ok(())
    }
}
