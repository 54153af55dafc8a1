//! Strings. Integers are stored as text, which always fits inline.
//!
//! A long string is kept in pages, so that a write copies only one page if a snapshot or an unsent
//! reply shares the string.

use std::borrow::Cow;
use std::ops::Range;
use std::{mem, slice};

use triomphe::Arc;
use tuttidb_proto::{ReplyWriter, parse_int};

use super::{Blob, Editor, ValueType};

#[derive(Clone)]
pub struct Str(Form);

#[derive(Clone)]
enum Form {
    /// At most one page.
    Flat(Blob),
    /// Two pages or more. All but the last are full, and the last is not empty.
    Paged(Arc<Vec<Blob>>),
}

pub enum Change {
    Replaced(Str),
    Overwritten { offset: usize, bytes: Blob, len: usize },
}

impl Default for Str {
    fn default() -> Self {
        Self(Form::Flat(Blob::default()))
    }
}

impl Str {
    /// The length of a full page. With its header, it fills a size class of the allocator.
    pub const PAGE: usize = (64 << 10) - Blob::HEADER;

    #[inline(always)]
    pub fn new(bytes: &[u8]) -> Self {
        match bytes.len() {
            ..=Self::PAGE => Self(Form::Flat(Blob::new(bytes))),
            _ => Self::paged(bytes),
        }
    }

    #[inline(never)]
    fn paged(bytes: &[u8]) -> Self {
        Self::from_pages(bytes.chunks(Self::PAGE).map(Blob::new).collect())
    }

    #[inline]
    pub fn from_int(value: i64) -> Self {
        Self(Form::Flat(Blob::from_int(value)))
    }

    /// All pages but the last must be full, and the last must not be empty.
    pub fn from_pages(mut pages: Vec<Blob>) -> Self {
        debug_assert!(pages.iter().rev().skip(1).all(|page| page.len() == Self::PAGE));
        Self(match pages.len() {
            0 | 1 => Form::Flat(pages.pop().unwrap_or_default()),
            _ => Form::Paged(Arc::new(pages)),
        })
    }

    /// There is always at least one.
    #[inline]
    pub fn pages(&self) -> &[Blob] {
        match &self.0 {
            Form::Flat(page) => slice::from_ref(page),
            Form::Paged(pages) => pages,
        }
    }

    /// Returns the first page. That is the whole string if it can be a number.
    #[inline]
    pub fn first_page(&self) -> &Blob {
        &self.pages()[0]
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Flat(page) => page.len(),
            Form::Paged(pages) => (pages.len() - 1) * Self::PAGE + pages[pages.len() - 1].len(),
        }
    }

    #[inline]
    pub fn byte(&self, index: usize) -> Option<u8> {
        self.pages().get(index / Self::PAGE)?.get(index % Self::PAGE).copied()
    }

    /// Iterates over the parts of `range`, which must be within the string, one for each page.
    pub fn slices(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        by_page(range).map(|(page, part)| &self.pages()[page][part])
    }

    /// Returns the bytes of `range` in one piece. They are copied if they span pages.
    pub fn slice(&self, range: Range<usize>) -> Cow<'_, [u8]> {
        let (len, mut slices) = (range.len(), self.slices(range).peekable());
        match slices.next_if(|first| first.len() == len) {
            Some(only) => Cow::Borrowed(only),
            None => Cow::Owned(slices.collect::<Vec<_>>().concat()),
        }
    }

    /// Returns all the bytes in one piece. Those of a long string are copied.
    pub fn contiguous(&self) -> Cow<'_, [u8]> {
        self.slice(0..self.len())
    }

    /// Replies with the string. A large one is sent from its own pages, not from a copy.
    #[inline]
    pub fn reply(&self, out: &mut ReplyWriter) {
        match &self.0 {
            Form::Flat(page) if page.len() < ReplyWriter::SHARES_FROM => out.bulk(page),
            _ => out.shared_bulk(self.pages()),
        }
    }

    fn pages_mut(&mut self) -> &mut [Blob] {
        match &mut self.0 {
            Form::Flat(page) => slice::from_mut(page),
            Form::Paged(pages) => Arc::make_mut(pages).as_mut_slice(),
        }
    }

    /// Sets the length, padding with zeros.
    #[inline]
    fn resize(&mut self, len: usize) {
        match &mut self.0 {
            Form::Flat(page) if len <= Self::PAGE => page.resize(len, Self::PAGE),
            Form::Paged(pages) if len > Self::PAGE => resize_pages(Arc::make_mut(pages), len),
            _ => {
                let mut pages = vec![mem::take(&mut self.pages_mut()[0])];
                resize_pages(&mut pages, len);
                *self = Self::from_pages(pages);
            }
        }
    }

    #[inline]
    fn overwrite(&mut self, offset: usize, mut bytes: &[u8]) {
        let pages = self.pages_mut();
        for (page, part) in by_page(offset..offset + bytes.len()) {
            let (now, later) = bytes.split_at(part.len());
            pages[page].make_mut()[part].copy_from_slice(now);
            bytes = later;
        }
    }
}

