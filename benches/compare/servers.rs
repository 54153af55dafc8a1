//! The four servers, started alike.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::support::Process;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Tuttidb,
    Redis(u8),
    Valkey,
}

/// tuttidb comes first.
pub const ALL: [Kind; COUNT] = [Kind::Tuttidb, Kind::Redis(7), Kind::Redis(8), Kind::Valkey];
pub const COUNT: usize = 4;
pub const NEWEST: [Kind; 3] = [Kind::Tuttidb, Kind::Redis(8), Kind::Valkey];

pub struct Running {
    pub process: Process,
    pub dir: TempDir,
}

/// Makes a directory under `target`, because the system's temporary directory may not be on a disk.
pub fn scratch() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

impl Kind {
    /// Returns whether it can do some work. If `is_recent`, the work is too new for Redis 7.0.
    pub fn can_run(self, is_recent: bool) -> bool {
        !is_recent || self != Self::Redis(7)
    }

    /// Starts the server with no persistence, unless `args` ask for it.
    pub fn start(self, args: &[&str]) -> Running {
        let dir = scratch();
        Running { process: self.start_in(dir.path(), args), dir }
    }

    pub fn start_in(self, dir: &Path, args: &[&str]) -> Process {
        let args = [&["--save", "", "--appendonly", "no"], args].concat();
        match self {
            Self::Tuttidb => Process::tuttidb(dir, &args),
            Self::Redis(major) => Process::redis(major, dir, &args),
            Self::Valkey => Process::peer("VALKEY_9", dir, &args),
        }
    }
}

impl Running {
    /// Lets the server exit by itself, which an instrumented build needs to write its profile.
    pub fn stop(&mut self) {
        self.process.client().send("SHUTDOWN NOSAVE");
        self.process.wait();
    }

    pub fn resident_bytes(&self) -> f64 {
        resident_bytes(self.process.id())
    }

    pub fn busy_seconds(&self) -> f64 {
        busy_seconds(self.process.id())
    }
}

pub fn resident_bytes(process: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<f64>().unwrap() * 1024.0
}

/// The processor time of all threads of a process so far.
pub fn busy_seconds(process: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap();
    let stats =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}
