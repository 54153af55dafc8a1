//! The links between shards. The dialer sends calls, and gets one response to each, in order.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;
use std::{io, mem};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tuttidb_engine::Leadership;
use tuttidb_engine::cluster::{LocalShard, forwarded_event, transaction_event};
use tuttidb_engine::cluster::{ShardCall, ShardRequest, ShardResponse, encode_call};
use tuttidb_engine::slots::{Destination, ShardId, decode, encode};

use super::transact;
use crate::format::invalid;
use crate::net::handshake::dial_shard;
use crate::net::link::Link;
use crate::net::message::{printable, unexpected};
use crate::runtime::{now, timeout};
use crate::shared::Shared;

// In election timeouts.
const READ_CLOCK_TIMEOUT: f64 = 2.0;

/// The longest message: the RESTORE of the largest value that a log can hold, and a chunk before it.
const MAX_MESSAGE_LEN: u64 = (4 << 30) + (1 << 20);

/// A message is cut into parts, because a value can be longer than a record. An empty part is a
/// keep-alive.
#[derive(Serialize, Deserialize)]
struct MessagePart {
    bytes: Bytes,
    is_last: bool,
}

pub async fn send(shared: &Shared, link: &mut Link, mut message: impl Buf) -> io::Result<()> {
    while message.has_remaining() {
        let bytes = message.copy_to_bytes(message.remaining().min(shared.env.limits.entry));
        let part = MessagePart { bytes, is_last: !message.has_remaining() };
        link.send(&part).await?;
    }
    Ok(())
}

pub async fn receive<T: DeserializeOwned>(link: &mut Link, wait: Duration) -> io::Result<T> {
    let mut message = Vec::new();
    while message.len() as u64 <= MAX_MESSAGE_LEN {
        let MessagePart { bytes, is_last } = link.receive_with(wait).await?;
        message.extend_from_slice(&bytes);
        if is_last {
            return decode(&message)
                .map_err(|cause| invalid(format!("cannot read a message: {cause}")));
        }
    }
    Err(invalid("a message is too long"))
}

/// Answers a member of another shard until it hangs up.
pub async fn answer_all(shared: &Shared, mut link: Link) -> io::Result<Infallible> {
    let silence = 50 * shared.env.peer_timeout();
    link.set_keep_alive(&MessagePart { bytes: Bytes::new(), is_last: false });
    loop {
        let response = match receive(&mut link, silence).await? {
            ShardCall::Publish { cluster, messages } => {
                let (done, taken) = oneshot::channel::<()>();
                (shared.env.tell)(forwarded_event(cluster, messages, done));
                let _ = taken.await;
                ShardResponse::Done
            }
            ShardCall::Clock => ShardResponse::Time(shared.env.time.wall_micros()),
            ShardCall::Request { cluster, shard, request } => {
                let work = move |local: &mut LocalShard| local.answer(cluster, shard, request);
                let answer = transact(shared, None, work);
                while_committing(shared, &mut link, answer)
                    .await?
                    .unwrap_or(ShardResponse::NotLeader)
            }
        };
        send(shared, &mut link, Bytes::from(encode(&response))).await?;
    }
}

/// Waits for `work`, and sends keep-alives while this shard is committing entries. Returns `None`
/// if the work has failed, or if nothing has been committed for a long time.
async fn while_committing<T>(
    shared: &Shared,
    link: &mut Link,
    work: impl Future<Output = io::Result<T>> + Send,
) -> io::Result<Option<T>> {
    let (mut work, mut committed, mut advanced_at) = (pin!(work), shared.last_committed(), now());
    while now() - advanced_at < 50 * shared.env.peer_timeout() {
        let outcome = (&mut work).map(|outcome| Ok(outcome.ok()));
        if let Ok(outcome) = timeout(link.keep_alive_interval(), outcome).await {
            return Ok(outcome);
        }
        let has_advanced = mem::replace(&mut committed, shared.last_committed()) != committed;
        if has_advanced {
            advanced_at = now();
        }
        if has_advanced || shared.progress().last > committed {
            link.queue_keep_alive();
            link.flush().await?;
        }
    }
    Ok(None)
}

