//! The expiry of hash fields: hiding the expired ones, and removing them.
//!
//! As with a key, the removal propagates its own HDEL, and is no change by the command that came
//! upon the field.

use std::ops::Range;

use either::Either;

use super::shard::Expiring;
use super::{Event, ExpiryMode, Store};
use crate::error::Result;
use crate::value::{Blob, Editor, Field, Hash, Variant};

/// How many fields active expiry removes in one transaction.
const BATCH: usize = 256;

/// A hash without its expired fields.
#[derive(Clone, Copy)]
pub struct LiveHash<'a> {
    /// The hash with them. Positions refer to it.
    pub all: &'a Hash,
    /// A field has expired if its time is before this.
    pub now: i64,
}

impl<'a> LiveHash<'a> {
    #[inline]
    pub fn field(self, name: &[u8]) -> Option<Field<'a>> {
        self.all.field(name).map(|(_, field)| field).filter(|field| !field.is_expired(self.now))
    }

    #[inline]
    pub fn get(self, name: &[u8]) -> Option<&'a [u8]> {
        self.field(name).map(|field| field.value)
    }

    #[inline]
    pub fn at_positions(self, positions: Range<usize>) -> impl Iterator<Item = Field<'a>> {
        self.all.at_positions(positions).filter(move |field| !field.is_expired(self.now))
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Field<'a>> {
        match self.hides_fields() {
            true => Either::Left(self.all.live(self.now).map(|(_, field)| field)),
            false => Either::Right(self.all.iter()),
        }
    }

    /// Returns true if some fields are hidden.
    #[inline]
    pub fn hides_fields(self) -> bool {
        self.all.soonest_expiry().is_some_and(|at| at < self.now)
    }

    #[inline]
    pub fn count(self) -> usize {
        if self.hides_fields() { self.iter().count() } else { self.all.len() }
    }
}

impl Store {
    /// Returns the hash of `key` for a command that reads the fields `names`. Those that have
    /// expired are removed, if the expiry mode allows it.
    #[inline]
    pub fn hash(&mut self, key: &[u8], names: &[&[u8]]) -> Result<Option<LiveHash<'_>>> {
        if self.expiry_mode == ExpiryMode::Remove {
            self.expire_fields(key, names.iter().copied());
        }
        let now = self.time_for_fields();
        Ok(self.get::<Hash>(key)?.map(|all| LiveHash { all, now }))
    }

    /// A field counts as expired if its expiry is before this time.
    #[inline]
    pub fn time_for_fields(&self) -> i64 {
        if self.expiry_mode == ExpiryMode::Ignore { i64::MIN } else { self.now }
    }

    /// Removes those of the fields `names` that have expired. A write that depends on a field calls
    /// this first, so that a replica, which ignores expiry, comes to the same result.
    #[inline]
    pub fn expire_fields<'a>(&mut self, key: &[u8], names: impl IntoIterator<Item = &'a [u8]>) {
        if self.keyspace().has_expired_fields(self.time_for_fields()) {
            self.expire_named_fields(key, &mut names.into_iter());
        }
    }

    /// Removes every expired field of `key`, if the expiry mode allows it.
    #[inline]
    pub fn expire_all_fields(&mut self, key: &[u8]) {
        if self.expiry_mode == ExpiryMode::Remove
            && self.keyspace().has_expired_fields(self.now)
            && let Some(position) = self.find_with_expired_fields(key)
        {
            let now = self.now;
            self.discard_fields(position, 1, |hash| hash.next_expired(now));
        }
    }

    /// Removes some expired fields of one hash of the selected database, and returns how many.
    pub fn expire_next_fields(&mut self) -> usize {
        let (now, mut left) = (self.now, 0..BATCH);
        let position = self.keyspace().next_with_expired_fields(now);
        let position = position.and_then(|position| self.unpinned(position, Expiring::Fields));
        position.filter(|_| self.expiry_mode == ExpiryMode::Remove).map_or(0, |position| {
            self.discard_fields(position, BATCH, |hash| {
                left.next().and_then(|_| hash.next_expired(now))
            })
        })
    }

    #[cold]
    fn expire_named_fields(&mut self, key: &[u8], names: &mut dyn Iterator<Item = &[u8]>) {
        let (Some(position), now) = (self.find_with_expired_fields(key), self.now) else { return };
        let Some(hash) = Hash::of(&self.keyspace().entry(position).value) else { return };
        let expired = |hash: &Hash, name: &[u8]| {
            let (position, _) = hash.field(name).filter(|(_, field)| field.is_expired(now))?;
            Some((position, Blob::new(name)))
        };
        let mut names: Vec<&[u8]> = names.filter(|name| expired(hash, name).is_some()).collect();
        if !names.is_empty() {
            let mut names = names.drain(..);
            self.discard_fields(position, 1, |hash| names.find_map(|name| expired(hash, name)));
        }
    }

    fn find_with_expired_fields(&mut self, key: &[u8]) -> Option<usize> {
        let position = self.find_live(key, false)?;
        let soonest = self.keyspace().entry(position).value.soonest_field_expiry()?;
        (soonest < self.now && !self.reads_pinned(key)).then_some(position)
    }

    /// Removes each field that `next` gives the position and name of, and returns how many. One
    /// propagated HDEL has up to `names_per_hdel` of them.
    fn discard_fields(
        &mut self,
        position: usize,
        names_per_hdel: usize,
        mut next: impl FnMut(&Hash) -> Option<(usize, Blob)>,
    ) -> usize {
        self.writes_begun += 1;
        let key = Blob::new(self.keyspace().entry(position).key());
        let removed = self.apply(position, |hash: &mut Editor<Hash>| {
            let mut names = Vec::new();
            while let Some((position, name)) = next(hash) {
                hash.remove_at(position);
                names.push(name);
            }
            names
        });
        let Ok((names, _, is_empty)) = removed else { return 0 };
        self.stats.expired_fields += names.len() as u64;
        if self.effects.enabled {
            for names in names.chunks(names_per_hdel) {
                let words =
                    [&b"HDEL"[..], &key].into_iter().chain(names.iter().map(|name| &**name));
                self.effects.push(self.db, &words.collect::<Vec<_>>());
            }
        }
        self.record_touch(&key, Event::Hexpired, Event::Hexpired.name());
        if is_empty {
            self.remove_at(position);
            self.record_touch(&key, Event::Del, Event::Hexpired.name());
        }
        names.len()
    }
}
