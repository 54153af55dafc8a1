//! What the engine needs to know of the world around it.

use std::sync::Arc;
use std::time::Duration;

use crate::disk::{FileSystem, Storage};

pub trait Host {
    /// Microseconds since 1970.
    fn now_micros(&self) -> i64;

    /// A seed for SPOP, RANDOMKEY and the like.
    fn seed(&self) -> u64;

    fn storage(&self) -> Arc<dyn Storage> {
        Arc::new(FileSystem)
    }

    fn usage(&self) -> ProcessUsage {
        ProcessUsage::default()
    }

    /// A script has run past `busy-reply-threshold`, and calls this again and again, so that the
    /// host can answer other clients.
    fn pause(&self, _script: Busy) -> Resume {
        Resume::Continue
    }
}

/// The host of an engine that only replays. Its clock stays at this many microseconds.
pub struct Standstill(pub i64);

impl Host for Standstill {
    fn now_micros(&self) -> i64 {
        self.0
    }

    fn seed(&self) -> u64 {
        0
    }
}

/// A script that is taking long.
#[derive(Clone, Copy)]
pub struct Busy {
    pub is_function: bool,
    /// It has written nothing, or what it wrote will be rolled back.
    pub may_kill: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resume {
    Continue,
    Kill,
    /// SHUTDOWN NOSAVE: the script must end, and nothing of its unit may be logged.
    ShutDown,
}

#[derive(Default)]
pub struct ProcessUsage {
    pub resident_bytes: usize,
    pub user_time: Duration,
    pub system_time: Duration,
}
