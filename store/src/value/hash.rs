//! Hashes: fields, their values, and when they expire.
//!
//! A hash knows nothing of the clock, so it holds an expired field like any other. Commands read
//! through [`crate::db::LiveHash`], which hides those.

mod packed;

use std::mem;
use std::ops::Range;

use either::Either;
use triomphe::Arc;

use super::dict::{Change, Dict, DictValue, Entry, Form, Large};
use super::{Blob, Editor, Expiry};
use crate::containers::{Expiries, Pack};

/// The latest time at which Redis lets a field expire, in the year 4199. Valkey's later times are
/// brought forward to it.
pub const MAX_FIELD_EXPIRY: i64 = (1 << 46) - 1;

pub type Hash = Dict<Blob>;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub expiry: Option<i64>,
}

impl Field<'_> {
    #[inline]
    pub fn is_expired(&self, now: i64) -> bool {
        self.expiry.is_some_and(|at| at < now)
    }
}

impl DictValue for Blob {
    #[inline]
    fn packed_items(pack: &Pack) -> usize {
        packed::items_per_field(pack)
    }

    fn packed_encoding(pack: &Pack) -> &'static str {
        if packed::has_expiries(pack) { "listpackex" } else { "listpack" }
    }

    fn value_bytes(&self) -> usize {
        self.heap_bytes()
    }

    #[inline]
    fn prefetch_value(&self) {
        self.prefetch();
    }
}

impl Large<Blob> {
    #[inline]
    fn field(&self, position: usize) -> Field<'_> {
        let Entry { key, value } = &self.entries[position];
        Field { name: key, value, expiry: self.expiries.get(position) }
    }
}

impl Hash {
    /// Returns a field and its position.
    #[inline]
    pub fn field(&self, name: &[u8]) -> Option<(usize, Field<'_>)> {
        match &self.0 {
            Form::Packed(pack) => {
                let (cursor, field) = packed::find(pack, name)?;
                Some((cursor.index / packed::items_per_field(pack), field))
            }
            Form::Table(large) => large.entries.find(name).map(|at| (at, large.field(at))),
        }
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.field(name).map(|(_, field)| field.value)
    }

    /// Iterates over the fields at `positions`, which must be within `0..len`.
    #[inline]
    pub fn at_positions(
        &self,
        positions: Range<usize>,
    ) -> impl ExactSizeIterator<Item = Field<'_>> {
        match &self.0 {
            Form::Packed(pack) => {
                Either::Left(packed::fields(pack).take(positions.end).skip(positions.start))
            }
            Form::Table(large) => Either::Right(positions.map(|position| large.field(position))),
        }
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Field<'_>> {
        self.at_positions(0..self.len())
    }

    /// Iterates over the fields that are live at `now`, with their positions.
    pub fn live(&self, now: i64) -> impl Iterator<Item = (usize, Field<'_>)> {
        match &self.0 {
            Form::Packed(pack) => {
                let fields = packed::fields(pack).enumerate();
                Either::Left(fields.filter(move |(_, field)| !field.is_expired(now)))
            }
            Form::Table(large) => {
                let positions = large.expiries.live(now, large.entries.len());
                Either::Right(positions.map(|position| (position, large.field(position))))
            }
        }
    }

    /// When the fields expire, by their positions, unless the hash is compact.
    pub fn expiries(&self) -> Option<&Expiries> {
        if let Form::Table(large) = &self.0 { Some(&large.expiries) } else { None }
    }

    #[inline]
    pub fn soonest_expiry(&self) -> Option<i64> {
        match &self.0 {
            Form::Packed(pack) if !packed::has_expiries(pack) => None,
            Form::Packed(pack) => packed::soonest_from(pack, i64::MIN),
            Form::Table(large) => large.expiries.soonest(),
        }
    }

    /// Returns when the next field that is live at `now` expires.
    pub fn next_expiry(&self, now: i64) -> Option<i64> {
        match &self.0 {
            Form::Packed(pack) if !packed::has_expiries(pack) => None,
            Form::Packed(pack) => packed::soonest_from(pack, now),
            Form::Table(large) => large.expiries.soonest_from(now),
        }
    }

    /// Returns the position and name of a field that has expired, the one that is cheapest to remove.
    pub fn next_expired(&self, now: i64) -> Option<(usize, Blob)> {
        match &self.0 {
            Form::Packed(pack) => {
                let found =
                    packed::fields(pack).enumerate().find(|(_, field)| field.is_expired(now));
                found.map(|(position, field)| (position, Blob::new(field.name)))
            }
            Form::Table(large) => {
                large.expiries.last_expired(now).map(|at| (at, large.entries[at].key.clone()))
            }
        }
    }
}

fn entry(name: &[u8], value: &[u8]) -> Entry<Blob> {
    Entry { key: Blob::new(name), value: Blob::new(value) }
}

/// The time 0 means "no expiry" in Redis's formats.
fn storable(expiry: Option<i64>) -> Option<i64> {
    expiry.map(|at| at.clamp(1, MAX_FIELD_EXPIRY))
}

impl Editor<'_, Hash> {
    /// Returns whether the field is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8], expiry: Expiry) -> bool {
        let expiry_after = |old| match expiry {
            Expiry::Keep => old,
            Expiry::Never => None,
            Expiry::At(at) => storable(Some(at)),
        };
        if let Form::Packed(pack) = &mut self.value.0 {
            if matches!(expiry, Expiry::At(_)) {
                packed::make_room_for_expiries(pack);
            }
            let (cursor, old) = packed::find(pack, name).unzip();
            let len = pack.len() / packed::items_per_field(pack) + usize::from(old.is_none());
            if self.limits.hash.admits(len, name.len().max(value.len())) {
                let expiry = expiry_after(old.and_then(|old| old.expiry));
                packed::put(pack, cursor, Field { name, value, expiry });
                self.record_compact();
                return cursor.is_none();
            }
            let entries =
                packed::fields(pack).map(|field| (entry(field.name, field.value), field.expiry));
            *self.value = Hash::table_of(entries);
        }
        let Form::Table(large) = &mut self.value.0 else { unreachable!("converted above") };
        let Large { entries, expiries } = Arc::make_mut(large);
        let found = entries.find(name);
        let position = found.unwrap_or(entries.len());
        let change = if found.is_some() {
            let value =
                entries.update(position, |entry| mem::replace(&mut entry.value, Blob::new(value)));
            Change::Replaced { position, value }
        } else {
            entries.push(entry(name, value));
            Change::Added
        };
        let old = expiries.get(position);
        self.record(|_| change);
        if expiry_after(old) != old {
            self.set_expiry(position, expiry_after(old));
        }
        found.is_none()
    }

    pub fn set_expiry(&mut self, position: usize, expiry: Option<i64>) {
        match &mut self.value.0 {
            Form::Packed(pack) => {
                packed::set_expiry(pack, position, storable(expiry));
                self.record_compact();
            }
            Form::Table(large) => {
                let expiry = Arc::make_mut(large).expiries.set(position, storable(expiry));
                self.record(|_| Change::Expiry { position, expiry });
            }
        }
    }
}
