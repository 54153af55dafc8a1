//! Primaries and replicas, by Redis's protocol. The stream itself is a reader of the log, in
//! `crate::log::psync`.
//!
//! | File | Holds |
//! |---|---|
//! | `role` | REPLICAOF: becoming a replica or a primary |
//! | `failover` | FAILOVER: trading places with a replica |
//! | `replicas` | A primary's side: SYNC, PSYNC, REPLCONF and pings |
//! | `link` | A replica's side: what its connection to the primary brings |
//! | `full_sync`, `loss` | Taking a primary's snapshot, unless that would lose data |
//! | `report` | ROLE, INFO and the metrics |

mod failover;
mod full_sync;
mod link;
mod loss;
mod replicas;
mod report;
mod role;

use crate::transaction::commands;

pub(crate) use failover::advance_failover;
pub(crate) use full_sync::end_held_sync;
pub use full_sync::load_primary_snapshot;
pub use link::LinkEvent;
pub(crate) use replicas::check_replicas;
pub(crate) use report::{write_info, write_metrics};
pub(crate) use role::follow_by_setting;

commands! { SERVER;
    "replicaof" 3 role::replicaof [ADMIN NOSCRIPT STALE NO_UNDO ENDS_BATCH] [] "<host port | NO ONE>"
        "Makes the server a replica of another, or a primary.";
    "slaveof" 3 role::replicaof [ADMIN NOSCRIPT STALE NO_UNDO ENDS_BATCH] [] "<host port | NO ONE>"
        "The older name of REPLICAOF.";
    "role" 1 report::role [NOSCRIPT LOADING STALE FAST DANGEROUS] [] "" "Tells whether the server is a primary or a replica.";
    "sync" 1 replicas::sync [ADMIN NOSCRIPT NO_MULTI ENDS_BATCH] [] "" "Asks for a snapshot, and then for every write.";
    "psync" -3 replicas::sync [ADMIN NOSCRIPT NO_MULTI ENDS_BATCH] [] "replicationid offset [FAILOVER]"
        "Asks for every write from an offset on, after a snapshot if need be.";
    "replconf" -1 replicas::replconf [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY] [] "[option value [option value ...]]"
        "Tells a primary about its replica.";
    "failover" -1 failover::failover [ADMIN NOSCRIPT STALE NO_UNDO] []
        "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]"
        "Trades places with a replica, once that has every write.";
}
