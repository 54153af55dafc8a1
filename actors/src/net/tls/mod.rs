//! TLS for clients, for the link to a primary, for MIGRATE, and between the members of a group.

mod config;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, ServerConfig, StreamOwned};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tuttidb_engine::Remote;
use tuttidb_engine::settings::Settings;

use crate::net::stream::Stream;
use config::{client_config, server_config, setting_error};

/// The server-side TLS configuration of one database. Its listeners hold clones, which share it.
#[derive(Clone, Default)]
pub struct Acceptor(Arc<Mutex<Current>>);

#[derive(Default)]
struct Current {
    settings: Settings,
    /// `None` until a TLS listener is opened.
    config: Option<Arc<ServerConfig>>,
}

impl Acceptor {
    fn current(&self) -> MutexGuard<'_, Current> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Switches to these settings, or fails if a file that they need cannot be read. Open
    /// connections are not affected.
    pub fn configure(&self, settings: &Settings) -> io::Result<()> {
        // A TLS-only server has `tls-replication` by default, and needs no CA while it dials nobody.
        let may_dial =
            !settings.is_tls_only() || settings.is_member() || settings.replicaof.is_some();
        if settings.tls_replication && may_dial {
            client_config(settings)?;
        }
        let mut current = self.current();
        let config = current.config.is_some().then(|| server_config(settings)).transpose()?;
        *current = Current { settings: settings.clone(), config };
        Ok(())
    }

    /// Loads the certificates and the key for a new listener.
    pub fn open(&self) -> io::Result<()> {
        let mut current = self.current();
        current.config = Some(server_config(&current.settings)?);
        Ok(())
    }

    pub(crate) async fn accept(&self, stream: TcpStream) -> io::Result<Box<dyn Stream + Send>> {
        let config = self.current().config.clone().ok_or(io::ErrorKind::NotConnected)?;
        Ok(Box::new(TlsAcceptor::from(config).accept(stream).await?))
    }

    /// Secures a connection of MIGRATE, if the settings ask for that.
    pub(crate) fn secure_migration(
        &self,
        host: &str,
        stream: std::net::TcpStream,
    ) -> io::Result<Box<dyn Remote>> {
        let settings = &self.current().settings;
        if !(settings.tls_cluster || settings.is_tls_only() && settings.tls_replication) {
            return Ok(Box::new(stream));
        }
        let session = ClientConnection::new(client_config(settings)?, server_name(host)?);
        Ok(Box::new(StreamOwned::new(session.map_err(io::Error::other)?, stream)))
    }

    /// Connects to another member of the group, with the certificates that are set now.
    #[cfg(feature = "group")]
    pub(crate) async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<Box<dyn Stream + Send>> {
        let settings = self.current().settings.clone();
        connect(&settings, host, stream).await
    }
}

pub(crate) async fn connect(
    settings: &Settings,
    host: &str,
    stream: TcpStream,
) -> io::Result<Box<dyn Stream + Send>> {
    let connector = TlsConnector::from(client_config(settings)?);
    Ok(Box::new(connector.connect(server_name(host)?, stream).await?))
}

fn server_name(host: &str) -> io::Result<ServerName<'static>> {
    ServerName::try_from(host.to_owned()).map_err(setting_error(host))
}
