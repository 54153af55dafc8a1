//! Our replacements for some functions of Lua's base and math libraries.

use tuttidb_proto::DoubleText;
use tuttidb_store::float::parse_plain_double;

use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{NativeFn, Stack, Value};
use crate::script::run::Run;
use crate::script::sandbox::compile;

pub const FUNCTIONS: &[(&str, NativeFn)] =
    &[("pcall", pcall), ("load", load), ("loadstring", loadstring)];

/// Lua's own versions would share the C library's random generator with the whole process.
pub const MATH: &[(&str, NativeFn)] = &[("random", random), ("randomseed", randomseed)];

/// As in Redis, a caught error reply is returned as its text and not as a table.
fn pcall(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    if stack.top() == 0 {
        return Err(LuaError::Argument(1, "value expected".into()));
    }
    let succeeded = stack.call(run, 1, None);
    if !succeeded && stack.get(1) == Value::Table {
        match stack.push_field(1, "err")? {
            Value::Text(_) | Value::Number(_) => stack.replace(1),
            _ => stack.pop(),
        }
    }
    stack.push(Value::Bool(succeeded))?;
    stack.insert(1);
    Ok(stack.top())
}

/// A shortcut for plain decimals, which Lua would read twice with `strtod`.
pub fn tonumber(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    let number = match stack.get(1) {
        _ if stack.top() > 1 => None,
        Value::Text(text) => parse_plain_double(text),
        Value::Number(number) => Some(number),
        _ => None,
    };
    number.map_or(Ok(0), |number| stack.return_one(Value::Number(number)))
}

/// Formats a finite number as Lua does, with 14 significant digits.
pub fn number_text(number: f64) -> DoubleText {
    DoubleText::general(number, 14)
}

/// A shortcut for numbers, which Lua would format with `sprintf`.
pub fn tostring(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    match stack.get(1) {
        Value::Number(number) if number.is_finite() => {
            stack.return_one(Value::Text(&number_text(number)))
        }
        _ => Ok(0),
    }
}

fn loadstring(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let source = stack.text_argument(1)?.to_vec();
    finish_loading(stack, run, &source, &source)
}

/// Reads all the pieces first, so that no script runs in the middle of the parser.
fn load(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    if stack.get(1) != Value::Function {
        return Err(stack.wrong_type(1, "function"));
    }
    let (mut source, piece) = (Vec::new(), stack.top() + 1);
    loop {
        run.count_work(16)?;
        stack.truncate(piece - 1);
        stack.push_copy(1)?;
        if !stack.call_holding(source.len(), run, piece) {
            return nil_and_message(stack);
        }
        match stack.text(piece) {
            Some(text) if source.len() + text.len() > stack.available_memory() => {
                return Err(LuaError::Memory);
            }
            Some(text @ [_, ..]) => source.extend_from_slice(text),
            None if stack.get(piece) != Value::Nil => {
                stack.push(Value::Text(b"reader function must return a string"))?;
                return nil_and_message(stack);
            }
            _ => break,
        }
    }
    stack.truncate(piece - 1);
    finish_loading(stack, run, &source, b"=(load)")
}

fn finish_loading(
    stack: &mut Stack,
    run: &mut Run,
    source: &[u8],
    name: &[u8],
) -> LuaResult<usize> {
    run.count_work(source.len())?;
    let name = if stack.get(2) == Value::Nil { name } else { stack.text_argument(2)? }.to_vec();
    if compile(stack, source, &name)? { Ok(1) } else { nil_and_message(stack) }
}

fn nil_and_message(stack: &mut Stack) -> LuaResult<usize> {
    stack.push(Value::Nil)?;
    stack.insert(stack.top() - 1);
    Ok(2)
}

fn random(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let rng = run.rng.as_mut().unwrap_or(&mut run.cx.server.rng);
    let range = match stack.top() {
        0 => return stack.return_one(Value::Number(rng.f64())),
        1 => 1..=stack.int_argument(1)?,
        2 => stack.int_argument(1)?..=stack.int_argument(2)?,
        _ => return Err("wrong number of arguments".into()),
    };
    if range.is_empty() {
        return Err(LuaError::Argument(stack.top(), "interval is empty".into()));
    }
    stack.return_one(Value::Number(rng.i64(range) as f64))
}

fn randomseed(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    run.rng = Some(fastrand::Rng::with_seed(stack.int_argument(1)? as u64));
    Ok(0)
}
