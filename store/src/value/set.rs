//! Sets of members.

use std::cmp::Ordering;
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

    #[inline]
    fn packed_contains(pack: &Pack, member: &[u8]) -> bool {
        if pack.is_marked() {
            return pack.find(1, member).is_ok();
        }
        !member.is_empty() && pack.contains_sorted_text(|held| compare_integers(held, member))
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

fn entry(member: &[u8]) -> Entry<()> {
    Entry { key: Blob::new(member), value: () }
}

impl Set {
    /// Builds the set that adding each of `members` in turn would give. They must be distinct.
    pub fn from_distinct(members: &[&[u8]], limits: &Limits) -> Self {
        let integers = members.iter().take_while(|member| parse_int(member).is_some()).count();
        let fits = |member: &&[u8]| limits.set.admits(members.len(), member.len());
        if integers > limits.integer_set || !members[integers..].iter().all(fits) {
            return Self::table_of(members.iter().map(|member| (entry(member), None)));
        }
        let (mut pack, mut items) = (Pack::default(), members.to_vec());
        items[..integers].sort_unstable_by(|a, b| compare_integers(a, b));
        pack.push(&items);
        if integers < members.len() {
            pack.mark();
        }
        Self(Form::Packed(pack))
    }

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
        let pack = match &mut self.0 {
            Form::Table(large) => return Arc::make_mut(large).entries.push(entry(member)),
            Form::Packed(pack) => pack,
        };
        let integers = !pack.is_marked() && parse_int(member).is_some();
        if integers && pack.len() < limits.integer_set {
            let (Ok(to) | Err(to)) = pack.search(1, |held| compare_integers(held, member).is_gt());
            pack.splice_at(to, 0, &[member]);
        } else if !integers && limits.set.admits(pack.len() + 1, member.len()) {
            pack.push(&[member]);
            pack.mark();
        } else {
            *self = Self::table_of(pack.iter().chain([member]).map(|it| (entry(it), None)));
        }
    }
}

/// Compares two integers in canonical decimal form, without parsing them.
#[inline]
fn compare_integers(a: &[u8], b: &[u8]) -> Ordering {
    let by_magnitude = || a.len().cmp(&b.len()).then_with(|| a.iter().cmp(b));
    match (a[0] == b'-', b[0] == b'-') {
        (false, false) => by_magnitude(),
        (true, true) => by_magnitude().reverse(),
        (is_a_negative, is_b_negative) => is_b_negative.cmp(&is_a_negative),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::{PackLimit, ValueType};

    #[test]
    fn a_set_built_at_once_is_the_one_built_by_adding_and_both_find_their_members() {
        let set = PackLimit { items: 20, bytes: 8 };
        let limits = Limits { set, integer_set: 40, ..Limits::default() };
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..500 {
            let mut name = |_| match rng.u8(..60) {
                0 => ["", "-", "007", "\u{1}", "a long member"][rng.usize(..5)].to_string(),
                _ => (rng.i64(..) >> rng.u8(..64)).to_string(),
            };
            let names: Vec<String> = (0..60).map(&mut name).collect();
            let mut members: Vec<&[u8]> = names.iter().map(String::as_bytes).collect();
            members.truncate(rng.usize(1..50));
            let added = limits.build::<Set>(|set| members.retain(|member| set.add(member)));
            let built = Set::from_distinct(&members, &limits);
            assert_eq!((built.encoding(), built.len()), (added.encoding(), members.len()));
            assert!(!built.is_compact() || built.iter().eq(added.iter()));
            for name in names.iter().map(String::as_bytes) {
                let is_member = members.contains(&name);
                assert_eq!((built.contains(name), added.contains(name)), (is_member, is_member));
            }
        }
    }
}
