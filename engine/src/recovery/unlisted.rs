//! Decides whether a start may load the AOF although the snapshot beside it is not on the AOF's list.
//!
//! The next save overwrites that snapshot. This is right if it is only an earlier state of the AOF's
//! data, as when Redis or an earlier tuttidb wrote both. It would destroy a restored backup, or the
//! newer data of a server that ran without this AOF. The evidence is what each holds, when each says
//! that it was taken, and the files' times, unless the directory has been copied.

use std::io::{self, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use tuttidb_store::rdb::{Input, Item, ReadError, Reader};
use tuttidb_store::value::Limits;

use super::compare::holds_same_data;
use super::loader::Loader;
use super::state_search::StateSearch;
use crate::disk::storage::keep_copy;
use crate::disk::{Listing, Notes, SnapshotFile, Storage};

pub struct UnlistedSnapshot<'a> {
    file: &'a SnapshotFile,
    listing: Listing,
    notes: Notes,
    /// Why it cannot be read.
    error: Option<ReadError>,
}

enum Decision {
    Ignore,
    /// It is probably an earlier state, but a copy is kept in case it is not.
    KeepCopy,
    /// It holds data that the AOF never had.
    Foreign,
    /// It is an earlier state that someone has put back.
    Restored,
}

/// Which of the two a start is to use.
#[derive(PartialEq, Eq)]
pub enum Winner {
    Aof,
    Snapshot,
}

impl<'a> UnlistedSnapshot<'a> {
    /// Reads the snapshot if it is unlisted, and has `loader` look out for the state that it holds.
    pub fn find(
        storage: &dyn Storage,
        file: &'a SnapshotFile,
        loader: &mut Loader,
    ) -> io::Result<Option<Self>> {
        let listing = file.listing(storage)?;
        if listing == Listing::Covered {
            return Ok(None);
        }
        let mut this =
            Self { file, listing, notes: Notes::read(storage, &file.path)?, error: None };
        let mut search = StateSearch::new(loader.store().now);
        match this.read(storage, loader.store().limits, &mut search) {
            Ok(()) => loader.search = Some(search),
            Err(ReadError::Io(error)) => return Err(error),
            Err(error) => this.error = Some(error),
        }
        Ok(Some(this))
    }

    fn read(
        &self,
        storage: &dyn Storage,
        limits: Limits,
        search: &mut StateSearch,
    ) -> Result<(), ReadError> {
        let mut input = Input::new(storage.read(&self.file.path)?);
        let mut reader = Reader::new(&mut input, limits)?;
        while let Some(item) = reader.next(&mut input)? {
            if let Item::Key { db, key, value, expiry, .. } = item {
                search.expect(db as usize, &key, &value, expiry);
            }
        }
        Ok(())
    }

    /// Fails if the start must be refused. `loader` has read `files`, which are the AOF at `place`.
    pub fn check(
        &self,
        storage: &dyn Storage,
        place: &Path,
        files: &[PathBuf],
        loader: &mut Loader,
        appendonly: bool,
    ) -> Result<Winner, String> {
        let (snapshot, aof) = (self.file.path.display(), place.display());
        let unreadable = |error| format!("cannot read {snapshot}: {error}");
        match self.decide(storage, files, loader).map_err(unreadable)? {
            Decision::Ignore => Ok(Winner::Aof),
            Decision::Foreign if !appendonly => Ok(Winner::Snapshot),
            _ if !appendonly => Err(format!(
                "the log {aof} may have writes that the snapshot {snapshot} lacks; to start from the \
                 snapshot, move {aof} away, or to start from the log, move {snapshot} away"
            )),
            Decision::KeepCopy => {
                let suffix = if self.is_damaged() { "damaged" } else { "bak" };
                let copy = keep_copy(storage, &self.file.path, 0, suffix).map_err(unreadable)?;
                let copy = copy.display();
                tracing::warn!(
                    "{snapshot} differs from {aof}, which is used; a copy is kept in {copy}"
                );
                Ok(Winner::Aof)
            }
            Decision::Foreign | Decision::Restored => Err(format!(
                "the snapshot {snapshot} is newer than the log {aof} and did not come from it; to \
                 start from the snapshot, move {aof} away, or to start from the log, move {snapshot} \
                 away"
            )),
        }
    }