fn resize_pages(pages: &mut Vec<Blob>, len: usize) {
    let last = len.saturating_sub(1) / Str::PAGE;
    if let Some(old_last) = pages.len().checked_sub(1).filter(|old_last| *old_last < last) {
        pages[old_last].resize(Str::PAGE, Str::PAGE);
    }
    if pages.len() < last {
        // The new pages are one shared page of zeros, until they are written.
        pages.resize(last, Blob::new(&[0; Str::PAGE]));
    }
    pages.resize(last + 1, Blob::default());
    pages[last].resize(len - last * Str::PAGE, Str::PAGE);
}

/// Splits a range of a string into the index of each page and the range within that page.
#[inline]
fn by_page(mut range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    std::iter::from_fn(move || {
        let (page, start) = (range.start / Str::PAGE, range.start % Str::PAGE);
        let len = range.len().min(Str::PAGE - start);
        range.start += len;
        (len > 0).then_some((page, start..start + len))
    })
}

impl PartialEq<[u8]> for Str {
    fn eq(&self, other: &[u8]) -> bool {
        self.len() == other.len()
            && self.pages().iter().zip(other.chunks(Self::PAGE)).all(|(a, b)| **a == *b)
    }
}

impl Editor<'_, Str> {
    #[inline]
    pub fn set(&mut self, value: Str) {
        let old = mem::replace(self.value, value);
        self.record(|_| Change::Replaced(old));
    }

    /// Writes `bytes` at `offset`, padding the string with zeros if it is shorter than that.
    #[inline]
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let (len, end) = (self.len(), offset + bytes.len());
        self.record(|old| Change::Overwritten {
            offset: offset.min(len),
            bytes: Blob::new(&old.slice(offset.min(len)..end.min(len))),
            len,
        });
        if end > len {
            self.value.resize(end);
        }
        self.value.overwrite(offset, bytes);
    }
}

impl ValueType for Str {
    type Change = Change;

    #[inline]
    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Flat(page) => page.heap_bytes(),
            Form::Paged(pages) => {
                let full_page = size_of::<Blob>() + Blob::HEADER + Self::PAGE;
                (pages.len() - 1) * full_page + pages[pages.len() - 1].heap_bytes()
            }
        }
    }

    #[inline]
    fn is_compact(&self) -> bool {
        matches!(&self.0, Form::Flat(page) if page.is_inline())
    }

    #[inline]
    fn is_empty_collection(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        match parse_int(self.first_page()) {
            Some(_) => "int",
            None if self.is_compact() => "embstr",
            None => "raw",
        }
    }

    #[inline]
    fn prefetch(&self) {
        if let Form::Flat(page) = &self.0 {
            page.prefetch();
        }
    }

    fn revert(&mut self, change: Change) {
        match change {
            Change::Replaced(old) => *self = old,
            Change::Overwritten { offset, bytes, len } => {
                self.resize(len);
                self.overwrite(offset, &bytes);
            }
        }
    }

    fn change_bytes(change: &Change) -> usize {
        match change {
            Change::Replaced(old) => old.heap_bytes(),
            Change::Overwritten { bytes, .. } => bytes.heap_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::{Changes, Limits, Value};

    /// An offset or a length that is often next to the edge of a page.
    fn near_an_edge(rng: &mut fastrand::Rng, pages: usize) -> usize {
        let within = if rng.bool() { rng.usize(..60) } else { rng.usize(..Str::PAGE) };
        (rng.usize(..=pages) * Str::PAGE + within).saturating_sub(rng.usize(..3) * 15)
    }

    #[test]
    fn writes_match_a_vector_leave_clones_alone_and_can_be_undone() {
        let mut rng = fastrand::Rng::with_seed(11);
        for _ in 0..150 {
            let first = vec![7; near_an_edge(&mut rng, 2).max(23)];
            let (mut string, mut model) = (Str::new(&first), first.clone());
            let (mut changes, limits) = (Changes::default(), Limits::default());
            for _ in 0..4 {
                let (clone, before) = (rng.bool().then(|| string.clone()), model.clone());
                let offset = near_an_edge(&mut rng, 4);
                let bytes = vec![rng.u8(1..); near_an_edge(&mut rng, 1)];
                Editor::new(&mut string, &limits, Some(&mut changes)).write_at(offset, &bytes);
                model.resize(model.len().max(offset + bytes.len()), 0);
                model[offset..][..bytes.len()].copy_from_slice(&bytes);

                assert!(string == model[..] && clone.is_none_or(|clone| clone == before[..]));
                let end = near_an_edge(&mut rng, 4).min(model.len());
                let start = near_an_edge(&mut rng, 4).min(end);
                assert!(*string.slice(start..end) == model[start..end]);
                assert_eq!(string.byte(end), model.get(end).copied());
            }
            let mut value = Value::from(string);
            changes.stack.drain(..).rev().for_each(|change| value.revert(change));
            assert!(matches!(value, Value::String(string) if string == first[..]));
        }
    }

    #[test]
    fn a_write_to_a_shared_string_copies_one_page() {
        let mut string = Str::new(&vec![1; 10 * Str::PAGE]);
        let snapshot = string.clone();
        Editor::new(&mut string, &Limits::default(), None).write_at(3 * Str::PAGE + 5, b"x");
        let pages = string.pages().iter().zip(snapshot.pages());
        assert_eq!(pages.filter(|(a, b)| a.as_ptr() != b.as_ptr()).count(), 1);
    }
}
