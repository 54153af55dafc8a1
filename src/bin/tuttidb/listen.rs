//! Opens the sockets that the settings ask for.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};

use socket2::{Domain, SockAddr, Socket, Type};
use tuttidb::Database;
use tuttidb::unstable::Values;

use crate::Result;
use crate::process::Marker;

pub struct Listeners {
    tcp: Vec<TcpListener>,
    unix: Option<(UnixListener, Marker)>,
}

pub fn bind(settings: &Values) -> Result<Listeners> {
    let mut listeners = Listeners { tcp: Vec::new(), unix: None };
    for entry in settings.bind.iter().filter(|_| settings.port != 0) {
        let host = match entry.trim_start_matches('-') {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        };
        match bind_tcp(host, settings) {
            Ok(listener) => listeners.tcp.push(listener),
            Err(error)
                if entry.starts_with('-')
                    && !matches!(
                        error.kind(),
                        ErrorKind::AddrInUse | ErrorKind::PermissionDenied
                    ) => {}
            Err(error) => {
                return Err(format!("cannot listen on {host}:{}: {error}", settings.port).into());
            }
        }
    }
    if !settings.unixsocket.is_empty() {
        let failed = |error| format!("cannot listen on {}: {error}", settings.unixsocket);
        listeners.unix = Some(bind_unix(settings).map_err(failed)?);
    }
    if listeners.tcp.is_empty() && listeners.unix.is_none() {
        return Err("nowhere to listen: set 'port' and 'bind', or 'unixsocket'".into());
    }
    Ok(listeners)
}

fn bind_tcp(host: &str, settings: &Values) -> io::Result<TcpListener> {
    let addresses = (host, settings.port).to_socket_addrs()?;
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

fn bind_unix(settings: &Values) -> io::Result<(UnixListener, Marker)> {
    let path = &settings.unixsocket;
    // A socket that nobody answers on was left by a server that was killed.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path).is_err_and(|e| e.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    let marker = Marker(path.into());
    if settings.unixsocketperm != 0 {
        fs::set_permissions(path, Permissions::from_mode(settings.unixsocketperm))?;
    }
    socket.listen(settings.tcp_backlog)?;
    Ok((socket.into(), marker))
}

impl Listeners {
    /// Hands them to the database. Returns their addresses, and the file of the Unix socket.
    pub fn serve(self, database: &Database) -> Result<(String, Option<Marker>)> {
        let mut addresses = Vec::new();
        // An error means that the database has stopped already, and it has the better reason.
        for listener in self.tcp {
            addresses.push(listener.local_addr()?.to_string());
            let _ = database.serve(listener);
        }
        let marker = self.unix.map(|(listener, marker)| {
            addresses.push(marker.0.display().to_string());
            let _ = database.serve_unix(listener);
            marker
        });
        Ok((addresses.join(", "), marker))
    }
}
