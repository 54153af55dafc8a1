//! The side of a server that follows a primary. The host keeps the connection, as it is ordered to.

use tuttidb_store::db::{ClientId, Position, Store};

use super::{Failover, Replication};
use crate::clock::Clock;
use crate::disk::{Aof, Disk};
use crate::message::{Attempt, LinkOrder};
use crate::settings::Settings;

/// Milliseconds between attempts to connect, and between acknowledgements.
const INTERVAL: i64 = 1000;

/// The primary that this server follows. Times are in milliseconds of uptime.
pub struct Primary {
    pub host: String,
    pub port: u16,
    pub link: LinkState,
    /// When it last sent anything, and when the link was last lost.
    pub heard_at: i64,
    pub lost_at: Option<i64>,
    /// Why the link is down.
    pub error: Option<String>,
    /// REPLICAOF or FAILOVER has named it, so its next snapshot is not refused, whatever that loses.
    pub is_chosen: bool,
    /// Set while this replica keeps its data rather than take the primary's.
    pub refusal: Option<RefusedSync>,
    /// Its `run_id`, if it has told this attempt.
    pub run_id: Option<String>,
    /// When the next acknowledgement is due.
    ack_at: i64,
    /// The time from that one to the next. It starts short, because Redis sends nothing after a
    /// snapshot until it is acknowledged, and overlooks an acknowledgement that comes too soon.
    ack_gap: i64,
    /// The offset through which the stream is fsynced.
    synced_offset: Option<u64>,
    /// A position of the AOF that is not fsynced yet, with the offset that the stream had there.
    awaited_sync: Option<(Position, u64)>,
}

pub struct RefusedSync {
    /// The replication id under which the primary offered its data. It changes when that restarts.
    pub id: String,
    pub cause: &'static str,
    pub count: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    /// The next attempt is due at this uptime.
    Waiting(i64),
    Connecting,
    /// The primary's snapshot is arriving, or is held.
    Syncing,
    /// The stream runs as the session with this id.
    Up(ClientId),
    /// The primary sent something that cannot be applied. Only REPLICAOF tries again.
    Stopped,
}

impl Primary {
    pub fn new(host: &str, port: u16, is_chosen: bool) -> Self {
        Self {
            host: host.into(),
            port,
            link: LinkState::Waiting(0),
            heard_at: 0,
            lost_at: None,
            error: None,
            is_chosen,
            refusal: None,
            run_id: None,
            ack_at: 0,
            ack_gap: INTERVAL,
            synced_offset: None,
            awaited_sync: None,
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.link, LinkState::Up(_))
    }

    pub fn set_up(&mut self, session: ClientId) {
        self.link = LinkState::Up(session);
        self.error = None;
        self.is_chosen = false;
        self.refusal = None;
        self.ack_at = 0;
        self.ack_gap = 10;
        self.synced_offset = None;
        self.awaited_sync = None;
    }

    /// The state after the connection is lost. Only a link that was up is tried again at once.
    pub fn retry(&self, uptime: i64) -> LinkState {
        LinkState::Waiting(if self.is_up() { uptime } else { uptime + INTERVAL })
    }

    /// Refuses the data of the stream `id`, and returns the link's next state and its error.
    pub fn refuse(&mut self, id: String, cause: &'static str, uptime: i64) -> (LinkState, String) {
        let error = format!(
            "{cause}, so this replica keeps its data. To serve that, first have every Sentinel \
             forget the primary (SENTINEL REMOVE), and then send this replica REPLICAOF NO ONE; to \
             drop it for the primary's, send it REPLICAOF {} {}",
            self.host, self.port
        );
        (self.back_off(id, cause, uptime), error)
    }

    /// The cause of a refusal may pass, so the replica goes on asking, less often each time.
    pub fn back_off(&mut self, id: String, cause: &'static str, uptime: i64) -> LinkState {
        const MAX_INTERVALS: i64 = 30;
        let count = self.refusal.as_ref().map_or(0, |earlier| earlier.count) + 1;
        self.refusal = Some(RefusedSync { id, cause, count });
        LinkState::Waiting(uptime + INTERVAL * count.min(MAX_INTERVALS))
    }

    pub fn acknowledge_soon(&mut self) {
        self.ack_at = 0;
    }

    /// Returns the acknowledgement to send, if one is due. `latest` is the AOF's position and the
    /// stream's offset now.
    fn next_ack(&mut self, latest: (Position, u64), aof: &Aof, uptime: i64) -> Option<LinkOrder> {
        let is_synced = |(position, _): &(Position, u64)| aof.is_durable_through(*position);
        let reached = [Some(latest), self.awaited_sync].into_iter().flatten().find(is_synced);
        let has_synced = self.awaited_sync.take_if(|awaited| is_synced(awaited)).is_some();
        self.synced_offset =
            reached.map(|(_, offset)| offset).or(self.synced_offset).filter(|_| aof.has_files());
        if aof.is_on && !is_synced(&latest) {
            self.awaited_sync.get_or_insert(latest);
        }
        if !has_synced && uptime < self.ack_at {
            return None;
        }
        self.ack_at = uptime + self.ack_gap;
        self.ack_gap = INTERVAL.min(self.ack_gap * 2);
        Some(LinkOrder::Acknowledge { applied: latest.1, synced: self.synced_offset })
    }
}

impl Replication {
    /// Returns an order to connect or to acknowledge, if either is due.
    #[inline]
    pub fn poll_link(
        &mut self,
        store: &Store,
        disk: &Disk,
        settings: &Settings,
        clock: &Clock,
    ) -> Option<LinkOrder> {
        store.effects.debug_assert_none_pending();
        let primary = self.primary.as_mut()?;
        // REPLICAOF leaves this to the end of its round, so that the writes before it reach the stream.
        self.feeds_from = None;
        // A failover is how a primary leaves a bad disk behind, so it does not wait for that.
        let can_persist = disk.aof.fault.is_none() || self.failover.is_some();
        let is_disk_busy = disk.loading.is_some() || !disk.old_data.is_idle();
        match primary.link {
            LinkState::Waiting(at) if at <= clock.uptime() && !is_disk_busy && can_persist => {
                primary.run_id = None;
                primary.link = LinkState::Connecting;
                self.attempt += 1;
                Some(LinkOrder::Connect(Some(Box::new(Attempt {
                    number: self.attempt,
                    host: primary.host.clone(),
                    port: primary.port,
                    resume: self.backlog.is_some().then(|| (self.id.clone(), self.offset)),
                    is_failover: matches!(self.failover, Some(Failover::InProgress)),
                    settings: settings.clone(),
                    download: disk.plan_download(settings, self.attempt),
                    now: clock.now(),
                    time: clock.source(),
                }))))
            }
            LinkState::Up(_) => {
                primary.next_ack((store.effects.position(), self.offset), &disk.aof, clock.uptime())
            }
            _ => None,
        }
    }
}
