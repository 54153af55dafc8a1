//! Stores many requests in two shared allocations, so that queueing a command allocates nothing.

use std::ops::Range;

use crate::Request;

/// Where a request lies in its [`RequestBuffer`].
#[derive(Clone, Debug)]
pub struct RequestId {
    bytes: Range<usize>,
    words: Range<usize>,
}

#[derive(Default)]
pub struct RequestBuffer {
    bytes: Vec<u8>,
    /// The range of each word, relative to the start of its own request.
    words: Vec<Range<usize>>,
}

impl RequestBuffer {
    #[inline]
    pub fn push(&mut self, request: Request<'_>) -> RequestId {
        let (bytes, words) = (self.bytes.len(), self.words.len());
        self.bytes.extend_from_slice(request.bytes);
        self.words.extend_from_slice(request.words);
        RequestId { bytes: bytes..self.bytes.len(), words: words..self.words.len() }
    }

    /// Copies all of `other` to the end. Returns what turns its ids into ids of this buffer.
    #[inline]
    pub fn append(&mut self, other: &Self) -> impl Fn(&RequestId) -> RequestId + use<> {
        let (bytes, words) = (self.bytes.len(), self.words.len());
        self.bytes.extend_from_slice(&other.bytes);
        self.words.extend_from_slice(&other.words);
        let shift = |range: &Range<usize>, by| range.start + by..range.end + by;
        move |id| RequestId { bytes: shift(&id.bytes, bytes), words: shift(&id.words, words) }
    }

    /// Adds a request that is built from words instead of parsed.
    pub fn push_words<'a>(&mut self, words: impl IntoIterator<Item = &'a [u8]>) -> RequestId {
        let (bytes, first) = (self.bytes.len(), self.words.len());
        for word in words {
            let start = self.bytes.len() - bytes;
            self.words.push(start..start + word.len());
            self.bytes.extend_from_slice(word);
        }
        RequestId { bytes: bytes..self.bytes.len(), words: first..self.words.len() }
    }

    #[inline]
    pub fn get(&self, id: &RequestId) -> Request<'_> {
        Request { bytes: &self.bytes[id.bytes.clone()], words: &self.words[id.words.clone()] }
    }

    /// The memory that the requests take.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.words[..])
    }

    /// Forgets the requests, and gives back the memory of unusually large ones.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(64 * 1024);
        self.words.clear();
        self.words.shrink_to(4096);
    }
}
