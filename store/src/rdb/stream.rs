//! The RDB encoding of streams: a listpack for each node, then the counters, then the groups.
//!
//! Each later type adds to the one before: 21 the consumers' active times, 26 the idempotent IDs
//! after the groups, and 27 the released entries after each group's consumers.

mod group;
mod idempotency;
mod node;

use super::encode::Output;
use super::{Input, ReadError, Result, packed, tag};
use crate::value::stream::{Counters, Id, Idempotency, StreamNode};
use crate::value::{Editor, Limits, Stream};

/// Returns the lowest type that holds all of the stream.
pub fn tag_of(stream: &Stream) -> u8 {
    match stream.rdb_version() {
        14 => tag::STREAM_WITH_RELEASED,
        13 => tag::STREAM_WITH_IIDS,
        _ => tag::STREAM,
    }
}

pub fn read(input: &mut Input, tag: u8, limits: &Limits) -> Result<Stream> {
    let (mut nodes, mut top) = (Vec::new(), Id::ZERO);
    for _ in 0..input.length()? {
        let base = <[u8; 16]>::try_from(&*input.string()?).map(id_from_bytes);
        let base = base.or(Err(ReadError::Damaged("the key of a stream's node is not an ID")))?;
        let items = packed::listpack(&input.string()?)?;
        let node = node::read(base, &items, &mut top);
        nodes.extend(node.ok_or(ReadError::Damaged("a stream's node is malformed"))?);
    }

    let len = nodes.iter().map(StreamNode::len).sum::<usize>() as i64;
    let (stated_len, last_id) = (read_count(input)?, read_id(input)?);
    let mut counters = Counters { last_id, max_deleted_id: Id::ZERO, entries_added: len };
    if tag != tag::STREAM_OLD {
        let _first_id = read_id(input)?;
        (counters.max_deleted_id, counters.entries_added) = (read_id(input)?, read_count(input)?);
    }
    // Redis does not check the counters against the entries, so a file from Redis can have wrong
    // ones. Correct them instead of refusing the file.
    if stated_len != len {
        input.corrected = Some(format!("states a length of {stated_len} but has {len} entries"));
    } else if last_id < top || counters.entries_added < len {
        input.corrected = Some("has counters that are too low for its entries".into());
    }
    counters.last_id = last_id.max(top);
    counters.entries_added = counters.entries_added.max(len);

    let mut stream = Stream::from_nodes(nodes, counters);
    let mut editor = Editor::new(&mut stream, limits, None);
    (0..input.length()?).try_for_each(|_| group::read(input, tag, &mut editor))?;
    if tag >= tag::STREAM_WITH_IIDS {
        idempotency::read(input, &mut editor)?;
    }
    Ok(stream)
}

fn require(holds: bool, otherwise: &'static str) -> Result {
    if holds { Ok(()) } else { Err(ReadError::Damaged(otherwise)) }
}

fn id_from_bytes(bytes: [u8; 16]) -> Id {
    u128::from_be_bytes(bytes).into()
}

fn id_bytes(id: Id) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn read_id(input: &mut Input) -> Result<Id> {
    Ok(Id { ms: input.length()?, seq: input.length()? })
}

fn read_count(input: &mut Input) -> Result<i64> {
    Ok(input.length()?.try_into().unwrap_or(i64::MAX))
}

fn read_time(input: &mut Input) -> Result<i64> {
    input.array().map(i64::from_le_bytes)
}

impl Output<'_> {
    pub(super) fn stream(&mut self, stream: &Stream) {
        self.length(stream.nodes().len() as u64);
        for node in stream.nodes() {
            self.length(16);
            self.raw(&id_bytes(node.base()));
            self.string(&node::pack(node));
        }
        let Counters { last_id, max_deleted_id, entries_added } = stream.counters();
        self.length(stream.len() as u64);
        [last_id, stream.first_id(), max_deleted_id].into_iter().for_each(|id| self.id(id));
        self.length(entries_added as u64);
        let (groups, tag) = (stream.groups(), tag_of(stream));
        self.length(groups.len() as u64);
        groups.at_positions(0..groups.len()).for_each(|group| self.group(group, tag));
        if tag >= tag::STREAM_WITH_IIDS {
            self.idempotency(stream.idempotency().unwrap_or(&Idempotency::default()));
        }
    }

    fn id(&mut self, id: Id) {
        self.length(id.ms);
        self.length(id.seq);
    }
}

#[cfg(test)]
mod tests;
