//! Checks an AOF or a snapshot without loading it, and repairs an AOF by truncating it.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use tuttidb_store::rdb::{Item, ReadError};

use super::replay::ReplayQueue;
use super::scan::{self, Cut, Visitor};
use crate::disk;
use crate::disk::manifest::Manifest;
use crate::disk::storage::{self, Lock, Storage};
use crate::settings::Settings;

/// The result of checking one file.
pub struct Report {
    pub path: PathBuf,
    pub len: u64,
    /// How many keys and transactions were read. Counting stops at the problem, if there is one.
    pub keys: u64,
    pub transactions: u64,
    pub problem: Option<Problem>,
}

pub struct Problem {
    pub offset: u64,
    pub cause: String,
    /// The file only ends early, so truncating it loses nothing that was fsynced.
    pub is_torn: bool,
    cut: Option<Cut>,
}

impl Problem {
    pub fn can_be_cut(&self) -> bool {
        self.cut.is_some()
    }
}

impl Visitor for Report {
    fn item(&mut self, item: Item) -> Result<(), ReadError> {
        self.keys += u64::from(matches!(item, Item::Key { .. }));
        Ok(())
    }

    fn transactions(&mut self, queue: &mut ReplayQueue) -> Result<(), ReadError> {
        self.transactions += queue.clear() as u64;
        Ok(())
    }

    fn comment(&mut self, _: u64, _: &[u8]) {}

    fn progress(&mut self, _: u64) -> io::Result<()> {
        Ok(())
    }
}

/// Returns the files to check: those that `path` lists if it is a manifest, or else `path` itself.
pub fn files(storage: &dyn Storage, path: &Path) -> io::Result<Vec<PathBuf>> {
    let mut start = Vec::new();
    storage.read(path)?.take(5).read_to_end(&mut start)?;
    if start != b"file " && path.extension().is_none_or(|end| end != "manifest") {
        return Ok(vec![path.into()]);
    }
    let manifest = Manifest::read(storage, path)?;
    Ok(manifest.files().map(|name| path.with_file_name(name)).collect())
}

pub fn check(storage: &dyn Storage, path: &Path) -> io::Result<Report> {
    let mut report = Report { path: path.into(), len: 0, keys: 0, transactions: 0, problem: None };
    let (limits, is_snapshot) = (Settings::default().limits(), scan::is_named_as_snapshot(path));
    let scan = scan::scan(storage.read(path)?, is_snapshot, limits, &mut report)?;
    let (offset, cut, is_torn) = (scan.offset, scan.cut, scan.torn_tail().is_some());
    let problem =
        scan.error.map(|error| Problem { offset, cause: error.to_string(), is_torn, cut });
    Ok(Report { len: scan.len, problem, ..report })
}

/// Keeps servers from using the file at `path`. Locks its directory and that directory's parent,
/// each only if a server has left a lock file there.
pub fn lock(storage: &dyn Storage, path: &Path) -> io::Result<Vec<Lock>> {
    let path = std::path::absolute(path)?;
    let dirs = storage::parent(&path).ancestors().take(2);
    let used = dirs.filter(|dir| storage.read(&dir.join(disk::LOCK_FILE)).is_ok());
    used.map(|dir| disk::lock(storage, dir)).collect()
}

/// Truncates `damaged` at its problem, and empties the `later` files, because their transactions
/// would follow a gap. Returns the paths of the backups that it made first.
pub fn fix(storage: &dyn Storage, damaged: &Report, later: &[Report]) -> io::Result<Vec<PathBuf>> {
    let cut = damaged.problem.as_ref().and_then(|problem| problem.cut);
    let cut = cut.ok_or_else(|| io::Error::other("no cut can mend this file"))?;
    let later = || later.iter().filter(|report| report.len > 0);
    let backups = [damaged]
        .into_iter()
        .chain(later())
        .map(|file| scan::keep_copy(storage, &file.path, 0, "bak"));
    let backups = backups.collect::<io::Result<_>>()?;
    for report in later().rev() {
        let file = storage.open(&report.path)?;
        file.truncate(0).and_then(|()| file.sync())?;
    }
    cut.apply(storage, &damaged.path).map(|()| backups)
}
