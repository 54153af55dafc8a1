//! `hide-user-data-from-log`. A process has one log, so it holds for all of the process's databases.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static HIDES_KEYS: AtomicBool = AtomicBool::new(false);

pub fn hide_keys() {
    HIDES_KEYS.store(true, Relaxed);
}

/// A key's name for a message that may reach the log.
pub fn show_key(key: &[u8]) -> String {
    match HIDES_KEYS.load(Relaxed) {
        true => "(redacted)".into(),
        false => key[..key.len().min(512)].escape_ascii().to_string(),
    }
}

/// A command's error for such a message. It ends where it starts to quote an argument.
pub fn show_error(error: &str) -> &str {
    error.split_once('\'').filter(|_| HIDES_KEYS.load(Relaxed)).map_or(error, |(start, _)| start)
}
