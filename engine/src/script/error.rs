//! The errors that our Rust functions raise in Lua, and helpers to read arguments and push results.

use tuttidb_store::error::Error;

use super::lua::{NativeFn, Stack, Value};

/// Lua's own message for a failed allocation.
pub const NO_MEMORY: &str = "not enough memory";
/// The field that marks an error table as already counted in INFO's error statistics.
pub const COUNTED: &str = "ignore_error_stats_update";

pub type LuaResult<T = ()> = Result<T, LuaError>;

#[derive(Debug)]
pub enum LuaError {
    /// A message, to be prefixed with the caller's source and line.
    Message(String),
    /// A message without that prefix.
    Bare(&'static str),
    /// An invalid argument: its slot, and the message.
    Argument(usize, String),
    /// An error reply, raised as the table `{err = ...}`.
    Reply(Error),
    /// The error value is already on top of the stack.
    Top,
    Memory,
}

/// One frame of Lua's call stack.
pub struct Frame {
    pub function: String,
    pub source: String,
    pub short_source: String,
    /// `None` unless the function is written in Lua.
    pub line: Option<u32>,
}

impl From<&str> for LuaError {
    fn from(message: &str) -> Self {
        Self::Message(message.into())
    }
}

impl From<String> for LuaError {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}

impl LuaError {
    /// An error reply with the code `ERR`.
    pub fn reply(message: &str) -> Self {
        Self::Reply(format!("ERR {message}").into())
    }

    /// Leaves the value to raise on top of the stack.
    #[cold]
    pub fn push(self, stack: &mut Stack) {
        let located = |stack: &Stack, message: String| {
            let frame = stack.frame(1);
            let place = frame.and_then(|at| Some(format!("{}:{}: ", at.short_source, at.line?)));
            stack.push(Value::Text((place.unwrap_or_default() + &message).as_bytes()))
        };
        let pushed = match self {
            Self::Top if stack.top() > 0 => Ok(()),
            Self::Top | Self::Memory => Err(Self::Memory),
            Self::Message(message) => located(stack, message),
            Self::Bare(message) => stack.push_name(message),
            Self::Argument(slot, fault) => {
                let name = stack.frame(0).map(|frame| frame.function).unwrap_or_default();
                located(stack, format!("bad argument #{slot} to '{name}' ({fault})"))
            }
            Self::Reply(error) => stack.push_wrapped("err", Value::Text(error.as_ref())),
        };
        match pushed {
            Ok(()) => {}
            Err(Self::Memory) => stack.push_message_anyway(NO_MEMORY),
            Err(_) => stack.push_message_anyway("stack overflow"),
        }
    }
}

impl Value<'_> {
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Bool(_) => "boolean",
            Self::Number(_) => "number",
            Self::Text(_) => "string",
            Self::Null => "userdata",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }

    pub fn is_truthy(self) -> bool {
        !matches!(self, Self::Nil | Self::Bool(false))
    }
}

impl Stack {
    pub fn wrong_type(&self, slot: usize, expected: &str) -> LuaError {
        let given = if slot > self.top() { "no value" } else { self.get(slot).type_name() };
        LuaError::Argument(slot, format!("{expected} expected, got {given}"))
    }

    #[inline]
    pub fn text_argument(&self, slot: usize) -> LuaResult<&[u8]> {
        self.text(slot).ok_or_else(|| self.wrong_type(slot, "string"))
    }

    pub fn number_argument(&self, slot: usize) -> LuaResult<f64> {
        self.number(slot).ok_or_else(|| self.wrong_type(slot, "number"))
    }

    pub fn int_argument(&self, slot: usize) -> LuaResult<i64> {
        Ok(self.number_argument(slot)? as i64)
    }

    pub fn int_argument_or(&self, slot: usize, default: i64) -> LuaResult<i64> {
        if self.get(slot) == Value::Nil { Ok(default) } else { self.int_argument(slot) }
    }

    /// Pushes a function's only result, and returns the result count, 1.
    #[inline]
    pub fn return_one(&self, value: Value) -> LuaResult<usize> {
        self.push(value).map(|()| 1)
    }

    /// Pops a value into `table[name]`.
    pub fn set_field(&mut self, table: usize, name: &str) -> LuaResult {
        self.push_name(name)?;
        self.insert(self.top() - 1);
        self.set(table)
    }

    pub fn put(&mut self, table: usize, name: &str, value: Value) -> LuaResult {
        self.push(Value::Text(name.as_bytes()))?;
        self.push(value)?;
        self.set(table)
    }

    /// Pushes a table of functions, and returns its slot.
    pub fn push_functions(&mut self, functions: &[(&str, NativeFn)]) -> LuaResult<usize> {
        let table = self.push_table(0, functions.len())?;
        for (name, native) in functions {
            self.push_native(*native)?;
            self.set_field(table, name)?;
        }
        Ok(table)
    }

    /// Pushes `{name = value}`.
    pub fn push_wrapped(&mut self, name: &str, value: Value) -> LuaResult {
        let table = self.push_table(0, 1)?;
        self.put(table, name, value)
    }
}
