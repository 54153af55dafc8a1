//! What a connection has yet to send: replies, pushes, and a replica's snapshot.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;
use tokio::sync::mpsc;
use tuttidb_engine::{Admission, BatchKind, ClientKind, SnapshotWriter};
use tuttidb_proto::ReplyWriter;

use super::pipeline::KEPT_BUFFER;

/// The most pieces in one write.
const MAX_SLICES: usize = 128;
const CHUNK_SIZE: usize = 256 * 1024;
/// How many chunks of a snapshot are encoded ahead of the socket.
const CHUNKS_AHEAD: usize = 4;

#[derive(Default)]
pub struct OutputBuffer {
    /// Large strings that the DB has shared, and the replies around them. They go before `bytes`.
    pieces: VecDeque<Bytes>,
    pieces_len: usize,
    bytes: Vec<u8>,
    /// How many of `bytes` have been written.
    sent: usize,
    snapshot: Option<SnapshotReceiver>,
    /// At most how many of the unsent bytes are pushes, and whose limit holds for those.
    pushes: Option<(usize, ClientKind)>,
    /// Since when the soft limit has been passed, in milliseconds of the DB's uptime.
    over_soft_limit_since: Option<i64>,
    pub is_for_replica: bool,
}

struct SnapshotReceiver {
    /// An empty chunk says that the snapshot is whole.
    chunks: mpsc::Receiver<Vec<u8>>,
    /// The stream since the snapshot was taken, which is sent after it.
    later: Vec<u8>,
}

impl OutputBuffer {
    /// How many bytes are ready for the socket.
    #[inline]
    pub fn unsent_len(&self) -> usize {
        self.pieces_len + self.bytes.len() - self.sent
    }

    /// Offers a stream the unsent bytes. Call [`Self::advance`] with how many it took.
    #[inline]
    pub fn poll_write<S: AsyncWrite + ?Sized>(
        &self,
        stream: Pin<&mut S>,
        task: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let last = &self.bytes[self.sent..];
        if self.pieces.is_empty() {
            return stream.poll_write(task, last);
        }
        let pieces = self.pieces.iter().map(|piece| &piece[..]).chain([last]);
        let slices: Vec<IoSlice> = pieces.take(MAX_SLICES).map(IoSlice::new).collect();
        stream.poll_write_vectored(task, &slices)
    }

    /// All the bytes that it holds.
    #[inline]
    pub fn len(&self) -> usize {
        self.unsent_len() + self.snapshot.as_ref().map_or(0, |snapshot| snapshot.later.len())
    }

    /// Moves the replies of a batch to the end.
    #[inline]
    pub fn append(&mut self, replies: &mut ReplyWriter, kind: BatchKind) {
        let earlier = self.pushes.map_or(0, |(len, _)| len);
        match kind {
            BatchKind::Pushes(limit) => self.pushes = Some((earlier + replies.len(), limit)),
            BatchKind::CatchUp => {
                (self.pushes, self.is_for_replica) = (Some((earlier, ClientKind::Replica)), true)
            }
            BatchKind::Own | BatchKind::Replies | BatchKind::RepliesBeforeBlocking => {}
        }
        if replies.has_shared() && self.snapshot.is_none() {
            self.append_shared(replies);
        }
        let bytes = replies.buffer();
        match self.snapshot.as_mut().map_or(&mut self.bytes, |snapshot| &mut snapshot.later) {
            end if end.is_empty() => mem::swap(end, bytes),
            end => end.append(bytes),
        }
        bytes.shrink_to(KEPT_BUFFER);
    }

    fn append_shared(&mut self, replies: &mut ReplyWriter) {
        let mut push = |piece: Bytes| {
            self.pieces_len += piece.len();
            self.pieces.push_back(piece);
        };
        if !self.bytes.is_empty() {
            push(Bytes::from(mem::take(&mut self.bytes)).slice(mem::take(&mut self.sent)..));
        }
        replies.drain_shared(push);
    }

