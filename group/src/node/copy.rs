//! A member whose directory is a copy may have forgotten votes that it cast and entries that it
//! acknowledged.
//!
//! So the member takes no part in Raft until it knows the group's progress. It learns that from a
//! leader that has a majority without it, or else from every other voter of the latest membership.
//! If the copy lacks that membership, a member that has it asks those voters. The copy then votes
//! in none of the terms so far, and for no log that ends before that point. Once its own log
//! reaches that point, it is a member like any other.

use std::convert::Infallible;
use std::io;

use openraft::raft::VoteRequest;

use super::Node;
use super::status::raft_error;
use crate::runtime::sleep;
use crate::shared::{CopyState, RaftProgress};
use crate::types::Vote;

// In election timeouts.
const POLL_DELAY: f64 = 0.05;
const SAVE_RETRY_DELAY: f64 = 1.0;

impl Node {
    /// Catches up whenever this member's files are found to be a copy. Returns only on failure.
    pub(super) async fn catch_up_if_copy(&self) -> io::Result<Infallible> {
        let mut state = self.shared.copy.subscribe();
        loop {
            let _ = state.wait_for(|state| *state != CopyState::Trusted).await;
            self.raft.runtime_config().elect(false);
            tracing::warn!(
                "this member's files have been copied or restored, so they may lack answered writes. \
                 It has no vote until a leader or every other member has answered. If most are lost \
                 for good, use group-recover"
            );
            while !self.catch_up().await? {}
            tracing::info!("this member has all that it may have confirmed, and votes again");
            self.raft.runtime_config().elect(true);
        }
    }

    /// Returns false if another member has shown meanwhile that the files lack something. No entries
    /// are taken after that, until the group's progress is known again.
    async fn catch_up(&self) -> io::Result<bool> {
        let shared = &self.shared;
        let progress = self.wait_until(POLL_DELAY, || self.group_progress()).await;
        // Member 0 does not exist, so this uses up the member's vote in the latest term.
        while self.log.term() < progress.term {
            let nobody = VoteRequest::new(Vote::new(progress.term, 0), self.log.last());
            self.raft.vote(nobody).await.map_err(raft_error)?;
            sleep(shared.env.timeouts(POLL_DELAY)).await;
        }
        shared.copy.send_replace(CopyState::CatchingUp(progress.last));
        let is_over = || self.log.last_synced() >= progress.last || shared.is_distrusted();
        self.wait_until(POLL_DELAY, || is_over().then_some(())).await;
        // If the disk is full, the member stays a copy and goes on serving reads.
        loop {
            match shared.trust_files().await {
                Ok(is_trusted) => return Ok(is_trusted),
                Err(error) => {
                    shared.warn(format!("cannot record that this copy has caught up: {error}"))
                }
            }
            sleep(shared.env.timeouts(SAVE_RETRY_DELAY)).await;
        }
    }

    fn group_progress(&self) -> Option<RaftProgress> {
        if let CopyState::Unknown { vouched: Some(progress) } = *self.shared.copy.borrow() {
            return Some(progress);
        }
        let (shared, membership) = (&self.shared, self.current_membership());
        // In the middle of an upgrade from release 0.1 there is nobody to ask.
        if membership.voter_ids().any(|id| shared.unreporting.borrow().contains(&id)) {
            return Some(RaftProgress { term: 0, last: None });
        }
        shared.progress_of_voters(shared.started_at)
    }
}
