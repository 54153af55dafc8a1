//! Being a member of a replicated group.
//!
//! Consensus is the job of the Raft node, which the host runs on another thread (the `group` crate).
//! The engine sends it [`GroupOrder`]s, and gets [`GroupEvent`]s back. How a leader's writes are
//! committed is a part of every round, so that is in `crate::log`: start at its `leader`. This folder has
//! the rest.
//!
//! | File | Holds |
//! |---|---|
//! | `events` | What the Raft node reports, and what the engine does about each report |
//! | `apply` | Applying committed entries and snapshots |
//! | `lead` | Gaining the lead, and giving it up |
//! | `after_flush` | The work that waits until memory holds exactly what is committed |
//! | `exclusion` | Closing the clients of a member that has been removed |
//! | `commands` | GROUP FOUND, ADD, REMOVE and TRANSFER |
//! | `report` | GROUP STATUS, INFO, the metrics and `/health` |

mod after_flush;
mod apply;
mod commands;
mod events;
mod exclusion;
mod lead;
mod report;

use crate::log::Log;
use crate::message::{GroupOrder, Launch};
use crate::server::{Phase, Server};
use crate::transaction::Engine;

pub(crate) use after_flush::after_flush;
pub(crate) use commands::COMMANDS;
pub use events::GroupEvent;
pub(crate) use report::{problems, write_info, write_metrics};

/// Makes this server a member, and has the host start the Raft node, which reads the member's files.
pub(crate) fn load(engine: &mut Engine) {
    let Engine { store, server, .. } = engine;
    if let Err(error) = server.disk.lock_dir(&server.settings.dir) {
        server.phase = Phase::Failed(error.to_string());
        return;
    }
    server.log = Log::Raft(Box::default());
    let (storage, time) = (server.disk.storage(), server.clock.source());
    let launch = Launch { settings: server.settings.clone(), storage, time };
    server.outbox.order(GroupOrder::Start(Box::new(launch)));
    server.refresh(store);
}

/// The periodic work. A group of one fsyncs on its Raft node's thread, so only the engine can tell
/// that its disk hangs.
pub(crate) fn tick(server: &mut Server, uptime: i64) {
    const STALL_TIMEOUTS: i64 = 6;
    const MIN_STALL_MILLIS: i64 = 3000;
    if let Some(leader) = server.log.leader_mut() {
        let limit = server.settings.election_timeouts(STALL_TIMEOUTS);
        leader.check_for_stall(uptime, limit.max(MIN_STALL_MILLIS));
    }
}
