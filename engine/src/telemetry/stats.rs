//! The counters that INFO shows.

use std::collections::BTreeMap;

use tuttidb_store::error::Error;

use super::Traffic;
use crate::spec::CommandTable;

/// Scripts can make up error codes, so only this many distinct codes are counted.
const MAX_ERROR_CODES: usize = 128;

/// A histogram of durations in microseconds. Each bucket's upper bound is a power of two.
#[derive(Clone, Copy, Default)]
pub struct Histogram {
    pub count: u64,
    pub sum: u64,
    counts: [u64; 32],
}

impl Histogram {
    #[inline]
    pub fn add(&mut self, micros: u64) {
        self.count += 1;
        self.sum = self.sum.wrapping_add(micros);
        self.counts[(u64::BITS - micros.saturating_sub(1).leading_zeros()).min(31) as usize] += 1;
    }

    pub fn merge(mut self, other: &Self) -> Self {
        self.count += other.count;
        self.sum = self.sum.wrapping_add(other.sum);
        self.counts.iter_mut().zip(other.counts).for_each(|(own, more)| *own += more);
        self
    }

    /// Returns each bucket's upper bound and its count, which is not cumulative.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..32).map(|power| 1 << power).zip(self.counts)
    }
}

#[derive(Clone, Copy, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub durations: Histogram,
    /// The duration of a recent timed call, used as the estimate for calls that are not timed.
    pub typical: u64,
    pub rejected: u64,
    pub failed: u64,
}

/// How transactions ended. Each MULTI ends in one of these.
#[derive(Default)]
pub struct TransactionStats {
    pub committed: u64,
    pub aborted_watch: u64,
    pub aborted_error: u64,
    pub rolled_back: u64,
    pub discarded: u64,
    pub aborted_condition: u64,
    pub replayed: u64,
    pub duplicate: u64,
}

impl TransactionStats {
    pub fn outcomes(&self) -> [(&'static str, u64); 8] {
        [
            ("committed", self.committed),
            ("aborted_watch", self.aborted_watch),
            ("aborted_error", self.aborted_error),
            ("rolled_back", self.rolled_back),
            ("discarded", self.discarded),
            ("aborted_condition", self.aborted_condition),
            ("replayed", self.replayed),
            ("duplicate", self.duplicate),
        ]
    }
}

/// How fast a counter has grown lately.
#[derive(Default)]
pub struct Rate {
    total: u64,
    pub per_second: u64,
}

impl Rate {
    fn update(&mut self, total: u64, millis: u64) {
        self.per_second = total.saturating_sub(self.total).saturating_mul(1000) / millis;
        self.total = total;
    }
}

/// Returns the bytes read and written in total, then the bytes read and written for replication.
pub fn byte_totals(traffic: &Traffic) -> [u64; 4] {
    let Traffic { input, output, replication_input, replication_output, .. } = traffic;
    [input, output, replication_input, replication_output].map(|counter| counter.get())
}

#[derive(Default)]
pub struct Stats {
    /// Indexed by the command's id.
    pub commands: Vec<CommandStats>,
    pub transactions: TransactionStats,
    pub errors: u64,
    pub errors_by_code: BTreeMap<String, u64>,
    pub connections: u64,
    pub rejected_connections: u64,
    pub evicted_clients: u64,
    pub peak_memory: usize,
    /// When the rates were last measured, in milliseconds of uptime.
    sampled_at: i64,
    pub call_rate: Rate,
    /// In bytes, in the order of [`byte_totals`].
    pub byte_rates: [Rate; 4],
}

impl Stats {
    pub fn new(commands: &CommandTable) -> Self {
        Self { commands: vec![CommandStats::default(); commands.all().len()], ..Self::default() }
    }

    pub fn calls(&self) -> u64 {
        self.commands.iter().map(|command| command.calls).sum()
    }

    pub fn count_error(&mut self, error: &Error) {
        self.errors += 1;
        let text = error.as_ref();
        let code = text.iter().take(32).position(|byte| *byte == b' ').map(|end| &text[..end]);
        let code = code.filter(|code| code.iter().all(|b| b.is_ascii_alphanumeric() || *b == b'_'));
        let code = code.and_then(|code| str::from_utf8(code).ok()).unwrap_or("ERR");
        if let Some(count) = self.errors_by_code.get_mut(code) {
            *count += 1;
        } else if self.errors_by_code.len() < MAX_ERROR_CODES {
            self.errors_by_code.insert(code.into(), 1);
        }
    }

    pub fn sample(&mut self, now: i64, used_memory: usize, traffic: &Traffic) {
        self.peak_memory = self.peak_memory.max(used_memory);
        let elapsed = now.abs_diff(self.sampled_at);
        if elapsed >= 1000 {
            self.sampled_at = now;
            self.call_rate.update(self.calls(), elapsed);
            for (rate, total) in self.byte_rates.iter_mut().zip(byte_totals(traffic)) {
                rate.update(total, elapsed);
            }
        }
    }
}
