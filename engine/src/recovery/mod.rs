//! Reads data back in: the AOF or a snapshot at the start, and the commands that any log has recorded.

pub mod check;
mod compare;
mod load;
mod loader;
mod member_files;
mod replay;
mod scan;
mod state_search;
mod unlisted;

pub(crate) use compare::{are_equal, has_only_expired_fields};
pub(crate) use load::recover;
pub use loader::load_snapshot;
pub use member_files::{
    IDENTITY_FILE, check_files, check_not_behind, copy_of_group, import, take_over_files,
};
pub(crate) use replay::Origin;
