//! A server in a process of its own: our binary, or Redis.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Client, wait_until};

pub const TUTTIDB: &str = env!("CARGO_BIN_EXE_tuttidb");

/// The server that Cargo built, unless `TUTTIDB_BINARY` names another, such as a profile-guided build.
pub fn tuttidb_binary() -> String {
    let Ok(path) = std::env::var("TUTTIDB_BINARY") else { return TUTTIDB.into() };
    // A server runs in a directory of its own, where a relative path would lead nowhere.
    fs::canonicalize(path).expect("TUTTIDB_BINARY exists").to_string_lossy().into()
}

/// A running server process, which is killed when this is dropped.
pub struct Process {
    child: Child,
    pub address: SocketAddr,
    log: PathBuf,
}

impl Process {
    pub fn tuttidb(dir: &Path, args: &[&str]) -> Self {
        Self::start(tuttidb_binary(), dir, args)
            .unwrap_or_else(|log| panic!("tuttidb did not start: {log}"))
    }

    /// Our binary, under these options of the shell's `ulimit`.
    pub fn limited(dir: &Path, limit: &str, args: &[&str]) -> Self {
        let script = format!("ulimit {limit} && exec \"$0\" \"$@\"");
        Self::start("sh", dir, &[&["-c", &script, TUTTIDB], args].concat()).unwrap()
    }

    /// The Redis whose path is in a variable such as `REDIS_72`. `.ci/peers` sets them.
    pub fn redis(version: u8, dir: &Path, args: &[&str]) -> Self {
        Self::peer(&format!("REDIS_{version}"), dir, args)
    }

    /// The server whose path is in a variable, such as `VALKEY_9`.
    pub fn peer(variable: &str, dir: &Path, args: &[&str]) -> Self {
        let program = std::env::var(variable)
            .unwrap_or_else(|_| panic!("{variable} is not set; see .ci/interop"));
        Self::start(program, dir, args).unwrap_or_else(|log| panic!("{variable} failed: {log}"))
    }

    /// Starts a server in `dir`, and waits until it has loaded. If it exits, the error is its output.
    pub fn start(program: impl AsRef<OsStr>, dir: &Path, args: &[&str]) -> Result<Self, String> {
        Self::start_with(dir, || {
            let mut command = Command::new(&program);
            command.args(args);
            command
        })
    }

    pub fn start_with(dir: &Path, command: impl Fn() -> Command) -> Result<Self, String> {
        loop {
            let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
            let log = dir.join(format!("{}.log", address.port()));
            let output = File::create(&log).unwrap();
            let mut command = command();
            if !command.get_args().any(|arg| arg == "--bind") {
                command.args(["--bind", "127.0.0.1"]);
            }
            command.args(["--port", &address.port().to_string()]).current_dir(dir);
            command.stdin(Stdio::null()).stderr(output.try_clone().unwrap()).stdout(output);
            let mut process = Self { child: command.spawn().unwrap(), address, log };
            let mut has_exited = false;
            wait_until("the server is ready", || {
                has_exited = process.child.try_wait().unwrap().is_some();
                has_exited || process.log().contains("Ready to accept connections")
            });
            if !has_exited {
                return Ok(process);
            }
            // Another test may have taken the port in the meantime.
            if !process.log().contains("already in use") {
                return Err(process.log());
            }
        }
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address).unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
