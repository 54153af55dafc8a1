//! Memory follows the data. Each test runs real processes, and reads the most memory that each has
//! held from `/proc`.
#![cfg(target_os = "linux")]

mod large_values;
mod replay;
#[path = "../support/mod.rs"]
mod support;
mod undo;

use support::{Client, Process, Reply};
use tempfile::TempDir;

const MB: usize = 1 << 20;

/// The peak of a process's resident set, in megabytes.
fn peak(pid: u32) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() / 1024
}

#[track_caller]
fn assert_peak_under(pid: u32, megabytes: usize, what: &str) {
    let peak = peak(pid);
    println!("{what}: {peak} MB");
    assert!(peak < megabytes, "{what} has taken {peak} MB");
}

/// A server process with a directory of its own.
struct ServerInDir {
    process: Process,
    dir: TempDir,
}

impl ServerInDir {
    fn start(args: &[&str]) -> Self {
        Self::start_in(TempDir::new().unwrap(), args)
    }

    fn start_in(dir: TempDir, args: &[&str]) -> Self {
        Self { process: Process::tuttidb(dir.path(), args), dir }
    }

    /// Returns once it has had its full sync.
    fn replica_of(primary: &Self, args: &[&str]) -> Self {
        let replica = Self::start(args);
        let port = primary.process.address.port();
        assert_eq!(replica.client().run(&format!("REPLICAOF 127.0.0.1 {port}")), "+OK");
        replica.client().wait_for_info("master_link_status", "up");
        replica
    }

    /// Kills it, and starts it again on its files.
    fn restart(self, args: &[&str]) -> Self {
        drop(self.process);
        Self::start_in(self.dir, args)
    }

    fn client(&self) -> Client {
        self.process.client()
    }

    fn pid(&self) -> u32 {
        self.process.id()
    }
}

/// An AOF that is never rewritten, and no snapshots.
const AOF: &[&str] = &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--save", ""];

const NO_FILES: &[&str] = &["--appendonly", "no", "--save", ""];

/// For a group whose log is never compacted, and whose leader outlasts a busy machine's pauses.
const STEADY: &[&str] = &["--auto-aof-rewrite-percentage", "0", "--group-election-timeout", "2000"];

#[track_caller]
fn set(client: &mut Client, key: &str, value: &[u8]) {
    client.send_words(&[b"SET", key.as_bytes(), value]);
    assert_eq!(client.read_text(), "+OK");
}

/// Sends commands in one write, and fails if any of them does.
#[track_caller]
fn run_all(client: &mut Client, lines: &str) {
    for _ in 0..client.send(lines) {
        let reply = client.read();
        let replies = if let Reply::Array(all) = &reply { &all[..] } else { &[reply] };
        assert!(!replies.iter().any(|reply| matches!(reply, Reply::Error(_))), "{replies:?}");
    }
}
