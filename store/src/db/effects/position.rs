//! A place in the sequence of effects.

use std::ops::{Add, Sub};

/// The number of bytes of effects since the server started, whichever file or log entry they went to.
/// It is not a replication offset, which counts the bytes of a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

impl Position {
    pub const MAX: Self = Self(u64::MAX);
}

impl Add<u64> for Position {
    type Output = Self;

    #[inline]
    fn add(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}

impl Sub for Position {
    type Output = u64;

    /// Returns the number of bytes after `earlier`, or 0 if `earlier` is the later position.
    #[inline]
    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}
