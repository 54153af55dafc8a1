//! The effects that a leader has yet to propose, and how they are cut into entries.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use crate::environment::LogLimits;

#[derive(Default)]
pub struct Unproposed {
    /// The effects of each round, oldest first.
    rounds: VecDeque<Bytes>,
    len: usize,
}

impl Unproposed {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn push(&mut self, effects: Bytes) {
        self.len += effects.len();
        self.rounds.push_back(effects);
    }

    /// Takes the effects of the next entry. The entries of a long round are slices of its buffer.
    /// Only its last entries are copied, because they stay in the log's cache and would keep the
    /// whole buffer alive.
    pub fn take_entry(&mut self, limits: &LogLimits) -> Bytes {
        let len = self.len.min(limits.entry);
        self.len -= len;
        if let Some(long) = self.rounds.front_mut().filter(|round| round.len() > len + limits.cache)
        {
            return long.split_to(len);
        }
        let mut entry = Vec::with_capacity(len);
        while entry.len() < len
            && let Some(round) = self.rounds.front_mut()
        {
            let part = round.len().min(len - entry.len());
            entry.extend_from_slice(&round[..part]);
            round.advance(part);
            if round.is_empty() {
                self.rounds.pop_front();
            }
        }
        entry.into()
    }
}
