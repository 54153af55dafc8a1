//! Stands in for TLS in a build without it, and says so.

use std::io;

use tokio::net::TcpStream;
use tuttidb_engine::Remote;
use tuttidb_engine::settings::Settings;

use crate::net::stream::Stream;

#[derive(Clone, Default)]
pub struct Acceptor(());

fn missing() -> io::Error {
    io::Error::other("this build of tuttidb lacks the `tls` feature")
}

impl Acceptor {
    pub fn configure(&self, settings: &Settings) -> io::Result<()> {
        if settings.tls_replication || settings.tls_cluster { Err(missing()) } else { Ok(()) }
    }

    pub(crate) fn secure_migration(
        &self,
        _: &str,
        stream: std::net::TcpStream,
    ) -> io::Result<Box<dyn Remote>> {
        Ok(Box::new(stream))
    }

    #[cfg(feature = "group")]
    pub fn open(&self) -> io::Result<()> {
        Err(missing())
    }

    #[cfg(feature = "group")]
    pub(crate) async fn connect(
        &self,
        _: &str,
        _: TcpStream,
    ) -> io::Result<Box<dyn Stream + Send>> {
        Err(missing())
    }

    pub(crate) async fn accept(&self, _: TcpStream) -> io::Result<Box<dyn Stream + Send>> {
        Err(missing())
    }
}

pub(crate) async fn connect(
    _: &Settings,
    _: &str,
    _: TcpStream,
) -> io::Result<Box<dyn Stream + Send>> {
    Err(missing())
}
