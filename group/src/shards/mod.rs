//! The links from a member to the other shards of its cluster. What is sent over them, and why, is in
//! `tuttidb_engine::cluster`.
//!
//! | Module | Does |
//! |---|---|
//! | `link` | Sends calls to other shards, and answers theirs |
//! | `report` | Tells the map's keeper of this shard, and gets the latest map |
//! | `listing` | Makes sure that this shard has not been given up as lost, before it serves |
//! | `mover_runtime` | Lets the engine's mover use these links |
//! | `relay` | Forwards PUBLISH |

mod link;
mod listing;
mod mover_runtime;
mod relay;
mod report;

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex};

use tokio::sync::{Notify, oneshot};
use tuttidb_engine::Leadership;
use tuttidb_engine::cluster::{LocalShard, neighbours_event, transaction_event};

use crate::runtime::sleep;
use crate::shared::Shared;

pub use link::{answer_all, read_clock};
pub use listing::{keep_saving_listing, load_listing};
pub use relay::Relay;

// In election timeouts.
const FIRST_RETRY_DELAY: f64 = 0.01;
const RETRY_DELAY_STEP: f64 = 0.002;
const MAX_RETRY_DELAY: f64 = 0.2;

/// Does a leader's work for the cluster. Drop it when the leadership ends.
pub async fn lead(shared: &Shared, leadership: Leadership) -> Infallible {
    if !shared.env.settings.cluster_enabled {
        return std::future::pending().await;
    }
    let map_changed = Notify::new();
    tokio::select! {
        biased;
        never = listing::check_map(shared, leadership) => never,
        never = report::run(shared, leadership, &map_changed) => never,
        never = report::offer_map(shared, leadership) => never,
        never = mover_runtime::move_slots(shared, leadership, &map_changed) => never,
    }
}

/// The addresses of up to `count` members of other shards. They stay the same while the map does.
pub async fn neighbours(shared: &Shared, count: usize) -> Vec<String> {
    if !shared.env.settings.cluster_enabled || count == 0 {
        return Vec::new();
    }
    let (sender, addresses) = oneshot::channel();
    (shared.env.tell)(neighbours_event(count, |found| drop(sender.send(found))));
    addresses.await.unwrap_or_default()
}

/// Has the engine run `work`, and returns its result once that is committed.
async fn transact<T: Send + 'static>(
    shared: &Shared,
    leadership: Option<Leadership>,
    work: impl FnOnce(&mut LocalShard) -> T + Send + 'static,
) -> io::Result<T> {
    // Only the attempt that runs the work takes it out, so a large request is freed before its
    // commit.
    let work = Arc::new(Mutex::new(Some(work)));
    let mut pause = shared.env.timeouts(FIRST_RETRY_DELAY);
    loop {
        let (sender, result) = oneshot::channel();
        let work = Arc::clone(&work);
        let run = move |shard: &mut LocalShard| Some(work.lock().ok()?.take()?(shard));
        (shared.env.tell)(transaction_event(leadership, run, |outcome| {
            drop(sender.send(outcome.flatten()))
        }));
        match result.await.map_err(|_| io::Error::other("this member has lost the lead"))? {
            Some(result) => return Ok(result),
            // Writes are paused, most likely for the time of one commit.
            None => sleep(pause).await,
        }
        pause = (pause + shared.env.timeouts(RETRY_DELAY_STEP))
            .min(shared.env.timeouts(MAX_RETRY_DELAY));
    }
}
