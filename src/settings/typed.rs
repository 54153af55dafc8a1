//! Converts typed values, from TOML or serde, into the words of a directive.

use std::fmt;

use serde::Deserialize;
use serde::de::{Error, MapAccess, Visitor};

use super::directive::{self, Directive};

pub const EXPECTED: &str = "expected a string, an integer, a boolean or a list of those";

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, an integer, a boolean or a list of those")]
pub enum Typed {
    Bool(bool),
    Int(i64),
    /// An integer that is known to have been written in base 2, 8 or 16.
    #[serde(skip)]
    Bits(i64),
    Text(String),
    List(Vec<Typed>),
}

impl Typed {
    /// The words that redis.conf would have for the setting `name`.
    pub fn into_words(self, name: &str) -> Result<Vec<String>, String> {
        let setting = directive::find(name).map(|setting| setting.name()).unwrap_or_default();
        let word = match (self, &*setting) {
            (Self::Bits(mode), "unixsocketperm") => format!("0{mode:o}"),
            // A parser hands over 0o660 as 432, and 432 is also a valid mode when read as octal
            // digits, so it is ambiguous. 660 is valid only as octal digits.
            (Self::Int(number @ 1..=0o777), "unixsocketperm") => {
                return Err(format!(
                    "'{name}': the number {number} is ambiguous; write the mode as a string of \
                     octal digits, such as \"0{number:o}\""
                ));
            }
            (Self::Bool(_) | Self::Bits(_), "requirepass" | "masterauth" | "group-secret") => {
                return Err(format!("'{name}': write the password as a string"));
            }
            (Self::Bool(value), _) => if value { "yes" } else { "no" }.into(),
            (Self::Int(value) | Self::Bits(value), _) => value.to_string(),
            (Self::Text(text), _) => text,
            (Self::List(items), _) if items.is_empty() => String::new(),
            (Self::List(items), _) => {
                let words = items.into_iter().map(|item| item.into_words(name));
                return Ok(words.collect::<Result<Vec<_>, _>>()?.concat());
            }
        };
        Ok(vec![word])
    }
}

/// Reads a map in its own order, and keeps every entry of a key that it repeats.
pub struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<Directive>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut directives = Vec::new();
        while let Some((name, value)) = map.next_entry::<String, Typed>()? {
            let words = value.into_words(&name).map_err(A::Error::custom)?;
            directives.push(Directive { name, words, origin: String::new() });
        }
        Ok(directives)
    }
}
