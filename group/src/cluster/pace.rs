//! How much a move sends in one call. Each call waits for a commit, so where commits are slow or the
//! shards are far apart, small calls could not keep up with the clients. Large ones hold clients up.

use std::time::Duration;

use tuttidb_engine::cluster::CHUNK_BYTES;

const MAX_LEN: usize = 16 * CHUNK_BYTES;

/// It aims at calls that take three to six times as long as an empty one.
pub struct Pace {
    len: usize,
    fastest: Duration,
}

impl Pace {
    /// Takes the time of a call with no data.
    pub fn new(empty_call: Duration) -> Self {
        Self { len: CHUNK_BYTES, fastest: empty_call }
    }

    pub fn call_len(&self) -> usize {
        self.len
    }

    pub fn note_call(&mut self, len: usize, time: Duration) {
        self.fastest = self.fastest.min(time);
        if time > 6 * self.fastest {
            self.len = (self.len / 2).max(CHUNK_BYTES);
        } else if time < 3 * self.fastest && len >= self.len {
            self.len = (self.len * 2).min(MAX_LEN);
        }
    }
}
