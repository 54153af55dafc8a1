//! The membership in a member's log may be out of date, because the member was down or its files
//! are a copy. So any decision outside Raft that depends on the membership first checks it against
//! the other voters' reports.

use std::io;
use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;

use super::{CopyState, RaftProgress, ReceivedReport, Shared};
use crate::files::lineage::{Standing, Successor};
use crate::runtime::{Instant, now};
use crate::types::{LogId, StoredMembership};

// In election timeouts.
const REDIAL_ALLOWANCE: f64 = 1.0;

impl Shared {
    /// What this member tells a member of another group. Returns `None` if this member has no
    /// group.
    pub fn standing(&self, lists_receiver: bool) -> Option<Standing> {
        let (identity, has_majority) = (*self.identity.borrow(), self.reaches_majority());
        Some(Standing {
            group: identity.group?,
            address: self.address().into(),
            has_others: identity.has_others,
            has_majority,
            lists_receiver: lists_receiver && (has_majority || self.is_membership_undisputed()),
            lineage: self.lineage(),
        })
    }

    /// Marks this member's group as replaced, if the two standings show that the other group has
    /// replaced it.
    pub fn yield_if_replaced(&self, own: &Standing, other: &Standing) {
        if own.yields_to(other) && self.group() == Some(own.group) {
            let successor = Successor { group: other.group, address: other.address.clone() };
            self.lineage.send_modify(|lineage| _ = lineage.successor.get_or_insert(successor));
        } else if (Standing { has_majority: true, ..own.clone() }).yields_to(other) {
            self.met_rival_at.send_replace(Some(now()));
        }
    }

    /// True if this member's group would yield to another as soon as it had a majority. Such a
    /// group must elect no leader.
    pub fn has_rival(&self) -> bool {
        self.met_rival_at.borrow().is_some_and(|at| self.is_recent(at))
    }

    /// The highest term and last entry among the voters. Returns `None` unless every other voter
    /// has reported since `since`, or if one knows of a later membership, whose voters may be
    /// further ahead.
    pub fn progress_of_voters(&self, since: Instant) -> Option<RaftProgress> {
        let (membership, reports) = (self.membership()?, self.reports.borrow());
        let counts =
            |report: &&ReceivedReport| report.asked_at >= since && report.agrees_with(&membership);
        let others = membership.voter_ids().filter(|id| *id != self.id);
        let reported: Option<Vec<RaftProgress>> =
            others.map(|id| Some(reports.get(&id).filter(counts)?.progress)).collect();
        Some(reported?.into_iter().reduce(RaftProgress::furthest)?.furthest(self.progress()))
    }

    /// Whether a majority of the voters are up. A voter that knows of a later membership does not
    /// count, because ours is then obsolete. So removed servers never make a majority.
    fn reaches_majority(&self) -> bool {
        let Some(membership) = self.trusted_membership() else { return false };
        let agrees = |id: &u64| match self.reports.borrow().get(id) {
            Some(report) => self.is_recent(report.asked_at) && report.agrees_with(&membership),
            None => *id == self.id || self.unreporting.borrow().contains(id),
        };
        let is_up =
            |id: &u64| membership.get_node(id).is_some_and(|node| self.is_up(*id, &node.addr));
        let reached = membership.voter_ids().filter(is_up).filter(agrees).count();
        2 * reached > membership.voter_ids().count()
    }

    /// True if this member has just called every other voter, and none knows of a later membership.
    fn is_membership_undisputed(&self) -> bool {
        let Some(membership) = self.trusted_membership() else { return false };
        let (reports, unreached_at) = (self.reports.borrow(), self.unreached_at.borrow());
        membership.voter_ids().filter(|id| *id != self.id).all(|id| {
            let report = reports.get(&id);
            let called_at =
                report.map(|report| report.asked_at).max(unreached_at.get(&id).copied());
            report.is_none_or(|report| report.agrees_with(&membership))
                && (called_at.is_some_and(|at| self.is_recent(at))
                    || self.unreporting.borrow().contains(&id))
        })
    }

    /// The limit allows for one call that times out, and for the pause before the next call.
    fn is_recent(&self, at: Instant) -> bool {
        now() - at < self.env.peer_timeout() + self.env.timeouts(REDIAL_ALLOWANCE)
    }

    fn trusted_membership(&self) -> Option<Arc<StoredMembership>> {
        let is_trusted = *self.copy.borrow() == CopyState::Trusted && !self.is_unlisted();
        self.membership().filter(|_| is_trusted)
    }

    fn membership(&self) -> Option<Arc<StoredMembership>> {
        let raft = self.raft.borrow().clone()?;
        Some(raft.metrics().borrow_watched().membership_config.clone())
    }

    /// The latest membership in this member's log, or a later one that lacks this member.
    pub fn latest_membership(&self) -> Option<LogId> {
        self.membership().and_then(|membership| *membership.log_id()).max(self.unlisted_at())
    }

    /// The latest committed membership of this group that is known to lack this member.
    pub fn unlisted_at(&self) -> Option<LogId> {
        let (group, entry) = self.notes.borrow().unlisted_at?;
        entry.read().ok().filter(|_| self.group() == Some(group))
    }

    /// Records that the group has committed this membership, which lacks this member.
    pub async fn note_unlisted(&self, entry: LogId) -> io::Result<()> {
        if Some(entry) <= self.unlisted_at() {
            return Ok(());
        }
        let unlisted_at = self.group().map(|group| (group, entry.into()));
        self.notes.send_modify(|notes| notes.unlisted_at = unlisted_at);
        self.save_notes().await
    }

    /// Whether the group has dropped this member, and has not added it again.
    pub fn is_unlisted(&self) -> bool {
        let own = self.membership().and_then(|membership| *membership.log_id());
        self.unlisted_at().is_some_and(|entry| Some(entry) >= own)
    }
}

impl ReceivedReport {
    fn agrees_with(&self, membership: &StoredMembership) -> bool {
        self.membership <= *membership.log_id()
    }
}
