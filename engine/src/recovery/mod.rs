//! Reads data back in: the AOF or a snapshot at the start, a primary's snapshot and stream, and
//! the entries that a group has committed.

pub mod check;
mod compare;
pub mod group;
mod load;
mod loader;
mod loss;
mod member_files;
mod replay;
mod scan;
mod state_search;
mod stream;
mod unlisted;

pub(crate) use load::recover;
pub use loader::{LoadedSnapshot, load_snapshot};
pub(crate) use loss::{Verdict, check_for_loss};
pub(crate) use replay::replay;
pub use stream::{Delivery, LinkEvent, StreamParser, load_primary_snapshot};
