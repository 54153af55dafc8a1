//! Links that are dialed ahead of need. A handshake takes three round trips or more, and an election
//! that waited for one at each of its steps would time out between distant members.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::handshake::dial;
use super::link::Link;
use crate::runtime::sleep;
use crate::shared::Shared;

// In election timeouts.
const CHECK_INTERVAL: f64 = 1.0;

/// A new leader needs one link for its heartbeats, and one for its entries.
const PER_MEMBER: usize = 2;

/// A member's id, and its address.
type MemberKey = (u64, String);

/// None of the links owes a response.
#[derive(Default)]
pub struct SpareLinks(Mutex<BTreeMap<MemberKey, Vec<Link>>>);

/// Closes a member's spare links when it is dropped.
struct CloseOnDrop<'a>(&'a SpareLinks, MemberKey);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.links().remove(&self.1);
    }
}

impl SpareLinks {
    fn links(&self) -> MutexGuard<'_, BTreeMap<MemberKey, Vec<Link>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(&self, id: u64, address: &str) -> Option<Link> {
        let mut all = self.links();
        let links = all.get_mut(&(id, address.into()))?;
        links.retain_mut(Link::is_open);
        links.pop()
    }

    /// Keeps `link` as a spare. If there are then too many, the oldest is closed.
    pub fn put(&self, id: u64, address: &str, link: Link) {
        if let Some(links) = self.links().get_mut(&(id, address.into())) {
            links.push(link);
            links.drain(..links.len().saturating_sub(PER_MEMBER));
        }
    }

    /// Keeps enough links to one member, while that answers its pings.
    pub async fn keep(&self, shared: &Shared, address: &str, id: u64) -> Infallible {
        let (kept, mut peers) = (CloseOnDrop(self, (id, address.into())), shared.peers.subscribe());
        loop {
            let is_up = shared.is_up(id, address);
            let count = {
                let mut all = self.links();
                let links = all.entry(kept.1.clone()).or_default();
                // Drop the links to a member that is down: after a power loss they would still look
                // open.
                links.retain_mut(|link| is_up && link.is_open());
                links.len()
            };
            if is_up
                && count < PER_MEMBER
                && let Ok((link, profile)) = dial(shared, address, Some(id)).await
                && profile.id == id
            {
                self.put(id, address, link);
                continue;
            }
            tokio::select! {
                biased;
                _ = peers.changed() => {}
                () = sleep(shared.env.timeouts(CHECK_INTERVAL)) => {}
            }
        }
    }
}
