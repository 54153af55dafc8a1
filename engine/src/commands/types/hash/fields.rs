//! Parses the arguments of the commands that take `FIELDS numfields field …`.

use tuttidb_store::db::{ExpiryMode, Store};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::{Hash, MAX_FIELD_EXPIRY, Variant};

use crate::commands::keys::expire::{TimeFormat, invalid_time};
use crate::spec::Args;
use crate::spec::args::{self, Options};

pub const REPEATED: Error = Error::new("ERR FIELDS keyword specified multiple times");

/// Valkey accepts some arguments that Redis refuses, and propagates them. They must replay.
pub fn is_replayed(store: &Store) -> bool {
    store.expiry_mode == ExpiryMode::Ignore
}

/// Returns what `parsed` holds. If that is an error, a key of another type takes precedence.
#[inline]
pub fn type_error_first<T>(store: &mut Store, key: &[u8], parsed: Result<T>) -> Result<T> {
    parsed.map_err(|error| match store.peek(key) {
        Some((entry, _)) if Hash::of(&entry.value).is_none() => tuttidb_store::error::WRONG_TYPE,
        _ => error,
    })
}

/// Parses the fields of a command that has nothing else after its key.
pub fn only_fields<'a>(store: &mut Store, args: Args<'a>) -> Result<Args<'a>> {
    const MISSING: Error =
        Error::new("ERR Mandatory argument FIELDS is missing or not at the right position");
    const BAD_COUNT: Error = Error::new("ERR Number of fields must be a positive integer");
    const MISMATCH: Error =
        Error::new("ERR The `numfields` parameter must match the number of arguments");
    let parsed = if args[2].eq_ignore_ascii_case(b"fields") || is_replayed(store) {
        args::at_least(1, args[3], BAD_COUNT).and_then(|count| {
            Some(&args[4..]).filter(|fields| fields.len() == count).ok_or(MISMATCH)
        })
    } else {
        Err(MISSING)
    };
    type_error_first(store, args[1], parsed)
}

/// Consumes what follows FIELDS: a count, and `width` words for each field.
#[inline]
pub fn take_fields<'a>(
    options: &mut Options<'a>,
    width: usize,
    bad_count: Error,
) -> Result<Args<'a>> {
    let count = args::int_in(options.value()?, 1..=i32::MAX.into()).or(Err(bad_count))?;
    let fields = options.0.split_off(..count as usize * width);
    fields.ok_or(Error::new("ERR wrong number of arguments"))
}

/// Converts `amount` to Unix milliseconds.
#[inline]
pub fn parse_time(store: &Store, amount: &[u8], format: TimeFormat, command: &str) -> Result<i64> {
    match args::int(amount)? {
        ..0 => Err(Error::new("ERR invalid expire time, must be >= 0")),
        amount => format
            .resolve(amount, store.now)
            .filter(|at| *at <= MAX_FIELD_EXPIRY || is_replayed(store))
            .ok_or_else(|| invalid_time(command)),
    }
}

pub fn unknown_argument(word: &[u8]) -> Error {
    Error::quoting("ERR unknown argument: ", word, "")
}
