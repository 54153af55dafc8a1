//! Implements [`Storage`] on the real file system. All that it creates is for its owner alone.

use std::fs::{self, DirBuilder, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use smallvec::SmallVec;

use super::storage::{
    File, FileTimes, Lock, Source, Storage, Tampering, optional, parent, sync_dir,
};
use crate::settings::Settings;

const FILE_MODE: u32 = 0o600;
const DIR_MODE: u32 = 0o700;
/// The bits of a mode for the file's group, and for everyone else.
const GROUP: u32 = 0o070;
const OTHERS: u32 = 0o007;

pub struct FileSystem;

struct OpenFile {
    file: fs::File,
    /// The OS reports a failed fsync only once, to one caller. So fsyncs run under this lock, and
    /// the first error is kept for all later callers.
    sync_error: Mutex<Option<String>>,
    /// Some file systems do not count a file's names.
    counts_links: bool,
}

fn open_to_append(path: &Path, is_new: bool) -> io::Result<Arc<dyn File>> {
    let file = private_file().append(true).create_new(is_new).open(path)?;
    let counts_links = file.metadata()?.nlink() > 0;
    Ok(Arc::new(OpenFile { file, sync_error: Mutex::default(), counts_links }))
}

impl Storage for FileSystem {
    fn read(&self, path: &Path) -> io::Result<Box<dyn Source>> {
        // Reading a pipe or a device could block forever.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok(Box::new(fs::File::open(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        open_to_append(path, false)
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        optional(fs::remove_file(path))?;
        open_to_append(path, true)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        create_private_dirs(dir)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        fs::File::open(dir)?.sync_all()
    }

    fn modified(&self, path: &Path) -> io::Result<SystemTime> {
        fs::metadata(path)?.modified()
    }

    fn times(&self, path: &Path) -> io::Result<Option<FileTimes>> {
        let file = fs::metadata(path)?;
        let changed = SystemTime::UNIX_EPOCH
            + Duration::new(file.ctime().clamp(0, 1 << 40) as u64, file.ctime_nsec() as u32);
        let created = file.created().unwrap_or(changed);
        Ok(Some(FileTimes { created, changed, modified: file.modified()? }))
    }

    #[allow(clippy::useless_conversion, reason = "the counts have 32 bits on some systems")]
    fn free_space(&self, dir: &Path) -> Option<u64> {
        // A file system that keeps no counts gives zeros.
        let counts = nix::sys::statvfs::statvfs(dir).ok().filter(|counts| counts.blocks() > 0)?;
        Some(u64::from(counts.blocks_available()).saturating_mul(counts.fragment_size().into()))
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        let file = private_file().append(true).create(true).open(path)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(ErrorKind::WouldBlock.into()),
            // Some network file systems have no locks.
            Err(TryLockError::Error(error)) => tracing::warn!(
                "cannot lock {}, so nothing keeps a second server out: {error}",
                path.display()
            ),
        }
        // People delete a lock file that they think is stale, so its directory is locked too.
        // NFS cannot lock a directory, and has only the file.
        let (file, dir) = (Locked(file), fs::File::open(parent(path))?);
        if let Err(TryLockError::WouldBlock) = dir.try_lock() {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(Box::new([Locked(dir), file]))
    }
}

struct Locked(fs::File);

impl Drop for Locked {
    /// Unlocks explicitly. Closing the file would not release the lock while a newly forked child
    /// process shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl File for OpenFile {
    fn append(&self, parts: &[&[u8]]) -> io::Result<()> {
        // macOS refuses a vectored write of 2 GiB or more, where Linux writes a part of it.
        if parts.iter().map(|part| part.len()).sum::<usize>() > i32::MAX as usize {
            return parts.iter().try_for_each(|part| (&self.file).write_all(part));
        }
        let mut slices: SmallVec<[IoSlice; 2]> =
            parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match (&self.file).write_vectored(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut rest, written),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn tampering(&self, len: u64) -> Option<Tampering> {
        let file = self.file.metadata().ok()?;
        if self.counts_links && file.nlink() == 0 {
            return Some(Tampering::Removed);
        }
        (file.len() != len).then_some(Tampering::Resized)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        let mut failure = self.sync_error.lock().unwrap_or_else(PoisonError::into_inner);
        match &*failure {
            Some(earlier) => Err(io::Error::other(earlier.clone())),
            None => self.file.sync_data().inspect_err(|error| *failure = Some(error.to_string())),
        }
    }
}

/// Creates a directory and its missing parents, so that they survive a crash.
pub fn create_dir(dir: &Path) -> io::Result<()> {
    let missing: Vec<&Path> = dir.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
    create_private_dirs(dir).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot create {}: {error}", dir.display()))
    })?;
    missing.into_iter().try_for_each(|created| sync_dir(&FileSystem, parent(created)))
}

