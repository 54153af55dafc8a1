//! Checks an AOF or a snapshot without loading it, and truncates an AOF.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use tuttidb_proto::parse_int;
use tuttidb_store::rdb::{Input, Item, ReadError};

pub use super::scan::Cut;
use super::scan::{self, Visitor};
use crate::disk;
use crate::disk::frame::{HEADER_LEN, Header, TIME_COMMENT};
use crate::disk::manifest::Manifest;
use crate::disk::storage::{self, Lock, Storage};
use crate::log::ReplayQueue;
use crate::settings::Settings;
use crate::spec::{CommandTable, Renames};

/// The result of checking one file. Times are in seconds since 1970.
#[derive(Default)]
pub struct FileReport {
    pub path: PathBuf,
    pub len: u64,
    /// How many keys and transactions were read. Counting stops at the problem, if there is one.
    pub keys: u64,
    pub transactions: u64,
    pub problem: Option<Damage>,
    /// When its snapshot was taken, if it has one.
    pub taken_at: Option<i64>,
    /// It has comments of `aof-timestamp-enabled`.
    pub has_times: bool,
    /// Where the writes after the time `until` begin.
    pub first_late: Option<Cut>,
    until: Option<i64>,
}

pub struct Damage {
    pub offset: u64,
    pub cause: String,
    /// The file only ends early, so truncating it loses nothing that was fsynced.
    pub is_torn: bool,
    pub cut: Option<Cut>,
}

impl Visitor for FileReport {
    fn item(&mut self, item: Item) -> Result<(), ReadError> {
        match item {
            Item::Key { .. } => self.keys += 1,
            Item::Aux { name, value } if *name == *b"ctime" => self.taken_at = parse_int(&value),
            _ => {}
        }
        Ok(())
    }

    fn transactions(&mut self, queue: &mut ReplayQueue) -> Result<(), ReadError> {
        self.transactions += queue.clear() as u64;
        Ok(())
    }

    fn comment(&mut self, offset: u64, line: &[u8]) {
        let time = line.trim_ascii_end().strip_prefix(TIME_COMMENT.as_bytes()).and_then(parse_int);
        self.has_times |= time.is_some();
        if time.zip(self.until).is_some_and(|(time, until)| time > until) {
            self.first_late.get_or_insert(Cut::between_writes(offset));
        }
    }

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

/// Fails for a file that is not known to be an AOF or a snapshot, so that nobody is told to cut it.
pub fn check(
    storage: &dyn Storage,
    commands: &'static CommandTable,
    path: &Path,
    until: Option<i64>,
) -> io::Result<FileReport> {
    let mut report = FileReport { path: path.into(), until, ..FileReport::default() };
    let (limits, is_snapshot) = (Settings::default().limits(), scan::is_named_as_snapshot(path));
    let scan =
        scan::scan(storage.read(path)?, is_snapshot, limits, Renames::none(commands), &mut report)?;
    let (offset, cut, is_torn) = (scan.offset, scan.cut, scan.torn_tail().is_some());
    if cut.is_some() && report.transactions == 0 && !is_aof(storage, path)? {
        return Err(io::Error::other("it is neither an AOF nor an RDB file, so it is left alone"));
    }
    let problem = scan.error.map(|error| Damage { offset, cause: error.to_string(), is_torn, cut });
    Ok(FileReport { len: scan.len, problem, ..report })
}

/// Whether a file of which no transaction can be read is an AOF all the same: it starts as one does, or
/// a manifest beside it lists it.
fn is_aof(storage: &dyn Storage, path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    storage.read(path)?.take(HEADER_LEN as u64).read_to_end(&mut start)?;
    let has_name = path.extension().is_some_and(|end| end == "aof");
    let starts_so = [&b"*"[..], b"#TS:", b"REDIS"].iter().any(|first| start.starts_with(first));
    let lists_it = |name: &String| {
        name.ends_with(".manifest")
            && Manifest::read(storage, &path.with_file_name(name))
                .is_ok_and(|manifest| manifest.files().any(|file| path.ends_with(file)))
    };
    Ok(Header::starts(&start)
        || has_name && starts_so
        || storage.list(storage::parent(path))?.iter().any(lists_it))
}

/// Reads a whole snapshot, and counts its keys.
pub fn count_keys(source: impl Read + Send) -> Result<u64, ReadError> {
    let mut report = FileReport::default();
    scan::read_snapshot(&mut Input::new(source), Settings::default().limits(), &mut report)?;
    Ok(report.keys)
}

/// Keeps servers from using the file at `path`. Locks its directory and that directory's parent,
/// each only if a server has left a lock file there.
pub fn lock(storage: &dyn Storage, path: &Path) -> io::Result<Vec<Lock>> {
    let path = std::path::absolute(path)?;
    let dirs = storage::parent(&path).ancestors().take(2);
    let used = dirs.filter(|dir| storage.read(&dir.join(disk::LOCK_FILE)).is_ok());
    used.map(|dir| disk::lock(storage, dir)).collect()
}

/// Truncates a file at `cut`, and empties the `later` files, because their transactions would follow a
/// gap. Returns the paths of the backups that it made first.
pub fn truncate(
    storage: &dyn Storage,
    first: &FileReport,
    cut: Cut,
    later: &[FileReport],
) -> io::Result<Vec<PathBuf>> {
    let later = || later.iter().filter(|report| report.len > 0);
    let backups = [first]
        .into_iter()
        .chain(later())
        .map(|file| storage::keep_copy(storage, &file.path, 0, "bak"));
    let backups = backups.collect::<io::Result<_>>()?;
    for report in later().rev() {
        let file = storage.open(&report.path)?;
        file.truncate(0).and_then(|()| file.sync())?;
    }
    cut.apply(storage, &first.path).map(|()| backups)
}
