//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

mod bitfield;

use std::ops::Range;

use tuttidb_proto::parse_int;
use tuttidb_store::db::{Event, Expiry};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::{Blob, Variant};

use crate::spec::Args;
use crate::spec::args::{self, Keyword};
use crate::transaction::{Context, commands};

commands! { BITMAP;
    "getbit" 3 getbit [READONLY FAST] [at(1) => RO ACCESS] "key offset" "Returns one bit of a string.";
    "setbit" 4 setbit [WRITE DENYOOM] [at(1) => RW ACCESS UPDATE] "key offset bit"
        "Sets one bit of a string, and returns what it was.";
    "bitcount" -2 bitcount [READONLY] [at(1) => RO ACCESS] "key [start end [BYTE | BIT]]"
        "Counts the bits that are set.";
    "bitpos" -3 bitpos [READONLY] [at(1) => RO ACCESS] "key bit [start [end [BYTE | BIT]]]"
        "Finds the first bit that is set, or the first that is clear.";
    "bitop" -4 bitop [WRITE READS DENYOOM] [at(2) => OW UPDATE, from(3) => RO ACCESS]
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
fn bit_at(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn getbit(cx: &mut Context, args: Args) -> Result {
    let offset = parse_offset(args[2], 1, cx.max_string_len())?;
    cx.out.flag(cx.store.get::<Blob>(args[1])?.is_some_and(|string| bit_at(string, offset)));
    Ok(())
}

fn setbit(cx: &mut Context, args: Args) -> Result {
    let offset = parse_offset(args[2], 1, cx.max_string_len())?;
    let bit = match args[3] {
        b"0" => 0,
        b"1" => mask(offset),
        _ => return Err(Error::new("ERR bit is not an integer or out of range")),
    };
    cx.store.edit_or_create::<Blob, _>(args[1], Event::Setbit, |string| {
        cx.out.flag(bit_at(string, offset));
        let old = string.get(offset / 8).copied();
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
fn bit_range(bytes: &[u8], start: i64, end: i64, unit: usize) -> Range<usize> {
    let len = bytes.len() * 8 / unit;
    let indexes = args::index_range(start, end.max(-(len as i64)), len);
    indexes.start * unit..indexes.end * unit
}

/// Splits a range of bits into leading bits, whole 64-bit words, and trailing bits.
fn split_words(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let (words, _) = bytes[start / 8..bits.end / 8].as_chunks();
    (bits.start..start, words, start + words.len() * 64..bits.end)
}

fn count_ones(bytes: &[u8], bits: Range<usize>) -> usize {
    let (before, words, after) = split_words(bytes, bits);
    let in_words = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize);
    in_words.sum::<usize>() + before.chain(after).filter(|offset| bit_at(bytes, *offset)).count()
}

fn find_bit(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let (before, words, after) = split_words(bytes, bits);
    let without = [if wanted { 0 } else { 0xff }; 8];
    let skipped = words.iter().take_while(|word| **word == without).count();
    let rest = before.end + skipped * 64..after.end;
    before.chain(rest).find(|offset| bit_at(bytes, *offset) == wanted)
}

fn bitcount(cx: &mut Context, args: Args) -> Result {
    let Some(string) = cx.store.get::<Blob>(args[1])? else {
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
    let Some(string) = cx.store.get::<Blob>(args[1])? else {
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

fn bitop(cx: &mut Context, args: Args) -> Result {
    let (destination, keys) = (args[2], &args[3..]);
    let operator = Keyword::new(args[1]);
    let apply: fn(&mut [u8], &[&[u8]]) = match operator.lower() {
        b"and" => and,
        b"or" => |result, others| combine(result, others, |a, b| a | b),
        b"xor" => |result, others| combine(result, others, |a, b| a ^ b),
        b"not" if keys.len() == 1 => |result, _| result.iter_mut().for_each(|byte| *byte = !*byte),
        b"not" => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        name @ (b"diff" | b"diff1" | b"andor") if keys.len() == 1 => {
            let rule = " must be called with at least two source keys.";
            return Err(Error::quoting("ERR BITOP ", &name.to_ascii_uppercase(), rule));
        }
        b"diff" => |result, others| combine(result, others, |a, b| a & !b),
        b"diff1" => |result, others| combine_with_union(result, others, |a, b| !a & b),
        b"andor" => |result, others| combine_with_union(result, others, |a, b| a & b),
        b"one" => exactly_one,
        _ => return Err(error::SYNTAX),
    };
    let sources = cx.store.values(keys).into_iter().map(|value| match value {
        Some(value) => Blob::of(value).map(Blob::as_ref).ok_or(error::WRONG_TYPE),
        None => Ok(&[][..]),
    });
    let sources: Vec<&[u8]> = sources.collect::<Result<_>>()?;
    let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    result[..sources[0].len()].copy_from_slice(sources[0]);
    apply(&mut result, &sources[1..]);

    // Redis 7.0 lacks the other operators, so their result is propagated instead.
    let is_portable = matches!(operator.lower(), b"and" | b"or" | b"xor" | b"not");
    if result.is_empty() {
        if cx.store.remove(destination, Event::Del) && !is_portable {
            cx.store.propagate(&[b"DEL", destination]);
        }
    } else {
        cx.store.put(destination, Blob::new(&result), Expiry::Never, Event::Set);
        if !is_portable {
            cx.store.propagate(&[b"SET", destination, &result]);
        }
    }
    cx.out.int(result.len());
    Ok(())
}

/// Combines each of `others` into `result`. Bytes past the end of an operand are left unchanged.
fn combine(result: &mut [u8], others: &[&[u8]], operator: impl Fn(u8, u8) -> u8) {
    for other in others {
        result.iter_mut().zip(*other).for_each(|(byte, other)| *byte = operator(*byte, *other));
    }
}

fn and(result: &mut [u8], others: &[&[u8]]) {
    let shortest = others.iter().map(|other| other.len()).min().unwrap_or(result.len());
    let (shared, rest) = result.split_at_mut(shortest);
    combine(shared, others, |a, b| a & b);
    rest.fill(0);
}

/// Combines `result` with the bits that are set in any of `others`.
fn combine_with_union(result: &mut [u8], others: &[&[u8]], operator: impl Fn(u8, u8) -> u8) {
    let mut union = vec![0; result.len()];
    combine(&mut union, others, |a, b| a | b);
    combine(result, &[&union], operator);
}

/// Keeps the bits that are set in exactly one operand.
fn exactly_one(result: &mut [u8], others: &[&[u8]]) {
    let mut seen = result.to_vec();
    for other in others {
        for ((once, seen), other) in result.iter_mut().zip(&mut seen).zip(*other) {
            *once = *once & !other | other & !*seen;
            *seen |= other;
        }
    }
}
