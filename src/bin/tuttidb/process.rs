//! The server's dealings with its own process: its log, its limits and the files that mark it.

use std::fs::{self, OpenOptions};
use std::path::PathBuf;
use std::sync::Mutex;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tuttidb::unstable::Values;
use tuttidb_engine::settings::LogLevel;

use crate::Result;

/// A file that is removed when the server stops.
pub struct Marker(pub PathBuf);

impl Drop for Marker {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn start_logging(settings: &Values) -> Result {
    let writer = match settings.logfile.as_str() {
        "" => BoxMakeWriter::new(std::io::stdout),
        path => {
            let file = OpenOptions::new().create(true).append(true).open(path);
            BoxMakeWriter::new(Mutex::new(
                file.map_err(|error| format!("cannot open logfile {path}: {error}"))?,
            ))
        }
    };
    let level = match settings.loglevel {
        LogLevel::Debug | LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    };
    let log =
        tracing_subscriber::fmt().with_writer(writer).with_max_level(level).with_target(false);
    log.log_internal_errors(false).init();
    Ok(())
}

pub fn write_pid_file(path: &str) -> Option<Marker> {
    if path.is_empty() {
        return None;
    }
    let written = fs::write(path, format!("{}\n", std::process::id()));
    written.inspect_err(|error| tracing::warn!("cannot write pidfile {path}: {error}")).ok()?;
    Some(Marker(path.into()))
}

pub fn raise_descriptor_limit(maxclients: usize) {
    /// For listeners, files and the runtimes.
    const RESERVED: u64 = 64;
    let wanted = maxclients as u64 + RESERVED;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    if soft < wanted
        && (setrlimit(Resource::RLIMIT_NOFILE, wanted.min(hard), hard).is_err() || hard < wanted)
    {
        tracing::warn!("maxclients is {maxclients}, but the process may open only {hard} files");
    }
}
