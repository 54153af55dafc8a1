//! What the engine needs to know of the world around it.

use std::time::Duration;

pub trait Host {
    /// Microseconds since 1970.
    fn now_micros(&self) -> i64;

    /// A seed for SPOP, RANDOMKEY and the like.
    fn seed(&self) -> u64;

    fn usage(&self) -> ProcessUsage {
        ProcessUsage::default()
    }
}

#[derive(Default)]
pub struct ProcessUsage {
    pub resident_bytes: usize,
    pub user_time: Duration,
    pub system_time: Duration,
}
