//! FAILOVER: a primary trades places with one of its replicas, and loses no write.
//!
//! It pauses writes until the replica has acknowledged them all. Then it follows that replica, and
//! its `PSYNC ... FAILOVER` promotes it. If that fails, it becomes a primary again.

use tuttidb_store::db::Store;

use super::Server;
use crate::clients::PauseReason;
use crate::replication::{Ack, Failover, FailoverPlan};

impl Server {
    pub fn begin_failover(&mut self, plan: FailoverPlan) {
        tracing::info!("a failover has begun; writes wait until a replica has caught up");
        self.replication.failover = Some(Failover::WaitingForSync(plan));
        self.clients.pause.set(PauseReason::Failover, true);
        self.replication.ask_for(Ack::Applied);
    }

    /// Hands over to a replica that has caught up, or gives up. No effects may be pending.
    pub fn advance_failover(&mut self, store: &mut Store) {
        let Some(Failover::WaitingForSync(plan)) = &self.replication.failover else { return };
        let end = Some(self.replication.offset);
        let caught_up = self.replicas().filter(|(_, replica)| replica.applied == end);
        let ready = caught_up
            .map(|(session, _)| session.replica_address())
            .map(|(host, port)| (host.to_owned(), port))
            .find(|address| plan.target.as_ref().is_none_or(|target| target == address));
        let is_late = plan.deadline.is_some_and(|deadline| self.clock.uptime() >= deadline);
        let forced = || plan.target.clone().filter(|_| is_late && plan.is_forced);
        match ready.or_else(forced).map(|(host, port)| (host, u16::try_from(port))) {
            Some((host, Ok(port))) => {
                self.replication.failover = Some(Failover::InProgress);
                self.follow(store, &host, port);
            }
            Some(_) => self.abort_failover(store, "the replica has announced no valid port"),
            None if is_late => self.abort_failover(store, "no replica caught up in time"),
            None => {}
        }
    }

    /// Ends the failover, if there is one, and leaves this server a primary.
    pub fn abort_failover(&mut self, store: &mut Store, cause: &str) {
        if self.end_failover() {
            tracing::warn!("the failover is called off: {cause}");
            self.promote(store);
        }
    }

    /// Lets the writes that waited run. Returns whether there was a failover.
    pub fn end_failover(&mut self) -> bool {
        self.clients.pause.set(PauseReason::Failover, false);
        self.replication.failover.take().is_some()
    }
}
