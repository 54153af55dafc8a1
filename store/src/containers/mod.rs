//! The containers that values and the keyspace are built from.
//!
//! The large containers are copy-on-write: clones share their pages until one is written. A
//! snapshot is therefore just a clone, which another thread can read.

mod blob;
mod census;
mod expiries;
mod marks;
mod pack;
mod paged;
mod prefetch;
mod ranked;
mod remap;
mod same;
mod subindex;
mod table;

pub use blob::Blob;
pub use expiries::Expiries;
pub use marks::Marks;
pub use pack::{Cursor, Offset, Pack};
pub use paged::PagedVec;
pub use prefetch::{prefetch, prefetch_bytes};
pub use ranked::RankTree;
pub use remap::Remap;
pub use same::is_same;
pub use table::{Hint, Keyed, Table};

/// Estimates the memory that an allocation of `size` bytes takes. Between 128 bytes and 128 KB, both
/// mimalloc and jemalloc round it up to one of four size classes for each doubling.
#[inline]
pub const fn allocation(size: usize) -> usize {
    let step = match size {
        0..=128 => 16,
        129..=0x2_0000 => 1 << ((size - 1).ilog2() - 2),
        _ => 4096,
    };
    (size + step - 1) & !(step - 1)
}
