//! Keeps a link to each other member, to know who is there and whether it answers.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::handshake::dial;
use super::message::{Request, Response, unexpected};
use super::report;
use super::server::is_hang_up;
use super::spares::Spares;
use crate::member::Member;
use crate::runtime::{sleep, spawn};

/// The members that are watched, by address and by the id that the group expects there. A watch ends
/// when its entry is dropped.
#[derive(Default)]
pub struct Watches {
    stops: BTreeMap<(String, Option<u64>), oneshot::Sender<()>>,
    spares: Arc<Spares>,
}

impl Watches {
    pub fn new(spares: Arc<Spares>) -> Self {
        Self { stops: BTreeMap::new(), spares }
    }

    pub fn keep_only(
        &mut self,
        member: &Arc<Member>,
        wanted: impl Iterator<Item = (String, Option<u64>)>,
    ) {
        let start = |(address, id): (String, Option<u64>)| {
            let ((stop, stopped), member) = (oneshot::channel(), Arc::clone(member));
            let spares = Arc::clone(&self.spares);
            spawn(async move {
                tokio::select! {
                    biased;
                    _ = stopped => {}
                    never = watch(&member, &address, id) => match never {},
                    never = report::ask_all(&member, &address, id.unwrap_or(0)), if id.is_some() => match never {},
                    never = spares.keep(&member, &address, id.unwrap_or(0)), if id.is_some() => match never {},
                }
            });
            stop
        };
        let others = wanted.filter(|(address, _)| address != member.address());
        let kept =
            others.map(|key| (key.clone(), self.stops.remove(&key).unwrap_or_else(|| start(key))));
        self.stops = kept.collect();
    }
}

async fn watch(member: &Member, address: &str, id: Option<u64>) -> Infallible {
    loop {
        let error = ping(member, address, id).await.unwrap_err();
        let was_up = member.peers.send_if_modified(|peers| {
            peers.get_mut(address).is_some_and(|peer| std::mem::take(&mut peer.is_up))
        });
        if was_up {
            tracing::warn!("the member at {address} has stopped answering: {error}");
        } else if !is_hang_up(&error) {
            member.warn(format!("cannot reach the member at {address}: {error}"));
        }
        sleep(member.host.timeouts(0.4)).await;
    }
}

async fn ping(member: &Member, address: &str, id: Option<u64>) -> io::Result<Infallible> {
    let (mut link, profile) = dial(member, address, id).await?;
    loop {
        // Nothing arrives unasked, but the end of the connection does.
        match link.receive_with::<Response>(member.host.timeouts(1.0)).await {
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {}
            other => return Err(other.err().unwrap_or_else(unexpected)),
        }
        link.queue(&Request::Ping);
        match link.receive_with(member.host.timeouts(3.0)).await? {
            Response::Pong => {}
            Response::NotListed(entry) => member.note_unlisted(entry.read()?).await?,
            _ => return Err(unexpected()),
        }
        // Another watch of this address may have failed meanwhile.
        member.peers.send_if_modified(|peers| {
            let peer = peers.get_mut(address).filter(|peer| peer.profile.id == profile.id);
            peer.is_some_and(|peer| !std::mem::replace(&mut peer.is_up, true))
        });
    }
}
