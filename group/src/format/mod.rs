//! Version 1 of the format of a member's files and messages.
//!
//! A file or a connection starts with [`MAGIC`]. Records follow: a length and a CRC-32 of the body,
//! each four bytes little-endian, and then the body in the wire format of `postcard`.
//!
//! The bodies are types of our own, so that no upgrade of openraft changes a byte. Their fields and
//! variants are numbered by their order, which therefore must never change.

pub mod schema;

use std::io;
use std::ops::DerefMut;

use bytes::BufMut;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const MAGIC: &[u8; 16] = b"tuttidb-group:1\n";
pub const HEAD_LEN: usize = 8;
/// No record is longer. Effects are cut into entries well below it.
pub const MAX_BODY_LEN: usize = 8 << 20;

pub fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

/// Returns what follows the magic. A later version's magic fails with `Unsupported`, so it does not
/// count as damage.
pub fn strip_magic(bytes: &[u8]) -> io::Result<&[u8]> {
    match bytes.strip_prefix(&MAGIC[..MAGIC.len() - 2]) {
        Some([b'1', b'\n', rest @ ..]) => Ok(rest),
        Some([b'2'..=b'9', b'\n', ..]) => {
            Err(io::Error::new(io::ErrorKind::Unsupported, "its format is of a later release"))
        }
        _ => Err(invalid("it is not in the format of a tuttidb group")),
    }
}

pub fn write_record(out: &mut (impl BufMut + DerefMut<Target = [u8]>), body: &impl Serialize) {
    let start = out.len();
    out.put_bytes(0, HEAD_LEN);
    postcard::to_io(body, (&mut *out).writer()).expect("a vector takes every write");
    let (head, body) = out[start..].split_at_mut(HEAD_LEN);
    head[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
    head[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
}

/// The length of the record that `bytes` starts with, once its head is there.
pub fn record_len(bytes: &[u8], max_body_len: usize) -> io::Result<Option<usize>> {
    match bytes.first_chunk().map(|len| u32::from_le_bytes(*len) as usize) {
        Some(len) if len > max_body_len => {
            Err(invalid(format!("a record of {len} bytes is too long")))
        }
        len => Ok(len.map(|len| HEAD_LEN + len)),
    }
}

/// Returns the body of the record that `bytes` starts with, and the record's length.
pub fn check_record(bytes: &[u8]) -> io::Result<(&[u8], usize)> {
    let record = record_len(bytes, MAX_BODY_LEN)?.and_then(|len| bytes.get(..len));
    let (head, body) = record.ok_or_else(|| invalid("a record is cut short"))?.split_at(HEAD_LEN);
    if head[4..] != crc32fast::hash(body).to_le_bytes() {
        return Err(invalid("a record has the wrong checksum"));
    }
    Ok((body, HEAD_LEN + body.len()))
}

/// Reads the record that `bytes` starts with, and returns it with its length.
pub fn read_record<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<(T, usize)> {
    let (body, len) = check_record(bytes)?;
    match postcard::take_from_bytes(body) {
        Ok((value, [])) => Ok((value, len)),
        _ => Err(invalid("a record is malformed")),
    }
}
