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
use crate::member::Member;
use crate::net::handshake::dial_shard;
use crate::net::link::Link;
use crate::runtime::{sleep, spawn, timeout};

/// The most bytes that wait for one member. Each call counts for some more than its length.
const MAX_QUEUED: usize = 64 << 20;
const CALL_OVERHEAD: usize = 128;
/// How many calls are sent before their responses are awaited.
const MAX_PIPELINED: usize = 64;

type Queued = (Bytes, OwnedSemaphorePermit);

struct Queue {
    calls: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

/// By `group-address`. A queue's task ends when the queue is dropped.
#[derive(Default)]
pub struct Relay(BTreeMap<String, Queue>);

impl Relay {
    pub fn forward(&mut self, member: &Arc<Member>, call: &ShardCall, to: &[String]) {
        let call = Bytes::from(encode(call));
        if self.0.len() > to.len() {
            self.0.retain(|address, _| to.contains(address));
        }
        for address in to {
            if !self.0.contains_key(address) {
                let (calls, queued) = mpsc::unbounded_channel();
                spawn(run(Arc::clone(member), address.clone(), queued));
                let room = Arc::new(Semaphore::new(MAX_QUEUED));
                self.0.insert(address.clone(), Queue { calls, room });
            }
            let (queue, size) =
                (&self.0[address], (call.len() + CALL_OVERHEAD).min(MAX_QUEUED / 2));
            match Arc::clone(&queue.room).try_acquire_many_owned(size as u32) {
                Ok(permit) => _ = queue.calls.send((call.clone(), permit)),
                Err(_) => {
                    member.warn(format!("{address} is too slow, and misses published messages"))
                }
            }
        }
    }
}

async fn run(member: Arc<Member>, address: String, mut queued: mpsc::UnboundedReceiver<Queued>) {
    let (mut link, mut calls) = (None, Vec::new());
    loop {
        // An idle link is closed here, before the other side could close it under a message.
        let next = async { Ok(queued.recv_many(&mut calls, MAX_PIPELINED).await) };
        match timeout(25 * member.host.patience(), next).await {
            Ok(0) => return,
            Ok(_) => {}
            Err(_) => {
                link = None;
                continue;
            }
        }
        link = send_all(&member, &address, link, &calls).await.ok();
        calls.clear();
        if link.is_none() {
            while queued.try_recv().is_ok() {}
            sleep(member.host.timeouts(0.2)).await;
        }
    }
}

async fn send_all(
    member: &Member,
    address: &str,
    mut link: Option<Link>,
    calls: &[Queued],
) -> io::Result<Link> {
    let mut link = match link.take_if(Link::is_open) {
        Some(link) => link,
        None => dial_shard(member, address).await?,
    };
    for (call, _) in calls {
        send(member, &mut link, call.clone()).await?;
    }
    for _ in calls {
        receive::<ShardResponse>(&mut link, 4 * member.host.patience()).await?;
    }
    Ok(link)
}
