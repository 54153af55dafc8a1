//! Walks a Lua value, and writes it as JSON.

use super::values::{position, scalar};
use crate::script::codecs::json::{Encoder, cannot_encode};
use crate::script::codecs::{MAX_DEPTH, Scalar};
use crate::script::error::LuaResult;
use crate::script::lua::{Stack, Value};
use crate::script::run::Run;

pub struct Writer<'r, 'a, 'cx> {
    pub run: &'r mut Run<'a, 'cx>,
    pub encoder: Encoder,
}

impl Writer<'_, '_, '_> {
    /// Writes the value in `slot`, which is inside `depth` tables.
    #[inline]
    pub fn value(&mut self, stack: &mut Stack, slot: usize, depth: usize) -> LuaResult {
        let value = stack.get(slot);
        match scalar(value) {
            Some(scalar) => Ok(self.encoder.scalar(scalar)?),
            None if value == Value::Table => self.table(stack, slot, depth + 1),
            None => Err(cannot_encode(value.type_name(), "type not supported").into()),
        }
    }

    fn table(&mut self, stack: &mut Stack, table: usize, depth: usize) -> LuaResult {
        if depth > self.run.json.encode_max_depth.min(MAX_DEPTH) {
            return Err(format!("Cannot serialise, excessive nesting ({depth})").into());
        }
        let (mut len, mut last) = (0, 0);
        let has_only_positions = stack.all(table, |stack, key| {
            let position = position(stack.get(key));
            (len, last) = (len + 1, last.max(position.unwrap_or(0)));
            Ok(position.is_some())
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
