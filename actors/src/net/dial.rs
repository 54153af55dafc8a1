//! Connects to another server as its client.

use std::io;

use tokio::net::TcpStream;
use tuttidb_engine::settings::Settings;

use super::tls;
use crate::net::stream::Stream;

/// It uses TLS if `tls-replication` is on.
pub async fn dial(
    settings: &Settings,
    host: &str,
    port: u16,
) -> io::Result<Box<dyn Stream + Send>> {
    let tcp = TcpStream::connect((host, port)).await?;
    tcp.set_nodelay(true)?;
    if settings.tls_replication {
        tls::connect(settings, host, tcp).await
    } else {
        Ok(Box::new(tcp))
    }
}
