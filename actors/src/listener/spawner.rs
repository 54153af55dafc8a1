//! Starts client actors, and assigns them to the client threads round-robin.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use actix::{Actor, Addr};
use actix_rt::ArbiterHandle;
use tuttidb_engine::{Admission, ClientId, Peer};

use crate::client::{Client, Socket, Transport};
use crate::db::Db;
use crate::net::stream::Stream;

#[derive(Clone)]
pub(crate) struct Spawner {
    pub db: Addr<Db>,
    pub admission: Arc<Admission>,
    arbiters: Arc<[ArbiterHandle]>,
    ids: Arc<AtomicU64>,
}

impl Spawner {
    pub fn new(db: Addr<Db>, admission: Arc<Admission>, arbiters: Arc<[ArbiterHandle]>) -> Self {
        Self { db, admission, arbiters, ids: Arc::default() }
    }

    pub fn next_client(&self) -> (ClientId, &ArbiterHandle) {
        let id = self.ids.fetch_add(1, Ordering::Relaxed) + 1;
        (ClientId(id), &self.arbiters[id as usize % self.arbiters.len()])
    }

    /// Starts a client actor for the stream that `open` returns. `open` runs on the client's
    /// thread.
    pub fn spawn(
        &self,
        peer: impl FnOnce(ClientId) -> Peer,
        open: impl AsyncFnOnce() -> io::Result<Box<dyn Stream>> + Send + 'static,
    ) -> ClientId {
        let (id, arbiter) = self.next_client();
        let peer = peer(id);
        let (db, admission) = (self.db.clone(), Arc::clone(&self.admission));
        let start = async move || match open().await {
            Ok(stream) => {
                let socket = Socket::new(stream, Arc::clone(&peer.activity));
                drop(Client::new(id, peer, Transport::Socket(socket), db, admission).start())
            }
            // For example, the TLS handshake rejected the client's certificate.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                tracing::warn!("cannot serve {}: {error}", peer.address)
            }
            Err(error) => tracing::debug!("cannot serve {}: {error}", peer.address),
        };
        arbiter.spawn_fn(|| drop(actix_rt::spawn(start())));
        id
    }
}
