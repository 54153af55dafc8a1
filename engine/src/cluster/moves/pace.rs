//! How much a move sends in one call. Each call waits for a commit, so where commits are slow or the
//! shards are far apart, small calls could not keep up with the clients. Large ones hold clients up.

use std::time::Duration;

use crate::slots::CHUNK_BYTES;

const MAX_LEN: usize = 16 * CHUNK_BYTES;

/// Aims at calls that take three to six times as long as an empty one.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::slots::{Export, SlotSet};
    use crate::spec::{Access, Command, CommandTable, Family, Flags, KeySpec, place};

    const SET: Command = Command {
        name: "set",
        arity: 3,
        flags: Flags::WRITE,
        keys: &[KeySpec { place: place::at(1), access: Access::OW }],
        syntax: "",
        summary: "",
        family: Family::STRING,
        pop: None,
        id: 0,
        control: None,
        is_container: false,
    };

    /// Plays a move under a steady stream of writes, in steps of a millisecond. Returns the longest time
    /// for which writes were held, and that for which scripts were.
    fn longest_holds(keys: usize, commit_millis: usize, [written, sent]: [usize; 2]) -> [usize; 2] {
        let (commands, mut effect) = (CommandTable::new([SET].iter()), Vec::new());
        tuttidb_proto::write_request(&mut effect, &["SET", "key", &"x".repeat(written)]);
        let (mut export, mut keys_left) = (Export::new(1, SlotSet::all()), keys);
        let mut pace = Pace::new(Duration::from_millis(commit_millis as u64));
        let (mut held, mut longest) = ([0; 2], [0; 2]);
        loop {
            let (len, is_last) = match keys_left.min(pace.call_len()) {
                0 => {
                    let (effects, is_last) = export.take(pace.call_len());
                    (effects.len(), is_last)
                }
                len => (len, false),
            };
            let call_millis = commit_millis + len / sent;
            // The source commits the writes before it sends them.
            for _ in 0..call_millis + if keys_left == 0 { commit_millis } else { 0 } {
                for (kind, holds) in
                    [export.holds_writes(), export.holds_scripts()].into_iter().enumerate()
                {
                    held[kind] = if holds { held[kind] + 1 } else { 0 };
                    longest[kind] = longest[kind].max(held[kind]);
                }
                if !export.holds_writes() {
                    export.capture(&commands, &effect);
                }
            }
            if is_last {
                return longest;
            }
            keys_left = keys_left.saturating_sub(len);
            export.count_sent(len);
            pace.note_call(len, Duration::from_millis(call_millis as u64));
        }
    }

    #[test]
    fn no_write_waits_for_more_than_a_few_commits_however_fast_the_slots_are_written() {
        // The bytes that are written and that can be sent in a millisecond.
        for rates in [[28_000, 200_000], [28_000, 5000], [500_000, 100_000]] {
            for (keys, commit_millis) in [(0, 20), (100 << 20, 20), (16 << 20, 160)] {
                let [writes, scripts] = longest_holds(keys, commit_millis, rates);
                assert!(
                    writes <= 15 * commit_millis,
                    "{writes} ms for {keys}, {commit_millis}, {rates:?}"
                );
                assert!(
                    scripts <= 8 * commit_millis,
                    "{scripts} ms for {keys}, {commit_millis}, {rates:?}"
                );
            }
        }
    }
}
