//! Batches that wait in the DB: for a pause to end, or for their slot to have an owner that serves.
//!
//! The engine never runs such a batch again by itself. The host takes it from
//! [`Clients::next_resumed`] and runs it like a new one, so that a script in it can be interrupted.

use std::collections::VecDeque;
use std::mem;

use tuttidb_store::db::ClientId;

use super::Clients;
use crate::message::Batch;

/// Why nothing may change the data. Several reasons can hold at once.
#[derive(Clone, Copy)]
pub enum PauseReason {
    ClientPause,
    /// A shutdown waits for the replicas, or for another member to take the lead.
    Shutdown,
    /// FAILOVER waits for a replica.
    Failover,
    /// A leader waits until the group has committed its earlier writes.
    Drain,
}

#[derive(Clone, Copy)]
pub struct ClientPause {
    /// In milliseconds of uptime.
    pub until: i64,
    pub stops_reads: bool,
}

#[derive(Default)]
pub struct Pause {
    /// One bit for each [`PauseReason`] that holds.
    reasons: u8,
    by_client: Option<ClientPause>,
    /// The clients whose batch waits, in the order in which they came.
    waiting: VecDeque<ClientId>,
    /// The clients whose batch is to run again, in the same order.
    resumed: VecDeque<ClientId>,
}

impl Pause {
    /// Returns whether that is a change. Turning a reason off resumes the waiting batches.
    pub fn set(&mut self, reason: PauseReason, is_on: bool) -> bool {
        let bit = 1 << reason as u8;
        if (self.reasons & bit != 0) == is_on {
            return false;
        }
        self.reasons ^= bit;
        if !is_on {
            self.resume_all();
        }
        true
    }

    #[inline]
    pub fn stops_writes(&self) -> bool {
        self.reasons != 0
    }

    #[inline]
    pub fn by_client(&self) -> Option<ClientPause> {
        self.by_client
    }

    /// Begins CLIENT PAUSE. It can extend the current one or make it stricter, but never the reverse.
    pub fn extend_client_pause(&mut self, new: ClientPause) {
        let pause = self.by_client.get_or_insert(new);
        pause.until = pause.until.max(new.until);
        pause.stops_reads |= new.stops_reads;
        self.set(PauseReason::ClientPause, true);
    }

    pub fn end_client_pause(&mut self) {
        self.by_client = None;
        self.set(PauseReason::ClientPause, false);
    }

    pub fn add_waiting(&mut self, client: ClientId) {
        self.waiting.push_back(client);
    }

    /// Has every waiting batch try again. Call it when the routing of a slot may have changed.
    pub fn resume_all(&mut self) {
        // Resumed batches run before new ones, so those that wait again came before those still resumed.
        self.waiting.append(&mut self.resumed);
        mem::swap(&mut self.waiting, &mut self.resumed);
    }

    #[inline]
    pub fn has_resumed(&self) -> bool {
        !self.resumed.is_empty()
    }
}

impl Clients {
    /// Takes the oldest batch whose wait has ended.
    #[inline]
    pub fn next_resumed(&mut self) -> Option<Box<Batch>> {
        while let Some(client) = self.pause.resumed.pop_front() {
            let session = self.sessions.get_mut(&client);
            if let Some(batch) = session.and_then(|session| session.blocked.take()?.batch) {
                return Some(batch);
            }
        }
        None
    }
}