fn create_private_dirs(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(DIR_MODE).create(dir)
}

/// Options that give a new file to its owner alone.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(FILE_MODE);
    options
}

/// Closes the existing data files to other users. A restored copy, or an earlier release, may have
/// left them open.
pub fn make_data_private(settings: &Settings) {
    let dir = Path::new(&settings.dir);
    for name in [&settings.dbfilename, &settings.appendfilename] {
        make_private(&dir.join(name));
    }
    // A needless change would renew a ctime, by which a member may tell its files from a copy. So where
    // the file system ignores modes, the files are left alone.
    for own in [dir.join(&settings.appenddirname), settings.group_dir()] {
        if make_private(&own) {
            let files = fs::read_dir(&own).into_iter().flatten().flatten();
            files.for_each(|file| _ = make_private(&file.path()));
        }
    }
}

/// Returns false if the path is still open to other users.
fn make_private(path: &Path) -> bool {
    let open_mode = || {
        let file = fs::symlink_metadata(path).ok().filter(|file| !file.is_symlink())?;
        Some(file.mode()).filter(|mode| mode & (GROUP | OTHERS) != 0)
    };
    let Some(mode) = open_mode() else { return true };
    if let Err(error) = fs::set_permissions(path, Permissions::from_mode(mode & !(GROUP | OTHERS)))
    {
        tracing::warn!("other users can read {}: {error}", path.display());
    }
    open_mode().is_none()
}

pub fn read_small_file(path: &Path) -> io::Result<Vec<u8>> {
    const MAX_BYTES: u64 = 16 << 20;
    let mut bytes = Vec::new();
    let len = FileSystem.read(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if len as u64 > MAX_BYTES { Err(io::Error::other("it is too large")) } else { Ok(bytes) }
}

/// Atomically replaces a file of settings or users. A new file is readable only by its owner. An
/// existing one keeps its group and mode, unless it `has_secrets` and is open to everyone.
pub fn replace_private_file(path: &Path, contents: &[u8], has_secrets: bool) -> io::Result<()> {
    let path = optional(fs::canonicalize(path))?.unwrap_or_else(|| path.into());
    let old = optional(fs::metadata(&path))?;
    // The name is hidden, so that an `include` with a pattern skips the file.
    let random = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
    let temporary = parent(&path).join(format!(".tmp{random:016x}"));
    let mut file = private_file().write(true).create_new(true).open(&temporary)?;
    if let Some(old) = old.filter(|old| !has_secrets || old.mode() & OTHERS == 0) {
        let has_group = fchown(&file, None, Some(old.gid())).is_ok();
        let mode = if has_group || !has_secrets { old.mode() } else { old.mode() & !GROUP };
        // If this fails, either the file system has no modes or the file stays private.
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
    file.write_all(contents)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&temporary, &path))
        .inspect_err(|_| _ = fs::remove_file(&temporary))?;
    sync_dir(&FileSystem, parent(&path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_file_is_private_and_a_failed_replacement_leaves_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let (file, folder) = (dir.path().join("file"), dir.path().join("folder"));
        replace_private_file(&file, b"secret", true).unwrap();
        assert_eq!(fs::metadata(&file).unwrap().mode() & 0o777, 0o600);
        fs::create_dir(&folder).unwrap();
        replace_private_file(&folder, b"secret", true).unwrap_err();
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 2);
    }
}
