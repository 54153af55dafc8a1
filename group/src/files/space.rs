//! The free space of a member's disk. As it runs out, things stop in an order that leaves the
//! member able to vote, to lead and to serve reads. The functions that touch the disk block.
//!
//! | Below this many times [`LogLimits::spare`](crate::environment::LogLimits::spare) | What stops |
//! |---|---|
//! | 6 | The writing of a snapshot |
//! | 4 | Clients' writes: the disk counts as full |
//! | 1 | The file `reserve` is deleted, which frees that much again, even if another program has filled the disk |
//! | 1/2 | A leader's own writes, such as PUBLISH and the stages of a move |
//! | 1/4 | The log takes no more effects, but still votes and blank entries |

use std::io::{self, ErrorKind, Write};

use tuttidb_engine::disk::storage::replace_file;

use crate::environment::{Environment, LogLimits};

pub(super) const RESERVE: &str = "reserve";

impl LogLimits {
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

/// The free space in bytes, or `u64::MAX` if the file system does not tell.
pub fn free(env: &Environment) -> u64 {
    env.storage.free_space(&env.settings.group_dir()).unwrap_or(u64::MAX)
}

fn no_room() -> io::Error {
    io::Error::new(ErrorKind::StorageFull, "no space is left on the disk")
}

/// Returns what will be free once the log has taken `len` bytes, unless that is too little.
pub(super) fn free_after(env: &Environment, len: usize, has_effects: bool) -> io::Result<u64> {
    let left = free(env).saturating_sub(len as u64);
    if has_effects && left < env.limits.spare / 4 { Err(no_room()) } else { Ok(left) }
}

/// A member can do without its reserve, so errors do not matter here.
pub(super) fn release_reserve_if_short(env: &Environment) {
    if free(env) < env.limits.spare {
        let _ = env.storage.remove(&env.path(RESERVE));
    }
}

/// Fails if the disk is full, or does not take the reserve.
pub fn try_writing(env: &Environment) -> io::Result<()> {
    if env.limits.is_full(free(env)) { Err(no_room()) } else { write_reserve(env) }
}

fn write_reserve(env: &Environment) -> io::Result<()> {
    replace_file(&*env.storage, &env.path(RESERVE), &vec![0; env.limits.spare as usize])
}

/// Creates or deletes the reserve, and returns the free space after that. With `is_needed`, the
/// reserve is deleted whatever the free space is, because the file system's figure ignores quotas.
pub fn adjust_reserve(env: &Environment, is_needed: bool) -> u64 {
    let (storage, path, before) = (&*env.storage, env.path(RESERVE), free(env));
    let exists = storage.read(&path).is_ok();
    if exists && (is_needed || before < env.limits.spare) {
        let _ = storage.remove(&path);
    } else if !exists && !is_needed && env.limits.is_roomy(before) {
        let _ = write_reserve(env);
    } else {
        return before;
    }
    free(env)
}

/// Stops a snapshot before it takes the space that the log needs.
pub struct SnapshotBudget {
    floor: u64,
    /// How much more may be written before the free space is read again.
    unchecked: usize,
}

impl SnapshotBudget {
    pub fn new(env: &Environment) -> Self {
        // On a disk that is nearly full already, a small snapshot is the way out.
        Self { floor: (free(env) / 2).min(6 * env.limits.spare), unchecked: 0 }
    }

    pub fn spend(&mut self, env: &Environment, len: usize) -> io::Result<()> {
        if len >= self.unchecked {
            let left = free(env).checked_sub(self.floor + len as u64).ok_or_else(no_room)?;
            self.unchecked = len + left.min(env.limits.spare / 4) as usize;
        }
        self.unchecked -= len;
        Ok(())
    }

    pub fn limit<'a>(self, env: &'a Environment, file: &'a mut dyn Write) -> impl Write + 'a {
        Budgeted { budget: self, env, file }
    }
}

struct Budgeted<'a> {
    budget: SnapshotBudget,
    env: &'a Environment,
    file: &'a mut dyn Write,
}

impl Write for Budgeted<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.budget.spend(self.env, bytes.len())?;
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