/// Reads the clock of any member of the cluster, as an offset from this member's monotonic clock.
pub async fn read_clock(shared: &Shared, address: &str) -> io::Result<Option<i64>> {
    let read = async {
        let mut link = dial_shard(shared, address).await?;
        let asked_at = shared.env.time.monotonic_micros();
        send(shared, &mut link, encode_call(ShardCall::Clock)).await?;
        match receive(&mut link, shared.env.peer_timeout()).await? {
            ShardResponse::Time(time) => Ok(shared.env.clock_offset(time, asked_at)),
            _ => Err(unexpected()),
        }
    };
    // With the TCP, TLS and link handshakes, the call takes up to five round trips.
    timeout(shared.env.timeouts(READ_CLOCK_TIMEOUT), read).await
}

/// Finds the leaders of shards, and keeps the link to each one that has answered.
pub struct ShardCaller<'a> {
    pub shared: &'a Shared,
    leadership: Leadership,
    links: BTreeMap<ShardId, Link>,
}

impl<'a> ShardCaller<'a> {
    /// More links than this are closed, so that a member's descriptors do not grow with the cluster.
    const MAX_LINKS: usize = 4;

    pub fn new(shared: &'a Shared, leadership: Leadership) -> Self {
        Self { shared, leadership, links: BTreeMap::new() }
    }

    /// Has this member's own engine run `work`. Fails if the leadership has ended.
    pub async fn transact<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut LocalShard) -> T + Send + 'static,
    ) -> io::Result<T> {
        transact(self.shared, Some(self.leadership), work).await
    }

    /// Like [`Self::transact`], without waiting. The work is skipped while writes are paused.
    pub fn tell(&self, work: impl FnOnce(&mut LocalShard) + Send + 'static) {
        (self.shared.env.tell)(transaction_event(Some(self.leadership), work, drop));
    }

    /// Tries the shard's members until one answers. So the request may arrive more than once.
    pub async fn call(
        &mut self,
        to: &Destination,
        request: ShardRequest,
    ) -> io::Result<ShardResponse> {
        let Destination { cluster, shard, is_own, ref addresses } = *to;
        if is_own {
            return refusal_to_error(
                self.transact(move |local| local.answer(cluster, shard, request)).await?,
            );
        }
        let mut failure = io::Error::other("it has no leader");
        let known = self.links.get_mut(&shard).is_some_and(Link::is_open).then_some(None);
        let others = addresses.iter().filter(|address| *address != self.shared.address());
        for address in known.into_iter().chain(others.map(Some)).collect::<Vec<_>>() {
            if let Some(address) = address {
                let dialed = dial_shard(self.shared, address).await;
                let Ok(link) = dialed.map_err(|error| failure = error) else { continue };
                if self.links.len() >= Self::MAX_LINKS {
                    self.links.clear();
                }
                self.links.insert(shard, link);
            }
            match self.exchange(to, request.clone()).await {
                Ok(ShardResponse::NotLeader) => {}
                Ok(response) => return refusal_to_error(response),
                Err(error) => failure = error,
            }
        }
        let first = addresses.first().map_or("", String::as_str);
        Err(io::Error::other(format!("cannot reach the shard of {first}: {failure}")))
    }

    /// Sends the request once, to the member that answered this shard's last one.
    pub async fn call_once(
        &mut self,
        to: &Destination,
        request: ShardRequest,
    ) -> io::Result<ShardResponse> {
        self.exchange(to, request).await.and_then(refusal_to_error)
    }

    async fn exchange(
        &mut self,
        to: &Destination,
        request: ShardRequest,
    ) -> io::Result<ShardResponse> {
        /// Even a slow shard imports this many bytes in one peer timeout.
        const SLOW_BYTES: usize = 8 << 20;
        let mut link = self.links.remove(&to.shard).ok_or(io::ErrorKind::NotConnected)?;
        let message =
            encode_call(ShardCall::Request { cluster: to.cluster, shard: to.shard, request });
        let wait = self.shared.env.peer_timeout() * (1 + message.remaining() / SLOW_BYTES) as u32;
        send(self.shared, &mut link, message).await?;
        let response = receive(&mut link, wait).await?;
        if !matches!(response, ShardResponse::NotLeader) {
            self.links.insert(to.shard, link);
        }
        Ok(response)
    }
}

fn refusal_to_error(response: ShardResponse) -> io::Result<ShardResponse> {
    match response {
        ShardResponse::Refused(cause) => Err(io::Error::other(printable(&cause))),
        ShardResponse::NoRoom(cause) => Ok(ShardResponse::NoRoom(printable(&cause))),
        ShardResponse::NotLeader => Err(io::Error::other("the other shard has changed its leader")),
        response => Ok(response),
    }
}
