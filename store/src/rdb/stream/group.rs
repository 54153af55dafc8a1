//! A consumer group: its progress, its pending entries, and then who owns each of them.

use std::collections::BTreeMap;

use super::{id_bytes, id_from_bytes, read_count, read_id, read_time, require};
use crate::rdb::encode::Output;
use crate::rdb::{Input, ReadError, Result, tag};
use crate::value::stream::{ConsumerActivity, ConsumerGroup, Id, Pending, Progress};
use crate::value::{Editor, Stream};

pub fn read(input: &mut Input, tag: u8, stream: &mut Editor<Stream>) -> Result {
    let (name, last_id) = (input.blob()?, read_id(input)?);
    let entries_read = match tag {
        tag::STREAM_OLD => stream.entries_added_by(last_id),
        _ => input.length()?.try_into().ok(),
    };
    require(stream.groups().find(&name).is_none(), "a stream's group appears twice")?;
    let group = stream.create_group(&name, Progress { last_id, entries_read });

    let (mut unowned, mut owned) = (BTreeMap::new(), Vec::new());
    for _ in 0..input.length()? {
        let id = id_from_bytes(input.array()?);
        let is_new = unowned.insert(id, (read_time(input)?.max(0), read_count(input)?)).is_none();
        require(is_new, "a pending entry appears twice")?;
    }
    for _ in 0..input.length()? {
        let (name, seen) = (input.blob()?, read_time(input)?.max(0));
        let active = if tag >= tag::STREAM_WITH_ACTIVE_TIMES { read_time(input)? } else { seen };
        let is_new = stream.groups()[group].consumers.find(&name).is_none();
        require(is_new, "a consumer appears twice")?;
        let activity = ConsumerActivity { seen, active: (active >= 0).then_some(active) };
        let position = stream.add_consumer(group, &name, activity);
        for _ in 0..input.length()? {
            let id = id_from_bytes(input.array()?);
            let stray = ReadError::Damaged("a consumer has an entry that is not its to have");
            let (delivery_time, delivery_count) = unowned.remove(&id).ok_or(stray)?;
            let consumer = Some(stream.groups()[group].consumers[position].name.clone());
            owned.push(Pending { id, consumer, delivery_time, delivery_count });
        }
    }
    // The order of deliveries within a millisecond is not stored, so their IDs stand in for it.
    owned.sort_by_key(|pending| pending.id);
    owned.into_iter().for_each(|pending| stream.set_pending(group, pending));
    if tag >= tag::STREAM_WITH_RELEASED {
        for _ in 0..input.length()? {
            let id = id_from_bytes(input.array()?);
            let stray = ReadError::Damaged("a released entry is not pending, or has a consumer");
            let (_, delivery_count) = unowned.remove(&id).ok_or(stray)?;
            stream.set_pending(group, Pending::released(id, delivery_count));
        }
    }
    require(unowned.is_empty(), "a pending entry has no consumer")
}

impl Output<'_> {
    pub(super) fn group(&mut self, group: &ConsumerGroup, tag: u8) {
        self.string(&group.name);
        self.id(group.progress.last_id);
        self.length(group.progress.entries_read.unwrap_or(-1) as u64);
        self.length(group.pending_len() as u64);
        for pending in group.pending_from(Id::ZERO) {
            self.raw(&id_bytes(pending.id));
            self.raw(&pending.delivery_time.to_le_bytes());
            self.length(pending.delivery_count as u64);
        }
        self.length(group.consumers.len() as u64);
        for consumer in group.consumers.at_positions(0..group.consumers.len()) {
            self.string(&consumer.name);
            self.raw(&consumer.activity.seen.to_le_bytes());
            if tag >= tag::STREAM_WITH_ACTIVE_TIMES {
                self.raw(&consumer.activity.active.unwrap_or(-1).to_le_bytes());
            }
            self.length(consumer.pending_len() as u64);
            consumer.pending_from(Id::ZERO).for_each(|id| self.raw(&id_bytes(id)));
        }
        if tag >= tag::STREAM_WITH_RELEASED {
            self.length(group.released_len() as u64);
            group.released().into_iter().for_each(|id| self.raw(&id_bytes(id)));
        }
    }
}
