//! A connection that carries records. Its deadlines measure progress: a wait fails only if no byte
//! moves in either direction for the whole timeout. So a large record on a slow link may take as
//! long as it needs.
//!
//! `FramedWrite` buffers the output. The input has a buffer of its own, because `FramedRead` cannot read
//! without decoding: while a write is blocked, the link must go on reading, so that the other side's
//! keep-alives count as progress.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::{FutureExt, SinkExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;
use tokio_util::codec::{Encoder, FramedWrite};

use crate::environment::ByteStream;
use crate::format::{HEAD_LEN, MAGIC, read_record, record_len, strip_magic, write_record};
use crate::runtime::{Instant, now, timeout};

/// No record is longer until the peer has proved that it knows the secret.
pub const MAX_HANDSHAKE_LEN: usize = 8 << 10;

/// Each method that waits can be cancelled without losing a byte.
pub struct Link {
    stream: FramedWrite<Box<dyn ByteStream>, RecordEncoder>,
    input: BytesMut,
    /// True until the output is written and the stream is flushed. TLS holds back bytes until then.
    needs_flush: bool,
    has_magic: bool,
    pub max_body_len: usize,
    /// A wait fails if no byte moves for this long.
    idle_timeout: Duration,
    keep_alive: Option<KeepAlive>,
    /// Called with each keep-alive that is sent because bytes keep arriving.
    pub on_slow_arrival: Option<Box<dyn Fn() + Send + Sync>>,
}

/// A sender cannot see the network's buffers drain, so the receiver sends keep-alives while bytes
/// arrive.
struct KeepAlive {
    record: Vec<u8>,
    /// When bytes first arrived after the last record that we queued.
    unanswered_since: Option<Instant>,
}

struct RecordEncoder;

impl<T: Serialize> Encoder<T> for RecordEncoder {
    type Error = io::Error;

    fn encode(&mut self, body: T, out: &mut BytesMut) -> io::Result<()> {
        write_record(out, &body);
        Ok(())
    }
}

impl Link {
    pub fn new(stream: Box<dyn ByteStream>, idle_timeout: Duration) -> Self {
        let mut stream = FramedWrite::new(stream, RecordEncoder);
        stream.write_buffer_mut().extend_from_slice(MAGIC);
        Self {
            stream,
            input: BytesMut::new(),
            needs_flush: true,
            has_magic: false,
            max_body_len: MAX_HANDSHAKE_LEN,
            idle_timeout,
            keep_alive: None,
            on_slow_arrival: None,
        }
    }

    /// From now on, sends this record while bytes keep arriving and nothing else is sent.
    pub fn set_keep_alive(&mut self, body: &impl Serialize) {
        let mut record = Vec::new();
        write_record(&mut record, body);
        self.keep_alive = Some(KeepAlive { record, unanswered_since: None });
    }

    pub fn keep_alive_interval(&self) -> Duration {
        self.idle_timeout / 4
    }

    /// Does nothing unless [`Self::set_keep_alive`] has been called.
    pub fn queue_keep_alive(&mut self) {
        if let Some(keep_alive) = &mut self.keep_alive {
            keep_alive.unanswered_since = None;
            self.stream.write_buffer_mut().extend_from_slice(&keep_alive.record);
            self.needs_flush = true;
        }
    }

    /// Queues a record, and returns its length. This never waits, so the caller must limit what it queues.
    pub fn queue(&mut self, body: &impl Serialize) -> usize {
        let start = self.unsent_len();
        self.stream.start_send_unpin(body).expect("the encoder takes every record");
        self.needs_flush = true;
        if let Some(keep_alive) = &mut self.keep_alive {
            keep_alive.unanswered_since = None;
        }
        self.unsent_len() - start
    }

    fn unsent_len(&self) -> usize {
        self.stream.write_buffer().len()
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        while self.needs_flush {
            self.move_bytes(self.idle_timeout).await?;
        }
        Ok(())
    }

    pub async fn send(&mut self, body: &(impl Serialize + Sync)) -> io::Result<()> {
        self.queue(body);
        self.flush().await
    }

    /// Waits for the next record, and meanwhile sends what is queued.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.receive_with(self.idle_timeout).await
    }

    pub async fn receive_with<T: DeserializeOwned>(
        &mut self,
        idle_timeout: Duration,
    ) -> io::Result<T> {
        loop {
            if let Some(body) = self.take_record()? {
                return Ok(body);
            }
            self.move_bytes(idle_timeout).await?;
        }
    }

    /// Checks an idle link. Returns false if it has been closed, or if unexpected bytes have
    /// arrived.
    pub fn is_open(&mut self) -> bool {
        self.input.is_empty() && poll_fn(|task| self.poll_read(task)).now_or_never().is_none()
    }

    fn take_record<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        if !self.has_magic && self.input.len() >= MAGIC.len() {
            strip_magic(&self.input)?;
            self.input.advance(MAGIC.len());
            self.has_magic = true;
        }
        let head = if self.has_magic { &self.input[..] } else { &[] };
        if record_len(head, self.max_body_len)?.is_none_or(|len| len > self.input.len()) {
            return Ok(None);
        }
        let (body, len) = read_record(&self.input)?;
        self.input.advance(len);
        Ok(Some(body))
    }

    /// Waits until some bytes have been written, or else read.
    async fn move_bytes(&mut self, idle_timeout: Duration) -> io::Result<()> {
        let progress = poll_fn(|task| match self.poll_write(task) {
            Poll::Pending if self.input.len() < HEAD_LEN + self.max_body_len => {
                self.poll_read(task)
            }
            written => written,
        });
        timeout(idle_timeout, progress).await
    }

    /// Ready once some bytes have been written, or the stream is flushed. Pending if nothing is queued.
    fn poll_write(&mut self, task: &mut Context) -> Poll<io::Result<()>> {
        if !self.needs_flush {
            return Poll::Pending;
        }
        let unsent_before = self.unsent_len();
        match SinkExt::<()>::poll_flush_unpin(&mut self.stream, task) {
            Poll::Ready(Ok(())) => self.needs_flush = false,
            Poll::Pending if self.unsent_len() < unsent_before => {}
            // `FramedWrite` has its own text for this error, which would reach the log.
            Poll::Ready(Err(error)) if error.kind() == ErrorKind::WriteZero => {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            blocked_or_failed => return blocked_or_failed,
        }
        Poll::Ready(Ok(()))
    }

    fn poll_read(&mut self, task: &mut Context) -> Poll<io::Result<()>> {
        self.input.reserve(self.max_body_len.min(16 << 10));
        if ready!(pin!(self.stream.get_mut().read_buf(&mut self.input)).poll(task))? == 0 {
            let error = io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection");
            return Poll::Ready(Err(error));
        }
        let interval = self.keep_alive_interval();
        if let Some(keep_alive) = &mut self.keep_alive
            && now() - *keep_alive.unanswered_since.get_or_insert_with(now) >= interval
        {
            self.queue_keep_alive();
            if let Some(on_slow_arrival) = &self.on_slow_arrival {
                on_slow_arrival();
            }
        }
        Poll::Ready(Ok(()))
    }
}
