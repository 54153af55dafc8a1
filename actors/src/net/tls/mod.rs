//! TLS for clients, for the link to a primary, and between the members of a group.

mod config;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustls::ServerConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tuttidb_engine::settings::Settings;

use crate::client::Stream;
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
        if settings.tls_replication {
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
    let name = ServerName::try_from(host.to_owned()).map_err(setting_error("replicaof"))?;
    Ok(Box::new(TlsConnector::from(client_config(settings)?).connect(name, stream).await?))
}
