//! Moves values between Lua and the codecs, with no copy in between.

use crate::script::codecs::{Builder, Fault, Scalar};
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{Stack, Value};

impl From<Fault> for LuaError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Invalid(message) => Self::Message(message),
            Fault::Argument(position, message) => Self::Argument(position, message),
            Fault::TooLarge => Self::Memory,
        }
    }
}

/// Returns `None` for a table, a function or a coroutine.
#[inline]
pub fn scalar(value: Value<'_>) -> Option<Scalar<'_>> {
    match value {
        Value::Nil | Value::Null => Some(Scalar::Null),
        Value::Bool(value) => Some(Scalar::Bool(value)),
        Value::Number(number) => Some(Scalar::Number(number)),
        Value::Text(text) => Some(Scalar::Text(text)),
        Value::Table | Value::Function | Value::Thread => None,
    }
}

/// Returns a key as a 1-based array index, if it is a positive integer.
#[inline]
pub fn position(key: Value) -> Option<usize> {
    match key {
        Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => Some(key as usize),
        _ => None,
    }
}

/// Builds a value on Lua's stack.
///
/// A table grows one entry at a time, as in Redis, because how it grew decides its order of iteration,
/// and its length if it has holes. It doubles when it is full, so that is when the memory limit is
/// checked.
pub struct LuaBuilder<'a> {
    pub stack: &'a mut Stack,
    /// What the format's null becomes.
    pub null: Value<'static>,
}

impl Builder for LuaBuilder<'_> {
    type Error = LuaError;

    #[inline(always)]
    fn push_scalar(&mut self, scalar: Scalar) -> LuaResult {
        match scalar {
            Scalar::Null => self.stack.push(self.null),
            Scalar::Bool(value) => self.stack.push(Value::Bool(value)),
            Scalar::Number(number) => self.stack.push(Value::Number(number)),
            Scalar::Text(text) => self.stack.push(Value::Text(text)),
        }
    }

    fn push_array(&mut self) -> LuaResult {
        self.stack.push_table(0, 0).map(drop)
    }

    fn push_map(&mut self) -> LuaResult {
        self.stack.push_table(0, 0).map(drop)
    }

    #[inline]
    fn pop_item(&mut self, len: usize) -> LuaResult {
        if len.is_power_of_two() {
            self.stack.reserve_table(len, 0)?;
        }
        self.stack.set_item(self.stack.top() - 1, len + 1);
        Ok(())
    }

    #[inline]
    fn pop_field(&mut self, len: usize) -> LuaResult {
        if len.is_power_of_two() {
            self.stack.reserve_table(0, len)?;
        }
        self.stack.set(self.stack.top() - 2)
    }
}
