//! Moves values between Lua and JSON, with no copy in between.

use crate::script::codecs::MAX_DEPTH;
use crate::script::codecs::json::{Builder, Encoder, Scalar, cannot_encode};
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{Stack, Value};
use crate::script::run::Run;

/// Tables grow one entry at a time, as in Redis, because their order of iteration depends on how they
/// grew. A table doubles when it is full, so that is when the memory limit is checked.
impl Builder for Stack {
    type Error = LuaError;

    #[inline]
    fn push_scalar(&mut self, scalar: Scalar) -> LuaResult {
        self.push(match scalar {
            Scalar::Null => Value::Null,
            Scalar::Bool(value) => Value::Bool(value),
            Scalar::Number(number) => Value::Number(number),
            Scalar::Text(text) => Value::Text(text),
        })
    }

    fn push_array(&mut self) -> LuaResult {
        self.push_table(0, 0).map(drop)
    }

    fn push_object(&mut self) -> LuaResult {
        self.push_table(0, 0).map(drop)
    }

    #[inline]
    fn pop_item(&mut self, len: usize) -> LuaResult {
        if len.is_power_of_two() {
            self.reserve_table(len, 0)?;
        }
        self.set_item(self.top() - 1, len + 1);
        Ok(())
    }

    #[inline]
    fn pop_field(&mut self, len: usize) -> LuaResult {
        if len.is_power_of_two() {
            self.reserve_table(0, len)?;
        }
        self.set(self.top() - 2)
    }
}

pub struct Writer<'r, 'a, 'cx> {
    pub run: &'r mut Run<'a, 'cx>,
    pub encoder: Encoder,
}

impl Writer<'_, '_, '_> {
    /// Writes the value in `slot`, which is inside `depth` tables.
    #[inline]
    pub fn value(&mut self, stack: &mut Stack, slot: usize, depth: usize) -> LuaResult {
        let scalar = match stack.get(slot) {
            Value::Nil | Value::Null => Scalar::Null,
            Value::Bool(value) => Scalar::Bool(value),
            Value::Number(number) => Scalar::Number(number),
            Value::Text(text) => Scalar::Text(text),
            Value::Table => return self.table(stack, slot, depth + 1),
            other => return Err(cannot_encode(other.type_name(), "type not supported").into()),
        };
        Ok(self.encoder.scalar(scalar)?)
    }

    fn table(&mut self, stack: &mut Stack, table: usize, depth: usize) -> LuaResult {
        if depth > self.run.json.encode_max_depth.min(MAX_DEPTH) {
            return Err(format!("Cannot serialise, excessive nesting ({depth})").into());
        }
        let (mut len, mut last) = (0, 0);
        let has_only_positions = stack.all(table, |stack, key| match stack.get(key) {
            Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
                (len, last) = (len + 1, last.max(key as usize));
                Ok(true)
            }
            _ => Ok(false),
        })?;
        self.run.count_work(1 + len)?;
        if has_only_positions && self.encoder.is_array(len, last)? {
            self.array(stack, table, last, depth)
        } else {
            self.object(stack, table, depth)
        }
    }

    fn array(&mut self, stack: &mut Stack, table: usize, len: usize, depth: usize) -> LuaResult {
        self.encoder.open(b'[')?;
        for position in 1..=len {
            self.run.count_work(1)?;
            stack.push_item(table, position)?;
            self.value(stack, stack.top(), depth)?;
            stack.pop();
            self.encoder.comma();
        }
        self.encoder.close(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: usize, depth: usize) -> LuaResult {
        self.encoder.open(b'{')?;
        stack.for_each(table, |stack, key| {
            self.run.count_work(2)?;
            self.encoder.key(match stack.get(key) {
                Value::Text(text) => Scalar::Text(text),
                Value::Number(number) => Scalar::Number(number),
                other => {
                    let reason = "table key must be a number or string";
                    return Err(cannot_encode(other.type_name(), reason).into());
                }
            })?;
            self.value(stack, key + 1, depth)?;
            self.encoder.comma();
            Ok(())
        })?;
        self.encoder.close(b'}');
        Ok(())
    }
}
