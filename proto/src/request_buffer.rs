//! Stores many requests in two shared allocations, so that queueing a command allocates nothing.

use std::ops::Range;
use std::{mem, ptr};

use bytes::Bytes;

use crate::Request;
use crate::shared::range_within;

/// Where a request lies in its [`RequestBuffer`].
#[derive(Clone, Debug)]
pub struct RequestId {
    bytes: Place,
    words: Range<usize>,
}

#[derive(Clone, Debug)]
enum Place {
    Copied(Range<usize>),
    Shared(usize),
    /// A range of the buffer's `source`.
    InSource(Range<usize>),
}

#[derive(Default)]
pub struct RequestBuffer {
    bytes: Vec<u8>,
    /// Long requests, which stay where they were read.
    shared: Vec<Bytes>,
    shared_len: usize,
    /// The input that [`Self::push_in_source`] refers to.
    source: Bytes,
    /// The range of each word, relative to the start of its own request.
    words: Vec<Range<usize>>,
}

impl RequestBuffer {
    /// A shorter request is cheaper to copy than to share.
    pub const SHARES_FROM: usize = 8192;

    /// Keeps `bytes`, so that a request that consists of them can be pushed next with no copy.
    pub fn share(&mut self, bytes: Bytes) {
        self.shared_len += bytes.len();
        self.shared.push(bytes);
    }

    #[inline]
    pub fn push(&mut self, request: Request<'_>) -> RequestId {
        let (start, words) = (self.bytes.len(), self.words.len());
        let bytes = if self.shared.last().is_some_and(|last| ptr::eq(&**last, request.bytes)) {
            Place::Shared(self.shared.len() - 1)
        } else {
            self.bytes.extend_from_slice(request.bytes);
            Place::Copied(start..self.bytes.len())
        };
        self.words.extend_from_slice(request.words);
        RequestId { bytes, words: words..self.words.len() }
    }

    /// Like [`Self::push`], for a request that was parsed from `input`, which may yet grow and move.
    /// Nothing is copied, so [`Self::set_source`] must be given that input before the request is read.
    #[inline]
    pub fn push_in_source(&mut self, request: Request<'_>, input: &[u8]) -> RequestId {
        let Some(range) = range_within(input, request.bytes) else { return self.push(request) };
        let words = self.words.len();
        self.words.extend_from_slice(request.words);
        RequestId { bytes: Place::InSource(range), words: words..self.words.len() }
    }

    pub fn set_source(&mut self, input: Bytes) {
        self.source = input;
    }

    /// Adds all of `other`, which must have no source, to the end. Returns what turns its ids into
    /// ids of this buffer.
    #[inline]
    pub fn append(&mut self, other: &Self) -> impl Fn(&RequestId) -> RequestId + use<> {
        let (bytes, shared, words) = (self.bytes.len(), self.shared.len(), self.words.len());
        self.bytes.extend_from_slice(&other.bytes);
        self.words.extend_from_slice(&other.words);
        other.shared.iter().for_each(|bytes| self.share(bytes.clone()));
        let shift = |range: &Range<usize>, by| range.start + by..range.end + by;
        move |id| RequestId {
            bytes: match &id.bytes {
                Place::Copied(range) => Place::Copied(shift(range, bytes)),
                Place::Shared(index) => Place::Shared(index + shared),
                Place::InSource(_) => unreachable!("a buffer with a source is never appended"),
            },
            words: shift(&id.words, words),
        }
    }

    /// Adds a request that is built from words instead of parsed.
    pub fn push_words<'a>(&mut self, words: impl IntoIterator<Item = &'a [u8]>) -> RequestId {
        let (bytes, first) = (self.bytes.len(), self.words.len());
        for word in words {
            let start = self.bytes.len() - bytes;
            self.words.push(start..start + word.len());
            self.bytes.extend_from_slice(word);
        }
        RequestId { bytes: Place::Copied(bytes..self.bytes.len()), words: first..self.words.len() }
    }

    #[inline]
    pub fn get(&self, id: &RequestId) -> Request<'_> {
        let bytes = match &id.bytes {
            Place::Copied(range) => &self.bytes[range.clone()],
            Place::Shared(index) => &self.shared[*index],
            Place::InSource(range) => &self.source[range.clone()],
        };
        Request { bytes, words: &self.words[id.words.clone()] }
    }

    /// The memory that the requests take.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len() + self.shared_len + size_of_val(&self.words[..])
    }

    /// Forgets the requests, and gives back the memory of unusually large ones.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(64 * 1024);
        self.words.clear();
        self.words.shrink_to(4096);
        if mem::take(&mut self.shared_len) > 0 {
            self.shared.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{RequestCodec, write_request};

    #[test]
    fn a_request_in_the_source_is_found_after_the_input_has_moved() {
        let (mut input, mut codec) = (b"ECHO 'in line'\r\n".to_vec(), RequestCodec::new(100));
        write_request(&mut input, &["SET", "key", "value"]);
        let (mut buffer, mut ids, mut parsed) = (RequestBuffer::default(), Vec::new(), 0);
        while let Some((request, len)) = codec.parse(&input[parsed..]).unwrap() {
            ids.push(buffer.push_in_source(request, &input));
            parsed += len;
        }
        let moved = Bytes::copy_from_slice(&input);
        buffer.set_source(moved.clone());
        assert!(buffer.get(&ids[0]).iter().eq([&b"ECHO"[..], b"in line"]));
        assert!(buffer.get(&ids[1]).iter().eq([&b"SET"[..], b"key", b"value"]));
        assert!(range_within(&moved, buffer.get(&ids[1]).bytes).is_some());
    }

    #[test]
    fn a_shared_request_is_not_copied_and_keeps_its_words_when_appended() {
        let (mut input, mut codec) = (Vec::new(), RequestCodec::new(100));
        write_request(&mut input, &["SET", "key", "value"]);
        let input = Bytes::from(input);
        let (request, _) = codec.parse(&input).unwrap().unwrap();
        let [mut first, mut second] = [(); 2].map(|()| RequestBuffer::default());
        first.share(Bytes::from_static(b"not this request"));
        let copied = first.push(request);
        second.share(input.clone());
        let ids = [second.push(request), second.push_words([&b"PING"[..]])];
        let moved = first.append(&second);
        second.clear();

        let [copied, shared, built] =
            [copied, moved(&ids[0]), moved(&ids[1])].map(|id| first.get(&id));
        assert!(copied.iter().eq(request.iter()) && !ptr::eq(copied.bytes, &*input));
        assert!(shared.iter().eq(request.iter()) && ptr::eq(shared.bytes, &*input));
        assert!(built.iter().eq([b"PING"]));
        assert_eq!(second.size(), 0);
    }
}
