//! Reads and writes hashes, whose fields may have an expiry.
//!
//! | Type | Header | Each field |
//! |---|---|---|
//! | 4 | count | name, value |
//! | 24 | soonest expiry, count | a length that is 0 or 1 + the time after the soonest, name, value |
//! | 25 | soonest expiry | in a listpack: name, value, expiry or 0 |
//! | 22, 23 | as 24 and 25, without the soonest expiry | with absolute times |
//! | Valkey's 22 | count | name, value, expiry or -1 in eight bytes |

use tuttidb_proto::parse_int;

use super::decode::{build, groups, unique, unpack};
use super::encode::Output;
use super::{Input, ReadError, Result, tag};
use crate::value::{Editor, Hash, Limits, Value};

const BAD_EXPIRY: ReadError = ReadError::Damaged("a field's expiry is not a time");

pub fn tag_of(hash: &Hash) -> u8 {
    if hash.soonest_expiry().is_some() { tag::HASH_METADATA } else { tag::HASH }
}

impl Output<'_> {
    pub(super) fn hash(&mut self, hash: &Hash) {
        let soonest = hash.soonest_expiry();
        if let Some(at) = soonest {
            self.raw(&at.to_le_bytes());
        }
        self.length(hash.len() as u64);
        for field in hash.iter() {
            if let Some(soonest) = soonest {
                self.length(field.expiry.map_or(0, |at| (at - soonest) as u64 + 1));
            }
            self.string(field.name);
            self.string(field.value);
        }
    }
}

/// Reads a hash of one of Redis's types.
pub fn read(input: &mut Input, tag: u8, limits: &Limits) -> Result<Value> {
    let soonest = match tag {
        tag::HASH_METADATA | tag::HASH_LISTPACK_EX => i64::from_le_bytes(input.array()?),
        _ => 1,
    };
    match tag {
        tag::HASH | tag::HASH_METADATA | tag::HASH_METADATA_PRE_GA => {
            build(limits, 0..input.length()?, |hash, _| {
                let after = if tag == tag::HASH { None } else { input.length()?.checked_sub(1) };
                let expiry =
                    after.map(|delay| soonest.checked_add_unsigned(delay).ok_or(BAD_EXPIRY));
                let name = input.blob()?;
                add(hash, &name, &input.string()?, expiry.transpose()?)
            })
        }
        tag::HASH_LISTPACK_EX | tag::HASH_LISTPACK_EX_PRE_GA => {
            build(limits, groups(&unpack(input, tag)?)?, |hash, [name, value, expiry]| {
                let at = parse_int(expiry).ok_or(BAD_EXPIRY)?;
                add(hash, name, value, (at != 0).then_some(at))
            })
        }
        _ => build(limits, groups(&unpack(input, tag)?)?, |hash, [name, value]| {
            add(hash, name, value, None)
        }),
    }
}

pub fn read_from_valkey(input: &mut Input, limits: &Limits) -> Result<Value> {
    build(limits, 0..input.length()?, |hash, _| {
        let (name, value) = (input.blob()?, input.blob()?);
        let at = i64::from_le_bytes(input.array()?);
        add(hash, &name, &value, (at != -1).then_some(at))
    })
}

fn add(hash: &mut Editor<Hash>, name: &[u8], value: &[u8], expiry: Option<i64>) -> Result {
    if expiry.is_some_and(i64::is_negative) {
        return Err(BAD_EXPIRY);
    }
    unique(hash.set(name, value, expiry.into()))
}
