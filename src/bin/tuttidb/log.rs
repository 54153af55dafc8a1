//! The server's log: where its lines go, and which of them are written.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::sync::Mutex;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, reload};
use tuttidb::unstable::Values;
use tuttidb_engine::disk::private_file;
use tuttidb_engine::settings::LogLevel;

use crate::Result;

/// The log file. It is reopened for each line, so that renaming it rotates it. If reopening fails,
/// as it does when no descriptor is free, the line goes to the file that was open before.
struct LogFile {
    path: String,
    file: File,
}

fn append_to(path: &str) -> io::Result<File> {
    private_file().create(true).append(true).open(path)
}

/// Makes the log private if other users have access to it. Access for a group alone is kept, because
/// an administrator has chosen it.
fn make_private_if_public(log: &File) {
    if log.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o007 != 0) {
        // The file may be another user's.
        let _ = log.set_permissions(Permissions::from_mode(0o600));
    }
}

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Ok(file) = append_to(&self.path) {
            self.file = file;
        }
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// openraft reports every retry as an error, in its own terms, so its events are hidden. The member
/// logs the events that an operator needs.
fn is_shown(metadata: &tracing::Metadata) -> bool {
    !metadata.target().starts_with("openraft")
}

/// Starts logging, and returns a function that changes the log level.
pub fn start(settings: &Values) -> Result<Box<dyn Fn(LogLevel) + Send>> {
    let output: Box<dyn Write + Send> = match settings.locate(&settings.logfile).as_str() {
        "" => Box::new(io::stdout()),
        path => {
            let file =
                append_to(path).map_err(|error| format!("cannot open logfile {path}: {error}"))?;
            make_private_if_public(&file);
            Box::new(LogFile { path: path.into(), file })
        }
    };
    let filter = |level| match level {
        LogLevel::Debug | LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    };
    let (level, handle) = reload::Layer::new(filter(settings.loglevel));
    let lines =
        fmt::layer().with_writer(Mutex::new(output)).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(level).with(filter_fn(is_shown)).with(lines).try_init()?;
    Ok(Box::new(move |level| _ = handle.reload(filter(level))))
}
