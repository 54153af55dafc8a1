//! Encodes replies straight into an output buffer, in the connection's protocol.

use std::mem;
use std::ops::Range;

use bytes::Bytes;

use crate::DoubleText;
use crate::shared::{Shared, range_within};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A buffer of replies. Each RESP3 type falls back to its RESP2 form by itself.
#[derive(Default)]
pub struct ReplyWriter {
    /// Past this many bytes, strings are dropped instead of written. Zero means no limit.
    pub limit: usize,
    has_overflowed: bool,
    bytes: Vec<u8>,
    /// Large strings that belong among `bytes`, and were not copied there. Every offset and length
    /// that the writer gives or takes counts them as if they were.
    shared: Shared,
    pub protocol: Protocol,
}

#[inline]
pub fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |n: usize| b'0' + n as u8;
    match len {
        0..10 => out.extend_from_slice(&[kind, digit(len), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(len / 10), digit(len % 10), b'\r', b'\n']),
        _ => write_line(out, kind, itoa::Buffer::new().format(len).as_bytes()),
    }
}

#[inline]
pub fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Writes a bulk string that is too long to be built first and then copied. `append` adds its bytes.
pub fn write_bulk_with(out: &mut Vec<u8>, append: impl FnOnce(&mut Vec<u8>)) {
    let (start, mut header) = (out.len(), Vec::new());
    append(out);
    write_header(&mut header, b'$', out.len() - start);
    out.splice(start..start, header);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn write_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

impl ReplyWriter {
    /// A shorter string is cheaper to copy than to share.
    pub const SHARES_FROM: usize = 4096;

    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'+', text.as_ref());
    }

    /// `text` starts with its code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'-', text.as_ref());
    }

    /// Line breaks become spaces, so that a client's text cannot end the reply early.
    fn one_line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|b| if matches!(b, b'\r' | b'\n') { b' ' } else { *b }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn int(&mut self, value: impl itoa::Integer) {
        write_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// Writes an integer that is already in canonical text form.
    #[inline]
    pub fn int_text(&mut self, text: &[u8]) {
        write_line(&mut self.bytes, b':', text);
    }

    /// Writes a boolean as the integer 1 or 0, as nearly all commands do.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.raw(if value { b":1\r\n" } else { b":0\r\n" });
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        if self.has_room(bytes.as_ref().len()) {
            write_bulk(&mut self.bytes, bytes.as_ref());
        }
    }

    /// Writes one bulk string from its parts, which it clones instead of copying their bytes.
    pub fn shared_bulk<P: AsRef<[u8]> + Clone + Send + 'static>(&mut self, parts: &[P]) {
        let len = parts.iter().map(|part| part.as_ref().len()).sum();
        if self.has_room(len) {
            write_header(&mut self.bytes, b'$', len);
            for part in parts {
                self.shared.push(self.bytes.len(), Bytes::from_owner(part.clone()));
            }
            self.raw(b"\r\n");
        }
    }

    #[inline]
    fn has_room(&mut self, len: usize) -> bool {
        let has_room = self.limit == 0 || self.len() + len <= self.limit;
        if !has_room {
            self.has_overflowed = true;
        }
        has_room
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(
        &mut self,
        items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn double(&mut self, value: f64) {
        self.double_text(&DoubleText::new(value));
    }

    /// Writes a double that is already formatted.
    pub fn double_text(&mut self, text: &[u8]) {
        if self.is_resp3() { write_line(&mut self.bytes, b',', text) } else { self.bulk(text) }
    }

    /// Text for people to read.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(&mut self.bytes, b'=', text.len() + 4);
        self.raw(b"txt:");
        self.raw(text);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    #[inline]
    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() {
            write_header(&mut self.bytes, b'%', pairs)
        } else {
            self.array(pairs * 2)
        }
    }

    /// Writes a key of a map. Its value comes next.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    pub fn set(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    /// Appends bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Like [`Self::raw`]. If `bytes` are long and a slice of `owner`, they are shared, not copied.
    #[inline]
    pub fn raw_from(&mut self, bytes: &[u8], owner: &Bytes) {
        const LONG: usize = 1 << 20;
        match range_within(owner, bytes).filter(|range| range.len() >= LONG) {
            Some(range) => self.shared.push(self.bytes.len(), owner.slice(range)),
            None => self.raw(bytes),
        }
    }

    /// Whether a string was dropped since the last call, which leaves the replies malformed.
    #[inline]
    pub fn take_overflow(&mut self) -> bool {
        mem::take(&mut self.has_overflowed)
    }

    /// Replaces `range` with what `write` writes. An empty range inserts, which lets a caller add
    /// an array's header once it has counted the items.
    pub fn rewrite(&mut self, range: Range<usize>, write: impl FnOnce(&mut Self)) {
        let mut replacement = Self::new(self.protocol);
        write(&mut replacement);
        let start = self.shared.copy_in_from(range.start, &mut self.bytes);
        self.bytes.splice(start..start + range.len(), replacement.buffer().drain(..));
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.shared.truncate(len, &mut self.bytes);
    }

    /// Returns the replies from `start` on in one piece, for which it copies what they share.
    #[inline]
    pub fn bytes_from(&mut self, start: usize) -> &[u8] {
        let start = self.shared.copy_in_from(start, &mut self.bytes);
        &self.bytes[start..]
    }

    /// Moves out all replies up to the end of the last shared string, as pieces for a vectored write.
    #[inline]
    pub fn drain_shared(&mut self, take: impl FnMut(Bytes)) {
        self.shared.drain(&mut self.bytes, take);
    }

    #[inline]
    pub fn has_shared(&self) -> bool {
        self.shared.len() > 0
    }

    /// Moves all the replies to a new writer.
    pub fn split(&mut self) -> Self {
        let (bytes, shared) = (mem::take(&mut self.bytes), mem::take(&mut self.shared));
        Self { bytes, shared, ..Self::new(self.protocol) }
    }

    /// All the replies in one buffer, which the caller can swap for a spare one.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.shared.copy_in_from(0, &mut self.bytes);
        &mut self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn both(write: impl Fn(&mut ReplyWriter)) -> [String; 2] {
        [Protocol::Resp2, Protocol::Resp3].map(|protocol| {
            let mut out = ReplyWriter::new(protocol);
            write(&mut out);
            String::from_utf8(out.bytes).unwrap()
        })
    }

    #[test]
    fn resp3_types_fall_back_to_resp2() {
        assert_eq!(both(|out| out.null_array()), ["*-1\r\n", "_\r\n"]);
        assert_eq!(both(|out| out.map(60)), ["*120\r\n", "%60\r\n"]);
        assert_eq!(both(|out| out.double(1.5)), ["$3\r\n1.5\r\n", ",1.5\r\n"]);
        assert_eq!(both(|out| out.verbatim("hi")), ["$2\r\nhi\r\n", "=6\r\ntxt:hi\r\n"]);
    }

    #[test]
    fn shared_strings_behave_as_copied_ones() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let (mut sharing, mut copying) = (ReplyWriter::default(), ReplyWriter::default());
            for _ in 0..12 {
                let start = rng.usize(..=copying.len());
                let range = start..rng.usize(start..=copying.len());
                let parts = [0; 2].map(|_| vec![rng.u8(..); rng.usize(..5)]);
                match rng.u8(..8) {
                    0 => [&mut sharing, &mut copying].map(|out| out.truncate(range.end))[0],
                    1 => [&mut sharing, &mut copying]
                        .map(|out| out.rewrite(range.clone(), ReplyWriter::ok))[0],
                    2 => assert_eq!(sharing.bytes_from(start), copying.bytes_from(start)),
                    3 => sharing = sharing.split(),
                    _ => {
                        sharing.shared_bulk(&parts);
                        copying.bulk(parts.concat());
                    }
                }
                assert_eq!(sharing.len(), copying.len());
            }
            let mut sent = Vec::new();
            sharing.drain_shared(|piece| sent.extend(piece));
            sent.append(sharing.buffer());
            assert_eq!(sent, *copying.buffer());
        }
    }

    #[test]
    fn text_in_an_error_cannot_break_the_framing() {
        assert_eq!(both(|out| out.error("ERR a\r\n+OK"))[0], "-ERR a  +OK\r\n");
    }
}
