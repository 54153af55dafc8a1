//! Parses and formats the values of settings.

use std::fmt::Display;
use std::str::FromStr;

/// How a value is laid out in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Word,
    Words,
    /// Several words. Each further line adds to the value.
    Lines,
    /// Each line is a separate record, made of words that may be quoted.
    Records,
}

pub trait Format<T> {
    const SHAPE: Shape = Shape::Word;

    fn parse(&self, text: &str) -> Result<T, String>;
    fn render(&self, value: &T) -> String;

    fn update(&self, value: &mut T, text: &str) -> Result<(), String> {
        self.parse(text).map(|parsed| *value = parsed)
    }
}

pub struct YesNo;

impl Format<bool> for YesNo {
    fn parse(&self, text: &str) -> Result<bool, String> {
        match text.to_ascii_lowercase().as_str() {
            "yes" => Ok(true),
            "no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn render(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }
}

/// An integer between the two bounds, inclusive.
pub struct Int(pub i64, pub i64);

impl Int {
    fn check<T: TryFrom<i64>>(&self, value: i128) -> Result<T, String> {
        let value = i64::try_from(value).ok().filter(|value| (self.0..=self.1).contains(value));
        let out_of_range =
            || format!("argument must be between {} and {} inclusive", self.0, self.1);
        value.and_then(|value| T::try_from(value).ok()).ok_or_else(out_of_range)
    }
}

impl<T: TryFrom<i64> + Display> Format<T> for Int {
    fn parse(&self, text: &str) -> Result<T, String> {
        let value = tuttidb_proto::parse_int(text.as_bytes());
        self.check(value.ok_or("argument couldn't be parsed into an integer")?.into())
    }

    fn render(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A number of bytes, with a minimum. `k`, `m` and `g` are powers of 1000, and `kb`, `mb` and `gb`
/// are powers of 1024.
pub struct Memory(pub i64);

impl Format<usize> for Memory {
    fn parse(&self, text: &str) -> Result<usize, String> {
        const INVALID: &str = "argument must be a memory value";
        let text = text.to_ascii_lowercase();
        let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let unit: i128 = match unit {
            "" | "b" => 1,
            "k" => 1000,
            "kb" => 1 << 10,
            "m" => 1_000_000,
            "mb" => 1 << 20,
            "g" => 1_000_000_000,
            "gb" => 1 << 30,
            _ => return Err(INVALID.into()),
        };
        Int(self.0, i64::MAX).check(i128::from(u64::from_str(digits).map_err(|_| INVALID)?) * unit)
    }

    fn render(&self, value: &usize) -> String {
        value.to_string()
    }
}

pub struct Permissions;

impl Permissions {
    /// Returns true if others may connect but the owner may not. That is almost surely a mistake: a
    /// template or YAML has written 0o660 in decimal, as 432.
    fn is_inverted(mode: u32) -> bool {
        mode & 0o200 == 0 && mode & 0o022 != 0 && mode > 0o77
    }
}

impl Format<u32> for Permissions {
    fn parse(&self, text: &str) -> Result<u32, String> {
        let mode = u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8);
        match mode.ok().filter(|mode| *mode <= 0o777) {
            None => Err("argument must be an octal mode from 0 to 777".into()),
            Some(mode) if Self::is_inverted(mode) && !text.starts_with('0') => Err(format!(
                "{text} would let others connect but not the owner, so it looks like a mode in \
                 decimal; write the mode in octal, with a leading 0"
            )),
            Some(mode) => Ok(mode),
        }
    }

    fn render(&self, mode: &u32) -> String {
        format!("{}{mode:o}", if Self::is_inverted(*mode) { "0" } else { "" })
    }
}

pub struct Text;

impl Format<String> for Text {
    fn parse(&self, text: &str) -> Result<String, String> {
        Ok(text.into())
    }

    fn render(&self, value: &String) -> String {
        value.clone()
    }
}

/// Three numbers with dots between them. Each fits in a byte, as in Lua's `REDIS_VERSION_NUM`.
pub struct Version;

impl Format<String> for Version {
    fn parse(&self, text: &str) -> Result<String, String> {
        match text.split('.').map(u8::from_str).collect::<Result<Vec<_>, _>>().as_deref() {
            Ok([major, minor, patch]) => Ok(format!("{major}.{minor}.{patch}")),
            _ => Err("argument must be a version such as 7.2.4".into()),
        }
    }

    fn render(&self, value: &String) -> String {
        value.clone()
    }
}

pub struct FileName;

impl Format<String> for FileName {
    fn parse(&self, text: &str) -> Result<String, String> {
        let is_name = !matches!(text, "" | "." | "..") && !text.contains(['/', '\\', '\0']);
        if is_name { Ok(text.into()) } else { Err("argument must be a name, not a path".into()) }
    }

    fn render(&self, value: &String) -> String {
        value.clone()
    }
}

pub struct Words;

impl Format<Vec<String>> for Words {
    const SHAPE: Shape = Shape::Words;

    fn parse(&self, text: &str) -> Result<Vec<String>, String> {
        Ok(text.split_whitespace().map(String::from).collect())
    }

    fn render(&self, value: &Vec<String>) -> String {
        value.join(" ")
    }
}

/// One of a list of names, each with its meaning.
pub struct OneOf<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Format<T> for OneOf<T> {
    fn parse(&self, text: &str) -> Result<T, String> {
        let found = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let names: Vec<&str> = self.0.iter().map(|(name, _)| *name).collect();
            format!("argument(s) must be one of the following: {}", names.join(", "))
        })
    }

    fn render(&self, value: &T) -> String {
        self.0.iter().find(|(_, known)| known == value).map_or("", |(name, _)| name).into()
    }
}
