//! `cjson`: JSON for scripts. Its settings are reset for each run of a script.

use super::json_writer::Writer;
use super::values::LuaBuilder;
use crate::script::codecs::Budget;
use crate::script::codecs::json::{self, Encoder, NonFinite};
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{NativeFn, Stack, Value};
use crate::script::run::Run;

const INT_MAX: usize = i32::MAX as usize;

pub const FUNCTIONS: &[(&str, NativeFn)] = &[
    ("encode", encode),
    ("decode", decode),
    ("new", new),
    ("encode_sparse_array", encode_sparse_array),
    ("encode_invalid_numbers", encode_invalid_numbers),
    ("encode_max_depth", |stack, run| size(stack, &mut run.json.encode_max_depth, INT_MAX)),
    ("decode_max_depth", |stack, run| size(stack, &mut run.json.decode_max_depth, INT_MAX)),
    ("encode_number_precision", |stack, run| size(stack, &mut run.json.precision, 14)),
    ("encode_keep_buffer", |stack, run| switch(stack, &mut run.json.keeps_buffer)),
    ("decode_invalid_numbers", |stack, run| switch(stack, &mut run.json.reads_invalid_numbers)),
];

pub fn put_constants(stack: &mut Stack, table: usize) -> LuaResult {
    stack.put(table, "null", Value::Null)?;
    stack.put(table, "_NAME", Value::Text(b"cjson"))?;
    stack.put(table, "_VERSION", Value::Text(b"2.1.0"))
}

/// `cjson.new`: returns a copy of the library. The copy shares the current run's settings.
fn new(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    let table = stack.push_functions(FUNCTIONS)?;
    put_constants(stack, table).map(|()| 1)
}

fn check_one_argument(stack: &Stack) -> LuaResult {
    if stack.top() == 1 { Ok(()) } else { Err(LuaError::Argument(1, "expected 1 argument".into())) }
}

fn encode(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    check_one_argument(stack)?;
    let encoder = Encoder::new(run.json, Budget(stack.available_memory()));
    let mut writer = Writer { run, encoder };
    writer.value(stack, 1, 0)?;
    let text = writer.encoder.finish();
    run.count_work(text.len() / 16)?;
    stack.return_one(Value::Text(&text))
}

fn decode(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    check_one_argument(stack)?;
    stack.with_pinned_text(1, |stack, text| {
        run.count_work(text.len() / 8)?;
        json::decode(text, &run.json, &mut LuaBuilder { stack, null: Value::Null }).map(|()| 1)
    })
}

fn check_at_most(count: usize, stack: &Stack) -> LuaResult {
    match stack.top() > count {
        true => Err(LuaError::Argument(count + 1, "found too many arguments".into())),
        false => Ok(()),
    }
}

/// Changes a setting to the argument in `slot`, if there is one.
fn set_size(stack: &Stack, slot: usize, setting: &mut usize, min: usize, max: usize) -> LuaResult {
    let value = usize::try_from(stack.int_argument_or(slot, *setting as i64)?);
    *setting = value.ok().filter(|value| (min..=max).contains(value)).ok_or_else(|| {
        LuaError::Argument(1, format!("expected integer between {min} and {max}"))
    })?;
    Ok(())
}

fn set_switch(stack: &Stack, setting: &mut bool) -> LuaResult {
    *setting = match stack.get(1) {
        Value::Nil => *setting,
        Value::Bool(value) => value,
        _ => match stack.text_argument(1)? {
            b"on" => true,
            b"off" => false,
            other => {
                let fault = format!("invalid option '{}'", String::from_utf8_lossy(other));
                return Err(LuaError::Argument(1, fault));
            }
        },
    };
    Ok(())
}

fn size(stack: &Stack, setting: &mut usize, max: usize) -> LuaResult<usize> {
    check_at_most(1, stack)?;
    set_size(stack, 1, setting, 1, max)?;
    stack.return_one(Value::Number(*setting as f64))
}

fn switch(stack: &Stack, setting: &mut bool) -> LuaResult<usize> {
    check_at_most(1, stack)?;
    set_switch(stack, setting)?;
    stack.return_one(Value::Bool(*setting))
}

fn encode_sparse_array(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let options = &mut run.json;
    check_at_most(3, stack)?;
    set_switch(stack, &mut options.converts_sparse)?;
    set_size(stack, 2, &mut options.sparse_ratio, 0, INT_MAX)?;
    set_size(stack, 3, &mut options.sparse_safe, 0, INT_MAX)?;
    stack.push(Value::Bool(options.converts_sparse))?;
    stack.push(Value::Number(options.sparse_ratio as f64))?;
    stack.push(Value::Number(options.sparse_safe as f64)).map(|()| 3)
}

fn encode_invalid_numbers(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    const NULL: Value = Value::Text(b"null");
    let setting = &mut run.json.non_finite;
    if stack.get(1) == NULL || (stack.get(1) == Value::Nil && *setting == NonFinite::Null) {
        *setting = NonFinite::Null;
        return stack.return_one(NULL);
    }
    let mut is_allowed = *setting == NonFinite::Spell;
    let results = switch(stack, &mut is_allowed)?;
    *setting = if is_allowed { NonFinite::Spell } else { NonFinite::Refuse };
    Ok(results)
}
