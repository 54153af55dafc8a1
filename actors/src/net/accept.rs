//! What every listening socket does the same way.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

/// How long to wait after a failed accept, which usually means that descriptors have run out.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Calls `accept` forever. If it keeps failing, only the first failure is logged.
pub async fn accept_loop(mut accept: impl AsyncFnMut() -> io::Result<()>) -> ! {
    let mut is_failing = false;
    loop {
        use io::ErrorKind::{ConnectionAborted, ConnectionReset, NotConnected};
        match accept().await {
            Ok(()) => is_failing = false,
            Err(error)
                if matches!(error.kind(), ConnectionAborted | ConnectionReset | NotConnected) => {}
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
}

pub fn set_options(stream: &tokio::net::TcpStream, keepalive_seconds: u64) -> io::Result<()> {
    stream.set_nodelay(true)?;
    if keepalive_seconds == 0 {
        return Ok(());
    }
    // Linux rejects a longer idle time.
    let idle = Duration::from_secs(keepalive_seconds.min(32_767));
    let interval = (idle / 3).max(Duration::from_secs(1));
    let probes = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3);
    SockRef::from(stream).set_tcp_keepalive(&probes)
}
