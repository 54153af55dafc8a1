//! Recognizes the receipts of TX.ONCE, so that eviction can leave them alone. A receipt is known by
//! its bytes alone, so it stays one in a snapshot, on a replica and on another shard.
//!
//! The engine's `transaction/receipt.rs` has the whole format.

use crate::containers::Marks;
use crate::value::{Str, Value};

const VERSION: u8 = 1;
/// The version, and room for the checksum.
pub const HEADER: [u8; 5] = [VERSION, 0, 0, 0, 0];
/// The length of a receipt that has a digest and no replies.
const MIN_LEN: usize = HEADER.len() + 16;

/// Fills in the checksum of bytes that start with [`HEADER`].
#[inline]
pub fn seal(bytes: &mut [u8]) {
    let checksum = crc32fast::hash(&bytes[HEADER.len()..]);
    bytes[1..HEADER.len()].copy_from_slice(&checksum.to_le_bytes());
}

/// Returns what follows the header, if the version and the checksum are right.
pub fn unseal(bytes: &[u8]) -> Option<&[u8]> {
    let (checksum, body) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
    (crc32fast::hash(body) == u32::from_le_bytes(*checksum)).then_some(body)
}

#[inline]
fn is_receipt(value: &Value) -> bool {
    matches!(value, Value::String(text) if text.first_page().first() == Some(&VERSION) && is_sealed(text))
}

/// Replies end in CRLF. That is tested first, so that a write to a bitmap costs no checksum.
#[inline(never)]
fn is_sealed(text: &Str) -> bool {
    let len = text.len();
    (len == MIN_LEN || len > MIN_LEN && *text.slice(len - 2..len) == *b"\r\n")
        && unseal(&text.contiguous()).is_some()
}

/// The positions of a keyspace that hold a receipt.
#[derive(Default)]
pub(super) struct Receipts {
    pub all: Marks,
    /// Those that have an expiry.
    pub volatile: Marks,
}

impl Receipts {
    /// Call it when a position has got a new or changed value.
    #[inline]
    pub fn note_value(&mut self, position: usize, value: &Value, expires: impl FnOnce() -> bool) {
        let is_receipt = is_receipt(value);
        if self.all.set(position, is_receipt) != is_receipt {
            self.volatile.set(position, is_receipt && expires());
        }
    }

    #[inline]
    pub fn note_expiry(&mut self, position: usize, expires: bool) {
        if self.all.contains(position) {
            self.volatile.set(position, expires);
        }
    }

    #[inline]
    pub fn swap_remove(&mut self, position: usize, len: usize) {
        if self.all.len() > 0 {
            self.all.swap_remove(position, len);
            self.volatile.swap_remove(position, len);
        }
    }

    pub fn restore(&mut self, position: usize, len: usize, value: &Value, expires: bool) {
        let is_receipt = is_receipt(value);
        self.all.restore(position, len, is_receipt);
        self.volatile.restore(position, len, is_receipt && expires);
    }
}
