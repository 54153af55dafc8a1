//! Reads the log: all of it at the start, and old entries for a member that lags.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;

use tuttidb_engine::disk::Storage;
use tuttidb_engine::disk::storage::{optional, parent};

use super::{EntryLocation, LogOffset, SYNCED, SegmentIndex, SegmentRecord, name_of, segment_of};
use crate::environment::Environment;
use crate::files::{at, read_whole};
use crate::format::{MAGIC, invalid, read_record, strip_magic};
use crate::types::Entry;

/// Returns the log's index, and the numbers of all segments on disk. Only the last run of
/// consecutive segments is read: earlier ones were being removed. A last segment that was only
/// being started is ignored.
pub fn replay(env: &Environment) -> io::Result<(SegmentIndex, Vec<u64>)> {
    replay_dir(&*env.storage, &env.settings.group_dir(), env.limits.segment)
}

pub fn replay_dir(
    storage: &dyn Storage,
    dir: &Path,
    segment_len: u64,
) -> io::Result<(SegmentIndex, Vec<u64>)> {
    let names = storage.list(dir)?;
    let mut segments: Vec<u64> = names.iter().filter_map(|name| segment_of(name)).collect();
    segments.sort_unstable();
    let run = segments.chunk_by(|a, b| a + 1 == *b).next_back().unwrap_or_default();

    let (mut index, synced) = (SegmentIndex::new(segment_len), read_synced(storage, dir)?);
    for segment in run {
        let path = dir.join(name_of(*segment));
        let bytes = read_whole(storage, &path).map_err(at(&path))?;
        let before = index.end;
        if let Err(error) = replay_segment(&mut index, *segment, &bytes) {
            let is_torn = error.kind() == ErrorKind::InvalidData
                && Some(segment) == run.last()
                && index.end >= synced;
            if !is_torn {
                let cause = format!("offset {}: {error}", index.end.offset);
                return Err(at(&path)(io::Error::new(error.kind(), cause)));
            }
            if index.end.offset <= MAGIC.len() as u64 {
                index.end = before;
            }
        }
    }
    if index.end < synced || index.end.segment == 0 {
        return Err(invalid("the end of the log is missing"));
    }
    if index.range().start != index.first_unpurged() {
        return Err(invalid("a part of the log is missing"));
    }
    Ok((index, segments))
}

/// Reads the segment `name` by itself, and says what it holds.
pub fn check_segment(storage: &dyn Storage, path: &Path, name: &str) -> io::Result<String> {
    // A running member may write meanwhile, so read the synced offset before the segment.
    let (segment, synced) = (segment_of(name).unwrap_or(0), read_synced(storage, parent(path))?);
    let (mut index, bytes) = (SegmentIndex::new(u64::MAX), read_whole(storage, path)?);
    let replayed = replay_segment(&mut index, segment, &bytes);
    let (contents, offset) = (format!("{} entries", index.range().count()), index.end.offset);
    let is_last =
        || storage.read(&path.with_file_name(name_of(segment.saturating_add(1)))).is_err();
    match replayed {
        Ok(()) if synced.segment == segment && index.end < synced => {
            Err(invalid("the end of the log is missing"))
        }
        Ok(()) => Ok(contents),
        Err(error)
            if error.kind() == ErrorKind::InvalidData
                && synced.segment > 0
                && index.end >= synced
                && is_last() =>
        {
            Ok(format!("{contents}, and from offset {offset} a torn write, which the member drops"))
        }
        Err(error) => Err(io::Error::new(error.kind(), format!("offset {offset}: {error}"))),
    }
}

fn replay_segment(index: &mut SegmentIndex, segment: u64, bytes: &[u8]) -> io::Result<()> {
    index.end = LogOffset { segment, offset: 0 };
    let mut rest = strip_magic(bytes)?;
    index.end.offset = MAGIC.len() as u64;
    loop {
        let (record, len) = read_record(rest)?;
        index.apply(&record, len)?;
        rest = &rest[len..];
        if rest.is_empty() {
            return Ok(());
        }
    }
}

/// An offset through which the log is known to have been fsynced.
pub fn read_synced(storage: &dyn Storage, dir: &Path) -> io::Result<LogOffset> {
    let bytes = optional(read_whole(storage, &dir.join(SYNCED)))?.unwrap_or_default();
    let (mut rest, mut synced) = (&bytes[..], LogOffset::default());
    while let Ok((log_offset, len)) = read_record(rest) {
        synced = log_offset;
        rest = &rest[len..];
    }
    Ok(synced)
}

pub fn read_entries(env: &Environment, locations: &[EntryLocation]) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::with_capacity(locations.len());
    let follows = |a: &EntryLocation, b: &EntryLocation| {
        b.log_offset == LogOffset { offset: a.log_offset.offset + u64::from(a.len), ..a.log_offset }
    };
    for run in locations.chunk_by(follows) {
        let path = env.path(&name_of(run[0].log_offset.segment));
        let mut read_run = || {
            let mut bytes = vec![0; run.iter().map(|location| location.len as usize).sum()];
            let mut file = env.storage.read(&path)?;
            file.seek(SeekFrom::Start(run[0].log_offset.offset))?;
            file.read_exact(&mut bytes)?;
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let (SegmentRecord::Entry(entry), len) = read_record(rest)? else {
                    return Err(invalid("an entry is not where it was written"));
                };
                entries.push(entry.read()?);
                rest = &rest[len..];
            }
            Ok(())
        };
        read_run().map_err(at(&path))?;
    }
    Ok(entries)
}
