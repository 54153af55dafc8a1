//! What the rest of the engine asks of the log. Each question has an answer for both kinds of log, so
//! that the caller need not know which it has.

use tuttidb_store::db::{ClientId, Position, Store};
use tuttidb_store::error::Error;

use super::{Freshness, LeadTransfer, Leader, Log, Member};
use crate::disk::Disk;

/// A replica or a follower, as ROLE and INFO show it.
pub struct ReplicaInfo<'a> {
    pub host: &'a str,
    pub port: i64,
    pub is_online: bool,
    pub offset: u64,
    pub lag_seconds: i64,
}

/// A replica's primary or a follower's leader, as ROLE and INFO show it.
pub struct PrimaryInfo<'a> {
    pub host: &'a str,
    pub port: u16,
    pub is_up: bool,
}

impl Log {
    #[inline]
    pub fn is_raft(&self) -> bool {
        matches!(self, Self::Raft(_))
    }

    /// True on a member of a group that does not lead.
    pub fn is_follower(&self) -> bool {
        self.member().is_some_and(|member| !member.is_leading())
    }

    /// True on such a member while it knows of no leader.
    pub fn lacks_leader(&self) -> bool {
        self.member().is_some_and(|member| !member.is_leading() && member.followed().is_none())
    }

    /// True on a leader whose effects other members get.
    pub fn has_followers(&self) -> bool {
        self.member().is_some_and(|member| member.is_leading() && member.status.members.len() > 1)
    }

    pub fn is_loading(&self, disk: &Disk) -> bool {
        disk.loading.is_some() || self.freshness() == Freshness::Loading
    }

    /// False on a member that has yet to catch up with a leader.
    pub fn is_current(&self) -> bool {
        self.freshness() == Freshness::Current
    }

    fn freshness(&self) -> Freshness {
        self.member().map_or(Freshness::Current, |member| member.freshness)
    }

    /// Whether a round keeps its undo until the log has taken it.
    pub fn keeps_undo(&self, disk: &Disk) -> bool {
        disk.aof.is_on || self.leader().is_some()
    }

    /// Whether a reply that shows data must be held. It may show a write that the AOF does not have yet
    /// or, under `appendfsync always`, has not fsynced. A leader holds every such reply.
    #[inline]
    pub fn holds_replies(&self, store: &Store, disk: &Disk) -> bool {
        store.is_revocable
            && (store.effects.pending_len() > 0 || disk.aof.holds_replies || self.is_raft())
    }

    /// Whether writes must pause until the earlier ones are committed.
    #[inline]
    pub fn must_drain(&self, disk: &Disk) -> bool {
        self.member().is_some_and(|member| member.must_drain(&disk.saves))
    }

    /// Whether the effects through `position` would survive a crash.
    pub fn is_durable(&self, disk: &Disk, position: Position) -> bool {
        match self.leader() {
            Some(leader) => leader.has_committed(position),
            None => disk.aof.is_durable_through(position),
        }
    }

    /// Whether a restart finds every write in the log's files, and so needs no snapshot.
    pub fn has_files(&self, disk: &Disk) -> bool {
        disk.aof.has_files() || self.is_raft()
    }

    /// False on a member whose memory has less than its log, or more than is committed.
    pub fn may_save_now(&self) -> bool {
        self.member()
            .is_none_or(|member| member.freshness > Freshness::Started && member.is_at_entry())
    }

    /// The MISCONF error, while the disks of a leader's group take no writes.
    pub fn disk_fault(&self) -> Option<Error> {
        self.leader().and_then(Leader::disk_fault)
    }

    /// The READONLY error, on a member that does not lead.
    pub fn write_refusal(&self) -> Option<Error> {
        self.member().and_then(Member::write_refusal)
    }

    /// The MASTERDOWN error, on a member whose data may be older than what it has served before.
    pub fn read_refusal(&self) -> Option<Error> {
        self.member().and_then(Member::read_refusal)
    }

    /// Fails with [`Self::read_refusal`].
    pub fn check_has_data(&self) -> Result<(), Error> {
        self.read_refusal().map_or(Ok(()), Err)
    }

    /// Fails on a server that has left its group or its cluster, and so gets no published messages.
    pub fn check_belongs(&self) -> Result<(), Error> {
        match self.member().filter(|member| member.is_excluded) {
            None => Ok(()),
            Some(member) if member.status.exclusion.is_some() => self.check_has_data(),
            Some(_) => Err(Error::new("CLUSTERDOWN This shard has been removed from its cluster.")),
        }
    }

    /// Begins to transfer the lead, if this member leads and another could take over.
    pub fn transfer_lead_before_shutdown(&mut self) {
        let Some(member) = self.member_mut().filter(|member| member.is_leading()) else { return };
        if member.status.others().any(|other| other.is_voter && other.is_up) {
            let client = ClientId::default();
            let transfer = LeadTransfer { client, target: None, is_ordered: false };
            member.lead_transfer.get_or_insert(transfer);
        }
    }

    /// Whether a shutdown should wait, for a transfer of the lead or for uncommitted writes.
    pub fn delays_shutdown(&self) -> bool {
        self.member().is_some_and(|member| member.lead_transfer.is_some())
            || self.leader().is_some_and(|leader| !leader.is_drained())
    }

    /// How many followers vote, answer, and are at most `max_lag` seconds behind.
    pub fn good_followers(&self, max_lag: i64, uptime: i64) -> usize {
        self.member().map_or(0, |member| member.good_followers(max_lag, uptime))
    }

    /// How many followers have fsynced the effects through `position`.
    pub fn followers_with(&self, position: Position) -> usize {
        let Some(Member { leader: Some(leader), status, .. }) = self.member() else { return 0 };
        let indexes = status.others().filter_map(|other| other.synced_index);
        let known = indexes.filter(|index| leader.log_holds(*index, position)).count();
        // A commit shows that a majority has them, sooner than the next status does.
        known.max(if leader.has_committed(position) { status.voters() / 2 } else { 0 })
    }

    /// On a leader, the followers that answer. Each one's offset is the index of its last entry.
    pub fn followers(&self, uptime: i64) -> impl Iterator<Item = ReplicaInfo<'_>> {
        let leading = self.member().filter(|member| member.is_leading());
        leading.into_iter().flat_map(move |member| {
            member.status.others().filter(|other| other.is_up).filter_map(move |other| {
                let (host, port) = other.client_address.as_ref()?;
                Some(ReplicaInfo {
                    host,
                    port: i64::from(*port),
                    is_online: true,
                    offset: other.synced_index?,
                    lag_seconds: member.seconds_behind(other, uptime),
                })
            })
        })
    }

    /// On a member that does not lead, its leader. The host is `?` while that is unknown.
    pub fn followed(&self) -> Option<PrimaryInfo<'_>> {
        let member = self.member().filter(|member| !member.is_leading())?;
        Some(match member.followed().and_then(|leader| leader.client_address.as_ref()) {
            Some((host, port)) => PrimaryInfo { host, port: *port, is_up: self.is_current() },
            None => PrimaryInfo { host: "?", port: 0, is_up: false },
        })
    }

    /// On a member, the index of the last entry that it has applied.
    pub fn applied_index(&self) -> Option<u64> {
        self.member().map(|member| member.applied.index)
    }
}
