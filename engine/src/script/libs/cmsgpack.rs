//! `cmsgpack`: MessagePack for scripts.

use super::values::{LuaBuilder, position, scalar};
use crate::script::codecs::{Scalar, msgpack};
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
    let mut packer =
        Packer { run, out: Vec::with_capacity(1024), max_len: stack.available_memory() };
    (1..=stack.top()).try_for_each(|slot| packer.value(stack, slot, 0))?;
    stack.return_one(Value::Text(&packer.out))
}

struct Packer<'r, 'a, 'cx> {
    run: &'r mut Run<'a, 'cx>,
    out: Vec<u8>,
    max_len: usize,
}

impl Packer<'_, '_, '_> {
    /// Packs the value in `slot`, which is inside `depth` tables. A value that the format cannot
    /// represent becomes nil.
    #[inline]
    fn value(&mut self, stack: &mut Stack, slot: usize, depth: usize) -> LuaResult {
        match stack.get(slot) {
            Value::Table if depth < MAX_NESTING => self.table(stack, slot, depth + 1)?,
            value => msgpack::encode(scalar(value).unwrap_or(Scalar::Null), &mut self.out),
        }
        if self.out.len() > self.max_len { Err(LuaError::Memory) } else { Ok(()) }
    }

    fn table(&mut self, stack: &mut Stack, table: usize, depth: usize) -> LuaResult {
        // A key that is no position counts as beyond every length.
        let (mut len, mut last) = (0, 0);
        stack.for_each(table, |stack, key| {
            if last != usize::MAX {
                last = last.max(position(stack.get(key)).unwrap_or(usize::MAX));
            }
            len += 1;
            self.run.count_work(2)
        })?;
        if last > len {
            msgpack::start_map(len, &mut self.out);
            return stack.for_each(table, |stack, key| {
                self.value(stack, key, depth)?;
                self.value(stack, key + 1, depth)
            });
        }
        msgpack::start_array(len, &mut self.out);
        for position in 1..=len {
            stack.push_item(table, position)?;
            self.value(stack, stack.top(), depth)?;
            stack.pop();
        }
        Ok(())
    }
}

/// Unpacks up to `limit` values from `offset` on. The first result is the offset of the next value,
/// or -1 at the end. If `limit` and `offset` are both zero, it returns all the values and no
/// offset.
fn unpack(stack: &mut Stack, run: &mut Run, limit: i64, offset: i64) -> LuaResult<usize> {
    let len = stack.text_argument(1)?.len();
    if offset < 0 || limit < 0 {
        return Err(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )
        .into());
    }
    if offset as usize > len {
        return Err(format!("Start offset {offset} greater than input length {len}.").into());
    }
    let takes_all = limit == 0 && offset == 0;
    let end = stack.with_pinned_text(1, |stack, input| {
        let mut rest = &input[offset as usize..];
        stack.truncate(0);
        while !rest.is_empty() && (takes_all || (stack.top() as i64) < limit) {
            msgpack::decode(&mut rest, &mut LuaBuilder { stack, null: Value::Nil })?;
        }
        Ok(len - rest.len())
    })?;
    run.count_work((end - offset as usize) / 8)?;
    if !takes_all {
        stack.push(Value::Number(if end == len { -1.0 } else { end as f64 }))?;
        stack.insert(1);
    }
    Ok(stack.top())
}
