//! What each entry remembers of its use, for eviction to go by: when, or else how often.

use super::{Entry, Store};

/// A new key starts above zero, so that it is not the first to go.
const INITIAL_COUNT: u32 = 5;

/// Uses are counted in the low byte of an entry's stamp, roughly by their logarithm. The rest of
/// the stamp is the minute of the last one.
#[derive(Clone, Copy)]
pub struct Frequency {
    /// The higher it is, the more uses each further step takes.
    pub log_factor: u32,
    /// The count drops by one for each this many minutes without a use. 0 means never.
    pub decay_minutes: u32,
}

impl Store {
    /// Seconds since the entry was used, unless uses are counted instead.
    pub fn idle_seconds(&self, entry: &Entry) -> Option<u32> {
        self.frequency.is_none().then(|| self.seconds().saturating_sub(entry.usage()))
    }

    /// How often the entry is used, if that is counted.
    pub fn use_count(&self, entry: &Entry) -> Option<u32> {
        let (frequency, stamp) = (self.frequency?, entry.usage());
        let minutes = self.counted_stamp(0).wrapping_sub(stamp & !0xff) >> 8;
        Some(
            (stamp & 0xff)
                .saturating_sub(minutes.checked_div(frequency.decay_minutes).unwrap_or(0)),
        )
    }

    /// Sets whichever of the two is being kept.
    pub fn set_usage(&self, key: &[u8], idle_seconds: Option<u64>, count: Option<u8>) {
        let stamp = match self.frequency {
            Some(_) => count.map(|count| self.counted_stamp(count.into())),
            None => idle_seconds.map(|idle| u64::from(self.seconds()).saturating_sub(idle) as u32),
        };
        if let Some((stamp, slot)) = stamp.zip(self.keyspace().find(key)) {
            self.keyspace().entry(slot).set_usage(stamp);
        }
    }

    #[inline]
    pub(super) fn first_usage(&self) -> u32 {
        if self.frequency.is_some() { self.counted_stamp(INITIAL_COUNT) } else { self.seconds() }
    }

    #[inline]
    pub(super) fn note_use(&mut self, slot: usize) {
        let entry = self.dbs[self.db].entry(slot);
        match self.frequency {
            _ if self.leaves_no_trace && self.running.name != "touch" => {}
            None => entry.set_usage(self.seconds()),
            Some(frequency) => {
                let count = self.use_count(entry).unwrap_or(0);
                let odds = count.saturating_sub(INITIAL_COUNT).saturating_mul(frequency.log_factor);
                let step = u32::from(count < 0xff && self.rng.u32(..=odds) == 0);
                entry.set_usage(self.counted_stamp(count + step));
            }
        }
    }

    #[inline]
    fn seconds(&self) -> u32 {
        (self.now / 1000) as u32
    }

    fn counted_stamp(&self, count: u32) -> u32 {
        (self.seconds() / 60) << 8 | count
    }
}
