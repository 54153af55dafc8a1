//! A member's dealings with the other shards of its cluster. What each step does to the data is in
//! `tuttidb_engine::shard`; this module has the links, and the order of the steps.
//!
//! | Module | Does |
//! |---|---|
//! | `link` | Sends calls to other shards, and answers theirs |
//! | `report` | Tells the map's keeper of this shard, and gets the latest map |
//! | `listing` | Makes sure that this shard has not been given up as lost, before it serves |
//! | `mover` | Moves this shard's slots to where the map wants them |
//! | `pace` | Decides how much a move sends at a time |
//! | `relay` | Forwards PUBLISH |

mod link;
mod listing;
mod mover;
mod pace;
mod relay;
mod report;

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex};

use tokio::sync::{Notify, oneshot};
use tuttidb_engine::Tenure;
use tuttidb_engine::shard::{self, LocalShard};

use crate::member::Member;
use crate::runtime::sleep;

pub use link::{answer_all, read_clock};
pub use listing::{keep_listing, recall_listing};
pub use relay::Relay;

/// Does a leader's work for the cluster. Drop it when the tenure ends.
pub async fn lead(member: &Member, tenure: Tenure) -> Infallible {
    if !member.host.settings.cluster_enabled {
        return std::future::pending().await;
    }
    let map_changed = Notify::new();
    tokio::select! {
        biased;
        never = listing::check_map(member, tenure) => never,
        never = report::run(member, tenure, &map_changed) => never,
        never = report::offer_map(member, tenure) => never,
        never = mover::run(member, tenure, &map_changed) => never,
    }
}

/// The addresses of up to `count` members of other shards. They stay the same while the map does.
pub async fn neighbours(member: &Member, count: usize) -> Vec<String> {
    if !member.host.settings.cluster_enabled || count == 0 {
        return Vec::new();
    }
    let (sender, addresses) = oneshot::channel();
    (member.host.tell)(shard::neighbours(count, |found| drop(sender.send(found))));
    addresses.await.unwrap_or_default()
}

/// Has the engine run `work`, and returns its result once that is committed.
async fn ask<T: Send + 'static>(
    member: &Member,
    tenure: Option<Tenure>,
    work: impl FnOnce(&mut LocalShard) -> T + Send + 'static,
) -> io::Result<T> {
    // The try that runs the work takes it, so a large request is not held here until its commit.
    let work = Arc::new(Mutex::new(Some(work)));
    let mut pause = member.host.timeouts(0.01);
    loop {
        let (sender, result) = oneshot::channel();
        let work = Arc::clone(&work);
        let run = move |shard: &mut LocalShard| Some(work.lock().ok()?.take()?(shard));
        (member.host.tell)(shard::event(tenure, run, |it| drop(sender.send(it.flatten()))));
        match result.await.map_err(|_| io::Error::other("this member has lost the lead"))? {
            Some(result) => return Ok(result),
            // Writes are paused, most likely for the time of one commit.
            None => sleep(pause).await,
        }
        pause = (pause + member.host.timeouts(0.002)).min(member.host.timeouts(0.2));
    }
}
