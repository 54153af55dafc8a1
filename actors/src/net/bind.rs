//! Opens listening TCP sockets.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};

use socket2::{Domain, Socket, Type};
use tuttidb_engine::settings::Settings;

/// Listens on this port of each address of `bind`.
pub fn bind_all(port: u16, settings: &Settings) -> Result<Vec<TcpListener>, String> {
    let mut listeners = Vec::new();
    for entry in &settings.bind {
        let host = match entry.trim_start_matches('-') {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        };
        let is_missing = |error: &io::Error| {
            !matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied)
        };
        match bind_tcp(host, port, settings) {
            Ok(listener) => listeners.push(listener),
            Err(error) if entry.starts_with('-') && is_missing(&error) => {}
            Err(error) => return Err(format!("cannot listen on {host}:{port}: {error}")),
        }
    }
    Ok(listeners)
}

pub fn bind_tcp(host: &str, port: u16, settings: &Settings) -> io::Result<TcpListener> {
    let addresses = (host, port).to_socket_addrs()?;
    let address = addresses.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(settings.tcp_backlog)?;
    Ok(socket.into())
}
