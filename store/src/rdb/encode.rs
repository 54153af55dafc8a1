//! Writes values, and the numbers and strings that they are made of.

use std::io::{self, Write};

use tuttidb_proto::parse_int;

use super::{CRC, lzf, tag};
use crate::value::{Blob, Value};

const WRITE_SIZE: usize = 256 * 1024;
/// Compression has to set up a large table, which is not worth it for a shorter string.
const COMPRESSED_SIZES: std::ops::Range<usize> = 512..i32::MAX as usize;

pub struct Output<'a> {
    sink: &'a mut dyn Write,
    buffer: Vec<u8>,
    checksum: crc::Digest<'static, u64, crc::Table<16>>,
    compresses: bool,
    /// The first error. Nothing is written after it.
    result: io::Result<()>,
}

pub fn tag_of(value: &Value) -> u8 {
    match value {
        Value::String(_) => tag::STRING,
        Value::List(_) => tag::LIST,
        Value::Set(_) => tag::SET,
        Value::Hash(hash) => super::hash::tag_of(hash),
        Value::Zset(_) => tag::ZSET,
        Value::Stream(stream) => super::stream::tag_of(stream),
    }
}

impl<'a> Output<'a> {
    pub fn new(sink: &'a mut dyn Write, compresses: bool) -> Self {
        Self { sink, buffer: Vec::new(), checksum: CRC.digest(), compresses, result: Ok(()) }
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() < WRITE_SIZE {
            self.buffer.extend_from_slice(bytes);
        } else {
            self.write_through(bytes);
        }
    }

    #[cold]
    fn write_through(&mut self, more: &[u8]) {
        for bytes in [&self.buffer, more] {
            if self.result.is_ok() && !bytes.is_empty() {
                self.checksum.update(bytes);
                self.result = self.sink.write_all(bytes);
            }
        }
        self.buffer.clear();
    }

    /// Takes the error that stopped the writing, if there was one.
    pub fn take_error(&mut self) -> io::Result<()> {
        std::mem::replace(&mut self.result, Ok(()))
    }

    /// Appends the checksum of everything written, and flushes the buffer.
    pub fn finish(mut self) -> io::Result<()> {
        self.result?;
        self.checksum.update(&self.buffer);
        self.buffer.extend(self.checksum.finalize().to_le_bytes());
        self.sink.write_all(&self.buffer)
    }

    #[inline]
    pub fn length(&mut self, len: u64) {
        match len {
            0..0x40 => self.raw(&[len as u8]),
            0x40..0x4000 => self.raw(&(len as u16 | 0x4000).to_be_bytes()),
            0x4000..=0xffff_ffff => self.prefixed(0x80, &(len as u32).to_be_bytes()),
            _ => self.prefixed(0x81, &len.to_be_bytes()),
        }
    }

    #[inline]
    pub fn prefixed(&mut self, prefix: u8, bytes: &[u8]) {
        self.raw(&[prefix]);
        self.raw(bytes);
    }

    #[inline]
    pub fn string(&mut self, bytes: &[u8]) {
        if let Some(number) = parse_int(bytes).and_then(|number| i32::try_from(number).ok()) {
            let (prefix, width) = match number {
                -0x80..0x80 => (0xc0, 1),
                -0x8000..0x8000 => (0xc1, 2),
                _ => (0xc2, 4),
            };
            return self.prefixed(prefix, &number.to_le_bytes()[..width]);
        }
        let is_worth_trying = self.compresses && COMPRESSED_SIZES.contains(&bytes.len());
        let packed = is_worth_trying.then(|| lzf::compress(bytes)).flatten();
        self.string_header(bytes.len(), packed.as_ref().map(Vec::len));
        self.raw(packed.as_deref().unwrap_or(bytes));
    }

    fn paged_string(&mut self, pages: &[Blob], len: usize) {
        let is_worth_trying = self.compresses && COMPRESSED_SIZES.contains(&len);
        let packed = is_worth_trying.then(|| lzf::compress_parts(pages)).flatten();
        self.string_header(len, packed.as_ref().map(|parts| parts.iter().map(Vec::len).sum()));
        match packed {
            Some(parts) => parts.into_iter().for_each(|part| self.raw(&part)),
            None => pages.iter().for_each(|page| self.raw(page)),
        }
    }

    #[inline]
    fn string_header(&mut self, len: usize, packed_len: Option<usize>) {
        if let Some(packed_len) = packed_len {
            self.raw(&[0xc3]);
            self.length(packed_len as u64);
        }
        self.length(len as u64);
    }

    /// Writes a value's body, which follows the type byte from [`tag_of`].
    pub fn value(&mut self, value: &Value) {
        match value {
            Value::String(string) => match string.pages() {
                [only] => self.string(only),
                pages => self.paged_string(pages, string.len()),
            },
            Value::List(list) => {
                self.length(list.len() as u64);
                list.iter().for_each(|item| self.string(item));
            }
            Value::Set(set) => {
                self.length(set.len() as u64);
                set.iter().for_each(|member| self.string(member));
            }
            Value::Hash(hash) => self.hash(hash),
            Value::Zset(zset) => {
                self.length(zset.len() as u64);
                for (member, score) in zset.at_positions(0..zset.len()) {
                    self.string(member);
                    self.raw(&score.to_le_bytes());
                }
            }
            Value::Stream(stream) => self.stream(stream),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Input;
    use super::*;

    #[test]
    fn a_string_reads_back_however_well_it_compresses() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..1500 {
            // The hard cases are those that only just compress.
            let mut string: Vec<u8> = (0..rng.usize(500..700)).map(|_| rng.u8(..)).collect();
            for _ in 0..rng.usize(..6) {
                let (len, from) = (rng.usize(..20), rng.usize(..string.len() - 20));
                let to = rng.usize(string.len() - 100..=string.len() - len);
                string.copy_within(from..from + len, to);
            }
            let mut bytes = Vec::new();
            let mut output = Output::new(&mut bytes, true);
            output.string(&string);
            output.finish().unwrap();
            assert_eq!(*Input::new(&bytes[..]).string().unwrap(), string);
        }
    }
}
