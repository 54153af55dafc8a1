//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

mod bitfield;
mod bitop;

use std::ops::Range;

use multiversion::multiversion;
use tuttidb_proto::parse_int;
use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Str;

use crate::spec::Args;
use crate::spec::args::{self, Keyword};
use crate::transaction::{Context, commands};

commands! { BITMAP;
    "getbit" 3 getbit [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key offset" "Returns one bit of a string.";
    "setbit" 4 setbit [WRITE DENYOOM CONSTANT_TIME] [at(1) => RW ACCESS UPDATE] "key offset bit"
        "Sets one bit of a string, and returns what it was.";
    "bitcount" -2 bitcount [READONLY] [at(1) => RO ACCESS] "key [start end [BYTE | BIT]]"
        "Counts the bits that are set.";
    "bitpos" -3 bitpos [READONLY] [at(1) => RO ACCESS] "key bit [start [end [BYTE | BIT]]]"
        "Finds the first bit that is set, or the first that is clear.";
    "bitop" -4 bitop::bitop [WRITE READS DENYOOM] [at(2) => OW UPDATE, from(3) => RO ACCESS]
        "<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destination key [key ...]"
        "Combines strings bit by bit and stores the result.";
    "bitfield" -2 bitfield::bitfield [WRITE DENYOOM]
        [at_with(1, bitfield::access) => RW ACCESS UPDATE VARIABLE_FLAGS]
        "key [GET encoding offset [GET encoding offset ...]] [OVERFLOW <WRAP | SAT | FAIL>] \
         [SET encoding offset value [SET encoding offset value ...]] \
         [INCRBY encoding offset increment [INCRBY encoding offset increment ...]]"
        "Reads and writes integers of any width in a string. Its operations run in the order given.";
    "bitfield_ro" -2 bitfield::bitfield_ro [READONLY FAST] [at(1) => RO ACCESS]
        "key [GET encoding offset [GET encoding offset ...]]"
        "Reads integers of any width from a string.";
}

/// Parses a bit offset given in multiples of `step` bits. It must fit in a string of `max_len`
/// bytes.
fn parse_offset(arg: &[u8], step: usize, max_len: usize) -> Result<usize> {
    let offset = parse_int(arg).and_then(|steps| usize::try_from(steps).ok()?.checked_mul(step));
    let offset = offset.filter(|offset| offset / 8 < max_len);
    offset.ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

/// Bits past the end of the string read as zero.
fn bit_at(string: &Str, offset: usize) -> bool {
    string.byte(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn getbit(cx: &mut Context, args: Args) -> Result {
    let offset = parse_offset(args[2], 1, cx.max_string_len())?;
    cx.out.flag(cx.store.get::<Str>(args[1])?.is_some_and(|string| bit_at(string, offset)));
    Ok(())
}

fn setbit(cx: &mut Context, args: Args) -> Result {
    let offset = parse_offset(args[2], 1, cx.max_string_len())?;
    let bit = match args[3] {
        b"0" => 0,
        b"1" => mask(offset),
        _ => return Err(Error::new("ERR bit is not an integer or out of range")),
    };
    cx.store.edit_or_create::<Str, _>(args[1], Event::Setbit, |string| {
        cx.out.flag(bit_at(string, offset));
        let old = string.byte(offset / 8);
        let new = old.unwrap_or(0) & !mask(offset) | bit;
        if old != Some(new) {
            string.write_at(offset / 8, &[new]);
        }
        Ok(())
    })
}

/// Parses the BYTE or BIT option after a range, and returns the number of bits per index.
fn parse_unit(option: Option<&&[u8]>) -> Result<usize> {
    match option.map(|word| Keyword::new(word)).as_ref().map(Keyword::lower) {
        None | Some(b"byte") => Ok(8),
        Some(b"bit") => Ok(1),
        _ => Err(error::SYNTAX),
    }
}

/// Converts inclusive indexes to a range of bits. An `end` before the start of the string is
/// clamped to index 0.
fn bit_range(string: &Str, start: i64, end: i64, unit: usize) -> Range<usize> {
    let len = string.len() * 8 / unit;
    let indexes = args::index_range(start, end.max(-(len as i64)), len);
    indexes.start * unit..indexes.end * unit
}

/// Splits a range of bits into leading bits, the indexes of whole bytes, and trailing bits.
fn split_bytes(bits: Range<usize>) -> [Range<usize>; 3] {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = start.max(bits.end / 8 * 8);
    [bits.start..start, start / 8..end / 8, end..bits.end]
}

fn count_ones(string: &Str, bits: Range<usize>) -> usize {
    let [before, bytes, after] = split_bytes(bits);
    let in_bytes: usize = string.slices(bytes).map(count_ones_in).sum();
    in_bytes + before.chain(after).filter(|offset| bit_at(string, *offset)).count()
}

/// It is compiled for each of these sets of instructions, and the CPU's best is chosen at run time.
#[multiversion(targets(
    "x86_64+avx512f+avx512vpopcntdq+popcnt",
    "x86_64+avx2+popcnt",
    "x86_64+popcnt"
))]
fn count_ones_in(bytes: &[u8]) -> usize {
    // A vector that spans two cache lines takes twice as long to load.
    let (head, aligned) = bytes.split_at(bytes.as_ptr().align_offset(64).min(bytes.len()));
    let (words, tail) = aligned.as_chunks();
    let in_words = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize);
    let in_bytes = head.iter().chain(tail).map(|byte| byte.count_ones() as usize);
    in_words.sum::<usize>() + in_bytes.sum::<usize>()
}