    /// Nothing can be started from such a file, so it is no reason to refuse.
    fn is_damaged(&self) -> bool {
        matches!(self.error, Some(ReadError::Damaged(_) | ReadError::Truncated))
    }

    fn decide(
        &self,
        storage: &dyn Storage,
        files: &[PathBuf],
        loader: &mut Loader,
    ) -> io::Result<Decision> {
        if self.is_damaged() {
            return Ok(Decision::KeepCopy);
        }
        let is_state_of_aof =
            loader.search.take().is_some_and(|mut search| search.has_matched(loader.store()));
        if is_state_of_aof
            && holds_same_data(storage, &self.file.path, loader.store())
                .map_err(io::Error::other)?
        {
            return Ok(Decision::Ignore);
        }

        let snapshot = FileDates::of(storage, &self.file.path, self.notes.taken_at)?;
        let base = FileDates::of(storage, &files[0], loader.base_taken_at)?;
        let last_write = last_modified(storage, files)?;
        let (was_copied, is_file_newer) = (base.was_placed_later(), snapshot.modified > last_write);
        let ages = self.notes.taken_at.zip(loader.base_taken_at);
        // The AOF does not go back to before its base, so such a snapshot may have come from it too.
        let predates_base = ages.is_some_and(|(snapshot, base)| snapshot < base);
        let postdates_base = ages.is_some_and(|(snapshot, base)| snapshot > base);
        // A background save that began before the last write can end after it.
        let overlaps_last_write = is_state_of_aof
            && !snapshot.was_placed_later()
            && self.notes.taken_at.is_some_and(|taken| taken as f64 <= last_write);
        // The list may be out of date only because Redis or an earlier tuttidb has run here since.
        let has_replaced_listed = self.listing == Listing::Replaced
            && (self.notes.is_listed
                || self.notes.is_backup
                || snapshot.modified < seconds_modified(storage, &self.file.list.path)?);

        let is_foreign = !is_state_of_aof && !predates_base && (postdates_base || is_file_newer);
        let is_restored =
            has_replaced_listed || (is_file_newer && !was_copied && !overlaps_last_write);
        let is_in_place = !is_file_newer && !was_copied && !snapshot.was_placed_later();
        Ok(if is_foreign {
            Decision::Foreign
        } else if is_restored {
            Decision::Restored
        } else if is_state_of_aof && is_in_place {
            Decision::Ignore
        } else {
            Decision::KeepCopy
        })
    }
}

/// Whether the snapshot was taken after the last write to `files`, which are an AOF.
pub fn postdates(storage: &dyn Storage, snapshot: &Path, files: &[PathBuf]) -> io::Result<bool> {
    let times = FileDates::of(storage, snapshot, Notes::read(storage, snapshot)?.taken_at)?;
    let last_write = last_modified(storage, files)?;
    // A snapshot's own time is rounded down to a second.
    let was_taken_later = times.taken.is_none_or(|taken| taken as f64 + 1.0 > last_write);
    Ok(times.modified >= last_write && was_taken_later)
}

fn last_modified(storage: &dyn Storage, files: &[PathBuf]) -> io::Result<f64> {
    files.iter().try_fold(0.0, |last: f64, file| Ok(last.max(seconds_modified(storage, file)?)))
}

/// The times of a file that holds a snapshot, in seconds since 1970.
pub struct FileDates {
    taken: Option<i64>,
    modified: f64,
    len: u64,
}

impl FileDates {
    pub fn of(storage: &dyn Storage, path: &Path, taken: Option<i64>) -> io::Result<Self> {
        let len = storage.read(path)?.seek(SeekFrom::End(0))?;
        Ok(Self { taken, modified: seconds_modified(storage, path)?, len })
    }

    /// Whether the file is so much younger than its snapshot that it must be a copy.
    pub fn was_placed_later(&self) -> bool {
        const SLOWEST_BYTES_PER_SECOND: f64 = 5e6;
        // A snapshot's own time is rounded down to a second.
        let longest_save = 1.5 + self.len as f64 / SLOWEST_BYTES_PER_SECOND;
        self.taken.is_some_and(|taken| self.modified > taken as f64 + longest_save)
    }
}

fn seconds_modified(storage: &dyn Storage, path: &Path) -> io::Result<f64> {
    Ok(storage.modified(path)?.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64())
}
