//! Parses requests from a byte stream that may be split at any byte.

use std::io;
use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use tokio_util::codec::Decoder;

use crate::writer::{write_bulk, write_header};
use crate::{parse_int, split_words};

/// The longest inline request, and the longest length line of a RESP one.
pub const MAX_INLINE_LEN: usize = 64 * 1024;

/// Input that is not RESP. The stream cannot be read past it.
#[derive(Debug, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: {0}")]
    Malformed(&'static str),
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A command's name and arguments, borrowed from the buffer that holds them.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) words: &'a [Range<usize>],
}

impl<'a> Request<'a> {
    /// The number of words, the name included.
    #[inline]
    pub fn len(&self) -> usize {
        self.words.len()
    }

    /// A blank line and `*0` are empty requests, which get no reply.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.words.get(index).map(|word| &self.bytes[word.clone()])
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        let bytes = self.bytes;
        self.words.iter().map(move |word| &bytes[word.clone()])
    }
}

/// Appends a request as an array of bulk strings.
pub fn write_request<W: AsRef<[u8]>>(out: &mut Vec<u8>, words: &[W]) {
    write_header(out, b'*', words.len());
    for word in words {
        write_bulk(out, word.as_ref());
    }
}

const UNAUTHENTICATED_MAX_WORDS: usize = 10;
const UNAUTHENTICATED_MAX_BULK_LEN: usize = 16 * 1024;

/// An incremental request parser. It allocates for what has arrived, never for a declared length.
pub struct RequestCodec {
    max_bulk_len: usize,
    /// The peer has not authenticated, so its requests must be small.
    pub is_guest: bool,
    words: Vec<Range<usize>>,
    /// How many words of a half-read request are still to come, and where the next one starts.
    missing: usize,
    offset: usize,
    /// Where the last word ends that was found half read.
    declared_len: usize,
    /// The unquoted words of an inline request. They differ from the input, so they cannot borrow
    /// from it.
    unquoted: Vec<u8>,
}

impl RequestCodec {
    pub fn new(max_bulk_len: usize) -> Self {
        Self {
            max_bulk_len,
            is_guest: false,
            words: Vec::new(),
            missing: 0,
            offset: 0,
            declared_len: 0,
            unquoted: Vec::new(),
        }
    }

    pub fn set_max_bulk_len(&mut self, max_bulk_len: usize) {
        self.max_bulk_len = max_bulk_len;
    }

    /// The memory held for a half-read request, beyond the input itself.
    pub fn pending_bytes(&self) -> usize {
        if self.missing == 0 { 0 } else { size_of_val(&self.words[..]) }
    }

    /// How long a half-read request is at least, as far as it has declared that.
    pub fn declared_len(&self) -> usize {
        if self.missing == 0 { 0 } else { self.declared_len }
    }

