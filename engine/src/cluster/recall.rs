//! Finds the slot map in the log of a member that starts. The member applies that log only once a leader
//! has said how much is committed, but clients ask for the map at once.

use tuttidb_proto::RequestCodec;

use crate::group::GroupEvent;
use crate::slots::ShardState;

/// Feed it the log's effects in order, from the end of the snapshot.
pub struct StateFinder {
    codec: RequestCodec,
    /// The start of a command that ends in a later entry.
    tail: Vec<u8>,
    record: Option<Vec<u8>>,
}

impl Default for StateFinder {
    fn default() -> Self {
        Self { codec: RequestCodec::new(u32::MAX as usize), tail: Vec::new(), record: None }
    }
}

impl StateFinder {
    pub fn feed(&mut self, effects: &[u8]) {
        self.tail.extend_from_slice(effects);
        let mut parsed = 0;
        loop {
            match self.codec.parse(&self.tail[parsed..]) {
                Ok(Some((request, len))) => {
                    if request.get(0) == Some(b"CLUSTER") && request.get(1) == Some(b"RECORD") {
                        self.record = request.get(2).map(Vec::from);
                    }
                    parsed += len;
                }
                Ok(None) => return drop(self.tail.drain(..parsed)),
                // The member reports that when it applies the entry.
                Err(_) => return self.drop_tail(),
            }
        }
    }

    /// Call it where a leadership begins: a command that the last one left unfinished stays so.
    pub fn drop_tail(&mut self) {
        *self = Self { record: self.record.take(), ..Self::default() };
    }

    /// The event that gives the engine the last state, if the log has any.
    pub fn into_event(self) -> Option<GroupEvent> {
        let state = ShardState::read(&self.record?).ok()?;
        Some(GroupEvent::work(|engine| {
            if let Some(cluster) = &mut engine.server.cluster {
                cluster.recalled = Some(state);
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use tuttidb_proto::write_request;

    use super::*;

    fn effects(commands: &[&[&str]]) -> Vec<u8> {
        let mut bytes = Vec::new();
        commands.iter().for_each(|words| write_request(&mut bytes, words));
        bytes
    }

    #[test]
    fn the_last_record_is_found_wherever_the_entries_end() {
        let lookalike = String::from_utf8(effects(&[&["CLUSTER", "RECORD", "value"]])).unwrap();
        let log = effects(&[
            &["CLUSTER", "RECORD", "old"],
            &["CLUSTER", "RECORD", "new"],
            &["SET", "key", &lookalike],
        ]);
        for len in 1..=log.len() {
            let mut finder = StateFinder::default();
            log.chunks(len).for_each(|entry| finder.feed(entry));
            assert_eq!(finder.record.as_deref(), Some(&b"new"[..]), "entries of {len} bytes");
        }
    }

    #[test]
    fn a_command_that_a_leadership_left_unfinished_hides_no_later_record() {
        let mut finder = StateFinder::default();
        finder.feed(b"*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n$1000\r\nhalf");
        finder.drop_tail();
        finder.feed(&effects(&[&["CLUSTER", "RECORD", "new"]]));
        assert_eq!(finder.record.as_deref(), Some(&b"new"[..]));
    }
}
