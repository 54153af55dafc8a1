//! How the disk is doing, as the writes of the log show it.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::environment::Environment;
use crate::runtime::{Instant, now};
use crate::types::LogId;

// In election timeouts.
const FAILING_WRITE_GRACE: f64 = 1.0;

/// However short the election timeout is, a busy disk may take this long for a write.
const MIN_SLOW_WRITE: Duration = Duration::from_secs(2);

/// Ordered from the best to the worst. Part of the wire format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum DiskCondition {
    #[default]
    Sound,
    /// The disk takes entries, but a write is taking long, or a save has failed.
    Slow,
    /// The disk has room only for what keeps the member running.
    Full,
    /// Writes keep failing, or one hangs.
    Stuck,
}

#[derive(Clone)]
pub struct DiskState {
    pub condition: DiskCondition,
    /// What is wrong, unless the disk is sound. The text stays the same while the condition lasts.
    pub cause: Option<String>,
    /// The free space when the log was synced through `synced`, or `u64::MAX` if that is unknown.
    pub free: u64,
    pub synced: Option<LogId>,
}

impl Default for DiskState {
    fn default() -> Self {
        Self { condition: DiskCondition::Sound, cause: None, free: u64::MAX, synced: None }
    }
}

#[derive(Default)]
pub(super) struct DiskMonitor {
    /// When the records that are being written were first tried.
    writing_since: Option<Instant>,
    /// Why their last try failed.
    error: Option<String>,
    free: Option<u64>,
    synced: Option<LogId>,
    /// Why the engine cannot save `dbfilename`.
    pub save_error: Option<String>,
}

impl DiskMonitor {
    pub fn begin_write(&mut self) {
        self.writing_since.get_or_insert_with(now);
    }

    /// `outcome` has the free space after the write. Returns whether the write succeeded.
    pub fn end_write(&mut self, outcome: io::Result<u64>, last: Option<LogId>) -> bool {
        match outcome {
            Ok(free) => {
                self.writing_since = None;
                self.error = None;
                self.note_free(free, last);
            }
            Err(error) => {
                if self.error.replace(error.to_string()).is_none() {
                    tracing::warn!("a write to the log has failed, and is tried again: {error}");
                }
            }
        }
        !self.is_failing()
    }

    pub fn is_failing(&self) -> bool {
        self.error.is_some()
    }

    pub fn note_free(&mut self, free: u64, synced: Option<LogId>) {
        self.free = Some(free);
        self.synced = synced;
    }

    pub fn state(&self, env: &Environment) -> DiskState {
        let waited = self.writing_since.map(|since| now() - since).unwrap_or_default();
        let (free, slow) = (self.free.unwrap_or(u64::MAX), env.peer_timeout().max(MIN_SLOW_WRITE));
        let hangs = |time: Duration| {
            format!("an fsync of its log has taken more than {} s", time.as_secs())
        };
        let (condition, cause) = match &self.error {
            Some(error) if waited > env.timeouts(FAILING_WRITE_GRACE) => {
                (DiskCondition::Stuck, Some(format!("its log cannot be written: {error}")))
            }
            _ if waited > 5 * slow => (DiskCondition::Stuck, Some(hangs(5 * slow))),
            _ if env.limits.is_full(free) => (DiskCondition::Full, Some("its disk is full".into())),
            _ if waited > slow => (DiskCondition::Slow, Some(hangs(slow))),
            _ => match &self.save_error {
                Some(error) => {
                    let name = &env.settings.dbfilename;
                    (DiskCondition::Slow, Some(format!("it cannot save {name}: {error}")))
                }
                None => (DiskCondition::Sound, None),
            },
        };
        DiskState { condition, cause, free, synced: self.synced }
    }
}
