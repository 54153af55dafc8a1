//! Opens the sockets that the settings ask for.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};

use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, Type};
use tuttidb::Database;
use tuttidb::unstable::Values;
use tuttidb_actors::bind_all;

use crate::Result;
use crate::process::RemoveOnDrop;

type Serve = fn(&Database, TcpListener) -> std::result::Result<(), tuttidb::Error>;

#[cfg(feature = "tls")]
const SERVE_TLS: Option<Serve> = Some(Database::serve_tls);
#[cfg(not(feature = "tls"))]
const SERVE_TLS: Option<Serve> = None;
#[cfg(feature = "metrics")]
const SERVE_METRICS: Option<Serve> = Some(Database::serve_metrics);
#[cfg(not(feature = "metrics"))]
const SERVE_METRICS: Option<Serve> = None;

pub struct Listeners {
    tcp: Vec<(TcpListener, &'static str, Serve)>,
    unix: Option<(UnixListener, RemoveOnDrop)>,
}

pub fn bind(settings: &Values) -> Result<Listeners> {
    let mut listeners = Listeners { tcp: Vec::new(), unix: None };
    let kinds: [(u16, &str, Option<Serve>); 3] = [
        (settings.port, "", Some(Database::serve)),
        (settings.tls_port, "tls", SERVE_TLS),
        (settings.metrics_port, "metrics", SERVE_METRICS),
    ];
    for (port, kind, serve) in kinds.into_iter().filter(|(port, ..)| *port != 0) {
        let serve = serve
            .ok_or_else(|| format!("'{kind}-port' needs a build with the `{kind}` feature"))?;
        listeners
            .tcp
            .extend(bind_all(port, settings)?.into_iter().map(|listener| (listener, kind, serve)));
    }
    if !settings.unixsocket.is_empty() {
        let failed = |error| format!("cannot listen on {}: {error}", settings.unixsocket);
        listeners.unix = Some(bind_unix(settings).map_err(failed)?);
    }
    if listeners.tcp.iter().all(|(_, kind, _)| *kind == "metrics") && listeners.unix.is_none() {
        return Err("nowhere to listen: set 'port' and 'bind', or 'unixsocket'".into());
    }
    Ok(listeners)
}

fn bind_unix(settings: &Values) -> io::Result<(UnixListener, RemoveOnDrop)> {
    let path = &settings.locate(&settings.unixsocket);
    // A socket that nobody answers on was left by a server that was killed.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    let marker = RemoveOnDrop(path.into());
    // Nobody can connect before `listen`, so the group and the mode are in force from the start.
    if !settings.unixsocketgroup.is_empty() {
        let name = &settings.unixsocketgroup;
        let missing = || io::Error::other(format!("there is no group '{name}'"));
        chown(path, None, Some(Group::from_name(name)?.ok_or_else(missing)?.gid.as_raw()))?;
    }
    if settings.unixsocketperm != 0 {
        fs::set_permissions(path, Permissions::from_mode(settings.unixsocketperm))?;
    }
    socket.listen(settings.tcp_backlog)?;
    Ok((socket.into(), marker))
}

impl Listeners {
    /// Hands the listeners to the database. Returns their addresses, and the file of the Unix
    /// socket.
    pub fn serve(self, database: &Database) -> Result<(String, Option<RemoveOnDrop>)> {
        let mut addresses = Vec::new();
        for (listener, kind, serve) in self.tcp {
            let address = listener.local_addr()?;
            addresses.push(if kind.is_empty() {
                address.to_string()
            } else {
                format!("{address} ({kind})")
            });
            // Any other error means that the database has stopped, and the database reports a
            // better reason.
            if let Err(error @ tuttidb::Error::Settings(_)) = serve(database, listener) {
                return Err(error.into());
            }
        }
        let marker = self.unix.map(|(listener, marker)| {
            addresses.push(marker.0.display().to_string());
            let _ = database.serve_unix(listener);
            marker
        });
        Ok((addresses.join(", "), marker))
    }
}
