//! The file `stamp`, which tells the directory that a member wrote from a copy of it.
//!
//! No program can set a file's ctime, so a copy shows in one of two ways. Either `identity` has
//! another ctime than the one in the stamp, or the copying has kept the mtime of `log-synced`, which
//! then differs from its ctime. The second catches a tool that skips the files that look unchanged.

use std::io::{self, ErrorKind};
use std::time::SystemTime;

use tuttidb_engine::disk::storage::{optional, sync_dir};
use tuttidb_engine::recovery::group::IDENTITY_FILE;

use super::segments::SYNCED;
use super::{read_small, save_small};
use crate::host::Host;

pub(super) const NAME: &str = "stamp";

/// The ctime of `identity`. `None` marks a directory that was found to be a copy.
type Stamp = Option<SystemTime>;

/// Returns whether the directory is a copy, and keeps that answer until [`renew`]. Call it before
/// the log is opened. A directory without a stamp gets one.
pub fn check(host: &Host) -> io::Result<bool> {
    let Some(identity) = host.storage.changed(&host.path(IDENTITY_FILE))? else { return Ok(false) };
    let stamp = match read_small::<Stamp>(host, NAME) {
        Ok(None) => return renew(host).map(|()| false),
        Err(error) if error.kind() == ErrorKind::InvalidData => None,
        read => read?.flatten(),
    };
    let synced = host.path(SYNCED);
    let is_log_copied = match optional(host.storage.changed(&synced))?.flatten() {
        Some(changed) => changed != host.storage.modified(&synced)?,
        None => false,
    };
    let is_copy = stamp != Some(identity) || is_log_copied;
    if is_copy {
        save_small(host, NAME, &Stamp::None)?;
    }
    Ok(is_copy)
}

/// Records that the directory holds all that the member has promised.
pub fn renew(host: &Host) -> io::Result<()> {
    match host.storage.changed(&host.path(IDENTITY_FILE))? {
        Some(changed) => save_small(host, NAME, &Some(changed)),
        None => Ok(()),
    }
}

/// Call it before `identity` is replaced, so that a crash cannot leave a stamp that does not fit.
pub(super) fn remove(host: &Host) -> io::Result<()> {
    if host.storage.read(&host.path(NAME)).is_ok() {
        host.storage.remove(&host.path(NAME))?;
        sync_dir(&*host.storage, &host.settings.group_dir())?;
    }
    Ok(())
}