    /// Drops the first `len` unsent bytes.
    #[inline]
    pub fn advance(&mut self, mut len: usize) {
        while let Some(first) = self.pieces.front_mut() {
            let part = len.min(first.len());
            first.advance(part);
            (len, self.pieces_len) = (len - part, self.pieces_len - part);
            if !first.is_empty() {
                return;
            }
            self.pieces.pop_front();
            if self.pieces.is_empty() {
                self.pieces.shrink_to(MAX_SLICES);
            }
        }
        self.sent += len;
        if self.sent == self.bytes.len() {
            self.sent = 0;
            self.bytes.clear();
            self.bytes.shrink_to(KEPT_BUFFER);
        } else if self.sent > self.bytes.len() / 2 {
            self.bytes.drain(..mem::take(&mut self.sent));
        }
    }

    /// Takes everything, for a connection that has no socket.
    pub fn take(&mut self) -> Vec<u8> {
        if self.pieces.is_empty() {
            return mem::take(&mut self.bytes);
        }
        let mut all = Vec::with_capacity(mem::take(&mut self.pieces_len) + self.bytes.len());
        mem::take(&mut self.pieces).into_iter().for_each(|piece| all.extend_from_slice(&piece));
        all.append(&mut self.bytes);
        all
    }

    /// Has a snapshot follow the bytes so far.
    pub fn start_snapshot(&mut self) -> SnapshotSender {
        let (sender, chunks) = mpsc::channel(CHUNKS_AHEAD);
        self.snapshot = Some(SnapshotReceiver { chunks, later: Vec::new() });
        SnapshotSender(sender)
    }

    pub fn is_sending_snapshot(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Makes the next part of the snapshot ready for the socket. After an error the connection must end.
    #[inline]
    pub fn poll_snapshot(&mut self, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(snapshot) = &mut self.snapshot else { return Poll::Pending };
        let chunk = ready!(snapshot.chunks.poll_recv(task));
        let chunk = chunk.ok_or_else(|| io::Error::other("the snapshot could not be encoded"))?;
        if chunk.is_empty() {
            self.bytes.append(&mut snapshot.later);
            self.snapshot = None;
        }
        self.bytes.extend(chunk);
        Poll::Ready(Ok(()))
    }

    /// Whether it has passed `client-output-buffer-limit`. A snapshot does not count.
    #[inline]
    pub fn is_over_limit(&mut self, admission: &Admission) -> bool {
        let counted =
            self.snapshot.as_ref().map_or(self.unsent_len(), |snapshot| snapshot.later.len());
        if counted == 0 {
            self.pushes = None;
            self.over_soft_limit_since = None;
            return false;
        }
        self.pushes = self.pushes.map(|(len, kind)| (len.min(counted), kind));
        let (len, kind) = self.pushes.unwrap_or((counted, ClientKind::Normal));
        let (limit, uptime) = (admission.output_limit(kind), admission.traffic.uptime());
        let is_over_soft = (1..=len).contains(&limit.soft);
        self.over_soft_limit_since =
            is_over_soft.then(|| self.over_soft_limit_since.unwrap_or(uptime));
        (1..=len).contains(&limit.hard)
            || self
                .over_soft_limit_since
                .is_some_and(|since| (uptime - since) as u64 / 1000 > limit.soft_seconds)
    }
}

/// The end of a snapshot that another thread writes to. It waits while the socket is behind, and fails
/// once the connection has ended.
pub struct SnapshotSender(mpsc::Sender<Vec<u8>>);

impl SnapshotSender {
    pub fn run(mut self, transfer: SnapshotWriter) -> io::Result<()> {
        transfer(&mut self)?;
        self.send(&[])
    }

    fn send(&self, chunk: &[u8]) -> io::Result<()> {
        self.0.blocking_send(chunk.into()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for SnapshotSender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk @ [_, ..] = &bytes[..bytes.len().min(CHUNK_SIZE)] else { return Ok(0) };
        self.send(chunk).map(|()| chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
