//! The layout of a compact hash: each field's name and value, in insertion order.
//!
//! The first expiry marks the pack. From then on each field has a third item, which is its expiry
//! in six bytes, or empty.

use super::Field;
use crate::containers::{Cursor, Pack};

const EXPIRY_BYTES: usize = 6;

#[inline]
pub fn has_expiries(pack: &Pack) -> bool {
    pack.is_marked()
}

#[inline]
pub fn items_per_field(pack: &Pack) -> usize {
    if has_expiries(pack) { 3 } else { 2 }
}

#[inline]
pub fn fields(pack: &Pack) -> impl ExactSizeIterator<Item = Field<'_>> {
    let (mut items, has_expiries) = (pack.iter(), has_expiries(pack));
    let mut next = move || items.next().unwrap_or_default();
    (0..pack.len() / items_per_field(pack)).map(move |_| Field {
        name: next(),
        value: next(),
        expiry: if has_expiries { decode(next()) } else { None },
    })
}

#[inline]
pub fn find<'a>(pack: &'a Pack, name: &[u8]) -> Option<(Cursor, Field<'a>)> {
    let found = if has_expiries(pack) { pack.find(3, name) } else { pack.find(2, name) };
    let (cursor, mut items) = (found.ok()?, pack.iter_from(found.ok()?));
    let (name, value) = (items.next()?, items.next()?);
    let expiry = if has_expiries(pack) { decode(items.next()?) } else { None };
    Some((cursor, Field { name, value, expiry }))
}

pub fn soonest_from(pack: &Pack, now: i64) -> Option<i64> {
    fields(pack).filter_map(|field| field.expiry).filter(|at| *at >= now).min()
}

/// Replaces the field at `cursor`, or appends one. If it has an expiry, the pack must have room for it.
#[inline]
pub fn put(pack: &mut Pack, cursor: Option<Cursor>, field: Field) {
    let (width, bytes) = (items_per_field(pack), field.expiry.unwrap_or(0).to_le_bytes());
    let items = [field.name, field.value, encoded(&bytes, field.expiry)];
    match cursor {
        Some(cursor) => pack.splice_at(cursor, width, &items[..width]),
        None => pack.push(&items[..width]),
    }
}

pub fn set_expiry(pack: &mut Pack, position: usize, expiry: Option<i64>) {
    make_room_for_expiries(pack);
    let bytes = expiry.unwrap_or(0).to_le_bytes();
    pack.splice(position * 3 + 2..position * 3 + 3, &[encoded(&bytes, expiry)]);
}

pub fn make_room_for_expiries(pack: &mut Pack) {
    if !has_expiries(pack) {
        let items: Vec<&[u8]> = pack.pairs().flat_map(|(name, value)| [name, value, b""]).collect();
        let mut wider = Pack::default();
        wider.push(&items);
        wider.mark();
        *pack = wider;
    }
}

fn encoded(bytes: &[u8; 8], expiry: Option<i64>) -> &[u8] {
    &bytes[..expiry.map_or(0, |_| EXPIRY_BYTES)]
}

#[inline]
fn decode(item: &[u8]) -> Option<i64> {
    let [a, b, c, d, e, f] = *item.first_chunk::<EXPIRY_BYTES>()?;
    Some(i64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
}
