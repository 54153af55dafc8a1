//! The server's allocator, and when it gives memory back to the system. By itself, mimalloc does that
//! only in the course of later allocations, so an idle server would keep all that it has freed.

use std::cell::Cell;
use std::time::{Duration, Instant};

use tuttidb::unstable::SystemHost;
use tuttidb_engine::Host;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A full collection visits every page, so it waits until it may gain this much, or an eighth of the
/// memory in use.
const MIN_GAIN: usize = 4 << 20;

/// Returns the host's `release_memory`.
pub fn releaser() -> Box<dyn Fn(usize, bool) + Send> {
    // Slack is resident memory beyond that in use. `least_slack` is the least since the last collection.
    let (checked, least_slack) = (Cell::new(Instant::now()), Cell::new(0));
    Box::new(move |used, is_freeing| {
        if is_freeing {
            return collect(false);
        }
        if checked.get().elapsed() < CHECK_INTERVAL {
            return;
        }
        checked.set(Instant::now());
        let slack = || SystemHost::default().usage().resident_bytes.saturating_sub(used);
        let now = slack();
        if now > least_slack.get() + MIN_GAIN.max(used / 8) {
            collect(true);
            least_slack.set(slack());
        } else {
            least_slack.set(now.min(least_slack.get()));
        }
    })
}

/// Takes back what other threads have freed of this thread's memory. If `is_full`, it also returns
/// every free page to the system.
#[allow(unsafe_code)]
fn collect(is_full: bool) {
    // SAFETY: it has no precondition, and touches only memory that is free.
    unsafe { libmimalloc_sys::mi_collect(is_full) }
}
