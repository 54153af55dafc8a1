//! Sets of members.

use std::ops::Range;

use either::Either;
use triomphe::Arc;
use tuttidb_proto::parse_int;

use super::dict::{Change, Dict, DictValue, Entry, Form};
use super::{Blob, Editor, Limits};
use crate::containers::Pack;

/// A compact set stays in numeric order while every member is an integer, like a Redis intset. The
/// first other member marks the pack, and from then on new members are appended.
pub type Set = Dict<()>;

impl DictValue for () {
    fn packed_items(_: &Pack) -> usize {
        1
    }

    fn packed_keys(pack: &Pack) -> impl Iterator<Item = &[u8]> {
        pack.iter()
    }

    fn packed_encoding(pack: &Pack) -> &'static str {
        if pack.is_marked() { "listpack" } else { "intset" }
    }

    fn value_bytes(&self) -> usize {
        0
    }
}

// A set's entry takes no more memory than its member.
const _: () = assert!(size_of::<Entry<()>>() == size_of::<Blob>());

impl Set {
    /// Iterates over the members at `positions`, which must be within `0..len`.
    pub fn at_positions(&self, positions: Range<usize>) -> impl ExactSizeIterator<Item = &[u8]> {
        match &self.0 {
            Form::Packed(pack) => {
                Either::Left(pack.iter().take(positions.end).skip(positions.start))
            }
            Form::Table(large) => {
                Either::Right(large.entries.at_positions(positions).map(|entry| &*entry.key))
            }
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.at_positions(0..self.len())
    }

    fn add_absent(&mut self, member: &[u8], limits: &Limits) {
        let entry = |member: &[u8]| Entry { key: Blob::new(member), value: () };
        let pack = match &mut self.0 {
            Form::Table(large) => return Arc::make_mut(large).entries.push(entry(member)),
            Form::Packed(pack) => pack,
        };
        let integers = !pack.is_marked() && parse_int(member).is_some();
        if integers && pack.len() < limits.integer_set {
            let position = pack.iter().take_while(|held| is_smaller_integer(held, member)).count();
            pack.splice(position..position, &[member]);
        } else if !integers && limits.set.admits(pack.len() + 1, member.len()) {
            pack.push(&[member]);
            pack.mark();
        } else {
            *self = Self::table_of(pack.iter().chain([member]).map(|it| (entry(it), None)));
        }
    }
}

/// Compares two integers in canonical decimal form, without parsing them.
fn is_smaller_integer(a: &[u8], b: &[u8]) -> bool {
    match (a[0] == b'-', b[0] == b'-') {
        (false, false) => (a.len(), a) < (b.len(), b),
        (true, true) => (a.len(), a) > (b.len(), b),
        (negative, _) => negative,
    }
}

impl Editor<'_, Set> {
    /// Returns whether the member is new.
    pub fn add(&mut self, member: &[u8]) -> bool {
        if self.contains(member) {
            return false;
        }
        self.value.add_absent(member, self.limits);
        self.record(|_| Change::Added);
        true
    }
}
