//! A stream's node as a listpack.
//!
//! A listpack starts with its counts of live and deleted entries, and the field names that its
//! entries may share. Each entry then has: flags, its ID as a delta from the node's ID, its
//! strings, and the number of listpack items that all of these took.

use tuttidb_proto::parse_int;

use crate::rdb::listpack::Listpack;
use crate::value::Blob;
use crate::value::stream::{Field, Id, StreamNode};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;

/// The unread items of a listpack.
struct Items<'a>(&'a [Blob]);

impl<'a> Items<'a> {
    fn int(&mut self) -> Option<i64> {
        parse_int(self.0.split_off_first()?)
    }

    fn count(&mut self) -> Option<usize> {
        self.int()?.try_into().ok()
    }

    /// Reads a count of at least one, then `count * each` strings.
    fn counted(&mut self, each: usize) -> Option<&'a [Blob]> {
        let count = self.count().filter(|count| *count > 0)?;
        self.0.split_off(..count.checked_mul(each)?)
    }
}

/// Returns `None` for a malformed node, and `Some(None)` for a valid one with no live entries.
/// `top` is the highest ID read so far.
///
/// The node is kept whole, even if it exceeds the limits. Splitting it would copy its shared field
/// names into each piece, so a small input could take any amount of memory.
pub fn read(base: Id, items: &[Blob], top: &mut Id) -> Option<Option<StreamNode>> {
    let mut items = Items(items);
    let (live, deleted, names) = (items.count()?, items.count()?, items.counted(1)?);
    items.int().filter(|end_of_names| *end_of_names == 0)?;
    let (mut node, mut fields) = (None, Vec::<Field>::new());
    for _ in 0..live.checked_add(deleted)? {
        let (before, flags) = (items.0.len(), items.int()?);
        let ms = base.ms.wrapping_add_signed(items.int()?);
        let id = Id { ms, seq: base.seq.wrapping_add_signed(items.int()?) };
        let shares = flags & SHARES_NAMES != 0;
        fields.clear();
        if shares {
            let values = items.0.split_off(..names.len())?;
            fields.extend(names.iter().zip(values).map(|(name, value)| [&**name, value]));
        } else {
            fields.extend(items.counted(2)?.chunks(2).map(|field| [&*field[0], &field[1]]));
        }
        if before - items.0.len() != items.count()? {
            return None;
        }
        if flags & DELETED == 0 {
            *top = Some(id).filter(|id| id > top)?;
            let names = names.iter().map(|name| &**name);
            node.get_or_insert_with(|| StreamNode::new(id, names)).push_as(id, &fields, shares);
        }
    }
    (items.0.is_empty() && node.as_ref().map_or(0, StreamNode::len) == live).then_some(node)
}

/// Encodes a node as a listpack, without its deleted entries.
pub fn pack(node: &StreamNode) -> Vec<u8> {
    let (mut pack, base) = (Listpack::new(), node.base());
    [node.len(), 0, node.names().len()].into_iter().for_each(|count| pack.int(count as i64));
    node.names().for_each(|name| pack.string(name));
    pack.int(0);
    for entry in node.entries() {
        let (shares, count) = (entry.shares_names(), entry.fields().len() as i64);
        pack.int(if shares { SHARES_NAMES } else { 0 });
        pack.int(entry.id.ms.wrapping_sub(base.ms) as i64);
        pack.int(entry.id.seq.wrapping_sub(base.seq) as i64);
        if !shares {
            pack.int(count);
        }
        for field in entry.fields() {
            field[usize::from(shares)..].iter().for_each(|string| pack.string(string));
        }
        pack.int(if shares { 3 + count } else { 4 + 2 * count });
    }
    pack.finish()
}
