//! The payloads of DUMP and FUNCTION DUMP: RDB records, then a footer with the RDB version and a
//! checksum.

use super::encode::{Output, tag_of};
use super::version::{self, OLDEST_WRITTEN};
use super::{CRC, Input, ReadError, decode, tag};
use crate::error::{Error, Result};
use crate::value::{Blob, Limits, Value};

const BAD_FOOTER: Error = Error::new("ERR DUMP payload version or checksum are wrong");
const BAD_FORMAT: Error = Error::new("ERR Bad data format");

pub fn of_value(value: &Value, compresses: bool) -> Vec<u8> {
    let mut payload = Vec::new();
    append_value(&mut payload, value, compresses);
    payload
}

/// Appends the payload of a value to `out`.
pub fn append_value(out: &mut Vec<u8>, value: &Value, compresses: bool) {
    with_footer(out, version::needed_by(value), compresses, |output| {
        output.raw(&[tag_of(value)]);
        output.value(value);
    })
}

/// Returns the size of a value in a snapshot, not counting its type byte.
pub fn value_len(value: &Value, compresses: bool) -> usize {
    const TYPE_AND_FOOTER: usize = 1 + size_of::<u16>() + size_of::<u64>();
    of_value(value, compresses).len() - TYPE_AND_FOOTER
}

/// Decodes a payload, and also returns whether it is portable. A payload is portable if every Redis
/// from 7.0 on would decode it to this same value.
pub fn to_value(payload: &[u8], limits: &Limits) -> Result<(Value, bool)> {
    let (records, version) = strip_footer(payload)?;
    let mut input = Input::of_bytes(records);
    match input.byte().and_then(|tag| decode::value(&mut input, tag, version, limits)) {
        Ok(value) if !value.is_empty_collection() => {
            let is_portable = version <= OLDEST_WRITTEN
                && version::needed_by(&value) == OLDEST_WRITTEN
                && records.first() == Some(&tag_of(&value))
                && input.corrected.is_none();
            Ok((value, is_portable))
        }
        Err(ReadError::Unsupported(cause)) => Err(format!("ERR the payload {cause}").into()),
        _ => Err(BAD_FORMAT),
    }
}

/// Returns true if every Redis from 7.0 on can read this FUNCTION DUMP payload.
pub fn is_portable(payload: &[u8]) -> bool {
    strip_footer(payload).is_ok_and(|(_, version)| version <= OLDEST_WRITTEN)
}

pub fn of_libraries(sources: &[Blob], compresses: bool) -> Vec<u8> {
    let mut payload = Vec::new();
    with_footer(&mut payload, OLDEST_WRITTEN, compresses, |output| output.libraries(sources));
    payload
}

/// Returns the source code of each library in the payload.
pub fn to_libraries(payload: &[u8]) -> Result<Vec<Blob>> {
    let (mut input, mut sources) = (Input::new(strip_footer(payload)?.0), Vec::new());
    while let Ok(tag) = input.byte() {
        if tag != tag::LIBRARY {
            return Err(Error::new("ERR given type is not a function"));
        }
        sources.push(input.blob().map_err(|_| BAD_FORMAT)?);
    }
    Ok(sources)
}

impl Output<'_> {
    pub(super) fn libraries(&mut self, sources: &[Blob]) {
        for source in sources {
            self.raw(&[tag::LIBRARY]);
            self.string(source);
        }
    }
}

fn with_footer(out: &mut Vec<u8>, version: u16, compresses: bool, write: impl FnOnce(&mut Output)) {
    let mut output = Output::new(out, compresses);
    write(&mut output);
    output.raw(&version.to_le_bytes());
    output.finish().expect("a vector takes every write");
}

/// Verifies the footer, and returns the records and their RDB version.
fn strip_footer(payload: &[u8]) -> Result<(&[u8], u16)> {
    let (checked, checksum) = payload.split_last_chunk().ok_or(BAD_FOOTER)?;
    let (records, version) = checked.split_last_chunk().ok_or(BAD_FOOTER)?;
    let version = u16::from_le_bytes(*version);
    let is_valid =
        version::is_readable(version) && CRC.checksum(checked) == u64::from_le_bytes(*checksum);
    if is_valid { Ok((records, version)) } else { Err(BAD_FOOTER) }
}
