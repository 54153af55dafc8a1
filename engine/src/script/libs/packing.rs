//! `struct`: binary records for scripts.

use super::values::LuaBuilder;
use crate::script::codecs::{Budget, Builder, Data, packing};
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{NativeFn, Stack, Value};
use crate::script::run::Run;

pub const FUNCTIONS: &[(&str, NativeFn)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

struct Arguments<'a> {
    stack: &'a Stack,
    slot: usize,
}

impl packing::Source for Arguments<'_> {
    type Error = LuaError;

    fn number(&mut self) -> LuaResult<f64> {
        self.slot += 1;
        self.stack.number_argument(self.slot)
    }

    fn text(&mut self) -> LuaResult<&[u8]> {
        self.slot += 1;
        self.stack.text_argument(self.slot)
    }

    fn position(&self) -> usize {
        self.slot
    }
}

fn format<'a>(stack: &'a Stack, run: &mut Run) -> LuaResult<&'a [u8]> {
    let format = stack.text_argument(1)?;
    run.count_work(format.len()).map(|()| format)
}

fn pack(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let format = format(stack, run)?;
    stack.push(Value::Nil)?;
    let packed =
        packing::pack(format, &mut Arguments { stack, slot: 1 }, Budget(stack.available_memory()))?;
    stack.return_one(Value::Text(&packed))
}

fn unpack(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let (format, input) = (format(stack, run)?, stack.text_argument(2)?);
    let offset = match stack.int_argument_or(3, 1)? {
        ..1 => return Err(LuaError::Argument(3, "offset must be 1 or greater".into())),
        position => position as usize - 1,
    };
    let (values, end) = packing::unpack(format, input, offset, Budget(stack.available_memory()))?;
    let mut builder = LuaBuilder { stack, null: Value::Nil };
    values.iter().filter_map(Data::scalar).try_for_each(|value| builder.push_scalar(value))?;
    stack.push(Value::Number(end as f64 + 1.0)).map(|()| values.len() + 1)
}

fn size(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    stack.return_one(Value::Number(packing::size(format(stack, run)?)? as f64))
}
