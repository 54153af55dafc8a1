//! Sets of members.

use std::cmp::Ordering;
use std::ops::Range;

use either::Either;
use triomphe::Arc;
use tuttidb_proto::parse_int;

use super::dict::{Change, Dict, DictValue, Entry, Form};
use super::{Blob, Editor, Limits};
use crate::containers::{Cursor, Offset, Pack, is_same};

/// A compact set stays in numeric order while every member is an integer, like a Redis intset. The
/// first other member marks the pack, and from then on new members are appended.
pub type Set = Dict<()>;

impl DictValue for () {
    fn packed_items(_: &Pack) -> usize {
        1
    }

    #[inline]
    fn packed_find(pack: &Pack, member: &[u8]) -> Option<Cursor> {
        if pack.is_marked() {
            return pack.find(1, member).ok();
        }
        search_integers(pack, member).ok().map(|offset| pack.cursor_in_text(offset))
    }

    #[inline]
    fn packed_contains(pack: &Pack, member: &[u8]) -> bool {
        if pack.is_marked() {
            return pack.find(1, member).is_ok();
        }
        search_integers(pack, member).is_ok()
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

    /// Returns a test of membership, which must be asked only about members of `other`, and in the
    /// order of its `iter`. That lets two intsets be merged.
    pub fn sieve_for<'a>(&'a self, other: &Self) -> impl FnMut(&[u8]) -> bool + use<'a> {
        /// A binary search costs as much as this many steps of a merge.
        const SEARCH_STEPS: usize = 16;
        let intsets = self.intset().zip(other.intset());
        let merged = intsets.filter(|(own, other)| own.len() <= other.len() * SEARCH_STEPS);
        let mut rest = merged.map(|(own, _)| own.iter().peekable());
        move |member| {
            let Some(rest) = &mut rest else { return self.contains(member) };
            while rest.next_if(|held| compare_integers(held, member).is_lt()).is_some() {}
            rest.peek().is_some_and(|held| is_same(held, member))
        }
    }

    fn intset(&self) -> Option<&Pack> {
        match &self.0 {
            Form::Packed(pack) if !pack.is_marked() => Some(pack),
            _ => None,
        }
    }

    /// Returns whether the member is new.
    fn add(&mut self, member: &[u8], limits: &Limits) -> bool {
        if let Form::Packed(pack) = &mut self.0
            && !pack.is_marked()
            && pack.len() < limits.integer_set
            && parse_int(member).is_some()
        {
            let Err(offset) = search_integers(pack, member) else { return false };
            pack.splice_at(pack.cursor_in_text(offset), 0, &[member]);
            return true;
        }
        let is_new = !self.contains(member);
        if is_new {
            self.append(member, limits);
        }
        is_new
    }

    /// Adds a new member that is no integer, or that the set cannot hold as an intset.
    fn append(&mut self, member: &[u8], limits: &Limits) {
        let pack = match &mut self.0 {
            Form::Table(large) => return Arc::make_mut(large).entries.push(entry(member)),
            Form::Packed(pack) => pack,
        };
        let integers = !pack.is_marked() && parse_int(member).is_some();
        if !integers && limits.set.admits(pack.len() + 1, member.len()) {
            pack.push(&[member]);
            pack.mark();
        } else {
            *self = Self::table_of(pack.iter().chain([member]).map(|member| (entry(member), None)));
        }
    }
}

#[inline]
fn search_integers(intset: &Pack, member: &[u8]) -> Result<Offset, Offset> {
    intset.search_sorted_text(|held| compare_integers(held, member))
}

/// Compares two integers in canonical decimal form, without parsing them. Any other text equals none.
#[inline]
fn compare_integers(a: &[u8], b: &[u8]) -> Ordering {
    let by_magnitude = || a.len().cmp(&b.len()).then_with(|| a.iter().cmp(b));
    match (a.starts_with(b"-"), b.starts_with(b"-")) {
        (false, false) => by_magnitude(),
        (true, true) => by_magnitude().reverse(),
        (is_a_negative, is_b_negative) => is_b_negative.cmp(&is_a_negative),
    }
}

impl Editor<'_, Set> {
    /// Returns whether the member is new.
    pub fn add(&mut self, member: &[u8]) -> bool {
        let is_new = self.value.add(member, self.limits);
        if is_new {
            self.record(|_| Change::Added);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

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

    #[test]
    fn intsets_stay_in_order_and_sieve_each_other() {
        let limits = Limits { integer_set: 512, ..Limits::default() };
        let mut rng = fastrand::Rng::with_seed(5);
        let mut random_set = || {
            let (mut model, edits) = (BTreeSet::new(), 1 << rng.u8(..10));
            let set = limits.build::<Set>(|set| {
                for _ in 0..edits {
                    let number = rng.i64(-200..200) * [1, i64::MAX / 200][rng.usize(..2)];
                    match rng.u8(..4) {
                        0 => assert_eq!(set.remove(&Blob::from_int(number)), model.remove(&number)),
                        _ => assert_eq!(set.add(&Blob::from_int(number)), model.insert(number)),
                    }
                    assert!(!set.remove(b"") && !set.remove(b"-") && !set.remove(b"01"));
                }
            });
            assert!(set.iter().map(parse_int).eq(model.iter().copied().map(Some)));
            (set, model)
        };
        for _ in 0..200 {
            let ((a, a_model), (b, b_model)) = (random_set(), random_set());
            let mut is_in_b = b.sieve_for(&a);
            let shared = a.iter().filter(|member| is_in_b(member)).filter_map(parse_int);
            assert!(shared.eq(a_model.intersection(&b_model).copied()));
        }
    }
}
