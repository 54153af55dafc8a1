//! Accepts connections, and starts a client actor for each.

#[cfg(feature = "metrics")]
mod metrics;
mod spawner;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;

use socket2::SockRef;
use tuttidb_engine::Peer;

use crate::db::Rejected;
use crate::net::accept::{HANDSHAKE_TIMEOUT, accept_loop, set_options};
use crate::net::descriptors;
use crate::net::stream::Stream;
use crate::net::tls::Acceptor;
use crate::platform;

pub(crate) use spawner::Spawner;

pub enum Listener {
    Tcp(TcpListener),
    Tls(TcpListener, Acceptor),
    Unix(UnixListener),
    #[cfg(feature = "metrics")]
    Metrics(TcpListener),
}

impl Listener {
    pub(crate) fn set_nonblocking(&self) -> io::Result<()> {
        match self {
            Self::Tcp(listener) | Self::Tls(listener, _) => listener.set_nonblocking(true),
            #[cfg(feature = "metrics")]
            Self::Metrics(listener) => listener.set_nonblocking(true),
            Self::Unix(listener) => listener.set_nonblocking(true),
        }
    }

    pub(crate) async fn serve(self, spawner: Spawner) -> io::Result<()> {
        match self {
            Self::Tcp(listener) => {
                let listener = tokio::net::TcpListener::from_std(listener)?;
                accept_loop(async || accept_tcp(&listener, None, &spawner).await).await
            }
            Self::Tls(listener, tls) => {
                let listener = tokio::net::TcpListener::from_std(listener)?;
                accept_loop(async || accept_tcp(&listener, Some(tls.clone()), &spawner).await).await
            }
            #[cfg(feature = "metrics")]
            Self::Metrics(listener) => {
                spawner.admission.times_batches.store(true, std::sync::atomic::Ordering::Relaxed);
                metrics::serve(tokio::net::TcpListener::from_std(listener)?, spawner.db).await
            }
            Self::Unix(listener) => {
                let listener = tokio::net::UnixListener::from_std(listener)?;
                accept_loop(async || accept_unix(&listener, &spawner).await).await
            }
        }
    }
}

/// Refuses a connection at once, without an actor, so that its descriptor is free again.
fn reject(socket: SockRef, is_plain: bool, spawner: &Spawner) -> io::Result<()> {
    if is_plain {
        let _ = socket.send(b"-ERR max number of clients reached\r\n");
    }
    spawner.db.do_send(Rejected);
    Ok(())
}

async fn accept_tcp(
    listener: &tokio::net::TcpListener,
    tls: Option<Acceptor>,
    spawner: &Spawner,
) -> io::Result<()> {
    let (stream, address) = listener.accept().await?;
    if descriptors::is_reserved(&stream) {
        return reject(SockRef::from(&stream), tls.is_none(), spawner);
    }
    set_options(&stream, spawner.admission.tcp_keepalive() as u64)
        .map_err(platform::socket_option_error)?;
    let canonical =
        |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let peer = Peer {
        address: canonical(address).to_string(),
        local_address: canonical(stream.local_addr()?).to_string(),
        descriptor: Some(stream.as_raw_fd()),
        is_tls: tls.is_some(),
        is_remote: !canonical(address).ip().is_loopback(),
        ..Peer::default()
    };
    // A tokio socket belongs to the runtime that registers it, so register it again on the client's
    // thread.
    let stream = stream.into_std()?;
    spawner.spawn(
        |_| peer,
        async move || {
            let stream = tokio::net::TcpStream::from_std(stream)?;
            match tls {
                None => Ok(Box::new(stream) as Box<dyn Stream>),
                Some(tls) => {
                    Ok(tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await?? as _)
                }
            }
        },
    );
    Ok(())
}

async fn accept_unix(listener: &tokio::net::UnixListener, spawner: &Spawner) -> io::Result<()> {
    let (stream, _) = listener.accept().await?;
    if descriptors::is_reserved(&stream) {
        return reject(SockRef::from(&stream), true, spawner);
    }
    let path = stream.local_addr()?.as_pathname().map(|path| path.display().to_string());
    let address = format!("{}:0", path.unwrap_or_default());
    let peer = Peer {
        local_address: address.clone(),
        address,
        descriptor: Some(stream.as_raw_fd()),
        is_unix: true,
        ..Peer::default()
    };
    let stream = stream.into_std()?;
    spawner.spawn(
        |_| peer,
        async || Ok(Box::new(tokio::net::UnixStream::from_std(stream)?) as Box<dyn Stream>),
    );
    Ok(())
}
