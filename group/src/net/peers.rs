//! Keeps a link to each other member, to know who is there and whether it answers.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::handshake::dial;
use super::message::{PeerRequest, PeerResponse, unexpected};
use super::report;
use super::server::is_hang_up;
use super::spares::SpareLinks;
use crate::runtime::{sleep, spawn};
use crate::shared::Shared;

// In election timeouts.
const REDIAL_DELAY: f64 = 0.4;
const PING_INTERVAL: f64 = 1.0;
const PING_TIMEOUT: f64 = 3.0;

/// One task for each other member, by address and by the id that the group expects there. The task
/// pings that member, asks for its reports and keeps spare links to it. It ends when its entry is
/// dropped.
#[derive(Default)]
pub struct PeerMonitors {
    stops: BTreeMap<(String, Option<u64>), oneshot::Sender<()>>,
    spares: Arc<SpareLinks>,
}

impl PeerMonitors {
    pub fn new(spares: Arc<SpareLinks>) -> Self {
        Self { stops: BTreeMap::new(), spares }
    }

    pub fn keep_only(
        &mut self,
        shared: &Arc<Shared>,
        wanted: impl Iterator<Item = (String, Option<u64>)>,
    ) {
        let start = |(address, id): (String, Option<u64>)| {
            let ((stop, stopped), shared) = (oneshot::channel(), Arc::clone(shared));
            let spares = Arc::clone(&self.spares);
            spawn(async move {
                tokio::select! {
                    biased;
                    _ = stopped => {}
                    never = monitor(&shared, &address, id) => match never {},
                    never = report::keep_asking(&shared, &address, id.unwrap_or(0)), if id.is_some() => match never {},
                    never = spares.keep(&shared, &address, id.unwrap_or(0)), if id.is_some() => match never {},
                }
            });
            stop
        };
        let others = wanted.filter(|(address, _)| address != shared.address());
        let kept =
            others.map(|key| (key.clone(), self.stops.remove(&key).unwrap_or_else(|| start(key))));
        self.stops = kept.collect();
    }
}

async fn monitor(shared: &Shared, address: &str, id: Option<u64>) -> Infallible {
    loop {
        let error = ping(shared, address, id).await.unwrap_err();
        let was_up = shared.peers.send_if_modified(|peers| {
            peers.get_mut(address).is_some_and(|peer| std::mem::take(&mut peer.is_up))
        });
        if was_up {
            tracing::warn!("the member at {address} has stopped answering: {error}");
        } else if !is_hang_up(&error) {
            shared.warn(format!("cannot reach the member at {address}: {error}"));
        }
        sleep(shared.env.timeouts(REDIAL_DELAY)).await;
    }
}

async fn ping(shared: &Shared, address: &str, id: Option<u64>) -> io::Result<Infallible> {
    let (mut link, profile) = dial(shared, address, id).await?;
    loop {
        // Wait on the link between pings, to notice at once if it closes. No record should arrive.
        match link.receive_with::<PeerResponse>(shared.env.timeouts(PING_INTERVAL)).await {
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {}
            other => return Err(other.err().unwrap_or_else(unexpected)),
        }
        link.queue(&PeerRequest::Ping);
        match link.receive_with(shared.env.timeouts(PING_TIMEOUT)).await? {
            PeerResponse::Pong => {}
            PeerResponse::NotListed(entry) => shared.note_unlisted(entry.read()?).await?,
            _ => return Err(unexpected()),
        }
        // Another monitor of this address may have marked it as down meanwhile.
        shared.peers.send_if_modified(|peers| {
            let peer = peers.get_mut(address).filter(|peer| peer.profile.id == profile.id);
            peer.is_some_and(|peer| !std::mem::replace(&mut peer.is_up, true))
        });
    }
}
