//! Replies of any type.

use std::any::type_name;
use std::str::FromStr;

use tuttidb_proto::Reply as Wire;

use crate::{Error, FromReply, ServerError};

/// A reply of any type.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Reply {
    /// Nothing, as for a missing key.
    Null,
    /// An integer.
    Int(i64),
    /// A floating-point number. Only after `HELLO 3`; in RESP2 it comes as a string.
    Double(f64),
    /// A string.
    Bytes(Vec<u8>),
    /// A short answer such as `OK`.
    Status(String),
    /// A list or a set.
    Array(Vec<Reply>),
    /// Keys and values. Only after `HELLO 3`; in RESP2 they alternate in an array.
    Map(Vec<(Reply, Reply)>),
    /// The error of one command of a transaction that does not roll back.
    Error(ServerError),
}

impl Reply {
    /// Converts the reply. An error reply becomes [`Error::Server`].
    ///
    /// ```
    /// # use tuttidb::Reply;
    /// assert_eq!(Reply::Bytes(b"12".into()).parse::<i64>().unwrap(), 12);
    /// assert_eq!(Reply::Null.parse::<Option<i64>>().unwrap(), None);
    /// ```
    pub fn parse<T: FromReply>(self) -> Result<T, Error> {
        match self {
            Self::Error(error) => Err(error.into()),
            reply => T::from_reply(reply),
        }
    }

    /// The replies in a buffer, without any pushes.
    pub(super) fn decode_all(mut bytes: &[u8]) -> impl Iterator<Item = Result<Reply, Error>> {
        std::iter::from_fn(move || {
            loop {
                let (reply, len) = match Wire::parse(bytes) {
                    Ok(parsed) => parsed?,
                    Err(error) => {
                        bytes = &[];
                        return Some(Err(Error::Type {
                            expected: "a reply",
                            found: error.to_string(),
                        }));
                    }
                };
                bytes = &bytes[len..];
                if !matches!(reply, Wire::Push(_)) {
                    return Some(Ok(Self::from_wire(reply)));
                }
            }
        })
    }

    fn from_wire(reply: Wire) -> Self {
        match reply {
            Wire::Null | Wire::NullArray => Self::Null,
            Wire::Int(value) => Self::Int(value),
            Wire::Bool(value) => Self::Int(value.into()),
            Wire::Double(value) => Self::Double(value),
            Wire::Bulk(bytes) | Wire::BigNumber(bytes) => Self::Bytes(bytes),
            Wire::Verbatim(bytes) => Self::Bytes(bytes.into_iter().skip("txt:".len()).collect()),
            Wire::Status(text) => Self::Status(String::from_utf8_lossy(&text).into_owned()),
            Wire::Error(text) => Self::Error(ServerError::new(&text)),
            Wire::Array(items) | Wire::Set(items) | Wire::Push(items) => {
                Self::Array(items.into_iter().map(Self::from_wire).collect())
            }
            Wire::Map(pairs) => Self::Map(
                pairs.into_iter().map(|(k, v)| (Self::from_wire(k), Self::from_wire(v))).collect(),
            ),
        }
    }

    pub(super) fn mismatch<T>(&self) -> Error {
        let found = match self {
            Self::Bytes(bytes) => format!("\"{}\"", bytes[..bytes.len().min(40)].escape_ascii()),
            Self::Array(items) => format!("an array of {}", items.len()),
            Self::Map(pairs) => format!("a map of {}", pairs.len()),
            other => format!("{other:?}"),
        };
        Error::Type { expected: type_name::<T>(), found }
    }

    /// Parses a string reply as a number.
    pub(super) fn parse_text<T: FromStr>(&self) -> Option<T> {
        let Self::Bytes(bytes) = self else { return None };
        str::from_utf8(bytes).ok()?.parse().ok()
    }
}
