//! Arithmetic on strings that hold numbers.

use tuttidb_proto::parse_int;
use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::float::LongDouble;
use tuttidb_store::value::Str;

use crate::spec::{Args, args};
use crate::transaction::Context;

pub fn incr(cx: &mut Context, args: Args) -> Result {
    add(cx, args[1], 1)
}

pub fn decr(cx: &mut Context, args: Args) -> Result {
    add(cx, args[1], -1)
}

pub fn incrby(cx: &mut Context, args: Args) -> Result {
    add(cx, args[1], args::int(args[2])?)
}

pub fn decrby(cx: &mut Context, args: Args) -> Result {
    let increment = args::int(args[2])?.checked_neg();
    add(cx, args[1], increment.ok_or(Error::new("ERR decrement would overflow"))?)
}

fn add(cx: &mut Context, key: &[u8], increment: i64) -> Result {
    cx.store.edit_or_create::<Str, _>(key, Event::Incrby, |string| {
        let old = if string.is_new() {
            0
        } else {
            parse_int(string.first_page()).ok_or(error::NOT_INTEGER)?
        };
        string.set(Str::from_int(old.checked_add(increment).ok_or(error::OVERFLOW)?));
        cx.out.int_text(string.first_page());
        Ok(())
    })
}

pub fn incrbyfloat(cx: &mut Context, args: Args) -> Result {
    let parse = |text: &[u8]| LongDouble::parse(text).ok_or(error::NOT_FLOAT);
    let sum = cx.store.edit_or_create::<Str, _>(args[1], Event::Incrbyfloat, |string| {
        let old = if string.is_new() { LongDouble::ZERO } else { parse(string.first_page())? };
        let sum = old.sum_text(parse(args[2])?)?;
        string.set(Str::new(sum.as_bytes()));
        Ok(sum)
    })?;
    cx.store.propagate(&[b"SET", args[1], sum.as_bytes(), b"KEEPTTL"]);
    cx.out.bulk(sum);
    Ok(())
}