fn find_bit(string: &Str, bits: Range<usize>, wanted: bool) -> Option<usize> {
    let [before, mut bytes, after] = split_bytes(bits);
    let without = if wanted { 0 } else { 0xff };
    for slice in string.slices(bytes.clone()) {
        let skipped = leading_run(slice, without);
        bytes.start += skipped;
        if skipped < slice.len() {
            break;
        }
    }
    let rest = if bytes.is_empty() { after } else { bytes.start * 8..after.end };
    before.chain(rest).find(|offset| bit_at(string, *offset) == wanted)
}

/// Counts the leading bytes that equal `byte`.
#[multiversion(targets("x86_64+avx2"))]
fn leading_run(bytes: &[u8], byte: u8) -> usize {
    const BLOCK: usize = 128;
    let is_run = |block: &&[u8; BLOCK]| block.iter().fold(0, |odd, held| odd | held ^ byte) == 0;
    let len = BLOCK * bytes.as_chunks().0.iter().take_while(is_run).count();
    len + bytes[len..].iter().take_while(|held| **held == byte).count()
}

fn bitcount(cx: &mut Context, args: Args) -> Result {
    let Some(string) = cx.store.get::<Str>(args[1])? else {
        cx.out.int(0);
        return Ok(());
    };
    let bits = match args[2..] {
        [] => 0..string.len() * 8,
        [start, end] | [start, end, _] => match (args::int(start)?, args::int(end)?) {
            (start, end) if end < start && start < 0 => 0..0,
            (start, end) => bit_range(string, start, end, parse_unit(args.get(4))?),
        },
        _ => return Err(error::SYNTAX),
    };
    cx.out.int(count_ones(string, bits));
    Ok(())
}

fn bitpos(cx: &mut Context, args: Args) -> Result {
    let wanted = match args::int(args[2])? {
        0 => false,
        1 => true,
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    let Some(string) = cx.store.get::<Str>(args[1])? else {
        cx.out.int(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(error::SYNTAX);
    }
    let index = |at: usize| args.get(at).map(|arg| args::int(arg)).transpose();
    let (start, unit, end) = (index(3)?, parse_unit(args.get(5))?, index(4)?);
    let bits = bit_range(string, start.unwrap_or(0), end.unwrap_or(-1), unit);
    // Without an explicit end, a search for 0 continues into the zeros past the end of the string.
    let beyond = (!wanted && end.is_none() && !bits.is_empty()).then_some(bits.end);
    cx.out.int(find_bit(string, bits, wanted).or(beyond).map_or(-1, |offset| offset as i64));
    Ok(())
}
