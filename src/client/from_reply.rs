//! Converts replies to Rust values.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, Hash};

use bytes::Bytes;
use tuttidb_proto::DoubleText;

use crate::{Error, Reply};

/// A type that a [`Reply`] converts to: a number, text, bytes, an option, a tuple or a collection.
///
/// Replies that list pairs, as HGETALL and `WITHSCORES` do, convert to maps and to vectors of tuples.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let mut conn = db.connect().await?;
/// conn.call::<()>(("ZADD", "scores", 1.5, "a", 2, "b")).await?;
/// let all: Vec<(String, f32)> = conn.call(("ZRANGE", "scores", 0, -1, "WITHSCORES")).await?;
/// assert_eq!(all, [("a".into(), 1.5), ("b".into(), 2.0)]);
/// # Ok(())
/// # }
/// ```
pub trait FromReply: Sized {
    /// Converts a reply that is not an error. Build on [`Reply::parse`] to implement it.
    fn from_reply(reply: Reply) -> Result<Self, Error>;

    /// How many items of a flat array make one value. It is more than one for tuples.
    #[doc(hidden)]
    const WIDTH: usize = 1;
}

impl FromReply for Reply {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        Ok(reply)
    }
}

/// Any reply that is not an error.
impl FromReply for () {
    fn from_reply(_: Reply) -> Result<Self, Error> {
        Ok(())
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl FromReply for $type {
            fn from_reply(reply: Reply) -> Result<Self, Error> {
                let value = if let Reply::Int(value) = reply { Self::try_from(value).ok() } else { reply.parse_text() };
                value.ok_or_else(|| reply.mismatch::<Self>())
            }
        }
    )*};
}

integers!(i8, i16, i32, i64, i128, isize, u16, u32, u64, u128, usize);

impl FromReply for f64 {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        match reply {
            Reply::Double(value) => Ok(value),
            Reply::Int(value) => Ok(value as f64),
            _ => reply.parse_text().ok_or_else(|| reply.mismatch::<Self>()),
        }
    }
}

impl FromReply for f32 {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        reply.parse_text().map_or_else(|| f64::from_reply(reply).map(|wide| wide as f32), Ok)
    }
}

/// True for 1 and `OK`; false for 0 and null.
impl FromReply for bool {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        match reply {
            Reply::Int(1) => Ok(true),
            Reply::Status(status) if status == "OK" => Ok(true),
            Reply::Int(0) | Reply::Null => Ok(false),
            Reply::Bytes(digit) if digit == b"0" || digit == b"1" => Ok(digit == b"1"),
            _ => Err(reply.mismatch::<Self>()),
        }
    }
}

impl FromReply for Vec<u8> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        match reply {
            Reply::Bytes(bytes) => Ok(bytes),
            Reply::Status(text) => Ok(text.into_bytes()),
            Reply::Int(value) => Ok(value.to_string().into_bytes()),
            Reply::Double(value) => Ok(DoubleText::new(value).to_vec()),
            _ => Err(reply.mismatch::<Self>()),
        }
    }
}

impl FromReply for Bytes {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        Vec::from_reply(reply).map(|bytes: Vec<u8>| bytes.into())
    }
}

impl FromReply for String {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        match reply {
            Reply::Bytes(bytes) => Self::from_utf8(bytes)
                .map_err(|error| Reply::Bytes(error.into_bytes()).mismatch::<Self>()),
            Reply::Status(text) => Ok(text),
            Reply::Int(_) | Reply::Double(_) => Self::from_reply(Reply::Bytes(reply.parse()?)),
            _ => Err(reply.mismatch::<Self>()),
        }
    }
}

impl<T: FromReply> FromReply for Option<T> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        if reply == Reply::Null { Ok(None) } else { reply.parse().map(Some) }
    }
}

/// Converts the items of an array or the pairs of a map. `C` is the type that an error names.
fn collect<T: FromReply, C: FromIterator<T>>(reply: Reply) -> Result<C, Error> {
    let is_flat = |items: &[Reply]| {
        !matches!(items.first(), Some(Reply::Array(_) | Reply::Null))
            && items.len().is_multiple_of(T::WIDTH)
    };
    match reply {
        Reply::Array(items) if T::WIDTH > 1 && is_flat(&items) => {
            let (count, mut items) = (items.len() / T::WIDTH, items.into_iter());
            (0..count)
                .map(|_| Reply::Array(items.by_ref().take(T::WIDTH).collect()).parse())
                .collect()
        }
        Reply::Array(items) => items.into_iter().map(Reply::parse).collect(),
        Reply::Map(pairs) if T::WIDTH == 2 => {
            pairs.into_iter().map(|(key, value)| Reply::Array(vec![key, value]).parse()).collect()
        }
        _ => Err(reply.mismatch::<C>()),
    }
}

impl<T: FromReply> FromReply for Vec<T> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        collect::<T, _>(reply)
    }
}

impl<T: FromReply + Eq + Hash, S: BuildHasher + Default> FromReply for HashSet<T, S> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        collect(reply)
    }
}

impl<T: FromReply + Ord> FromReply for BTreeSet<T> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        collect(reply)
    }
}

impl<K: FromReply + Eq + Hash, V: FromReply, S: BuildHasher + Default> FromReply
    for HashMap<K, V, S>
{
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        collect(reply)
    }
}

impl<K: FromReply + Ord, V: FromReply> FromReply for BTreeMap<K, V> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        collect(reply)
    }
}

macro_rules! tuples {
    ($($($item:ident)+;)*) => {$(
        impl<$($item: FromReply),+> FromReply for ($($item,)+) {
            const WIDTH: usize = [$(stringify!($item)),+].len();

            #[allow(non_snake_case)]
            fn from_reply(reply: Reply) -> Result<Self, Error> {
                let Reply::Array(items) = reply else { return Err(reply.mismatch::<Self>()) };
                let [$($item),+] = items.try_into().map_err(|items| Reply::Array(items).mismatch::<Self>())?;
                Ok(($($item.parse()?,)+))
            }
        }
    )*};
}

tuples!(A; A B; A B C; A B C D; A B C D E; A B C D E F; A B C D E F G; A B C D E F G H;);
