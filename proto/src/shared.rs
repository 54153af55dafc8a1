//! The strings that a reply writer refers to, instead of copying them into its buffer.
//!
//! An *offset* counts the replies as they will be sent. An *index* counts only the buffer.

use std::ops::Range;

use bytes::Bytes;

/// Returns where `part` lies in `whole`, if it is a slice of that very memory.
#[inline]
pub fn range_within(whole: &[u8], part: &[u8]) -> Option<Range<usize>> {
    let start = part.as_ptr().addr().checked_sub(whole.as_ptr().addr())?;
    Some(start..start + part.len()).filter(|range| range.end <= whole.len())
}

#[derive(Default)]
pub struct Shared {
    /// Each string, in order, after the index that it belongs at.
    strings: Vec<(usize, Bytes)>,
    len: usize,
}

impl Shared {
    /// The total length of the strings.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, index: usize, string: Bytes) {
        if !string.is_empty() {
            self.len += string.len();
            self.strings.push((index, string));
        }
    }

    /// The offset at which the last string ends.
    #[inline]
    fn end(&self) -> usize {
        self.strings.last().map_or(0, |(index, _)| index + self.len)
    }

    fn pop(&mut self) -> Option<(usize, Bytes)> {
        self.strings.pop().inspect(|(_, string)| self.len -= string.len())
    }

    /// Copies the strings that end after `offset` into the buffer, and returns the offset's index.
    #[inline]
    pub fn copy_in_from(&mut self, offset: usize, buffer: &mut Vec<u8>) -> usize {
        if self.end() > offset {
            self.copy_in(offset, buffer);
        }
        offset - self.len
    }

    #[cold]
    fn copy_in(&mut self, offset: usize, buffer: &mut Vec<u8>) {
        let mut strings = Vec::new();
        while self.end() > offset {
            strings.extend(self.pop());
        }
        let first = strings.last().map_or(buffer.len(), |(index, _)| *index);
        let (tail, mut copied) = (buffer.split_off(first), 0);
        buffer.reserve(tail.len() + strings.iter().map(|(_, it)| it.len()).sum::<usize>());
        for (index, string) in strings.into_iter().rev() {
            buffer.extend_from_slice(&tail[copied..index - first]);
            buffer.extend_from_slice(&string);
            copied = index - first;
        }
        buffer.extend_from_slice(&tail[copied..]);
    }

    /// Drops all that lies after `offset`.
    #[inline]
    pub fn truncate(&mut self, offset: usize, buffer: &mut Vec<u8>) {
        while self.end() > offset
            && let Some((index, string)) = self.pop()
        {
            buffer.truncate(index);
            buffer.extend_from_slice(&string[..offset.saturating_sub(index + self.len)]);
        }
        buffer.truncate(offset - self.len);
    }

    /// Hands out each string, after the part of the buffer that comes before it.
    pub fn drain(&mut self, buffer: &mut Vec<u8>, mut take: impl FnMut(Bytes)) {
        let mut taken = 0;
        for (index, string) in self.strings.drain(..) {
            if index > taken {
                take(Bytes::copy_from_slice(&buffer[taken..index]));
            }
            take(string);
            taken = index;
        }
        buffer.drain(..taken);
        self.strings.shrink_to(256);
        self.len = 0;
    }
}
