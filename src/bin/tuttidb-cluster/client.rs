//! The tool's client: it sends commands to servers, and retries those that may yet succeed.

use std::io;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tokio_util::codec::FramedRead;
use tuttidb_engine::cluster::{Description, ToolRequest};
use tuttidb_engine::settings::split_address;
use tuttidb_engine::slots::{Map, ShardMember, decode, encode};
use tuttidb_proto::{ProtocolError, Reply, ReplyCodec, write_request};

use crate::Result;
use crate::options::Options;

const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
/// No reply that the tool asks for is longer.
const MAX_REPLY: u64 = 1 << 30;
pub const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub enum Failure {
    /// A server is down, or is not the leader. Another try may succeed.
    Transient(String),
    Final(String),
}

pub type Attempt<T> = std::result::Result<T, Failure>;

impl From<Failure> for String {
    fn from((Failure::Transient(cause) | Failure::Final(cause)): Failure) -> Self {
        cause
    }
}

/// Repeats `attempt` until it succeeds, fails for good, or has taken `time_limit`.
pub async fn retry<T>(
    time_limit: Duration,
    mut attempt: impl AsyncFnMut() -> Attempt<T>,
) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt().await {
            Err(Failure::Transient(_)) if started.elapsed() < time_limit => {
                sleep(POLL_INTERVAL).await
            }
            outcome => return Ok(outcome?),
        }
    }
}

impl Options {
    /// Where clients reach a member.
    pub fn address_of(&self, ShardMember { endpoint, .. }: &ShardMember) -> String {
        let is_tls = self.link.tls_replication;
        // A certificate more often names a host than its address.
        let is_named = is_tls && !endpoint.hostname.is_empty();
        let host = if is_named { &endpoint.hostname } else { &endpoint.ip };
        let port = endpoint.port_for(is_tls);
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    /// Sends one command on a new connection, and returns the bytes of a bulk reply.
    pub async fn call(&self, address: &str, words: &[&[u8]]) -> Attempt<Vec<u8>> {
        let reply = timeout(REPLY_TIMEOUT, self.exchange(address, words)).await;
        match reply.unwrap_or(Err(io::ErrorKind::TimedOut.into())) {
            Ok(Reply::Bulk(bytes)) => Ok(bytes),
            Ok(Reply::Error(error)) => {
                let error = String::from_utf8_lossy(&error);
                let code = error.split(' ').next().unwrap_or_default();
                let cause = format!("{address} answers: {error}");
                match code {
                    "READONLY" | "MASTERDOWN" | "LOADING" | "BUSY" => {
                        Err(Failure::Transient(cause))
                    }
                    _ => Err(Failure::Final(cause)),
                }
            }
            Ok(_) => Ok(Vec::new()),
            // The certificates are wrong, or the server does not speak RESP.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput
                ) =>
            {
                Err(Failure::Final(format!("cannot talk to {address}: {error}")))
            }
            Err(error) => Err(Failure::Transient(format!("cannot reach {address}: {error}"))),
        }
    }

    async fn exchange(&self, address: &str, words: &[&[u8]]) -> io::Result<Reply> {
        let (host, port) = split_address(address).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let mut stream = tuttidb_actors::dial(&self.link, host, port).await?;
        let mut request = Vec::new();
        if let Some(password) = &self.password {
            write_request(
                &mut request,
                &["AUTH", self.user.as_deref().unwrap_or("default"), password],
            );
        }
        write_request(&mut request, words);
        stream.write_all(&request).await?;
        stream.flush().await?;
        let mut replies = FramedRead::new(stream.take(MAX_REPLY), ReplyCodec);
        match next_reply(&mut replies).await? {
            // AUTH has succeeded.
            Reply::Status(_) if self.password.is_some() => next_reply(&mut replies).await,
            reply => Ok(reply),
        }
    }

    pub async fn inspect(&self, address: &str) -> Attempt<Description> {
        let reply = self.call(address, &[b"CLUSTER", b"INSPECT"]).await?;
        let is_valid = |found: &Description| {
            found.state.as_ref().is_none_or(|state| state.map.is_valid())
                && found.roster.as_ref().is_none_or(|roster| roster.is_valid())
        };
        check_reply(address, decode(&reply), is_valid)
    }

    /// Like [`Self::inspect`], for a server that may have only just been started.
    pub async fn inspect_with_retry(&self, address: &str) -> Result<Description> {
        retry(self.timeout.min(REPLY_TIMEOUT), async || self.inspect(address).await).await
    }

    pub async fn control(&self, address: &str, control: &ToolRequest) -> Attempt<Map> {
        let reply = self.call(address, &[b"CLUSTER", b"CONTROL", &encode(control)]).await?;
        check_reply(address, decode(&reply), Map::is_valid)
    }

    /// Finds the leader of the group that these servers are members of, and returns its address.
    pub async fn leader_of(&self, members: &[String]) -> Attempt<(String, Description)> {
        let mut failure = None;
        for member in members {
            let mut address = member.clone();
            // A follower names its leader, which may not be among `members`.
            for _ in 0..2 {
                match self.inspect(&address).await {
                    Ok(found) if found.is_leader && found.roster.is_some() => {
                        return Ok((address, found));
                    }
                    Ok(Description { roster: Some(roster), .. }) => {
                        address = self.address_of(roster.leader())
                    }
                    other => {
                        failure = other.err().or(failure);
                        break;
                    }
                }
            }
        }
        Err(failure
            .unwrap_or(Failure::Transient(format!("the group of {} has no leader", members[0]))))
    }
}

async fn next_reply(
    replies: &mut FramedRead<impl AsyncRead + Unpin, ReplyCodec>,
) -> io::Result<Reply> {
    match replies.next().await {
        Some(Ok(reply)) => Ok(reply),
        Some(Err(ProtocolError::Io(error))) if error.kind() != io::ErrorKind::Other => Err(error),
        // `FramedRead` reports an end of input inside a reply, such as after a TLS alert, as `Other`.
        Some(Err(ProtocolError::Io(_))) | None => {
            Err(io::Error::other("it closed the connection; does it want --tls?"))
        }
        Some(Err(error)) => Err(io::Error::new(io::ErrorKind::InvalidData, error.to_string())),
    }
}

fn check_reply<T>(address: &str, decoded: Result<T>, is_valid: impl Fn(&T) -> bool) -> Attempt<T> {
    let checked = decoded
        .and_then(|value| if is_valid(&value) { Ok(value) } else { Err("it is malformed".into()) });
    checked.map_err(|cause| Failure::Final(format!("cannot read the reply of {address}: {cause}")))
}
