//! JSON, as lua-cjson 2.1 reads and writes it.

mod decode;
mod encode;

pub use decode::decode;
pub use encode::{Encoder, cannot_encode};

use super::MAX_DEPTH;

/// What to write for NaN and the infinities.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NonFinite {
    Refuse,
    Spell,
    Null,
}

#[derive(Clone, Copy)]
pub struct Options {
    /// An array is too sparse if its last index is above both `sparse_safe` and `sparse_ratio`
    /// times its number of items. It is then encoded as an object if this is true, and refused if
    /// not.
    pub converts_sparse: bool,
    pub sparse_ratio: usize,
    pub sparse_safe: usize,
    pub encode_max_depth: usize,
    pub decode_max_depth: usize,
    /// The number of significant digits in an encoded number.
    pub precision: usize,
    /// It has no effect, but a script can read it back.
    pub keeps_buffer: bool,
    pub non_finite: NonFinite,
    /// Whether `inf`, `nan`, `+1`, `01` and `0x1` are read as numbers.
    pub reads_invalid_numbers: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            converts_sparse: false,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_max_depth: MAX_DEPTH,
            decode_max_depth: MAX_DEPTH,
            precision: 14,
            keeps_buffer: true,
            non_finite: NonFinite::Refuse,
            reads_invalid_numbers: true,
        }
    }
}
