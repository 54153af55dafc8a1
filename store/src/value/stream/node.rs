//! A run of stream entries in one allocation.
//!
//! A node starts with the field names of its first entry. Later entries with the same names omit
//! them. Each entry then has: a flags byte, its milliseconds as a delta from the node's, its
//! sequence number, its strings, and its own length written backward. Numbers are varints.
//!
//! Deleting an entry only sets a flag, so offsets never change. Only the live entries are in ID
//! order, because XSETID allows a lower ID to follow a deleted one.

use tuttidb_proto::parse_int;

use super::Id;
use crate::containers::allocation;
use crate::value::PackLimit;

const DELETED: u8 = 1;
const SHARES_NAMES: u8 = 2;

/// The most bytes of fields and values that Redis accepts in one node, and therefore in one entry.
pub const MAX_BYTES: usize = 1 << 30;

/// A field's name and value.
pub type Field<'a> = [&'a [u8]; 2];

#[derive(Clone)]
pub struct StreamNode {
    /// The ID of the first entry, which may since have been deleted.
    base: Id,
    bytes: Vec<u8>,
    /// No live entry lies before this offset.
    start: usize,
    live: usize,
    deleted: usize,
    /// The size that the node would have as a Redis listpack, which `stream-node-max-bytes` limits.
    listpack_bytes: usize,
}

/// Where a node ended before an entry was appended, so that the append can be undone.
#[derive(Clone, Copy)]
pub struct End {
    len: usize,
    listpack_bytes: usize,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    pub(super) offset: usize,
    flags: u8,
    node: &'a StreamNode,
    strings: &'a [u8],
}

impl StreamNode {
    /// Creates an empty node, whose first entry will have the ID `base`.
    pub fn new<'a>(base: Id, names: impl ExactSizeIterator<Item = &'a [u8]>) -> Self {
        // A Redis listpack takes 7 bytes for its header and end marker, and 2 to end the names.
        let (mut bytes, mut listpack_bytes) =
            (Vec::new(), 9 + listpack_int_bytes(names.len() as i64));
        put_varint(&mut bytes, names.len() as u64);
        for name in names {
            put_string(&mut bytes, name);
            listpack_bytes += listpack_string_bytes(name);
        }
        Self { base, start: bytes.len(), bytes, live: 0, deleted: 0, listpack_bytes }
    }

    /// No live entry has a lower ID.
    pub fn base(&self) -> Id {
        self.base
    }

    /// The number of live entries.
    pub fn len(&self) -> usize {
        self.live
    }

    pub(super) fn heap_bytes(&self) -> usize {
        allocation(8 + size_of::<Self>()) + allocation(self.bytes.capacity())
    }

    #[inline]
    pub(super) fn has_room(&self, fields: &[Field], limit: PackLimit) -> bool {
        let counts = listpack_int_bytes(self.live as i64) + listpack_int_bytes(self.deleted as i64);
        let max_bytes = if limit.bytes == 0 { MAX_BYTES } else { limit.bytes.min(MAX_BYTES) };
        self.listpack_bytes + counts + byte_len(fields) < max_bytes
            && (limit.items == 0 || self.live + self.deleted < limit.items)
    }

    /// Iterates over the live entries.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.raw_entries().filter(|entry| entry.flags & DELETED == 0)
    }

    /// Returns the ID that was added last, even if its entry has been deleted.
    pub(super) fn last_added(&self) -> Id {
        self.raw_entries().next_back().map_or(self.base, |entry| entry.id)
    }

    fn raw_entries(&self) -> RawEntries<'_> {
        RawEntries { node: self, front: self.start, back: self.bytes.len() }
    }

    /// The field names that entries may share.
    #[inline]
    pub fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        (0..take_varint(&mut rest) as usize).map(move |_| take_string(&mut rest))
    }

    #[inline]
    pub(super) fn push(&mut self, id: Id, fields: &[Field]) -> End {
        let shares = self.names().eq(fields.iter().map(|[name, _]| *name));
        self.push_as(id, fields, shares)
    }

    /// Appends an entry, whose ID must be above every live one. If `shares` is true, its field
    /// names must equal the node's.
    #[inline]
    pub fn push_as(&mut self, id: Id, fields: &[Field], shares: bool) -> End {
        let end = End { len: self.bytes.len(), listpack_bytes: self.listpack_bytes };
        let strings = || fields.iter().flat_map(|field| &field[usize::from(shares)..]);
        let own_count = (!shares).then_some(fields.len());
        let len = strings().map(|string| varint_len(string.len()) + string.len()).sum::<usize>()
            + own_count.map_or(0, varint_len);

        let bytes = &mut self.bytes;
        const MAX_OVERHEAD: usize = 32;
        if bytes.capacity() - bytes.len() < len + MAX_OVERHEAD {
            bytes.reserve_exact((len + MAX_OVERHEAD).max(bytes.len()));
        }
        bytes.push(if shares { SHARES_NAMES } else { 0 });
        put_varint(bytes, id.ms - self.base.ms);
        put_varint(bytes, id.seq);
        put_varint(bytes, len as u64);
        if let Some(count) = own_count {
            put_varint(bytes, count as u64);
        }
        strings().for_each(|string| put_string(bytes, string));
        let trailer = bytes.len();
        put_varint(bytes, (trailer - end.len) as u64);
        bytes[trailer..].reverse();

        let items = 3 + fields.len() + own_count.map_or(0, |count| count + 1);
        let numbers = [0, id.ms - self.base.ms, id.seq.wrapping_sub(self.base.seq), items as u64];
        self.listpack_bytes +=
            numbers.into_iter().map(|number| listpack_int_bytes(number as i64)).sum::<usize>()
                + own_count.map_or(0, |count| listpack_int_bytes(count as i64))
                + strings().map(|string| listpack_string_bytes(string)).sum::<usize>();
        self.live += 1;
        end
    }

    /// The inverse of [`Self::push`].
    pub(super) fn pop(&mut self, end: End) {
        self.bytes.truncate(end.len);
        self.listpack_bytes = end.listpack_bytes;
        self.live -= 1;
    }

    /// Frees the spare capacity, once no more entries will be appended.
    pub(super) fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Marks the entry at `offset` as deleted. It must be live, and not the only live entry.
    pub(super) fn delete(&mut self, offset: usize) {
        self.bytes[offset] |= DELETED;
        (self.live, self.deleted) = (self.live - 1, self.deleted + 1);
        let first = self.entries().next().map(|entry| entry.offset);
        self.start = first.unwrap_or(self.start);
    }

    pub(super) fn undelete(&mut self, offset: usize) {
        self.bytes[offset] &= !DELETED;
        (self.live, self.deleted) = (self.live + 1, self.deleted - 1);
        self.start = self.start.min(offset);
    }

    /// Returns the entry at `offset`, and the offset of the next entry.
    #[inline]
    fn entry_at(&self, offset: usize) -> (Entry<'_>, usize) {
        let (flags, mut rest) = (self.bytes[offset], &self.bytes[offset + 1..]);
        let id = Id { ms: self.base.ms + take_varint(&mut rest), seq: take_varint(&mut rest) };
        let strings = take_string(&mut rest);
        let trailer = self.bytes.len() - rest.len();
        (Entry { id, offset, flags, node: self, strings }, trailer + varint_len(trailer - offset))
    }
}

