//! Appends to the log's files and fsyncs them. Every function here blocks.

use std::io::{self, Read};
use std::sync::Arc;

use tuttidb_engine::disk::File;
use tuttidb_engine::disk::storage::{optional, replace_file_with, sync_dir};

use super::replay::read_synced;
use super::{LogOffset, PendingWrites, SYNCED, SegmentIndex, name_of};
use crate::environment::Environment;
use crate::files::at;
use crate::format::write_record;

/// After a failed write the file is closed, and the next try reopens it.
pub struct SegmentWriter {
    segment: Option<Arc<dyn File>>,
    synced: Option<Arc<dyn File>>,
    /// The log is fsynced through this offset.
    end: LogOffset,
    /// The oldest segment that may still exist.
    oldest: u64,
}

pub fn create_first(env: &Environment) -> io::Result<()> {
    let mut index = SegmentIndex::new(env.limits.segment);
    index.start_segment();
    let mut chunks = index.take_writes().chunks.into_iter();
    chunks.try_for_each(|(log_offset, bytes)| {
        create_segment(env, log_offset.segment, &bytes).map(drop)
    })
}

/// The name is durable before this returns, so a later segment never outlives an earlier one.
fn create_segment(env: &Environment, segment: u64, bytes: &[u8]) -> io::Result<Arc<dyn File>> {
    let file = env.storage.create(&env.path(&name_of(segment)))?;
    file.append(&[bytes])?;
    file.sync()?;
    sync_dir(&*env.storage, &env.settings.group_dir())?;
    Ok(file)
}

impl SegmentWriter {
    /// Cuts off what follows the end of `index`, and makes sure that the rest is on disk. `segments`
    /// are those that exist.
    pub fn resume(env: &Environment, index: &SegmentIndex, segments: Vec<u64>) -> io::Result<Self> {
        let (storage, end) = (&*env.storage, index.end);
        for torn in segments.iter().filter(|segment| **segment > end.segment) {
            storage.remove(&env.path(&name_of(*torn)))?;
        }
        sync_dir(storage, &env.settings.group_dir())?;
        let path = env.path(&name_of(end.segment));
        // The fsync of these records may have failed. The kernel may then have kept them in its
        // cache and marked them clean, so that no later fsync would write them. So replace the
        // segment with a fresh copy.
        if read_synced(storage, &env.settings.group_dir())? < end {
            let mut records = storage.read(&path)?.take(end.offset);
            replace_file_with(storage, &path, |copy| io::copy(&mut records, copy).map(drop))?;
        }
        let segment = storage.open(&path)?;
        segment.truncate(end.offset)?;
        segment.sync()?;
        let mut writer = Self { segment: Some(segment), synced: None, end, oldest: segments[0] };
        writer.note_synced(env)?;
        Ok(writer)
    }

    /// Writes and fsyncs the chunks. Each is then removed from `writes`, so a failed call can be
    /// repeated.
    pub fn write(&mut self, env: &Environment, writes: &mut PendingWrites) -> io::Result<()> {
        while let Some((log_offset, bytes)) = writes.chunks.first() {
            self.write_chunk(env, *log_offset, bytes)
                .map_err(at(&env.path(&name_of(log_offset.segment))))?;
            writes.chunks.remove(0);
        }
        while self.oldest < writes.first_needed {
            let path = env.path(&name_of(self.oldest));
            optional(env.storage.remove(&path)).map_err(at(&path))?;
            self.oldest += 1;
        }
        self.note_synced(env).map_err(at(&env.path(SYNCED)))
    }

    fn write_chunk(
        &mut self,
        env: &Environment,
        log_offset: LogOffset,
        bytes: &[u8],
    ) -> io::Result<()> {
        if log_offset.offset == 0 {
            self.segment = Some(create_segment(env, log_offset.segment, bytes)?);
            self.synced = None;
        } else {
            let segment = self.segment.take().map_or_else(|| reopen(env, log_offset), Ok)?;
            segment.append(&[bytes])?;
            segment.sync()?;
            self.segment = Some(segment);
        }
        self.end = LogOffset { offset: log_offset.offset + bytes.len() as u64, ..log_offset };
        Ok(())
    }

    fn note_synced(&mut self, env: &Environment) -> io::Result<()> {
        let file = self.synced.take().map_or_else(|| env.storage.create(&env.path(SYNCED)), Ok)?;
        let mut record = Vec::new();
        write_record(&mut record, &self.end);
        file.append(&[&record])?;
        self.synced = Some(file);
        Ok(())
    }
}

/// Cuts off what a failed write has left. After a failed fsync the system may hold those bytes as clean,
/// so only writing them anew gets them to the disk.
fn reopen(env: &Environment, end: LogOffset) -> io::Result<Arc<dyn File>> {
    let segment = env.storage.open(&env.path(&name_of(end.segment)))?;
    segment.truncate(end.offset).map(|()| segment)
}
