//! HyperLogLog commands, which estimate the number of distinct elements. Values use Redis's string
//! format.
//!
//! A sketch is a header followed by its registers in the [`sparse`] or the [`dense`] encoding. The
//! header has `HYLL`, the encoding, three unused bytes, and the cached count as 64 little-endian
//! bits.

mod debug;
mod dense;
mod estimate;
mod sparse;

use std::borrow::Cow;

use tuttidb_store::db::{Event, ExpiryMode, Store};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::{Blob, Editor, Str};

use crate::spec::{Args, Flags};
use crate::transaction::{Context, commands};
use estimate::{Observation, REGISTERS, Registers};

commands! { HYPERLOGLOG;
    "pfadd" -2 pfadd [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key [element [element ...]]"
        "Adds elements to a HyperLogLog.";
    "pfcount" -2 pfcount [READONLY MAY_WRITE] [from(1) => RW ACCESS] "key [key ...]"
        "Estimates how many different elements some HyperLogLogs have seen between them.";
    "pfmerge" -2 pfmerge [WRITE READS DENYOOM] [at(1) => RW ACCESS INSERT, from(2) => RO ACCESS]
        "destination [source [source ...]]" "Adds to a HyperLogLog all that others have seen.";
    "pfdebug" 3 debug::pfdebug [WRITE DENYOOM ADMIN REPLAYABLE] [at(2) => RW ACCESS]
        "<<ENCODING | DECODE | GETREG | TODENSE> key | SIMD <ON | OFF>>"
        "Shows a HyperLogLog's registers, or makes it dense. SIMD is always disabled.";
    "pfselftest" 1 debug::pfselftest [ADMIN] [] "" "Checks the encodings and the estimate.";
}

const NOT_A_SKETCH: Error = Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Error = Error::new("INVALIDOBJ Corrupted HLL object detected");

const HEADER_LEN: usize = 16;
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const COUNT_AT: usize = 8;
/// This bit is set in the header's last byte while the cached count is out of date.
const STALE: u8 = 0x80;

/// A sketch borrowed from a key's value, or a modified copy of one.
struct Sketch<'a> {
    header: [u8; HEADER_LEN],
    body: Cow<'a, [u8]>,
}

