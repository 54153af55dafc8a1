//! The map under both hashes and sets: a [`Pack`] while it is small, then a hash table.
//!
//! A hash is a `Dict<Blob>` and a set is a `Dict<()>`. Each has its own rules for insertion.

use triomphe::Arc;

use super::{Blob, Editor, ValueType, Variant};
use crate::containers::{Cursor, Expiries, Hint, Keyed, Pack, Table, prefetch};

/// What a [`Dict`] stores with each key, and how its entries are laid out in a pack.
pub trait DictValue: Clone {
    /// How many items of a pack one entry takes.
    fn packed_items(pack: &Pack) -> usize;

    #[inline]
    fn packed_find(pack: &Pack, key: &[u8]) -> Option<Cursor> {
        pack.find(Self::packed_items(pack), key).ok()
    }

    #[inline]
    fn packed_contains(pack: &Pack, key: &[u8]) -> bool {
        Self::packed_find(pack, key).is_some()
    }

    /// What OBJECT ENCODING replies for the compact form.
    fn packed_encoding(pack: &Pack) -> &'static str;

    fn value_bytes(&self) -> usize;

    fn prefetch_value(&self) {}
}

#[derive(Clone)]
pub struct Dict<V>(pub(super) Form<V>);

#[derive(Clone)]
pub(super) enum Form<V> {
    Packed(Pack),
    Table(Arc<Large<V>>),
}

#[derive(Clone)]
pub(super) struct Large<V> {
    pub entries: Table<Entry<V>>,
    /// When the entries expire. Only a hash's fields can.
    pub expiries: Expiries,
}

#[derive(Clone)]
pub struct Entry<V> {
    pub(super) key: Blob,
    pub(super) value: V,
}

impl<V: DictValue> Keyed for Entry<V> {
    fn key(&self) -> &[u8] {
        &self.key
    }

    fn heap_bytes(&self) -> usize {
        self.key.heap_bytes() + self.value.value_bytes()
    }

    #[inline]
    fn prefetch_contents(&self) {
        self.key.prefetch();
        self.value.prefetch_value();
    }
}

pub enum Change<V> {
    Added,
    Replaced { position: usize, value: V },
    Removed { position: usize, entry: Entry<V>, expiry: Option<i64> },
    Expiry { position: usize, expiry: Option<i64> },
}

impl<V> Default for Dict<V> {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl<V: DictValue> Dict<V> {
    pub(super) fn table_of(entries: impl Iterator<Item = (Entry<V>, Option<i64>)>) -> Self {
        let mut large = Large { entries: Table::default(), expiries: Expiries::default() };
        large.entries.reserve(entries.size_hint().0);
        for (position, (entry, expiry)) in entries.enumerate() {
            large.entries.push(entry);
            large.expiries.set(position, expiry);
        }
        Self(Form::Table(Arc::new(large)))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len() / V::packed_items(pack),
            Form::Table(large) => large.entries.len(),
        }
    }

    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        match &self.0 {
            Form::Packed(pack) => V::packed_contains(pack, key),
            Form::Table(large) => large.entries.find(key).is_some(),
        }
    }

    /// Prefetches the first of `keys`, if there are several and the table is large.
    #[inline]
    pub fn prefetch_keys<'a>(&self, keys: impl ExactSizeIterator<Item = &'a [u8]>) {
        if let Form::Table(large) = &self.0
            && keys.len() > 1
            && large.entries.len() > 1000
        {
            large.entries.prefetch_keys(keys);
        }
    }
}

impl<V: DictValue> Editor<'_, Dict<V>>
where
    Dict<V>: Variant,
{
    /// Returns true if the key was present.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        match &mut self.value.0 {
            Form::Packed(pack) => {
                let Some(cursor) = V::packed_find(pack, key) else { return false };
                pack.splice_at(cursor, V::packed_items(pack), &[]);
                self.record_compact();
                true
            }
            Form::Table(large) => large.entries.find(key).map(|at| self.remove_at(at)).is_some(),
        }
    }

    /// Removes each of `keys`, and returns how many were present.
    pub fn remove_all(&mut self, keys: &[&[u8]]) -> usize {
        let len = self.len();
        for keys in keys.chunks(Hint::REMOVALS) {
            match (&self.value.0, keys) {
                (Form::Table(large), [_, _, ..]) => {
                    self.remove_descending(&large.entries.find_to_remove(keys))
                }
                _ => keys.iter().for_each(|key| _ = self.remove(key)),
            }
        }
        len - self.len()
    }

    /// Removes the entries at `positions`, which must be distinct.
    pub fn remove_positions(&mut self, mut positions: Vec<usize>) {
        // From the highest down, so that no removal moves an entry that is yet to go.
        positions.sort_unstable_by(|a, b| b.cmp(a));
        positions.chunks(Hint::REMOVALS).for_each(|group| self.remove_descending(group));
    }

    fn remove_descending(&mut self, positions: &[usize]) {
        if let Form::Table(large) = &self.value.0 {
            large.entries.prefetch_removals(positions);
        }
        positions.iter().for_each(|position| self.remove_at(*position));
    }

    #[inline]
    pub fn remove_at(&mut self, position: usize) {
        match &mut self.value.0 {
            Form::Packed(pack) => {
                let items = V::packed_items(pack);
                pack.splice(position * items..(position + 1) * items, &[]);
                self.record_compact();
            }
            Form::Table(large) => {
                let Large { entries, expiries } = Arc::make_mut(large);
                let entry = entries.swap_remove(position);
                let expiry = expiries.swap_remove(position, entries.len());
                self.record(|_| Change::Removed { position, entry, expiry });
            }
        }
    }
}

impl<V: DictValue> ValueType for Dict<V>
where
    Self: Variant,
{
    type Change = Change<V>;

    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_bytes(),
            Form::Table(large) => {
                large.entries.heap_bytes() + large.expiries.heap_bytes(large.entries.len())
            }
        }
    }

    fn is_compact(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    fn is_empty_collection(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match &self.0 {
            Form::Packed(pack) => V::packed_encoding(pack),
            Form::Table(_) => "hashtable",
        }
    }

    #[inline]
    fn prefetch(&self) {
        match &self.0 {
            Form::Packed(pack) => pack.prefetch(),
            Form::Table(large) => prefetch(&**large),
        }
    }

    fn prefetch_member(&self, member: &[u8], hint: Hint) -> Hint {
        let Form::Table(large) = &self.0 else { return Hint::None };
        large.entries.prefetch_next_stage(member, hint)
    }

    fn revert(&mut self, change: Change<V>) {
        let Form::Table(large) = &mut self.0 else { unreachable!("a table never becomes compact") };
        let Large { entries, expiries } = Arc::make_mut(large);
        match change {
            Change::Added => drop(entries.swap_remove(entries.len() - 1)),
            Change::Replaced { position, value } => {
                entries.update(position, |entry| entry.value = value)
            }
            Change::Removed { position, entry, expiry } => {
                expiries.restore(position, entries.len(), expiry);
                entries.restore(position, entry);
            }
            Change::Expiry { position, expiry } => _ = expiries.set(position, expiry),
        }
    }

    fn change_bytes(change: &Change<V>) -> usize {
        match change {
            Change::Added | Change::Expiry { .. } => 0,
            Change::Replaced { value, .. } => value.value_bytes(),
            Change::Removed { entry, .. } => entry.heap_bytes(),
        }
    }
}