impl<'a> Entry<'a> {
    pub fn shares_names(&self) -> bool {
        self.flags & SHARES_NAMES != 0
    }

    #[inline]
    pub fn fields(&self) -> impl ExactSizeIterator<Item = Field<'a>> + use<'a> {
        let (mut strings, mut names) =
            (self.strings, self.shares_names().then(|| self.node.names()));
        let count = names.as_ref().map_or_else(|| take_varint(&mut strings) as usize, |n| n.len());
        (0..count).map(move |_| {
            let name = names.as_mut().and_then(Iterator::next);
            [name.unwrap_or_else(|| take_string(&mut strings)), take_string(&mut strings)]
        })
    }
}

/// The entries between two offsets, deleted ones included.
struct RawEntries<'a> {
    node: &'a StreamNode,
    front: usize,
    back: usize,
}

impl<'a> Iterator for RawEntries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let (entry, next) = (self.front < self.back).then(|| self.node.entry_at(self.front))?;
        self.front = next;
        Some(entry)
    }
}

impl<'a> DoubleEndedIterator for RawEntries<'a> {
    fn next_back(&mut self) -> Option<Entry<'a>> {
        if self.front == self.back {
            return None;
        }
        let mut bytes = self.node.bytes[..self.back].iter();
        let len = read_varint(|| bytes.next_back());
        self.back = bytes.len() - len as usize;
        Some(self.node.entry_at(self.back).0)
    }
}

pub fn byte_len(fields: &[Field]) -> usize {
    fields.iter().map(|[name, value]| name.len() + value.len()).sum()
}

fn varint_len(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline]
fn put_varint(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

#[inline]
fn put_string(bytes: &mut Vec<u8>, string: &[u8]) {
    put_varint(bytes, string.len() as u64);
    bytes.extend_from_slice(string);
}

#[inline]
fn read_varint<'a>(mut next: impl FnMut() -> Option<&'a u8>) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(byte) = next() {
        number |= u64::from(byte & 0x7f) << shift;
        if *byte < 0x80 {
            break;
        }
        shift += 7;
    }
    number
}

#[inline]
fn take_varint(bytes: &mut &[u8]) -> u64 {
    read_varint(|| bytes.split_off_first())
}

#[inline]
fn take_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take_varint(bytes) as usize;
    bytes.split_off(..len).unwrap_or_default()
}

/// The size of an integer in a listpack.
#[inline]
fn listpack_int_bytes(number: i64) -> usize {
    match number {
        0..0x80 => 2,
        -0x1000..0x1000 => 3,
        -0x8000..0x8000 => 4,
        -0x80_0000..0x80_0000 => 5,
        -0x8000_0000..0x8000_0000 => 6,
        _ => 10,
    }
}

/// The size of a string in a listpack.
#[inline]
fn listpack_string_bytes(string: &[u8]) -> usize {
    let header = match (parse_int(string), string.len()) {
        (Some(number), _) => return listpack_int_bytes(number),
        (None, 0..64) => 1,
        (None, 64..4096) => 2,
        (None, _) => 5,
    };
    header + string.len() + varint_len(header + string.len())
}
