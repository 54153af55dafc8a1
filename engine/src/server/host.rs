//! What the engine needs to know of the world around it.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use tuttidb_store::db::ClientId;

use crate::clock::TimeSource;
use crate::disk::{FileSystem, Storage};
use crate::message::{Batch, Output, Peer};
use crate::settings::{LogLevel, Settings};

pub trait Remote: Read + Write {}
impl<T: Read + Write> Remote for T {}

pub trait Host {
    fn time(&self) -> Arc<dyn TimeSource>;

    /// A seed for SPOP, RANDOMKEY and the like.
    fn seed(&self) -> u64;

    fn storage(&self) -> Arc<dyn Storage> {
        Arc::new(FileSystem)
    }

    /// Connects to another server, for MIGRATE. `timeout` also holds for each read and write.
    fn connect(&self, _host: &str, _port: u16, _timeout: Duration) -> io::Result<Box<dyn Remote>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes room for `wanted` connections if it can, and returns for how many there is room.
    fn fit_clients(&self, wanted: usize) -> usize {
        wanted
    }

    /// Returns false if the logger is not the host's to change.
    fn set_log_level(&self, _level: LogLevel) -> bool {
        false
    }

    /// Reads the certificates again, for the connections that come later. A failure changes nothing.
    fn configure_tls(&self, _settings: &Settings) -> Result<(), String> {
        Err("this host has no TLS".into())
    }

    /// Brings the file that the settings came from in line with them.
    fn rewrite_settings(&self, _settings: &Settings) -> Result<(), String> {
        Err("this host keeps no settings file".into())
    }

    fn usage(&self) -> ProcessUsage {
        ProcessUsage::default()
    }

    fn cpu_time(&self) -> CpuTime {
        CpuTime::default()
    }

    /// Lets the allocator give free memory back to the system. It is called on the engine's thread,
    /// ten times a second, and more often while another thread `is_freeing` large values.
    fn release_memory(&self, _used_bytes: usize, _is_freeing: bool) {}

    /// Called again and again by a script that has run past `busy-reply-threshold`. The host takes
    /// `outputs` and carries them out, and returns its next input.
    fn pause(&self, _outputs: &mut Vec<Output>) -> Resume {
        Resume::Continue
    }
}

/// The host of an engine that only loads files. Its clock stays at this many microseconds since 1970.
#[derive(Clone, Copy)]
pub struct FrozenClockHost(pub i64);

impl TimeSource for FrozenClockHost {
    fn wall_micros(&self) -> i64 {
        self.0
    }

    fn monotonic_micros(&self) -> i64 {
        0
    }
}

impl Host for FrozenClockHost {
    fn time(&self) -> Arc<dyn TimeSource> {
        Arc::new(*self)
    }

    fn seed(&self) -> u64 {
        0
    }
}

/// What the host has for an engine whose script is paused. Any other input waits for its end.
pub enum Resume {
    /// Nothing more for now, so the script goes on.
    Continue,
    Connect(ClientId, Peer),
    /// Another client's batch. Most of its commands get BUSY.
    Run(Box<Batch>),
    /// The script is to end, unless it has made writes that would stay.
    Kill,
    /// As SHUTDOWN NOSAVE: the script must end, and none of its writes may reach the AOF.
    ShutDown,
}

#[derive(Default)]
pub struct ProcessUsage {
    pub resident_bytes: usize,
    /// The part of that which is mapped from files, such as the program's code.
    pub mapped_bytes: usize,
    /// The machine's memory.
    pub system_bytes: usize,
}

#[derive(Default)]
pub struct CpuTime {
    pub user: Duration,
    pub system: Duration,
}
