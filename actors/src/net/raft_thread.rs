//! Runs a member's Raft node on a thread of its own, so that neither a slow command nor a burst of
//! clients can hold up its heartbeats.

use std::io;
use std::net::TcpListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tuttidb_engine::settings::split_address;
use tuttidb_engine::{GroupEvent, GroupOrder, GroupStatus, Launch};
use tuttidb_group::{ByteStream, Environment, Network, Opening, runtime, sentinel};

use super::accept::{HANDSHAKE_TIMEOUT, accept_loop, set_options};
use super::bind::{bind_all, bind_tcp};
use super::descriptors;
use super::tls::Acceptor;

pub use tuttidb_group::check_settings;

/// An unoptimized build copies the node's large futures on the stack, and overflows the default.
const STACK_BYTES: usize = 16 << 20;

/// Dropping it stops the node, and waits until that has closed its files and sockets.
pub struct RaftThread {
    env: Arc<Environment>,
    orders: mpsc::UnboundedSender<GroupOrder>,
    /// The node stops when the sender is dropped.
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl RaftThread {
    pub fn start(
        launch: Launch,
        tls: Acceptor,
        tell: impl Fn(GroupEvent) + Send + Sync + 'static,
    ) -> Result<Self, String> {
        let env = Arc::new(Environment::new(launch, tell));
        let (settings, address) = (&env.settings, &env.settings.group_address);
        let tls = settings.tls_replication.then_some(tls);
        if let Some(tls) = &tls {
            tls.open().map_err(|error| error.to_string())?;
        }
        let listener = resolve(address).and_then(|(name, port)| bind_tcp(name, port, settings));
        let listener = listener.map_err(|error| format!("cannot listen on {address}: {error}"))?;
        let port = Some(settings.sentinel_port).filter(|port| *port != 0);
        let sentinels = port.map_or(Ok(Vec::new()), |port| bind_all(port, settings))?;

        let ((orders, taken), (stop, stopped)) = (mpsc::unbounded_channel(), oneshot::channel());
        let own = Arc::clone(&env);
        let run = move || {
            let node = async {
                tokio::select! {
                    _ = stopped => Ok(()),
                    ended = run_node(&own, tls, listener, sentinels, taken) => ended,
                }
            };
            match catch_unwind(AssertUnwindSafe(|| runtime::on_tokio(node).flatten())) {
                Ok(Ok(())) => {}
                Ok(Err(error)) => (own.tell)(GroupEvent::Failed(error.to_string())),
                Err(_) => (own.tell)(GroupEvent::Failed("the Raft node panicked".into())),
            }
        };
        let thread =
            thread::Builder::new().name("tuttidb-raft".into()).stack_size(STACK_BYTES).spawn(run);
        Ok(Self { env, orders, running: Some((stop, thread.map_err(|error| error.to_string())?)) })
    }

    pub fn send(&self, order: GroupOrder) {
        let _ = self.orders.send(order);
    }
}

impl Drop for RaftThread {
    fn drop(&mut self) {
        self.env.cancel.set();
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn resolve(address: &str) -> io::Result<(&str, u16)> {
    split_address(address).ok_or(io::ErrorKind::InvalidInput.into())
}

fn register(listener: TcpListener) -> io::Result<tokio::net::TcpListener> {
    listener.set_nonblocking(true)?;
    tokio::net::TcpListener::from_std(listener)
}

async fn run_node(
    env: &Arc<Environment>,
    tls: Option<Acceptor>,
    listener: TcpListener,
    sentinels: Vec<TcpListener>,
    orders: mpsc::UnboundedReceiver<GroupOrder>,
) -> io::Result<()> {
    let (status, statuses) = watch::channel(GroupStatus::default());
    for listener in sentinels {
        let (env, tls, statuses) = (Arc::clone(env), tls.clone(), statuses.clone());
        tokio::spawn(serve_sentinel(register(listener)?, env, tls, statuses));
    }
    let network = Arc::new(Tcp { listener: register(listener)?, tls });
    tuttidb_group::run(Arc::clone(env), network, orders, status).await;
    Ok(())
}

struct Tcp {
    listener: tokio::net::TcpListener,
    tls: Option<Acceptor>,
}

async fn secure(stream: TcpStream, tls: Option<Acceptor>) -> io::Result<Box<dyn ByteStream>> {
    set_options(&stream, 60)?;
    Ok(match tls {
        Some(tls) => Box::new(tls.accept(stream).await?),
        None => Box::new(stream),
    })
}

impl Network for Tcp {
    fn dial(&self, address: &str) -> Opening {
        let (address, tls) = (address.to_string(), self.tls.clone());
        Box::pin(async move {
            let (name, port) = resolve(&address)?;
            let stream = TcpStream::connect((name, port)).await?;
            stream.set_nodelay(true)?;
            Ok(match tls {
                Some(tls) => Box::new(tls.connect(name, stream).await?) as Box<dyn ByteStream>,
                None => Box::new(stream),
            })
        })
    }

    fn accept(&self) -> Pin<Box<dyn Future<Output = (String, Opening)> + Send + '_>> {
        Box::pin(async {
            loop {
                match self.listener.accept().await {
                    Ok((stream, from)) => {
                        return (
                            from.ip().to_string(),
                            Box::pin(secure(stream, self.tls.clone())) as _,
                        );
                    }
                    // Most likely, no descriptor is free.
                    Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
                }
            }
        })
    }
}

async fn serve_sentinel(
    listener: tokio::net::TcpListener,
    env: Arc<Environment>,
    tls: Option<Acceptor>,
    statuses: watch::Receiver<GroupStatus>,
) {
    let room = Arc::new(Semaphore::new(env.settings.maxclients));
    accept_loop(async move || {
        let (stream, _) = listener.accept().await?;
        let permit = Arc::clone(&room).try_acquire_owned().ok();
        let Some(permit) = permit.filter(|_| !descriptors::is_reserved(&stream)) else {
            return Ok(());
        };
        let (env, tls, statuses) = (Arc::clone(&env), tls.clone(), statuses.clone());
        tokio::spawn(async move {
            let _permit = permit;
            let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, secure(stream, tls)).await??;
            sentinel::serve(stream, &env.settings, statuses).await
        });
        Ok(())
    })
    .await
}