    /// Parses the request at the start of `input` without copying it, and returns it with its
    /// length. After `None`, call again with the same bytes and more.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
    ) -> Result<Option<(Request<'a>, usize)>, ProtocolError> {
        let is_inline = self.missing == 0 && input.first().is_some_and(|first| *first != b'*');
        let found = if is_inline { self.parse_inline(input)? } else { self.parse_array(input)? };
        let Some((count, len)) = found else { return Ok(None) };
        let bytes = if is_inline { &self.unquoted } else { &input[..len] };
        Ok(Some((Request { bytes, words: &self.words[..count] }, len)))
    }

    /// Returns the request that [`Self::parse`] has just found, given the bytes that it took.
    pub fn last<'a>(&'a self, taken: &'a [u8]) -> Request<'a> {
        let bytes = if taken.starts_with(b"*") { taken } else { &self.unquoted };
        Request { bytes, words: &self.words }
    }

    /// Returns the request's number of words and its length in bytes.
    #[inline(always)]
    fn parse_array(&mut self, input: &[u8]) -> Result<Option<(usize, usize)>, ProtocolError> {
        if self.missing == 0 {
            self.forget_words();
            let Some((count, end)) = self.array_header(input)? else { return Ok(None) };
            (self.missing, self.offset, self.declared_len) = (count, end, 0);
        }
        // Locals stay in registers, which fields cannot while `words` may grow.
        let (mut missing, mut offset) = (self.missing, self.offset);
        while missing > 0 {
            let rest = &input[offset..];
            let Some((len, start)) = self.bulk_header(rest)? else { break };
            if rest.len() - start < len + 2 {
                self.declared_len = (offset + start + 2).saturating_add(len);
                break;
            }
            self.words.push(offset + start..offset + start + len);
            offset += start + len + 2;
            missing -= 1;
        }
        (self.missing, self.offset) = (missing, offset);
        Ok((missing == 0).then_some((self.words.len(), offset)))
    }

    /// Reads a line such as `*3\r\n`: the number of words, and the length of the line.
    #[inline(always)]
    fn array_header(&self, input: &[u8]) -> Result<Option<(usize, usize)>, ProtocolError> {
        let (count, end) = match short_length_line(b'*', input) {
            Some(found) => found,
            None => {
                let Some((count, end)) = length_line(input, "too big mbulk count string")? else {
                    return Ok(None);
                };
                let count = count.filter(|count| *count <= i64::from(i32::MAX));
                let count = count.ok_or(ProtocolError::Malformed("invalid multibulk length"))?;
                (count.max(0) as usize, end)
            }
        };
        if self.is_guest && count > UNAUTHENTICATED_MAX_WORDS {
            return Err(ProtocolError::Malformed("unauthenticated multibulk length"));
        }
        Ok(Some((count, end)))
    }

    /// Reads a line such as `$12\r\n`: the length of the word, and the length of the line.
    #[inline(always)]
    fn bulk_header(&self, input: &[u8]) -> Result<Option<(usize, usize)>, ProtocolError> {
        if let Some((len, end)) = short_length_line(b'$', input)
            && len <= self.max_bulk_len
        {
            return Ok(Some((len, end)));
        }
        let Some((len, end)) = length_line(input, "too big bulk count string")? else {
            return Ok(None);
        };
        if input[0] != b'$' {
            return Err(ProtocolError::ExpectedBulk(input[0]));
        }
        let len = len.and_then(|len| usize::try_from(len).ok());
        let len = len.filter(|len| *len <= self.max_bulk_len);
        let len = len.ok_or(ProtocolError::Malformed("invalid bulk length"))?;
        if self.is_guest && len > UNAUTHENTICATED_MAX_BULK_LEN {
            return Err(ProtocolError::Malformed("unauthenticated bulk length"));
        }
        Ok(Some((len, end)))
    }

    fn parse_inline(&mut self, input: &[u8]) -> Result<Option<(usize, usize)>, ProtocolError> {
        self.forget_words();
        let Some(end) = find_line_end(b'\n', input, "too big inline request")? else {
            return Ok(None);
        };
        let words = split_words(&input[..end]);
        self.unquoted.clear();
        for word in words.ok_or(ProtocolError::Malformed("unbalanced quotes in request"))? {
            self.words.push(self.unquoted.len()..self.unquoted.len() + word.len());
            self.unquoted.extend(word);
        }
        Ok(Some((self.words.len(), end + 1)))
    }

    #[inline]
    fn forget_words(&mut self) {
        self.words.clear();
        self.words.shrink_to(1024);
    }
}

/// Reads `prefix`, a number of one or two digits, and a line end: the number, and the length of the
/// line. Nearly all lines of requests are such.
#[inline(always)]
fn short_length_line(prefix: u8, input: &[u8]) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input {
        [first, ..] if first != prefix => None,
        [_, ones @ b'0'..=b'9', b'\r', _, ..] => Some((digit(ones), 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            Some((digit(tens) * 10 + digit(ones), 5))
        }
        _ => None,
    }
}

