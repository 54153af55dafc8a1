//! A stream's idempotent IDs: their retention, each producer with its iids from the oldest on, and
//! the counts of iids added and of duplicates.

use std::ops::RangeInclusive;

use super::{read_count, read_id, require};
use crate::rdb::encode::Output;
use crate::rdb::{Input, ReadError, Result};
use crate::value::stream::{Idempotency, IidCounts, Retention};
use crate::value::{Editor, Stream};

/// Redis stores this for every stream. One that never used it is given no state.
pub fn read(input: &mut Input, stream: &mut Editor<Stream>) -> Result {
    let seconds = read_limit(input, Retention::SECONDS)?;
    let retention = Retention { seconds, max_iids: read_limit(input, Retention::MAX_IIDS)? };
    let producers = input.length()?;
    if producers > 0 || retention != Retention::default() {
        stream.set_retention(retention);
    }
    (0..producers).try_for_each(|_| read_producer(input, stream))?;
    let counts = IidCounts { added: read_count(input)?, duplicates: read_count(input)? };
    if stream.idempotency().is_none() && counts != IidCounts::default() {
        stream.set_retention(retention);
    }
    stream.update_iid_counts(|_| counts);
    Ok(())
}

fn read_limit(input: &mut Input, range: RangeInclusive<u32>) -> Result<u32> {
    let limit = u32::try_from(input.length()?).ok().filter(|limit| range.contains(limit));
    limit.ok_or(ReadError::Damaged("a stream's limit on idempotent IDs is out of range"))
}

fn read_producer(input: &mut Input, stream: &mut Editor<Stream>) -> Result {
    let name = input.blob()?;
    let is_new = stream.idempotency().is_none_or(|state| state.producers.find(&name).is_none());
    require(is_new, "a stream's producer appears twice")?;
    let (count, mut records) = (input.length()?, Vec::new());
    for _ in 0..count {
        records.push((input.blob()?, read_id(input)?));
    }
    require(stream.add_iids(&name, records), "an idempotent ID appears twice")
}

impl Output<'_> {
    /// Expired iids are written too, because the reader expires them by their entries' IDs.
    pub(super) fn idempotency(&mut self, state: &Idempotency) {
        let Idempotency { retention, counts, producers } = state;
        self.length(retention.seconds.into());
        self.length(retention.max_iids.into());
        self.length(producers.len() as u64);
        for producer in producers.at_positions(0..producers.len()) {
            self.string(&producer.name);
            self.length(producer.records().len() as u64);
            for record in producer.records() {
                self.string(&record.iid);
                self.id(record.id);
            }
        }
        self.length(counts.added as u64);
        self.length(counts.duplicates as u64);
    }
}
