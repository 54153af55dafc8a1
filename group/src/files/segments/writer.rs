//! Appends to the log's files and fsyncs them. All of it blocks.

use std::io::{self, Read};
use std::sync::Arc;

use tuttidb_engine::disk::File;
use tuttidb_engine::disk::storage::{optional, replace_file_with, sync_dir};

use super::replay::read_synced;
use super::{Index, Place, SYNCED, Writes, name_of};
use crate::files::at;
use crate::format::write_record;
use crate::host::Host;

/// A file that has failed is closed, so a write can be tried again.
pub struct Writer {
    segment: Option<Arc<dyn File>>,
    synced: Option<Arc<dyn File>>,
    /// The log is fsynced through this place.
    end: Place,
    /// The oldest segment that may still exist.
    oldest: u64,
}

pub fn create_first(host: &Host) -> io::Result<()> {
    let mut index = Index::new(host.limits.segment);
    index.start_segment();
    let mut chunks = index.take_writes().chunks.into_iter();
    chunks.try_for_each(|(place, bytes)| create_segment(host, place.segment, &bytes).map(drop))
}

/// The name is durable before this returns, so a later segment never outlives an earlier one.
fn create_segment(host: &Host, segment: u64, bytes: &[u8]) -> io::Result<Arc<dyn File>> {
    let file = host.storage.create(&host.path(&name_of(segment)))?;
    file.append(&[bytes])?;
    file.sync()?;
    sync_dir(&*host.storage, &host.settings.group_dir())?;
    Ok(file)
}

impl Writer {
    /// Cuts off what follows the end of `index`, and makes sure that the rest is on disk. `segments`
    /// are those that exist.
    pub fn resume(host: &Host, index: &Index, segments: Vec<u64>) -> io::Result<Self> {
        let (storage, end) = (&*host.storage, index.end);
        for torn in segments.iter().filter(|segment| **segment > end.segment) {
            storage.remove(&host.path(&name_of(*torn)))?;
        }
        sync_dir(storage, &host.settings.group_dir())?;
        let path = host.path(&name_of(end.segment));
        // The fsync of these records may have failed. The system may then have kept them in its cache
        // and marked them clean, so that no later fsync would write them. A copy is written anew.
        if read_synced(storage, &host.settings.group_dir())? < end {
            let mut records = storage.read(&path)?.take(end.offset);
            replace_file_with(storage, &path, |copy| io::copy(&mut records, copy).map(drop))?;
        }
        let segment = storage.open(&path)?;
        segment.truncate(end.offset)?;
        segment.sync()?;
        let mut writer = Self { segment: Some(segment), synced: None, end, oldest: segments[0] };
        writer.note_synced(host)?;
        Ok(writer)
    }

    /// Takes from `writes` what it has fsynced.
    pub fn write(&mut self, host: &Host, writes: &mut Writes) -> io::Result<()> {
        while let Some((place, bytes)) = writes.chunks.first() {
            self.write_chunk(host, *place, bytes)
                .map_err(at(&host.path(&name_of(place.segment))))?;
            writes.chunks.remove(0);
        }
        while self.oldest < writes.first_needed {
            let path = host.path(&name_of(self.oldest));
            optional(host.storage.remove(&path)).map_err(at(&path))?;
            self.oldest += 1;
        }
        self.note_synced(host).map_err(at(&host.path(SYNCED)))
    }

    fn write_chunk(&mut self, host: &Host, place: Place, bytes: &[u8]) -> io::Result<()> {
        if place.offset == 0 {
            self.segment = Some(create_segment(host, place.segment, bytes)?);
            self.synced = None;
        } else {
            let segment = self.segment.take().map_or_else(|| reopen(host, place), Ok)?;
            segment.append(&[bytes])?;
            segment.sync()?;
            self.segment = Some(segment);
        }
        self.end = Place { offset: place.offset + bytes.len() as u64, ..place };
        Ok(())
    }

    fn note_synced(&mut self, host: &Host) -> io::Result<()> {
        let file =
            self.synced.take().map_or_else(|| host.storage.create(&host.path(SYNCED)), Ok)?;
        let mut record = Vec::new();
        write_record(&mut record, &self.end);
        file.append(&[&record])?;
        self.synced = Some(file);
        Ok(())
    }
}

/// Cuts off what a failed write has left. After a failed fsync the system may hold those bytes as clean,
/// so only writing them anew gets them to the disk.
fn reopen(host: &Host, end: Place) -> io::Result<Arc<dyn File>> {
    let segment = host.storage.open(&host.path(&name_of(end.segment)))?;
    segment.truncate(end.offset).map(|()| segment)
}
