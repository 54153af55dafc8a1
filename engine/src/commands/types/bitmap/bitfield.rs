//! BITFIELD: integers of any width, at any bit of a string.

use std::ops::{Range, RangeInclusive};

use tuttidb_proto::parse_int;
use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::{Editor, Str};

use crate::spec::args::{self, Keyword};
use crate::spec::{Access, Args};
use crate::transaction::Context;

const INVALID_TYPE: Error = Error::new(
    "ERR Invalid bitfield type. Use something like i16 u8. \
     Note that u64 is not supported but i64 is.",
);

/// The location and type of an integer. `offset` and `width` are in bits.
#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: usize,
    is_signed: bool,
}

impl Field {
    fn parse(encoding: &[u8], offset: &[u8], max_len: usize) -> Result<Self> {
        let (is_signed, width) = match encoding.split_first().map(|(s, w)| (s, parse_int(w))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => return Err(INVALID_TYPE),
        };
        let (offset, step) = offset.strip_prefix(b"#").map_or((offset, 1), |index| (index, width));
        Ok(Self { offset: super::parse_offset(offset, step, max_len)?, width, is_signed })
    }

    fn values(self) -> RangeInclusive<i128> {
        let count = 1 << self.width;
        if self.is_signed { -count / 2..=count / 2 - 1 } else { 0..=count - 1 }
    }

    /// Wraps `value` into the field's range, by keeping its low bits.
    fn wrap(self, value: i128) -> i128 {
        let min = *self.values().start();
        (value.wrapping_sub(min) & ((1 << self.width) - 1)) + min
    }

    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    /// Returns the bytes that the field spans as one number, and how many of its low bits come
    /// after the field.
    fn window(self, string: &Str) -> (i128, usize) {
        let bytes = self.bytes().map(|index| string.byte(index).unwrap_or(0));
        let window = bytes.fold(0, |window, byte| window << 8 | i128::from(byte));
        (window, self.bytes().end * 8 - self.offset - self.width)
    }

    fn read(self, string: &Str) -> i128 {
        let (window, shift) = self.window(string);
        self.wrap(window >> shift)
    }

    fn write(self, string: &mut Editor<Str>, value: i128) {
        let (window, shift) = self.window(string);
        let mask = ((1 << self.width) - 1) << shift;
        let bytes = (window & !mask | (value << shift) & mask).to_be_bytes();
        string.write_at(self.bytes().start, &bytes[bytes.len() - self.bytes().len()..]);
    }
}

/// What happens to a value that does not fit in its field.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Overflow {
    fn parse(arg: &[u8]) -> Result<Self> {
        match Keyword::new(arg).lower() {
            b"wrap" => Ok(Self::Wrap),
            b"sat" => Ok(Self::Saturate),
            b"fail" => Ok(Self::Fail),
            _ => Err(Error::new("ERR Invalid OVERFLOW type specified")),
        }
    }

    fn fit(self, value: i128, field: Field) -> Option<i128> {
        let values = field.values();
        match self {
            Self::Wrap => Some(field.wrap(value)),
            Self::Saturate => Some(value.clamp(*values.start(), *values.end())),
            Self::Fail => values.contains(&value).then_some(value),
        }
    }
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Operation {
    action: Action,
    field: Field,
    overflow: Overflow,
}

impl Operation {
    fn parse_all(mut words: Args, max_len: usize) -> Result<Vec<Self>> {
        let (mut operations, mut overflow) = (Vec::new(), Overflow::Wrap);
        let field = |encoding, offset| Field::parse(encoding, offset, max_len);
        while let [name, rest @ ..] = words {
            let (field, action, rest) = match (Keyword::new(name).lower(), rest) {
                (b"get", [encoding, offset, rest @ ..]) => {
                    (field(encoding, offset)?, Action::Get, rest)
                }
                (b"set", [encoding, offset, value, rest @ ..]) => {
                    (field(encoding, offset)?, Action::Set(args::int(value)?), rest)
                }
                (b"incrby", [encoding, offset, increment, rest @ ..]) => {
                    (field(encoding, offset)?, Action::Add(args::int(increment)?), rest)
                }
                (b"overflow", [mode, rest @ ..]) => {
                    (overflow, words) = (Overflow::parse(mode)?, rest);
                    continue;
                }
                _ => return Err(error::SYNTAX),
            };
            operations.push(Self { action, field, overflow });
            words = rest;
        }
        Ok(operations)
    }

    fn writes(&self) -> bool {
        !matches!(self.action, Action::Get)
    }

    /// Returns the reply, or `None` if an overflow made it fail.
    fn run(&self, string: &mut Editor<Str>) -> Option<i128> {
        let old = self.field.read(string);
        let wanted = match self.action {
            Action::Get => return Some(old),
            Action::Set(value) if self.field.is_signed => value.into(),
            // For an unsigned field, a negative number is reinterpreted as a very large one.
            Action::Set(value) => value.cast_unsigned().into(),
            Action::Add(increment) => old + i128::from(increment),
        };
        let new = self.overflow.fit(wanted, self.field)?;
        if new != old {
            self.field.write(string, new);
        }
        Some(if matches!(self.action, Action::Set(_)) { old } else { new })
    }
}

/// BITFIELD needs only read access if all its operations are GETs.
pub fn access(args: Args) -> Access {
    match Operation::parse_all(&args[2..], usize::MAX) {
        Ok(operations) if !operations.iter().any(Operation::writes) => Access::RO | Access::ACCESS,
        _ => Access::RW | Access::ACCESS | Access::UPDATE,
    }
}

pub fn bitfield(cx: &mut Context, args: Args) -> Result {
    let operations = Operation::parse_all(&args[2..], cx.max_string_len())?;
    let written = operations.iter().filter(|operation| operation.writes());
    let Some(len) = written.map(|operation| operation.field.bytes().end).max() else {
        return read_fields(cx, args[1], &operations);
    };
    cx.store.edit_or_create::<Str, _>(args[1], Event::Setbit, |string| {
        // The string grows to hold every field to be written, even if the write then overflows.
        if string.len() < len {
            string.write_at(len, &[]);
        }
        cx.out.array(operations.len());
        for operation in &operations {
            match operation.run(string) {
                Some(value) => cx.out.int(value),
                None => cx.out.null(),
            }
        }
        Ok(())
    })
}

pub fn bitfield_ro(cx: &mut Context, args: Args) -> Result {
    let operations = Operation::parse_all(&args[2..], cx.max_string_len())?;
    if operations.iter().any(Operation::writes) {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read_fields(cx, args[1], &operations)
}

fn read_fields(cx: &mut Context, key: &[u8], operations: &[Operation]) -> Result {
    let empty = Str::default();
    let string = cx.store.get::<Str>(key)?.unwrap_or(&empty);
    cx.out.array(operations.len());
    operations.iter().for_each(|operation| cx.out.int(operation.field.read(string)));
    Ok(())
}
