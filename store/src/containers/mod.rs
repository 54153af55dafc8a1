//! The containers that values and the keyspace are built from.
//!
//! The large containers are copy-on-write: clones share their pages until one is written. A
//! snapshot is therefore just a clone, which another thread can read.

mod blob;
mod expiries;
mod pack;
mod paged;
mod prefetch;
mod ranked;
mod shard;
mod table;

pub use blob::Blob;
pub use expiries::Expiries;
pub use pack::Pack;
pub use paged::PagedVec;
pub use ranked::RankTree;
pub use table::{Hint, Keyed, Table};

/// Estimates the memory that an allocation of `size` bytes takes, whichever allocator is in use.
pub const fn allocation(size: usize) -> usize {
    size.next_multiple_of(16)
}
