//! Decides whether this member of a cluster serves a request, or where the client is to send it.

use tuttidb_store::error::Error;

use super::{Cluster, Import, Lead, MapCheck};
use crate::clients::Session;
use crate::log::{Freshness, Log};
use crate::settings::Settings;
use crate::spec::{Flags, Route};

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
    /// The leader serves it, and so does a follower if the client has sent READONLY.
    Read,
    /// A follower serves it as a read. On the leader it counts as a write.
    MayWrite,
    /// A write that is only being queued.
    Queue,
    Write,
}

pub enum Routing {
    Here,
    /// The slot or the lead is changing hands, and the request waits for the outcome.
    Wait,
    Elsewhere(Error),
}

/// A view of the server for routing one request.
pub struct Router<'a> {
    pub cluster: &'a Cluster,
    pub log: &'a Log,
    pub settings: &'a Settings,
    pub uptime: i64,
}

impl Router<'_> {
    /// `intent` is called only where it matters, which is seldom.
    #[inline]
    pub fn route(&self, session: &Session, route: Route, intent: impl Fn() -> Intent) -> Routing {
        let slot = match route {
            Route::Anywhere => return Routing::Here,
            Route::CrossSlot => return Routing::Elsewhere(CROSS_SLOT),
            Route::Slot(slot) => slot,
        };
        if self.log.leader().is_none() || !self.cluster.owned.contains(slot) {
            return self.route_if_not_owner(session, slot, intent());
        }
        if !self.cluster.has_checked_map(self.uptime) {
            let is_asking = self.cluster.map_check != MapCheck::Unanswered;
            return if is_asking { Routing::Wait } else { Routing::Elsewhere(UNCHECKED) };
        }
        let export = self.cluster.leader_state.export.as_ref();
        let is_held =
            export.is_some_and(|export| export.holds_writes() && export.slots.contains(slot));
        let writes = || matches!(intent(), Intent::MayWrite | Intent::Write);
        if is_held && writes() { Routing::Wait } else { Routing::Here }
    }

    /// Routes a request on any member but the leader of the shard that owns `slot`.
    #[cold]
    fn route_if_not_owner(&self, session: &Session, slot: u16, intent: Intent) -> Routing {
        let cluster = self.cluster;
        let Some(member) = self.log.member() else { return Routing::Elsewhere(NOT_SERVED) };
        if member.status.exclusion.is_some() {
            return Routing::Elsewhere(member.read_refusal().unwrap_or(NOT_SERVED));
        } else if cluster.recovered_as.is_some() {
            return Routing::Elsewhere(RECOVERING);
        } else if cluster
            .state
            .as_ref()
            .is_some_and(|state| state.losses.without_keys.contains(slot))
        {
            return Routing::Elsewhere(KEYS_LOST);
        }
        let follower_may_serve =
            intent == Intent::Listen || intent <= Intent::MayWrite && session.reads_stale;
        if cluster.owned.contains(slot) && follower_may_serve && self.log.is_current() {
            return Routing::Here;
        } else if cluster.importing.contains(slot) && self.awaits_import() {
            return Routing::Wait;
        }

        let owner = cluster.latest_state().and_then(|state| Some((state, state.owner_of(slot)?)));
        let Some((state, owner)) = owner else { return Routing::Elsewhere(NOT_SERVED) };
        let leader = match owner == state.id {
            true => member.followed().and_then(|leader| leader.endpoint.as_ref()),
            false => state.map.shard(owner).map(|shard| &shard.roster.leader().endpoint),
        };
        match leader {
            Some(endpoint) => {
                let host = endpoint.host(self.settings).unwrap_or_default();
                let port = endpoint.port_for(session.peer.is_tls);
                Routing::Elsewhere(format!("MOVED {slot} {host}:{port}").into())
            }
            None if matches!(cluster.lead, Lead::Awaited { .. }) => Routing::Wait,
            None => Routing::Elsewhere(NO_LEADER),
        }
    }

    /// Whether a command with these flags waits for the next leader, even if it has no key. During a
    /// transfer of the lead a read might never be confirmed, and just after one it would get MASTERDOWN.
    #[inline]
    pub fn waits_for_lead(&self, flags: Flags) -> bool {
        let is_behind =
            || self.log.member().is_some_and(|member| member.freshness == Freshness::Behind);
        let waits = match self.cluster.lead {
            Lead::Known | Lead::Missing => false,
            Lead::Transferring => true,
            Lead::Awaited { .. } => is_behind(),
        };
        waits && flags.intersects(Flags::SHOWS_DATA)
    }

    /// Whether scripts wait. A script may write to keys that it has not declared, so it waits while the
    /// writes of any slot do.
    #[inline]
    pub fn holds_scripts(&self) -> bool {
        let cluster = self.cluster;
        let is_checking_map = || {
            !cluster.has_checked_map(self.uptime)
                && cluster.map_check != MapCheck::Unanswered
                && self.log.leader().is_some()
        };
        cluster.leader_state.export.as_ref().is_some_and(|export| export.holds_scripts())
            || is_checking_map()
    }

    /// Whether this leader may be handed the slots that it imports at any moment.
    #[inline]
    pub fn awaits_import(&self) -> bool {
        let state = &self.cluster.leader_state;
        self.log.leader().is_some()
            && !self.cluster.importing.is_empty()
            && matches!(state.import, Import::Inherited | Import::Ending)
            && self.uptime < state.awaits_import_until
    }
}
