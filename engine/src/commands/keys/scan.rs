//! SCAN, and what it shares with HSCAN, SSCAN and ZSCAN.
//!
//! A cursor is the number of positions still to visit. They are visited from the highest down, and
//! a removal only ever moves an item down, so an item that is present for the whole scan is never
//! missed.

use std::ops::Range;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::glob;
use tuttidb_store::value::Blob;

use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::{Context, commands};

commands! { GENERIC;
    "scan" -2 scan [READONLY] [] "cursor [MATCH pattern] [COUNT count] [TYPE type]"
        "Visits the keys of the database, a few at a time.";
}

pub fn parse_cursor(text: &[u8]) -> Result<usize> {
    let (negative, digits) = text.strip_prefix(b"-").map_or((false, text), |rest| (true, rest));
    let cursor = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<usize>().ok());
    let cursor = cursor.or(text.is_empty().then_some(0)).ok_or(Error::new("ERR invalid cursor"))?;
    Ok(if negative { cursor.wrapping_neg() } else { cursor })
}

/// An option that only one of the scanning commands has.
#[derive(Clone, Copy, PartialEq)]
pub enum Extra {
    Type,
    NoValues,
    NoScores,
}

pub struct Scan<'a> {
    cursor: usize,
    count: usize,
    pattern: Option<&'a [u8]>,
    type_name: Option<&'a [u8]>,
    /// NOVALUES or NOSCORES was given.
    pub is_names_only: bool,
}

impl<'a> Scan<'a> {
    pub fn parse(cursor: usize, options: Args<'a>, extra: Option<Extra>) -> Result<Self> {
        let mut scan =
            Self { cursor, count: 10, pattern: None, type_name: None, is_names_only: false };
        let mut options = Options(options);
        while let Some(word) = options.keyword() {
            match word.lower() {
                b"match" => scan.pattern = Some(options.value()?),
                b"type" if extra == Some(Extra::Type) => scan.type_name = Some(options.value()?),
                b"novalues" if extra == Some(Extra::NoValues) => scan.is_names_only = true,
                b"noscores" if extra == Some(Extra::NoScores) => scan.is_names_only = true,
                b"count" => match options.int()? {
                    count @ 1.. => scan.count = count as usize,
                    _ => return Err(error::SYNTAX),
                },
                _ => return Err(error::SYNTAX),
            }
        }
        Ok(scan)
    }

    /// Returns the positions that this call visits. A compact value has no stable positions, so it
    /// is returned whole.
    pub fn positions(&self, len: usize, is_compact: bool) -> Range<usize> {
        let end = if self.cursor == 0 { len } else { self.cursor.min(len) };
        if is_compact { 0..len } else { end.saturating_sub(self.count)..end }
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// Starts the reply with the next cursor. The caller then writes the array of results.
pub fn reply_cursor(out: &mut ReplyWriter, positions: &Range<usize>) {
    out.array(2);
    out.bulk(itoa::Buffer::new().format(positions.start));
}

fn scan(cx: &mut Context, args: Args) -> Result {
    let scan = Scan::parse(parse_cursor(args[1])?, &args[2..], Some(Extra::Type))?;
    let keyspace = cx.store.keyspace();
    let positions = scan.positions(keyspace.len(), false);
    let (mut found, mut expired) = (Vec::new(), Vec::<Blob>::new());
    for position in positions.clone() {
        let entry = keyspace.entry(position);
        let is_of_type =
            |name: &[u8]| name.eq_ignore_ascii_case(entry.value.type_name().as_bytes());
        if !scan.matches(entry.key()) || cx.store.is_foreign(position) {
            continue;
        }
        if cx.store.is_expired(position) {
            expired.push(Blob::new(entry.key()));
        } else if scan.type_name.is_none_or(is_of_type) {
            found.push(entry.key());
        }
    }
    reply_cursor(cx.out, &positions);
    cx.out.bulks(found);
    // Looking up an expired key removes it.
    expired.iter().for_each(|key| _ = cx.store.exists(key));
    Ok(())
}
