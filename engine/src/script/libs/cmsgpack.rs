//! `cmsgpack`: MessagePack for scripts.

use super::tree::{self, Reader};
use crate::script::codecs::{Budget, msgpack};
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{NativeFn, Stack, Value};
use crate::script::run::Run;

/// A table that is nested deeper than this is packed as nil, which also ends any cycle.
const MAX_NESTING: usize = 16;

pub const FUNCTIONS: &[(&str, NativeFn)] = &[
    ("pack", pack),
    ("unpack", |stack, run| unpack(stack, run, 0, 0)),
    ("unpack_one", |stack, run| unpack(stack, run, 1, stack.int_argument_or(2, 0)?)),
    ("unpack_limit", |stack, run| {
        unpack(stack, run, stack.int_argument(2)?, stack.int_argument_or(3, 0)?)
    }),
];

pub fn put_constants(stack: &mut Stack, table: usize) -> LuaResult {
    stack.put(table, "_NAME", Value::Text(b"cmsgpack"))?;
    stack.put(table, "_VERSION", Value::Text(b"lua-cmsgpack 0.4.0"))
}

fn pack(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    if stack.top() == 0 {
        return Err(LuaError::Argument(0, "MessagePack pack needs input.".into()));
    }
    let budget = Budget(stack.available_memory());
    let mut reader = Reader { run, budget, max_depth: MAX_NESTING };
    let mut packed = Vec::new();
    for slot in 1..=stack.top() {
        msgpack::encode(&reader.read(stack, slot, 0)?, &mut packed);
    }
    stack.return_one(Value::Text(&packed))
}

/// Unpacks up to `limit` values from `offset` on. The first result is the offset of the next value,
/// or -1 at the end. If `limit` and `offset` are both zero, it returns all the values and no
/// offset.
fn unpack(stack: &mut Stack, run: &mut Run, limit: i64, offset: i64) -> LuaResult<usize> {
    let input = stack.text_argument(1)?;
    let len = input.len();
    if offset < 0 || limit < 0 {
        return Err(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )
        .into());
    }
    let Some(mut rest) = input.get(offset as usize..) else {
        return Err(format!("Start offset {offset} greater than input length {len}.").into());
    };
    let takes_all = limit == 0 && offset == 0;
    let (mut values, mut budget) = (Vec::new(), Budget(stack.available_memory()));
    while !rest.is_empty() && (takes_all || (values.len() as i64) < limit) {
        values.push(msgpack::decode(&mut rest, &mut budget)?);
    }
    let next = if rest.is_empty() { -1.0 } else { (len - rest.len()) as f64 };
    run.count_work((len - offset as usize - rest.len()) / 8)?;
    stack.truncate(0);
    if !takes_all {
        stack.push(Value::Number(next))?;
    }
    values.iter().try_for_each(|value| tree::push(stack, value))?;
    Ok(stack.top())
}
