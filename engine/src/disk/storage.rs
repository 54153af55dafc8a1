//! The engine's interface to the disk. It is a trait so that tests can supply a disk that fails.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use tuttidb_store::rdb::Snapshot;

/// A file system. A created or renamed file survives a crash only after [`Storage::sync_dir`].
pub trait Storage: Send + Sync {
    fn read(&self, path: &Path) -> io::Result<Box<dyn Source>>;
    /// Opens an existing file for appending.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Creates an empty file, replacing any file of that name.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Returns the names of a directory's entries.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Does nothing if the directory exists.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Returns when a file was last written. A storage without timestamps returns the same time for
    /// every file.
    fn modified(&self, _path: &Path) -> io::Result<SystemTime> {
        Ok(SystemTime::UNIX_EPOCH)
    }
    /// A storage without timestamps returns `None`.
    fn times(&self, _path: &Path) -> io::Result<Option<FileTimes>> {
        Ok(None)
    }
    /// How many bytes this user may still write to a directory's file system, if that is known.
    fn free_space(&self, _dir: &Path) -> Option<u64> {
        None
    }
    /// Locks a directory through a file in it. Fails with `WouldBlock` if someone else holds the lock.
    fn lock(&self, path: &Path) -> io::Result<Lock>;
}

/// Copying can keep only the last of these.
pub struct FileTimes {
    /// On a file system that does not record it, this is `changed`.
    pub created: SystemTime,
    /// The ctime, which a change of owner or mode renews too.
    pub changed: SystemTime,
    pub modified: SystemTime,
}

/// A file lock, which is released on drop.
pub type Lock = Box<dyn Send>;

pub trait Source: Read + Seek + Send {}
impl<T: Read + Seek + Send> Source for T {}

pub trait File: Send + Sync {
    /// Appends the parts in one write. After an error, the file may hold any prefix of them.
    fn append(&self, parts: &[&[u8]]) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    /// Fsyncs the file. After one failure every later call fails too, because the OS may have
    /// dropped the data.
    fn sync(&self) -> io::Result<()>;
    /// What another program has done to the file, which should have this length.
    fn tampering(&self, _len: u64) -> Option<Tampering> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tampering {
    Removed,
    Resized,
}

/// Turns "not found" into `None`.
pub fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Fsyncs a directory. Some file systems do not support that and make names durable without it, so
/// their errors are ignored.
pub fn sync_dir(storage: &dyn Storage, dir: &Path) -> io::Result<()> {
    const EBADF: i32 = 9;
    storage.sync_dir(dir).or_else(|error| match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::Unsupported | ErrorKind::IsADirectory => Ok(()),
        _ if error.raw_os_error() == Some(EBADF) => Ok(()),
        _ => Err(error),
    })
}

/// Turns a panic of `work` into an error, so that a bug in it fails that work and not the server.
pub fn catch_panic<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(io::Error::other("internal error; please report this bug")))
}

/// The name under which the file `path` is written, until it is whole. No operator would choose it, so
/// a file of that name is left from a crash, and may be replaced.
pub fn temporary_of(path: &Path, kind: &str) -> PathBuf {
    let name = path.file_name().unwrap_or_default().display();
    path.with_file_name(format!("tuttidb-{kind}-{name}"))
}

/// Atomically replaces a small file.
pub fn replace_file(storage: &dyn Storage, path: &Path, contents: &[u8]) -> io::Result<()> {
    replace_file_with(storage, path, |file| file.write_all(contents))
}

/// Atomically replaces a file with what `fill` writes.
pub fn replace_file_with(
    storage: &dyn Storage,
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let temporary = temporary_of(path, "temp");
    write_file(storage, &temporary, &Cancel::default(), fill)
        .and_then(|_| storage.rename(&temporary, path))
        .inspect_err(|_| _ = storage.remove(&temporary))?;
    sync_dir(storage, parent(path))
}

/// Copies a file from `offset` on to a new file in the same directory, and returns the copy's path.
pub fn keep_copy(
    storage: &dyn Storage,
    path: &Path,
    offset: u64,
    suffix: &str,
) -> io::Result<PathBuf> {
    let mut source = storage.read(path)?;
    source.seek(SeekFrom::Start(offset))?;
    let (dir, name) = (parent(path), path.file_name().unwrap_or_default().display());
    let taken = storage.list(dir)?;
    let mut names = (1..).map(|number| format!("{name}.{number}.{suffix}"));
    let copy = dir.join(names.find(|name| !taken.contains(name)).unwrap_or_default());
    write_file(storage, &copy, &Cancel::default(), |sink| io::copy(&mut source, sink).map(drop))?;
    sync_dir(storage, dir).map(|()| copy)
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Tells a job that its result is no longer wanted.
#[derive(Clone, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn check(&self) -> io::Result<()> {
        if self.is_set() { Err(io::Error::other("it was called off")) } else { Ok(()) }
    }
}

/// Creates a file from what `fill` writes, fsyncs it, and returns its length.
pub fn write_file(
    storage: &dyn Storage,
    path: &Path,
    cancel: &Cancel,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<u64> {
    let mut sink = Sink::create(storage, path, cancel)?;
    fill(&mut sink)?;
    sink.file.sync().map(|()| sink.len)
}

pub fn write_snapshot(
    storage: &dyn Storage,
    path: &Path,
    cancel: &Cancel,
    snapshot: Snapshot,
) -> io::Result<u64> {
    write_file(storage, path, cancel, |sink| snapshot.write(sink))
}

/// Writes a new file, and fsyncs it periodically as it grows.
pub struct Sink<'a> {
    file: Arc<dyn File>,
    len: u64,
    cancel: &'a Cancel,
}

impl<'a> Sink<'a> {
    pub fn create(storage: &dyn Storage, path: &Path, cancel: &'a Cancel) -> io::Result<Self> {
        Ok(Self { file: storage.create(path)?, len: 0, cancel })
    }

    /// Truncates the file to `len` bytes, and fsyncs it.
    pub fn finish_at(self, len: u64) -> io::Result<()> {
        self.file.truncate(len).and_then(|()| self.file.sync())
    }
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        /// A single fsync of a whole large file would delay the AOF's fsyncs.
        const SYNC_EVERY: u64 = 32 << 20;
        self.cancel.check()?;
        self.file.append(&[bytes])?;
        let before = self.len;
        self.len += bytes.len() as u64;
        if self.len / SYNC_EVERY > before / SYNC_EVERY {
            self.file.sync()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
