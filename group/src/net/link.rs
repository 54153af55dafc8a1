//! A connection that carries records.

use std::io;

use bytes::{Buf, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::format::{MAGIC, read_record, record_len, strip_magic, write_record};
use crate::host::Stream;

/// No record is longer until the peer has proved that it knows the secret.
pub const MAX_HANDSHAKE_LEN: usize = 8 << 10;

/// Each method that waits can be cancelled without losing a byte.
pub struct Link {
    stream: Box<dyn Stream>,
    input: BytesMut,
    output: Vec<u8>,
    sent: usize,
    has_magic: bool,
    pub max_body_len: usize,
}

impl Link {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        let (input, output) = (BytesMut::new(), MAGIC.to_vec());
        Self { stream, input, output, sent: 0, has_magic: false, max_body_len: MAX_HANDSHAKE_LEN }
    }

    pub fn queue(&mut self, body: &impl Serialize) {
        write_record(&mut self.output, body);
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        while self.sent < self.output.len() {
            match self.stream.write(&self.output[self.sent..]).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                len => self.sent += len,
            }
        }
        self.output.clear();
        self.sent = 0;
        self.stream.flush().await
    }

    pub async fn send(&mut self, body: &(impl Serialize + Sync)) -> io::Result<()> {
        self.queue(body);
        self.flush().await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        loop {
            if !self.has_magic && self.input.len() >= MAGIC.len() {
                strip_magic(&self.input)?;
                self.input.advance(MAGIC.len());
                self.has_magic = true;
            }
            let head = if self.has_magic { &self.input[..] } else { &[] };
            let wanted = record_len(head, self.max_body_len)?.unwrap_or(usize::MAX);
            if wanted <= self.input.len() {
                let (body, len) = read_record(&self.input)?;
                self.input.advance(len);
                return Ok(body);
            }
            self.input.reserve(self.max_body_len.min(16 << 10));
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "it closed the connection",
                ));
            }
        }
    }
}
