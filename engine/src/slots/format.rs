//! The format of a shard's state, and of the messages between shards: one byte with the format's
//! version, and then the wire format of `postcard`. That numbers fields and variants by their order,
//! which therefore must never change.

use serde::Serialize;
use serde::de::DeserializeOwned;

const FORMAT: u8 = 1;

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, vec![FORMAT]).expect("a vector takes every write")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    match bytes.split_first().map(|(format, body)| (*format, postcard::take_from_bytes(body))) {
        Some((FORMAT, Ok((message, [])))) => Ok(message),
        Some((2..=9, _)) => Err("it is in the cluster format of a later release".into()),
        _ => Err("it is not in the format of a tuttidb cluster".into()),
    }
}
