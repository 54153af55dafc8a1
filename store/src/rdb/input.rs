//! Reads untrusted bytes. Memory grows with the bytes that arrive, never by a declared length.

use std::borrow::Cow;
use std::io::{self, Read};

use super::{CRC, Result, lzf};
use crate::value::Blob;

const READ_SIZE: usize = 64 * 1024;
const KEPT_SIZE: usize = 4 << 20;
/// `proto-max-bulk-len` has no upper bound, so this limit is simply far more than fits in memory.
const MAX_STRING_LEN: u64 = 1 << 40;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("it ends too early")]
    Truncated,
    #[error("{0}")]
    Damaged(&'static str),
    /// The data is valid, but uses a feature that tuttidb does not support.
    #[error("{0}")]
    Unsupported(String),
    #[error("{0}")]
    Io(#[from] io::Error),
}

pub struct Input<'a> {
    source: Box<dyn Read + Send + 'a>,
    /// If it is borrowed, it is all the input.
    buffer: Cow<'a, [u8]>,
    position: usize,
    /// The offset in the source at which `buffer` starts.
    base: u64,
    /// The checksum of all bytes before `buffer`. `None` after [`Self::take_checksum`].
    checksum: Option<crc::Digest<'static, u64, crc::Table<16>>>,
    /// Describes the fault in the last value read, if it was corrected rather than refused.
    pub(super) corrected: Option<String>,
}

impl<'a> Input<'a> {
    pub fn new(source: impl Read + Send + 'a) -> Self {
        let (source, checksum) = (Box::new(source), Some(CRC.digest()));
        let buffer = Cow::Owned(Vec::new());
        Self { source, buffer, position: 0, base: 0, checksum, corrected: None }
    }

    /// Reads bytes where they are, and computes no checksum.
    pub fn of_bytes(bytes: &'a [u8]) -> Self {
        Self { buffer: Cow::Borrowed(bytes), checksum: None, ..Self::new(io::empty()) }
    }

    pub fn offset(&self) -> u64 {
        self.base + self.position as u64
    }

    /// Returns the checksum of the bytes consumed so far, and stops computing it.
    pub fn take_checksum(&mut self) -> Option<u64> {
        let mut checksum = self.checksum.take()?;
        checksum.update(&self.buffer[..self.position]);
        Some(checksum.finalize())
    }

    /// Returns the buffered unread bytes: at least `len` of them, unless the source ends first.
    #[inline]
    pub fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        if self.buffer.len() - self.position < len {
            self.refill(len)?;
        }
        Ok(&self.buffer[self.position..])
    }

    #[cold]
    fn refill(&mut self, len: usize) -> io::Result<()> {
        let Cow::Owned(buffer) = &mut self.buffer else { return Ok(()) };
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&buffer[..self.position]);
        }
        buffer.drain(..self.position);
        // One long string must not leave its room behind for the rest of the file.
        if buffer.capacity() / 4 > len.max(KEPT_SIZE) {
            buffer.shrink_to(len.max(KEPT_SIZE));
        }
        self.base += std::mem::take(&mut self.position) as u64;
        let wanted = (len - buffer.len()).max(READ_SIZE);
        self.source.by_ref().take(wanted as u64).read_to_end(buffer).map(drop)
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&[u8]> {
        if self.peek(len)?.len() < len {
            return Err(ReadError::Truncated);
        }
        self.position += len;
        Ok(&self.buffer[self.position - len..self.position])
    }

    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| ReadError::Truncated)
    }

    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    /// Reads a number in RDB's length encoding.
    #[inline]
    pub(super) fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            0x00..=0x3f => first.into(),
            0x40..=0x7f => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            _ => return Err(ReadError::Damaged("a length is malformed")),
        })
    }

    #[inline]
    pub(super) fn string(&mut self) -> Result<Cow<'_, [u8]>> {
        let number = match self.byte()? {
            0xc0 => i32::from(self.byte()? as i8),
            0xc1 => i16::from_le_bytes(self.array()?).into(),
            0xc2 => i32::from_le_bytes(self.array()?),
            0xc3 => return self.compressed().map(Cow::Owned),
            first => {
                let len = self.length_from(first)?;
                return self.take(size(len)?).map(Cow::Borrowed);
            }
        };
        Ok(Cow::Owned(itoa::Buffer::new().format(number).into()))
    }

    #[inline]
    pub(super) fn blob(&mut self) -> Result<Blob> {
        self.string().map(|string| Blob::new(&string))
    }

    fn compressed(&mut self) -> Result<Vec<u8>> {
        const DAMAGED: ReadError = ReadError::Damaged("a compressed string is malformed");
        let (packed_len, len) = (size(self.length()?)?, size(self.length()?)?);
        if u32::try_from(len).is_err() {
            return Err(DAMAGED);
        }
        lzf::decompress(self.take(packed_len)?, len).ok_or(DAMAGED)
    }
}

fn size(len: u64) -> Result<usize> {
    let len = usize::try_from(len).ok().filter(|_| len <= MAX_STRING_LEN);
    len.ok_or(ReadError::Damaged("a string is too long"))
}
