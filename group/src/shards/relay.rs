//! Forwards PUBLISH to the other members of the cluster. As in Redis, a member that cannot be reached
//! misses the messages, and none gets one twice.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tuttidb_engine::cluster::{ShardCall, ShardResponse};
use tuttidb_engine::slots::encode;

use super::link::{receive, send};
use crate::net::handshake::dial_shard;
use crate::net::link::Link;
use crate::runtime::{sleep, spawn, timeout};
use crate::shared::Shared;

// In election timeouts.
const REDIAL_DELAY: f64 = 0.2;

/// The most bytes that may be queued for one member. A call counts as its length plus
/// `CALL_OVERHEAD`.
const MAX_QUEUED: usize = 64 << 20;
const CALL_OVERHEAD: usize = 128;
/// How many calls are sent before their responses are awaited.
const MAX_PIPELINED: usize = 64;

type QueuedCall = (Bytes, OwnedSemaphorePermit);

struct RelayQueue {
    calls: mpsc::UnboundedSender<QueuedCall>,
    room: Arc<Semaphore>,
}

/// A queue for each member, by `group-address`. A queue's task ends when the queue is dropped.
#[derive(Default)]
pub struct Relay(BTreeMap<String, RelayQueue>);

impl Relay {
    pub fn forward(&mut self, shared: &Arc<Shared>, call: &ShardCall, to: &[String]) {
        let call = Bytes::from(encode(call));
        if self.0.len() > to.len() {
            self.0.retain(|address, _| to.contains(address));
        }
        for address in to {
            if !self.0.contains_key(address) {
                let (calls, queued) = mpsc::unbounded_channel();
                spawn(run(Arc::clone(shared), address.clone(), queued));
                let room = Arc::new(Semaphore::new(MAX_QUEUED));
                self.0.insert(address.clone(), RelayQueue { calls, room });
            }
            let (queue, size) =
                (&self.0[address], (call.len() + CALL_OVERHEAD).min(MAX_QUEUED / 2));
            match Arc::clone(&queue.room).try_acquire_many_owned(size as u32) {
                Ok(permit) => _ = queue.calls.send((call.clone(), permit)),
                Err(_) => {
                    shared.warn(format!("{address} is too slow, and misses published messages"))
                }
            }
        }
    }
}

async fn run(
    shared: Arc<Shared>,
    address: String,
    mut queued: mpsc::UnboundedReceiver<QueuedCall>,
) {
    let (mut link, mut calls) = (None, Vec::new());
    loop {
        // Close an idle link first. If the other side closed it, a message on its way would be
        // lost.
        let next = async { Ok(queued.recv_many(&mut calls, MAX_PIPELINED).await) };
        match timeout(25 * shared.env.peer_timeout(), next).await {
            Ok(0) => return,
            Ok(_) => {}
            Err(_) => {
                link = None;
                continue;
            }
        }
        link = send_all(&shared, &address, link, &calls).await.ok();
        calls.clear();
        if link.is_none() {
            while queued.try_recv().is_ok() {}
            sleep(shared.env.timeouts(REDIAL_DELAY)).await;
        }
    }
}

async fn send_all(
    shared: &Shared,
    address: &str,
    mut link: Option<Link>,
    calls: &[QueuedCall],
) -> io::Result<Link> {
    let mut link = match link.take_if(Link::is_open) {
        Some(link) => link,
        None => dial_shard(shared, address).await?,
    };
    for (call, _) in calls {
        send(shared, &mut link, call.clone()).await?;
    }
    for _ in calls {
        receive::<ShardResponse>(&mut link, 4 * shared.env.peer_timeout()).await?;
    }
    Ok(link)
}
