//! Reads one value, in any of its encodings.

use super::{Input, ReadError, Result, hash, packed, stream, tag, version};
use crate::float::parse_double;
use crate::value::{Blob, Editor, Limits, List, Set, Str, Value, ValueType, Zset};

const UNKNOWN_TYPE: ReadError = ReadError::Damaged("a value has an unknown type");
const BAD_SCORE: ReadError = ReadError::Damaged("a score is not a number");

/// Reads a value of type `tag` in the RDB version `version`. The result may be an empty collection,
/// because old versions of Redis could write those.
pub fn value(input: &mut Input, tag: u8, version: u16, limits: &Limits) -> Result<Value> {
    match tag {
        tag::VALKEY_HASH_WITH_EXPIRIES.. if version == version::OF_VALKEY => match tag {
            tag::VALKEY_HASH_WITH_EXPIRIES => hash::read_from_valkey(input, limits),
            _ => Err(UNKNOWN_TYPE),
        },
        tag::STRING => input.string().map(|string| Str::new(&string).into()),
        tag::LIST => build(limits, 0..input.length()?, |list, _| push(list, &input.string()?)),
        tag::LIST_ZIPLIST => build(limits, unpack(input, tag)?, |list, item| push(list, &item)),
        tag::LIST_OF_ZIPLISTS | tag::LIST_OF_LISTPACKS => {
            build(limits, 0..input.length()?, |list, _| {
                list_node(input, tag)?.iter().try_for_each(|item| push(list, item))
            })
        }
        tag::SET => build(limits, 0..input.length()?, |set, _| add(set, &input.string()?)),
        tag::SET_INTSET | tag::SET_LISTPACK => {
            build(limits, unpack(input, tag)?, |set, member| add(set, &member))
        }
        tag::ZSET | tag::ZSET_TEXT => build(limits, 0..input.length()?, |zset, _| {
            let member = input.blob()?;
            add_scored(zset, &member, score(input, tag)?)
        }),
        tag::ZSET_ZIPLIST | tag::ZSET_LISTPACK => {
            build(limits, groups(&unpack(input, tag)?)?, |zset, [member, score]| {
                add_scored(zset, member, parse_double(score).ok_or(BAD_SCORE)?)
            })
        }
        tag::HASH
        | tag::HASH_ZIPMAP
        | tag::HASH_ZIPLIST
        | tag::HASH_LISTPACK
        | tag::HASH_METADATA
        | tag::HASH_METADATA_PRE_GA
        | tag::HASH_LISTPACK_EX
        | tag::HASH_LISTPACK_EX_PRE_GA => hash::read(input, tag, limits),
        tag::STREAM_OLD
        | tag::STREAM
        | tag::STREAM_WITH_ACTIVE_TIMES
        | tag::STREAM_WITH_IIDS
        | tag::STREAM_WITH_RELEASED => stream::read(input, tag, limits).map(Value::from),
        tag::ARRAY => Err(unsupported("an array")),
        tag::MODULE | tag::MODULE_OLD => Err(match &*module_type(input)? {
            "vectorset" => unsupported("a vector set (type 'vectorset')"),
            name => unsupported(&format!("a module's data of type '{name}'")),
        }),
        _ => Err(UNKNOWN_TYPE),
    }
}

/// Reads the ID that a module's data starts with, and returns the name that TYPE gives. The ID has
/// nine letters of six bits, and then ten bits of version.
pub fn module_type(input: &mut Input) -> Result<String> {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let id = input.length()?;
    Ok((1..=9).map(|nth| char::from(LETTERS[(id >> (64 - 6 * nth)) as usize % 64])).collect())
}

fn unsupported(what: &str) -> ReadError {
    ReadError::Unsupported(format!("holds {what}, which tuttidb does not support"))
}

pub fn build<T: ValueType, I>(
    limits: &Limits,
    items: impl IntoIterator<Item = I>,
    mut add: impl FnMut(&mut Editor<T>, I) -> Result,
) -> Result<Value> {
    let mut result = Ok(());
    let value = limits.build(|to| result = items.into_iter().try_for_each(|item| add(to, item)));
    result.map(|()| value.into())
}

pub fn unpack(input: &mut Input, tag: u8) -> Result<Vec<Blob>> {
    let read = match tag {
        tag::HASH_ZIPMAP => packed::zipmap,
        tag::SET_INTSET => packed::intset,
        tag::LIST_ZIPLIST | tag::LIST_OF_ZIPLISTS | tag::ZSET_ZIPLIST | tag::HASH_ZIPLIST => {
            packed::ziplist
        }
        _ => packed::listpack,
    };
    read(&input.string()?)
}

pub fn groups<const N: usize>(items: &[Blob]) -> Result<&[[Blob; N]]> {
    match items.as_chunks() {
        (groups, []) => Ok(groups),
        _ => Err(ReadError::Damaged("a packed value has an item too many")),
    }
}

fn list_node(input: &mut Input, tag: u8) -> Result<Vec<Blob>> {
    const PLAIN: u64 = 1;
    const PACKED: u64 = 2;
    match if tag == tag::LIST_OF_LISTPACKS { input.length()? } else { PACKED } {
        PLAIN => Ok(vec![input.blob()?]),
        PACKED => unpack(input, tag),
        _ => Err(ReadError::Damaged("a list's node has an unknown type")),
    }
}

fn score(input: &mut Input, tag: u8) -> Result<f64> {
    if tag == tag::ZSET {
        return input.array().map(f64::from_le_bytes);
    }
    match input.byte()? {
        253 => Err(BAD_SCORE),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => parse_double(input.take(len.into())?).ok_or(BAD_SCORE),
    }
}

fn push(list: &mut Editor<List>, item: &[u8]) -> Result {
    list.insert(list.len(), item);
    Ok(())
}

fn add(set: &mut Editor<Set>, member: &[u8]) -> Result {
    unique(set.add(member))
}

fn add_scored(zset: &mut Editor<Zset>, member: &[u8], score: f64) -> Result {
    if score.is_nan() { Err(BAD_SCORE) } else { unique(zset.set(member, score).is_none()) }
}

pub fn unique(is_new: bool) -> Result {
    if is_new { Ok(()) } else { Err(ReadError::Damaged("a member appears twice")) }
}
