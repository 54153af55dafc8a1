//! RDB versions: which are read, and which one a value needs.

use crate::value::Value;

/// The version of Redis 7.0, which has every type in its first form.
pub const OLDEST_WRITTEN: u16 = 10;
const WITH_FIELD_EXPIRY: u16 = 12;
pub const NEWEST_OF_REDIS: u16 = 14;
/// Valkey 9 left Redis's numbering at 11. Its types from 22 up are not Redis's.
pub const OF_VALKEY: u16 = 80;

pub fn is_readable(version: u16) -> bool {
    version <= NEWEST_OF_REDIS || version == OF_VALKEY
}

/// Returns the lowest version that holds `value`.
#[inline]
pub fn needed_by(value: &Value) -> u16 {
    match value {
        Value::Hash(hash) if hash.soonest_expiry().is_some() => WITH_FIELD_EXPIRY,
        Value::Stream(stream) => stream.rdb_version(),
        _ => OLDEST_WRITTEN,
    }
}
