//! Moves values between Lua and the trees that the codecs work on.

use tuttidb_store::value::Blob;

use crate::script::codecs::{Budget, Data, Fault};
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{Stack, Value};
use crate::script::run::Run;

impl From<Fault> for LuaError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Invalid(message) => Self::Message(message),
            Fault::Argument(position, message) => Self::Argument(position, message),
            Fault::TooLarge => Self::Memory,
        }
    }
}

pub struct Reader<'r, 'a, 'cx> {
    pub run: &'r mut Run<'a, 'cx>,
    pub budget: Budget,
    /// A table that is nested deeper than this reads as null.
    pub max_depth: usize,
}

impl Reader<'_, '_, '_> {
    pub fn read(&mut self, stack: &mut Stack, slot: usize, depth: usize) -> LuaResult<Data> {
        self.run.count_work(1)?;
        self.budget.spend_on_node()?;
        Ok(match stack.get(slot) {
            Value::Nil | Value::Null => Data::Null,
            Value::Bool(value) => Data::Bool(value),
            Value::Number(number) => Data::Number(number),
            Value::Text(text) => {
                self.budget.spend(text.len())?;
                Data::Text(Blob::new(text))
            }
            Value::Table if depth >= self.max_depth => Data::Null,
            Value::Table => self.table(stack, slot, depth + 1)?,
            other => Data::Opaque(other.type_name()),
        })
    }

    fn table(&mut self, stack: &mut Stack, table: usize, depth: usize) -> LuaResult<Data> {
        let mut pairs = Vec::new();
        stack.for_each(table, |stack, key| {
            pairs.push((self.read(stack, key, depth)?, self.read(stack, key + 1, depth)?));
            Ok(())
        })?;
        if !pairs.iter().all(|(key, _)| key.position().is_some_and(|at| at <= pairs.len())) {
            return Ok(Data::Map(pairs));
        }
        pairs.sort_unstable_by_key(|(key, _)| key.position());
        Ok(Data::Array(pairs.into_iter().map(|(_, value)| value).collect()))
    }
}

/// Pushes a tree as a Lua value. Each `Data::Null` becomes nil.
pub fn push(stack: &mut Stack, data: &Data) -> LuaResult {
    match data {
        Data::Null | Data::Opaque(_) => stack.push(Value::Nil),
        Data::Bool(value) => stack.push(Value::Bool(*value)),
        Data::Number(number) => stack.push(Value::Number(*number)),
        Data::Text(text) => stack.push(Value::Text(text)),
        Data::Array(items) => {
            // The length of a table with holes depends on how the table grew, so grow it as Redis
            // does.
            let table = if items.contains(&Data::Null) {
                stack.push_growing_table(items.len())?
            } else {
                stack.push_table(items.len(), 0)?
            };
            (1..).zip(items).try_for_each(|(position, item)| {
                push(stack, item).map(|()| stack.set_item(table, position))
            })
        }
        Data::Map(pairs) => {
            // A table's iteration order also depends on how it grew.
            let table = stack.push_growing_table(pairs.len())?;
            pairs.iter().try_for_each(|(key, value)| {
                push(stack, key)?;
                push(stack, value)?;
                stack.set(table)
            })
        }
    }
}
