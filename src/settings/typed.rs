//! Converts typed values, from TOML or serde, into the words of a directive.

use std::fmt;

use config::{Value, ValueKind};
use serde::de::{Error, MapAccess, Visitor};

use super::directive::{self, Directive};

/// The base in which an integer was written, as far as that is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Base {
    Ten,
    Other,
}

/// The words that redis.conf would have for the setting `name`.
pub fn words(name: &str, value: Value, base: Base) -> Result<Vec<String>, String> {
    let setting = directive::find(name);
    let is_secret = setting.is_some_and(|setting| setting.is_secret());
    let is_mode = setting.is_some_and(|setting| setting.name() == "unixsocketperm");
    let not_a_string = || Err(format!("'{name}': write the password as a string"));
    let number: i128 = match value.kind {
        ValueKind::String(text) => return Ok(vec![text]),
        ValueKind::Boolean(_) if is_secret => return not_a_string(),
        ValueKind::Boolean(flag) => return Ok(vec![if flag { "yes" } else { "no" }.into()]),
        ValueKind::Array(items) if items.is_empty() => return Ok(vec![String::new()]),
        ValueKind::Array(items) => {
            let all = items.into_iter().map(|item| words(name, item, base));
            return Ok(all.collect::<Result<Vec<_>, _>>()?.concat());
        }
        ValueKind::I64(number) => number.into(),
        ValueKind::U64(number) => number.into(),
        ValueKind::I128(number) => number,
        _ => {
            return Err(format!(
                "'{}': expected a string, an integer, a boolean or a list of those",
                name.escape_debug()
            ));
        }
    };
    match base {
        Base::Other if is_secret => not_a_string(),
        Base::Other if is_mode => Ok(vec![format!("0{number:o}")]),
        // A parser hands over 0o660 as 432, and 432 is also a valid mode when read as octal digits,
        // so it is ambiguous. 660 is valid only as octal digits.
        Base::Ten if is_mode && (1..=0o777).contains(&number) => Err(format!(
            "'{name}': the number {number} is ambiguous; write the mode as a string of octal \
             digits, such as \"0{number:o}\""
        )),
        _ => Ok(vec![number.to_string()]),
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
        while let Some((name, value)) = map.next_entry::<String, Value>()? {
            let words = words(&name, value, Base::Ten).map_err(A::Error::custom)?;
            directives.push(Directive { name, words, origin: String::new() });
        }
        Ok(directives)
    }
}