impl<'a> Sketch<'a> {
    const EMPTY: Self =
        Self { header: *b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0", body: Cow::Borrowed(sparse::EMPTY) };

    /// Validates everything except the runs of a sparse sketch, which are checked as they are read.
    fn parse(string: &'a Str) -> Result<Self> {
        let (header, body) = string.first_page().split_first_chunk().ok_or(NOT_A_SKETCH)?;
        let encoding = header[ENCODING_AT];
        let is_valid = encoding == SPARSE || (encoding == DENSE && body.len() == dense::LEN);
        let sketch = Self { header: *header, body: body.into() };
        match (is_valid && header.starts_with(b"HYLL"), string.pages().len()) {
            (false, _) => Err(NOT_A_SKETCH),
            (true, 1) => Ok(sketch),
            // It has more runs than there are registers.
            (true, _) => Err(CORRUPT),
        }
    }

    fn get(store: &'a mut Store, key: &[u8]) -> Result<Option<Self>> {
        store.get::<Str>(key)?.map(Self::parse).transpose()
    }

    fn edited(string: &'a Editor<Str>) -> Result<Self> {
        if string.is_new() { Ok(Self::EMPTY) } else { Self::parse(string) }
    }

    fn is_dense(&self) -> bool {
        self.header[ENCODING_AT] == DENSE
    }

    fn cached_count(&self) -> Option<i64> {
        let count = self.header.last_chunk().map(|count| i64::from_le_bytes(*count));
        count.filter(|_| self.header[HEADER_LEN - 1] & STALE == 0)
    }

    /// Raises each of `registers` to this sketch's value for it, if that is higher.
    fn merge_into(&self, registers: &mut Registers) -> Result {
        if !self.is_dense() {
            return sparse::merge_into(&self.body, registers);
        }
        dense::merge_into(&self.body, registers);
        Ok(())
    }

    fn count(&self) -> Result<i64> {
        if !self.is_dense() {
            return Ok(estimate::count_from(&sparse::histogram(&self.body)?));
        }
        let mut registers = [0; REGISTERS];
        dense::merge_into(&self.body, &mut registers);
        Ok(estimate::count(&registers))
    }

    fn make_dense(&mut self) -> Result {
        if !self.is_dense() {
            let mut registers = [0; REGISTERS];
            self.merge_into(&mut registers)?;
            (self.header[ENCODING_AT], self.body) = (DENSE, dense::encode(&registers).into());
        }
        Ok(())
    }

    /// Returns true if a register changed. A sparse sketch becomes dense if it would grow beyond
    /// `max_sparse` bytes.
    fn observe(&mut self, seen: Observation, max_sparse: usize) -> Result<bool> {
        if !self.is_dense() {
            match sparse::raise(&mut self.body, seen, max_sparse.saturating_sub(HEADER_LEN))? {
                sparse::Outcome::Unchanged => return Ok(false),
                sparse::Outcome::Raised => return Ok(true),
                sparse::Outcome::DoesNotFit => self.make_dense()?,
            }
        }
        let Some((at, group)) = dense::raise(&self.body, seen) else { return Ok(false) };
        self.body.to_mut()[at..][..group.len()].copy_from_slice(&group);
        Ok(true)
    }

    fn to_bytes(&self) -> Vec<u8> {
        [&self.header, &*self.body].concat()
    }
}

/// Stores a modified sketch in `string`. Where possible, only the part that differs is written.
fn save(string: &mut Editor<Str>, new: &[u8]) {
    let old = &string.first_page()[..];
    if new.len() < old.len() || !old.starts_with(&new[..HEADER_LEN - 1]) {
        string.set(Str::new(new));
    } else {
        const BLOCK: usize = 64;
        let differs =
            |at: &usize| old.get(*at..at + BLOCK).is_none_or(|old| *old != new[*at..at + BLOCK]);
        let blocks = (HEADER_LEN..new.len()).step_by(BLOCK);
        if let (Some(first), Some(last)) =
            (blocks.clone().find(differs), blocks.rev().find(differs))
        {
            string.write_at(first, &new[first..new.len().min(last + BLOCK)]);
        }
    }
    mark_stale(string);
}

fn mark_stale(string: &mut Editor<Str>) {
    string.write_at(HEADER_LEN - 1, &[string.first_page()[HEADER_LEN - 1] | STALE]);
}

fn pfadd(cx: &mut Context, args: Args) -> Result {
    let max_sparse = cx.server.settings.hll_sparse_max_bytes;
    let observations = args[2..].iter().map(|element| Observation::of(element));
    cx.store.edit_or_create::<Str, _>(args[1], Event::Pfadd, |string| {
        let mut sketch = Sketch::edited(string)?;
        if sketch.is_dense() {
            add_in_place(string, observations);
        } else {
            // Any element may hit a corrupt run, so add them to a copy and save it only on success.
            let mut changed = string.is_new();
            for seen in observations {
                changed |= sketch.observe(seen, max_sparse)?;
            }
            if changed {
                let bytes = sketch.to_bytes();
                save(string, &bytes);
            }
        }
        cx.out.flag(string.changed());
        Ok(())
    })
}

/// Adds elements directly to a dense sketch, where adding cannot fail.
fn add_in_place(string: &mut Editor<Str>, observations: impl Iterator<Item = Observation>) {
    for seen in observations {
        if let Some((at, group)) = dense::raise(&string.first_page()[HEADER_LEN..], seen) {
            string.write_at(HEADER_LEN + at, &group);
        }
    }
    if string.changed() {
        mark_stale(string);
    }
}

/// Merges the sketches at `keys` into `registers`, and returns whether any of them is dense.
fn merge_keys(store: &mut Store, keys: Args, registers: &mut Registers) -> Result<bool> {
    let mut any_dense = false;
    for key in keys {
        if let Some(sketch) = Sketch::get(store, key)? {
            sketch.merge_into(registers)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok(any_dense)
}

fn pfcount(cx: &mut Context, args: Args) -> Result {
    let count = if let [key] = args[1..] {
        count_one(cx, key)?
    } else {
        let mut registers = [0; REGISTERS];
        merge_keys(cx.store, &args[1..], &mut registers)?;
        estimate::count(&registers)
    };
    cx.out.int(count);
    Ok(())
}

/// Counts one sketch and caches the count in its header, where GET can see it, as in Redis.
fn count_one(cx: &mut Context, key: &[u8]) -> Result<i64> {
    let Some(sketch) = Sketch::get(cx.store, key)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    if may_cache_count(cx) {
        let bytes = count.to_le_bytes();
        cx.store.edit::<Str, _>(key, Event::Silent, |string| {
            string.write_at(COUNT_AT, &bytes);
            Ok(())
        })?;
        // Propagate the bytes, because a replayed PFCOUNT might not be allowed to write.
        cx.store.propagate(&[b"SETRANGE", key, &Blob::from_int(COUNT_AT as i64), &bytes]);
    }
    Ok(count)
}

/// Caching the count is a write that the client did not ask for. Skip it if a write would be
/// refused or could not be propagated. Also skip it in a transaction or script, which may be
/// read-only.
fn may_cache_count(cx: &Context) -> bool {
    match cx.store.expiry_mode {
        // This is a replay, and Redis propagates PFCOUNT only when it has cached the count.
        ExpiryMode::Ignore => true,
        ExpiryMode::Hide => false,
        _ => !cx.is_nested() && cx.server.admission.admit_flags(Flags::WRITE).is_ok(),
    }
}

fn pfmerge(cx: &mut Context, args: Args) -> Result {
    let max_sparse = cx.server.settings.hll_sparse_max_bytes;
    let mut registers = [0; REGISTERS];
    let any_dense = merge_keys(cx.store, &args[1..], &mut registers)?;
    cx.store.edit_or_create::<Str, _>(args[1], Event::Pfadd, |string| {
        let mut sketch = Sketch::edited(string)?;
        if any_dense {
            (sketch.header[ENCODING_AT], sketch.body) = (DENSE, dense::encode(&registers).into());
        } else {
            for (register, rank) in registers.into_iter().enumerate().filter(|(_, rank)| *rank > 0)
            {
                sketch.observe(Observation { register, rank }, max_sparse)?;
            }
        }
        let bytes = sketch.to_bytes();
        save(string, &bytes);
        Ok(())
    })?;
    cx.out.ok();
    Ok(())
}
