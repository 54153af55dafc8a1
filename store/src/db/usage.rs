//! The LRU and LFU data that each entry keeps for eviction.
//!
//! An entry's 32-bit `usage` has one of two forms. Either form can be read as the other, so
//! changing `maxmemory-policy` does not have to visit the keys.
//!
//! - LRU, below [`LFU_TAG`]: the time of the last access, in Unix seconds.
//! - LFU, from [`LFU_TAG`] up: the low byte is a logarithmic access counter. The bits above it hold
//!   the minute of the last access, which wraps every four years.

use super::undo::Undo;
use super::{Entry, Store};

/// A new key's counter starts above zero, so that the key is not the first to be evicted.
const INITIAL_COUNT: u32 = 5;
/// Read as an LRU time, this would be in the year 2089.
const LFU_TAG: u32 = 0xe000_0000;
const MINUTE_MASK: u32 = !LFU_TAG >> 8;

/// The settings `lfu-log-factor` and `lfu-decay-time`.
#[derive(Clone, Copy)]
pub struct LfuConfig {
    /// The higher this is, the more accesses it takes to increment the counter.
    pub log_factor: u32,
    /// The counter drops by one for each period of this length without an access. 0 means never.
    pub decay_minutes: u32,
}

/// A key's LRU or LFU data, in the form that snapshots and RESTORE use.
#[derive(Clone, Copy)]
pub enum Usage {
    IdleSeconds(u64),
    Count(u8),
}

/// Encodes and decodes entries' `usage` at a fixed time.
#[derive(Clone, Copy)]
pub struct UsageClock {
    /// The current time, in Unix seconds.
    seconds: u32,
    lfu: Option<LfuConfig>,
}

impl UsageClock {
    /// Returns the access counter under an LFU policy, and the idle time otherwise.
    pub fn read(self, entry: &Entry) -> Usage {
        match self.lfu {
            Some(lfu) => Usage::Count(self.count(entry.usage(), lfu) as u8),
            None => Usage::IdleSeconds(self.idle_seconds(entry.usage()).into()),
        }
    }

    fn idle_seconds(self, encoded: u32) -> u32 {
        if encoded < LFU_TAG {
            return self.seconds.saturating_sub(encoded);
        }
        // Only the minute of the last access is known. Assume it was at the end of that minute.
        (self.idle_minutes(encoded) * 60 + self.seconds % 60).saturating_sub(59)
    }

    fn idle_minutes(self, encoded: u32) -> u32 {
        if encoded < LFU_TAG {
            return self.seconds.saturating_sub(encoded) / 60;
        }
        let minutes = (self.seconds / 60).wrapping_sub(encoded >> 8) & MINUTE_MASK;
        // A result in the upper half of the range is in the future: the clock was set back.
        if minutes > MINUTE_MASK / 2 { 0 } else { minutes }
    }

    /// Returns the counter after decay. A key with only an LRU time is treated as if it had been
    /// created at its last access.
    fn count(self, encoded: u32, lfu: LfuConfig) -> u32 {
        let count = if encoded < LFU_TAG { INITIAL_COUNT } else { encoded & 0xff };
        let decay = self.idle_minutes(encoded).checked_div(lfu.decay_minutes);
        count.saturating_sub(decay.unwrap_or(0))
    }

    #[inline]
    fn encode_lfu(self, count: u32) -> u32 {
        LFU_TAG | (self.seconds / 60) << 8 | count
    }
}

impl Store {
    #[inline]
    pub fn usage_clock(&self) -> UsageClock {
        UsageClock { seconds: (self.now / 1000) as u32, lfu: self.lfu }
    }

    /// Returns the seconds since the entry was last accessed, or `None` under an LFU policy.
    pub fn idle_seconds(&self, entry: &Entry) -> Option<u32> {
        self.lfu.is_none().then(|| self.usage_clock().idle_seconds(entry.usage()))
    }

    /// Returns the entry's access counter, or `None` unless the policy is LFU.
    pub fn use_count(&self, entry: &Entry) -> Option<u32> {
        Some(self.usage_clock().count(entry.usage(), self.lfu?))
    }

    /// Sets the LRU or LFU data of a key that was just loaded, restored or moved. If `usage` is
    /// missing or does not match the policy, the key is treated as new.
    pub fn set_usage(&mut self, key: &[u8], usage: Option<Usage>) {
        let (db, usage_clock) = (self.db, self.usage_clock());
        let encoded = match (usage, self.lfu) {
            (Some(Usage::Count(count)), Some(_)) => usage_clock.encode_lfu(count.into()),
            (Some(Usage::IdleSeconds(idle)), None) => {
                u64::from(usage_clock.seconds).saturating_sub(idle) as u32
            }
            _ => self.initial_usage(),
        };
        let Some(position) = self.dbs[db].find(key) else { return };
        let entry = self.dbs[db].entry(position);
        if self.undo.is_recording {
            self.undo.push(Undo::Usage { db, position, usage: entry.usage() });
        }
        entry.set_usage(encoded);
    }

    #[inline]
    pub(super) fn initial_usage(&self) -> u32 {
        let usage_clock = self.usage_clock();
        if self.lfu.is_some() { usage_clock.encode_lfu(INITIAL_COUNT) } else { usage_clock.seconds }
    }

    #[inline]
    pub(super) fn record_access(&mut self, position: usize) {
        let (entry, usage_clock) = (self.dbs[self.db].entry(position), self.usage_clock());
        match self.lfu {
            _ if self.no_touch && self.running.name != "touch" => {}
            None => entry.set_usage(usage_clock.seconds),
            Some(lfu) => {
                let count = usage_clock.count(entry.usage(), lfu);
                let odds = count.saturating_sub(INITIAL_COUNT).saturating_mul(lfu.log_factor);
                let step = u32::from(count < 0xff && self.rng.u32(..=odds) == 0);
                entry.set_usage(usage_clock.encode_lfu(count + step));
            }
        }
    }
}
