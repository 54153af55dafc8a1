//! The file `ancestors`: the groups whose log this member has continued under a new id, and where
//! that log ended then. A replica of such a group can tell from it that the new one has its writes.

use std::io;

use tuttidb_engine::LogId;

use super::{read_small, save_small};
use crate::environment::Environment;

pub(super) const NAME: &str = "ancestors";

/// A group's id, and the term and the index of its last entry. Part of the file format.
type Ancestor = (u64, u64, u64);

/// The oldest comes first.
pub fn read(env: &Environment) -> io::Result<Vec<(u64, LogId)>> {
    let records: Vec<Ancestor> = read_small(env, NAME)?.unwrap_or_default();
    Ok(records.into_iter().map(|(group, term, index)| (group, LogId { term, index })).collect())
}

/// Call this before the log gets the new group's first entry. If a recovery is cut short and
/// repeated, the first record is kept, because the log then ends with an entry that `group` never
/// had.
pub fn add(env: &Environment, group: u64, end: LogId) -> io::Result<()> {
    let mut records: Vec<Ancestor> = read_small(env, NAME)?.unwrap_or_default();
    if records.iter().all(|(earlier, ..)| *earlier != group) {
        records.push((group, end.term, end.index));
    }
    save_small(env, NAME, &records)
}