/// Reads any line that declares a length: its number, if it is one, and the length of the line.
#[inline]
fn length_line(
    input: &[u8],
    too_big: &'static str,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    if input.is_empty() {
        return Ok(None);
    }
    let end = find_line_end(b'\r', input, too_big)?.filter(|end| end + 2 <= input.len());
    Ok(end.map(|end| (input.get(1..end).and_then(parse_int), end + 2)))
}

fn find_line_end(
    end: u8,
    input: &[u8],
    too_big: &'static str,
) -> Result<Option<usize>, ProtocolError> {
    match memchr::memchr(end, &input[..input.len().min(MAX_INLINE_LEN + 1)]) {
        None if input.len() > MAX_INLINE_LEN => Err(ProtocolError::Malformed(too_big)),
        found => Ok(found),
    }
}

/// Yields owned requests, for readers that keep them. Empty requests are skipped.
impl Decoder for RequestCodec {
    type Item = Vec<Bytes>;
    type Error = ProtocolError;

    fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        while let Some((request, len)) = self.parse(input)? {
            let words: Vec<Bytes> = request.iter().map(Bytes::copy_from_slice).collect();
            input.advance(len);
            if !words.is_empty() {
                return Ok(Some(words));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode_in_pieces(stream: &[u8], size: usize) -> Result<Vec<Vec<Bytes>>, String> {
        let (mut codec, mut input) = (RequestCodec::new(1000), BytesMut::new());
        let mut requests = Vec::new();
        for piece in stream.chunks(size) {
            input.extend_from_slice(piece);
            while let Some(request) = codec.decode(&mut input).map_err(|e| e.to_string())? {
                requests.push(request);
            }
        }
        Ok(requests)
    }

    #[test]
    fn a_stream_may_be_split_at_any_byte() {
        let long = [b'x'; 123];
        let mut stream = b"PING\r\n\r\n*0\r\n*-1\r\necho 'a b'\n".to_vec();
        write_request(&mut stream, &[&b"SET"[..], b"\r\n\0\xff", b"", &long]);
        let expected: [&[&[u8]]; 3] =
            [&[b"PING"], &[b"echo", b"a b"], &[b"SET", b"\r\n\0\xff", b"", &long]];
        for size in 1..=stream.len() {
            assert_eq!(decode_in_pieces(&stream, size).unwrap(), expected);
        }
    }

    #[test]
    fn malformed_input_gets_the_error_that_redis_gives() {
        let endless = "1".repeat(MAX_INLINE_LEN + 1);
        for (stream, error) in [
            ("*x\r\n".into(), "invalid multibulk length"),
            ("*3000000000\r\n".into(), "invalid multibulk length"),
            ("*1\r\n$-1\r\n".into(), "invalid bulk length"),
            ("*1\r\n$1001\r\n".into(), "invalid bulk length"),
            ("*1\r\n+OK\r\n".into(), "expected '$', got '+'"),
            ("get \"k\r\n".into(), "unbalanced quotes in request"),
            (format!("{endless}\r\n"), "too big inline request"),
            (format!("*{endless}"), "too big mbulk count string"),
            (format!("*1\r\n${endless}"), "too big bulk count string"),
        ] {
            let expected = Err(format!("Protocol error: {error}"));
            assert_eq!(decode_in_pieces(stream.as_bytes(), 1 << 20), expected);
        }
    }

    #[test]
    fn random_input_decodes_the_same_however_it_is_split() {
        let mut rng = fastrand::Rng::with_seed(2);
        let parts = ["*", "$", "\r\n", "\r", "\n", "1", "2", "0", "-", "a", "\"", " "];
        for _ in 0..20_000 {
            let stream: String = (0..12).map(|_| parts[rng.usize(..parts.len())]).collect();
            let stream = stream.as_bytes();
            assert_eq!(decode_in_pieces(stream, 1), decode_in_pieces(stream, 100));
        }
    }
}
