//! The free space of a member's disk. As it runs out, things stop in an order that leaves the member able
//! to vote, to lead and to serve reads. All of it blocks.
//!
//! | Below this many times [`Limits::spare`](crate::host::Limits::spare) | What stops |
//! |---|---|
//! | 6 | The writing of a snapshot |
//! | 4 | Clients' writes: the disk counts as full |
//! | 1 | The file `reserve` is deleted, which frees that much again, even if another program has filled the disk |
//! | 1/2 | A leader's own writes, such as PUBLISH and the steps of a move |
//! | 1/4 | The log takes no more effects, but still votes and blank entries |

use std::io::{self, ErrorKind, Write};

use tuttidb_engine::disk::storage::replace_file;

use crate::host::{Host, Limits};

pub(super) const RESERVE: &str = "reserve";

impl Limits {
    pub(crate) fn is_full(&self, free: u64) -> bool {
        free < 4 * self.spare
    }

    /// Whether the disk is so far from full that it is worth a change of leader.
    pub(crate) fn is_roomy(&self, free: u64) -> bool {
        free >= 8 * self.spare
    }

    /// How many bytes of effects a leader may still propose.
    pub(crate) fn room(&self, free: u64) -> u64 {
        free.saturating_sub(self.spare / 2)
    }
}

/// It is `u64::MAX` if the file system does not tell.
pub fn free(host: &Host) -> u64 {
    host.storage.free_space(&host.settings.group_dir()).unwrap_or(u64::MAX)
}

fn no_room() -> io::Error {
    io::Error::new(ErrorKind::StorageFull, "no space is left on the disk")
}

/// Returns what will be free once the log has taken `len` bytes, unless that is too little.
pub(super) fn free_after(host: &Host, len: usize, has_effects: bool) -> io::Result<u64> {
    let left = free(host).saturating_sub(len as u64);
    if has_effects && left < host.limits.spare / 4 { Err(no_room()) } else { Ok(left) }
}

/// A member can do without its reserve, so errors do not matter here.
pub(super) fn release_reserve_if_short(host: &Host) {
    if free(host) < host.limits.spare {
        let _ = host.storage.remove(&host.path(RESERVE));
    }
}

/// Fails if the disk is full, or does not take the reserve.
pub fn try_writing(host: &Host) -> io::Result<()> {
    if host.limits.is_full(free(host)) { Err(no_room()) } else { write_reserve(host) }
}

fn write_reserve(host: &Host) -> io::Result<()> {
    replace_file(&*host.storage, &host.path(RESERVE), &vec![0; host.limits.spare as usize])
}

/// Creates or deletes the reserve, and returns the free space after that. `is_needed` deletes it whatever
/// the file system says is free, because that does not count quotas.
pub fn adjust_reserve(host: &Host, is_needed: bool) -> u64 {
    let (storage, path, before) = (&*host.storage, host.path(RESERVE), free(host));
    let exists = storage.read(&path).is_ok();
    if exists && (is_needed || before < host.limits.spare) {
        let _ = storage.remove(&path);
    } else if !exists && !is_needed && host.limits.is_roomy(before) {
        let _ = write_reserve(host);
    } else {
        return before;
    }
    free(host)
}

/// Stops a snapshot before it takes the space that the log needs.
pub struct Budget {
    floor: u64,
    /// How much more may be written before the free space is read again.
    unchecked: usize,
}

impl Budget {
    pub fn new(host: &Host) -> Self {
        // On a disk that is nearly full already, a small snapshot is the way out.
        Self { floor: (free(host) / 2).min(6 * host.limits.spare), unchecked: 0 }
    }

    pub fn spend(&mut self, host: &Host, len: usize) -> io::Result<()> {
        if len >= self.unchecked {
            let left = free(host).checked_sub(self.floor + len as u64).ok_or_else(no_room)?;
            self.unchecked = len + left.min(host.limits.spare / 4) as usize;
        }
        self.unchecked -= len;
        Ok(())
    }

    pub fn limit<'a>(self, host: &'a Host, file: &'a mut dyn Write) -> impl Write + 'a {
        Budgeted { budget: self, host, file }
    }
}

struct Budgeted<'a> {
    budget: Budget,
    host: &'a Host,
    file: &'a mut dyn Write,
}

impl Write for Budgeted<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.budget.spend(self.host, bytes.len())?;
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
