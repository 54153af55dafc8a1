//! TX.REQUIRE: a condition on the reply of a read.

use std::cmp::Ordering;
use std::mem;

use tuttidb_proto::{Protocol, Reply, Request, parse_int};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::float::parse_double;
use tuttidb_store::value::Blob;

use super::Context;
use crate::spec::args::Keyword;
use crate::spec::{Args, Command, CommandTable};

/// Where the inner command starts.
pub const INNER: usize = 3;

#[derive(Clone, Copy)]
enum Operator {
    Equal,
    Unequal,
    Ordered(fn(Ordering) -> bool),
}

fn operator(word: &[u8]) -> Result<Operator> {
    Ok(match Keyword::new(word).lower() {
        b"eq" => Operator::Equal,
        b"ne" => Operator::Unequal,
        b"lt" => Operator::Ordered(Ordering::is_lt),
        b"le" => Operator::Ordered(Ordering::is_le),
        b"gt" => Operator::Ordered(Ordering::is_gt),
        b"ge" => Operator::Ordered(Ordering::is_ge),
        _ => {
            return Err(Error::new(
                "ERR unknown TX.REQUIRE operator, use EQ, NE, LT, LE, GT or GE",
            ));
        }
    })
}

fn inner_command<'a>(
    commands: &CommandTable,
    words: impl ExactSizeIterator<Item = &'a [u8]>,
) -> Result<&'static Command> {
    let command = commands.resolve(words).map_err(|unresolved| unresolved.error)?;
    if !command.can_be_required() {
        let name = command.name;
        return Err(format!(
            "ERR TX.REQUIRE needs a read-only command that cannot block, not '{name}'"
        )
        .into());
    }
    Ok(command)
}

/// What can be checked when the command is queued.
pub fn check(commands: &CommandTable, request: Request<'_>) -> Result {
    operator(request.get(1).unwrap_or_default())?;
    inner_command(commands, request.iter().skip(INNER)).map(drop)
}

pub fn require(cx: &mut Context, args: Args) -> Result {
    if !cx.is_nested() {
        return super::commands::without_multi(cx, args);
    }
    let (operator, expected, inner) = (operator(args[1])?, args[2], &args[INNER..]);
    let actual = run_inner(cx, inner)?;
    let text = match &actual {
        Reply::Bulk(text) | Reply::Status(text) => Some(Blob::new(text)),
        Reply::Int(number) => Some(Blob::from_int(*number)),
        _ => None,
    };
    let holds = match (operator, text) {
        (Operator::Equal, text) => text.as_deref() == Some(expected),
        (Operator::Unequal, text) => text.as_deref() != Some(expected),
        (Operator::Ordered(_), None) => false,
        (Operator::Ordered(accepts), Some(text)) => accepts(compare(&text, expected)?),
    };
    if !holds {
        cx.session.unmet_reply = Some(actual);
        return Err(Error::new("CONDITION not met"));
    }
    cx.out.ok();
    Ok(())
}

/// The inner command's scalar reply, as RESP2 has it.
fn run_inner(cx: &mut Context, inner: Args) -> Result<Reply> {
    const NOT_SCALAR: Error = Error::new("ERR the reply of the TX.REQUIRE command is not a scalar");
    let (command, start) =
        (inner_command(cx.server.commands(), inner.iter().copied())?, cx.out.len());
    let protocol = mem::replace(&mut cx.out.protocol, Protocol::Resp2);
    let result = cx.call(command, inner);
    cx.out.protocol = protocol;
    result?;
    let reply = match cx.out.bytes_from(start) {
        [b'*', b'0'..=b'9', ..] => None,
        scalar => Reply::parse(scalar).ok().flatten(),
    };
    cx.out.truncate(start);
    reply.map(|(reply, _)| reply).ok_or(NOT_SCALAR)
}

fn compare(actual: &[u8], expected: &[u8]) -> Result<Ordering> {
    if let (Some(actual), Some(expected)) = (parse_int(actual), parse_int(expected)) {
        return Ok(actual.cmp(&expected));
    }
    let actual = parse_double(actual)
        .ok_or(Error::new("ERR the reply of the TX.REQUIRE command is not a number"))?;
    let expected =
        parse_double(expected).ok_or(Error::new("ERR the TX.REQUIRE value is not a number"))?;
    Ok(actual.partial_cmp(&expected).unwrap_or(Ordering::Equal))
}
