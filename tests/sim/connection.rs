//! A client's connection, with a timeout on each reply.

use std::future::poll_fn;
use std::task::Poll;

use tuttidb_proto::{Reply, write_request};

use crate::network::Stream;
use crate::time::{MILLISECOND, Time, now, wake_in};
use crate::workload::{Data, READS, text};
use crate::world::World;

/// Its methods return `None` once it has broken or timed out.
pub struct Connection {
    pub machine: usize,
    stream: Stream,
    input: Vec<u8>,
    /// Replies to an earlier call may still come, and would pass for those to the next.
    owes_replies: bool,
    /// How long it waits for the replies to one call.
    pub patience: Time,
}

impl Connection {
    pub fn open(world: &World, machine: usize) -> Option<Self> {
        let stream = world.dial(&world.outside, "client", machine).ok()?;
        Some(Self {
            machine,
            stream,
            input: Vec::new(),
            owes_replies: false,
            patience: 1500 * MILLISECOND,
        })
    }

    /// Sends the requests as a pipeline, and returns the last reply.
    pub async fn call(&mut self, requests: &[impl AsRef<str>]) -> Option<Reply> {
        let mut bytes = Vec::new();
        for request in requests {
            write_request(&mut bytes, &request.as_ref().split(' ').collect::<Vec<_>>());
        }
        self.exchange(&bytes, requests.len()).await
    }

    /// Sends one request, whose words may be any bytes.
    pub async fn call_words(&mut self, words: &[&[u8]]) -> Option<Reply> {
        let mut bytes = Vec::new();
        write_request(&mut bytes, words);
        self.exchange(&bytes, 1).await
    }

    async fn exchange(&mut self, bytes: &[u8], count: usize) -> Option<Reply> {
        if std::mem::replace(&mut self.owes_replies, true) {
            return None;
        }
        self.stream.send(bytes);
        let (deadline, mut last) = (wake_in(self.patience), None);
        for _ in 0..count {
            last = loop {
                if let Some((reply, len)) = Reply::parse(&self.input).expect("a valid reply") {
                    self.input.drain(..len);
                    break Some(reply);
                }
                let received = poll_fn(|_| match self.stream.receive(usize::MAX) {
                    Poll::Pending if now() >= deadline => Poll::Ready(None),
                    progress => progress.map(Result::ok),
                });
                self.input.extend(received.await.filter(|bytes| !bytes.is_empty())?);
            };
        }
        self.owes_replies = false;
        last
    }

    /// Reads all the data in one transaction, and says whether the server is a primary. `sync` is a
    /// command that promises that this data is on disk.
    pub async fn read_data(&mut self, sync: Option<&str>) -> Option<(Data, bool)> {
        match self.call(&[&["MULTI"], sync.as_slice(), &READS, &["EXEC"]].concat()).await? {
            Reply::Array(replies) if !matches!(replies[0], Reply::Error(_)) => {
                Some(Data::parse(&replies))
            }
            _ => None,
        }
    }

    /// Whether the replication and persistence sections of INFO have all these lines.
    pub async fn shows(&mut self, lines: &[&str]) -> Option<bool> {
        let info = self.call(&["INFO replication persistence"]).await?;
        Some(lines.iter().all(|wanted| text(&info).lines().any(|line| line == *wanted)))
    }
}
