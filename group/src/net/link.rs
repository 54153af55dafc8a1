//! A connection that carries records. Its deadlines measure progress: a wait fails only if no byte
//! moves in either direction for the whole timeout. So a large record on a slow link may take as
//! long as it needs.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWrite};

use crate::environment::ByteStream;
use crate::format::{HEAD_LEN, MAGIC, read_record, record_len, strip_magic, write_record};
use crate::runtime::{Instant, now, timeout};

/// No record is longer until the peer has proved that it knows the secret.
pub const MAX_HANDSHAKE_LEN: usize = 8 << 10;

/// Each method that waits can be cancelled without losing a byte.
pub struct Link {
    stream: Box<dyn ByteStream>,
    input: BytesMut,
    output: Vec<u8>,
    /// How much of `output` has been written.
    sent: usize,
    /// The stream may hold back bytes that it has taken, as TLS does.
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

impl Link {
    pub fn new(stream: Box<dyn ByteStream>, idle_timeout: Duration) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            output: MAGIC.to_vec(),
            sent: 0,
            needs_flush: false,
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
            self.output.extend_from_slice(&keep_alive.record);
        }
    }

    /// Returns the record's length.
    pub fn queue(&mut self, body: &impl Serialize) -> usize {
        // On a slow link the output may never run empty.
        if self.sent > self.output.len() / 2 {
            self.output.drain(..mem::take(&mut self.sent));
        }
        let start = self.output.len();
        write_record(&mut self.output, body);
        if let Some(keep_alive) = &mut self.keep_alive {
            keep_alive.unanswered_since = None;
        }
        self.output.len() - start
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        while self.needs_flush || self.sent < self.output.len() {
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
        let move_bytes = poll_fn(|task| match self.poll_write(task) {
            Poll::Pending if self.input.len() < HEAD_LEN + self.max_body_len => {
                self.poll_read(task)
            }
            written => written,
        });
        timeout(idle_timeout, move_bytes).await
    }

    /// Ready once some bytes have been written, or the stream is flushed. Pending if nothing is queued.
    fn poll_write(&mut self, task: &mut Context) -> Poll<io::Result<()>> {
        let stream = Pin::new(&mut self.stream);
        if self.sent < self.output.len() {
            let len = ready!(stream.poll_write(task, &self.output[self.sent..]))?;
            self.sent += len;
            self.needs_flush = true;
            return Poll::Ready(if len > 0 { Ok(()) } else { Err(ErrorKind::WriteZero.into()) });
        } else if !self.needs_flush {
            return Poll::Pending;
        }
        ready!(stream.poll_flush(task))?;
        self.needs_flush = false;
        Poll::Ready(Ok(()))
    }

    fn poll_read(&mut self, task: &mut Context) -> Poll<io::Result<()>> {
        self.input.reserve(self.max_body_len.min(16 << 10));
        if ready!(pin!(self.stream.read_buf(&mut self.input)).poll(task))? == 0 {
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
