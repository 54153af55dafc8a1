//! Limits how many bytes of appends may await their responses. More than the link delivers in a
//! short time would only wait in the network's queues, and delay the heartbeats behind them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::runtime::{Instant, now};

pub struct Window {
    /// This much may be in flight on a link of any speed.
    base: usize,
    /// On top of `base`, as many bytes may be in flight as were answered within this time.
    period: Duration,
    in_flight: usize,
    /// When each recent append was answered, and its length. The oldest comes first.
    answered: VecDeque<(Instant, usize)>,
    answered_len: usize,
}

impl Window {
    pub fn new(base: usize, period: Duration) -> Self {
        Self { base, period, in_flight: 0, answered: VecDeque::new(), answered_len: 0 }
    }

    pub fn has_room(&mut self) -> bool {
        self.forget_old();
        self.in_flight < self.base + self.answered_len
    }

    pub fn note_sent(&mut self, len: usize) {
        self.in_flight += len;
    }

    pub fn note_answered(&mut self, len: usize) {
        debug_assert!(len <= self.in_flight, "only a request that was sent is answered");
        self.in_flight -= len;
        self.answered.push_back((now(), len));
        self.answered_len += len;
        self.forget_old();
    }

    fn forget_old(&mut self) {
        let since = now() - self.period;
        let old = self.answered.partition_point(|(at, _)| *at < since);
        self.answered_len -= self.answered.drain(..old).map(|(_, len)| len).sum::<usize>();
    }
}
