//! The server's time. Expiry and stream IDs use the wall clock. Every timer and deadline uses
//! uptime, which nobody can set back.

use std::sync::Arc;

/// A member goes by its own clock while that is within this many microseconds of its group's time.
pub const CLOCK_TOLERANCE: i64 = 1_000_000;
/// Keys pass to another server, in a slot move or a FAILOVER, only if the two clocks are within this
/// many microseconds.
pub const MAX_CLOCK_SKEW: i64 = 5_000_000;

/// The two clocks of the host. Background jobs read them too.
pub trait TimeSource: Send + Sync {
    /// Microseconds since 1970. An administrator may set this forward or back at any time.
    fn wall_micros(&self) -> i64;

    /// Microseconds since any fixed moment. This only moves forward, at the pace of real time.
    fn monotonic_micros(&self) -> i64;
}

/// The latest reading of the time.
///
/// While commands run, only the monotonic clock is read, and the wall time is derived from it. So
/// one reading gives both, and the difference of two readings is a true duration.
pub struct Clock {
    source: Arc<dyn TimeSource>,
    /// The wall time of the latest reading.
    micros: i64,
    /// The wall clock minus the monotonic clock, as of the last [`Self::sync`].
    wall_offset: i64,
    /// The same for the time of this member's group, if it has other clocks than this one.
    pub group_offset: Option<i64>,
    /// By how many microseconds that time may be behind.
    pub doubt: i64,
    /// The monotonic clock when the server started.
    start: i64,
    /// A command has run since the latest reading.
    pub is_stale: bool,
}

impl Clock {
    pub fn new(source: Arc<dyn TimeSource>) -> Self {
        let (micros, start) = (source.wall_micros(), source.monotonic_micros());
        Self {
            source,
            micros,
            wall_offset: micros - start,
            group_offset: None,
            doubt: 0,
            start,
            is_stale: false,
        }
    }

    #[inline]
    pub fn read(&mut self) {
        self.micros = self.peek();
        self.is_stale = false;
    }

    /// Returns what [`Self::read`] would find, without keeping it.
    #[inline]
    pub fn peek(&self) -> i64 {
        self.source.monotonic_micros() + self.wall_offset
    }

    /// Reads both clocks, and so notices if the wall clock has been set. Call it only between
    /// commands.
    #[inline]
    pub fn sync(&mut self) {
        self.micros = self.source.wall_micros();
        self.is_stale = false;
        self.wall_offset = self.micros - self.source.monotonic_micros();
        if let Some(offset) = self.group_offset
            && (offset - self.wall_offset).abs() > CLOCK_TOLERANCE
        {
            self.micros += offset - self.wall_offset;
            self.wall_offset = offset;
        }
    }

    /// Microseconds since 1970.
    #[inline]
    pub fn micros(&self) -> i64 {
        self.micros
    }

    /// Milliseconds since 1970.
    #[inline]
    pub fn now(&self) -> i64 {
        self.micros / 1000
    }

    /// The latest that it may really be, in milliseconds since 1970.
    #[inline]
    pub fn latest(&self) -> i64 {
        (self.micros + self.doubt) / 1000
    }

    /// Milliseconds since the server started.
    #[inline]
    pub fn uptime(&self) -> i64 {
        (self.micros - self.wall_offset - self.start) / 1000
    }

    pub fn source(&self) -> Arc<dyn TimeSource> {
        Arc::clone(&self.source)
    }
}
