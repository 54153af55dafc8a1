//! Implements the engine's `Host` with the real clock, file system and process.

use std::hash::BuildHasher;
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::{TimeVal, TimeValLike};
use nix::time::ClockId;
use tuttidb_engine::disk::{FileSystem, Storage};
use tuttidb_engine::settings::{LogLevel, Settings};
use tuttidb_engine::{CpuTime, Host, Output, ProcessUsage, Remote, Resume, TimeSource};

use crate::net::tls::Acceptor;
use crate::platform;

/// Returns the current time in microseconds.
pub type Clock = Arc<dyn Fn() -> i64 + Send + Sync>;

type Rewrite = fn(&Settings) -> Result<(), String>;

#[derive(Default)]
pub struct SystemHost {
    /// Replaces the wall clock. It also replaces the monotonic clock, unless `monotonic_clock` is
    /// set.
    pub clock: Option<Clock>,
    pub monotonic_clock: Option<Clock>,
    /// True for the standalone server, which owns its process and so may raise the limit on open
    /// files.
    pub owns_process: bool,
    /// Replaces the real file system.
    pub storage: Option<Arc<dyn Storage>>,
    pub rewrite_settings: Option<Rewrite>,
    pub set_log_level: Option<Box<dyn Fn(LogLevel) + Send>>,
    /// See [`Host::release_memory`]. Only the program that chose the allocator knows how.
    pub release_memory: Option<Box<dyn Fn(usize, bool) + Send>>,
    pub tls: Acceptor,
}

impl Host for SystemHost {
    fn time(&self) -> Arc<dyn TimeSource> {
        match self.clock.clone() {
            None => Arc::new(SystemTime),
            Some(wall) => {
                let monotonic = self.monotonic_clock.clone().unwrap_or_else(|| Arc::clone(&wall));
                Arc::new(InjectedTime { wall, monotonic })
            }
        }
    }

    fn fit_clients(&self, wanted: usize) -> usize {
        crate::net::descriptors::fit_clients(wanted, self.owns_process)
    }

    fn seed(&self) -> u64 {
        std::hash::RandomState::new().hash_one(SystemTime.wall_micros())
    }

    fn storage(&self) -> Arc<dyn Storage> {
        self.storage.clone().unwrap_or_else(|| Arc::new(FileSystem))
    }

    fn release_memory(&self, used_bytes: usize, is_freeing: bool) {
        if let Some(release) = &self.release_memory {
            release(used_bytes, is_freeing);
        }
    }

    fn pause(&self, outputs: &mut Vec<Output>) -> Resume {
        crate::db_loop::pause_script(outputs)
    }

    fn connect(&self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Remote>> {
        let mut streams =
            (host, port).to_socket_addrs()?.map(|to| TcpStream::connect_timeout(&to, timeout));
        let stream = streams.find_map(Result::ok).ok_or(io::ErrorKind::ConnectionRefused)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        self.tls.secure_migration(host, stream)
    }

    fn set_log_level(&self, level: LogLevel) -> bool {
        let Some(set) = &self.set_log_level else { return false };
        set(level);
        true
    }

    fn configure_tls(&self, settings: &Settings) -> Result<(), String> {
        self.tls.configure(settings).map_err(|error| error.to_string())
    }

    fn rewrite_settings(&self, settings: &Settings) -> Result<(), String> {
        self.rewrite_settings.ok_or("the host program keeps its settings file itself")?(settings)
    }

    fn usage(&self) -> ProcessUsage {
        static SYSTEM_BYTES: LazyLock<Option<usize>> = LazyLock::new(platform::machine_memory);
        let memory = platform::process_memory().unwrap_or_default();
        ProcessUsage {
            resident_bytes: memory.resident,
            mapped_bytes: memory.mapped,
            system_bytes: SYSTEM_BYTES.unwrap_or(0),
        }
    }

    fn cpu_time(&self) -> CpuTime {
        let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) else { return CpuTime::default() };
        let duration = |time: TimeVal| Duration::from_micros(time.num_microseconds() as u64);
        CpuTime { user: duration(usage.user_time()), system: duration(usage.system_time()) }
    }
}

struct SystemTime;

impl TimeSource for SystemTime {
    fn wall_micros(&self) -> i64 {
        read(ClockId::CLOCK_REALTIME)
    }

    fn monotonic_micros(&self) -> i64 {
        read(ClockId::CLOCK_MONOTONIC)
    }
}

struct InjectedTime {
    wall: Clock,
    monotonic: Clock,
}

impl TimeSource for InjectedTime {
    fn wall_micros(&self) -> i64 {
        (self.wall)()
    }

    fn monotonic_micros(&self) -> i64 {
        (self.monotonic)()
    }
}

/// Returns the clock's time in microseconds. Many commands read a clock, so this avoids the
/// arithmetic of `std::time`.
#[inline]
fn read(clock: ClockId) -> i64 {
    clock.now().map_or(0, |now| now.tv_sec() * 1_000_000 + now.tv_nsec() / 1000)
}
