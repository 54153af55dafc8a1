//! Process-level duties of the server: its pid file and notifying systemd.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::{env, fs};

use tuttidb_actors::platform;

/// A file that is removed when the server stops.
pub struct RemoveOnDrop(pub PathBuf);

impl Drop for RemoveOnDrop {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Sends `state` to systemd, if systemd started the process.
pub fn notify(state: &str) {
    let Some(socket) = env::var_os("NOTIFY_SOCKET") else { return };
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => platform::abstract_socket(name),
        _ => SocketAddr::from_pathname(&socket),
    };
    let sent = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to));
    if let Err(error) = sent {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

pub fn write_pid_file(path: &str) -> Option<RemoveOnDrop> {
    if path.is_empty() {
        return None;
    }
    let is_pid = |text: Vec<u8>| text.trim_ascii().iter().all(u8::is_ascii_digit);
    let is_other = |file: fs::Metadata| {
        file.len() >= 16 || !file.is_file() || !fs::read(path).is_ok_and(is_pid)
    };
    if fs::metadata(path).is_ok_and(is_other) {
        tracing::warn!("no pidfile is written, because {path} exists and holds something else");
        return None;
    }
    let written = fs::write(path, format!("{}\n", std::process::id()));
    written.inspect_err(|error| tracing::warn!("cannot write pidfile {path}: {error}")).ok()?;
    Some(RemoveOnDrop(path.into()))
}
