//! Argument checks that run before the Lua built-ins that could crash or stall the server.

use super::{base, strings};
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{Guard, Stack, Value};
use crate::script::run::Run;

pub const READ_ONLY: &str = "Attempt to modify a readonly table";
/// The most values that Lua lets a function return.
const MAX_RESULTS: f64 = 8000.0;

/// Takes a built-in's name and the built-in, and returns it wrapped in its guard or its shortcut, if
/// it has one.
pub fn install(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    let guard: Guard = match stack.text_argument(1)? {
        b"rawset" | b"setmetatable" => check_writable,
        b"next" | b"pairs" | b"rawget" => copy_if_read_only,
        b"unpack" => unpack,
        b"collectgarbage" => collectgarbage,
        b"table.insert" => insert,
        b"table.remove" => {
            |stack, run| check_walk(stack.number(2).map(|at| at.max(1.0)), stack, run)
        }
        b"table.foreachi" => |stack, run| check_walk(Some(1.0), stack, run),
        b"string.rep" => rep,
        // A new coroutine counts its instructions from zero, so short ones would never trigger the
        // hook.
        b"coroutine.create" => |_, run| run.count_work(256),
        b"coroutine.resume" => |stack, _| stack.reserve_in_thread(1, stack.top() + 1),
        b"tonumber" => return stack.add_shortcut(base::tonumber).map(|()| 1),
        b"tostring" => return stack.add_shortcut(base::tostring).map(|()| 1),
        b"string.format" => return stack.add_shortcut(strings::format).map(|()| 1),
        _ => return Ok(1),
    };
    stack.guard(guard).map(|()| 1)
}

/// If the first argument is a read-only proxy, pushes the real table behind it and returns its
/// slot.
#[inline]
fn push_real_table(stack: &mut Stack) -> LuaResult<Option<usize>> {
    if !stack.has_metatable(1)? || stack.get(1) != Value::Table {
        return Ok(None);
    }
    let registry = stack.push_registry()?;
    stack.push_copy(1)?;
    stack.look_up(registry);
    stack.replace(registry);
    if stack.get(registry) == Value::Table {
        return Ok(Some(registry));
    }
    stack.pop();
    Ok(None)
}

fn check_writable(stack: &mut Stack, _: &mut Run) -> LuaResult {
    push_real_table(stack)?.map_or(Ok(()), |_| Err(LuaError::Bare(READ_ONLY)))
}

/// A read-only proxy is empty, so raw reads are given a copy of the real table instead.
fn copy_if_read_only(stack: &mut Stack, _: &mut Run) -> LuaResult {
    let Some(hidden) = push_real_table(stack)? else { return Ok(()) };
    let copy = stack.push_table(0, 0)?;
    stack.for_each(hidden, |stack, key| {
        stack.push_copy(key)?;
        stack.push_copy(key + 1)?;
        stack.set(copy)
    })?;
    stack.replace(1);
    stack.pop();
    Ok(())
}

/// Bounds the range, because Lua's count of the results can overflow (CVE-2025-46817).
fn unpack(stack: &mut Stack, _: &mut Run) -> LuaResult {
    if stack.get(1) != Value::Table {
        return Ok(());
    }
    let first = stack.number(2).unwrap_or(1.0);
    let last = stack.number(3).unwrap_or_else(|| stack.len(1) as f64);
    let fits = |index: f64| index.abs() < i32::MAX.into();
    if fits(first) && fits(last) && last - first < MAX_RESULTS {
        Ok(())
    } else {
        Err("too many results to unpack".into())
    }
}

/// Turns the options that configure the collector into `count`, because their effect would outlast
/// the script.
fn collectgarbage(stack: &mut Stack, run: &mut Run) -> LuaResult {
    let option = stack.text(1).unwrap_or_default();
    if [&b"stop"[..], b"setpause", b"setstepmul"].iter().any(|name| option.starts_with(name)) {
        stack.push(Value::Text(b"count"))?;
        stack.replace(1);
    }
    run.count_work(stack.used_memory() / 1024)
}

fn insert(stack: &mut Stack, run: &mut Run) -> LuaResult {
    check_writable(stack, run)?;
    if stack.top() == 3 { check_walk(stack.number(2), stack, run) } else { Ok(()) }
}

/// Rejects huge ranges. Lua visits every index from `first` to the table's length, which in a
/// sparse table can be billions of absent entries.
fn check_walk(first: Option<f64>, stack: &Stack, run: &mut Run) -> LuaResult {
    let Some(first) = first.filter(|_| stack.get(1) == Value::Table) else { return Ok(()) };
    let (count, most_items) = (stack.len(1) as f64 - first, stack.used_memory() / 16 + 65_536);
    if first.abs() < i32::MAX.into() && count < most_items as f64 {
        run.count_work(count as usize / 16)
    } else {
        Err(LuaError::Argument(2, "position out of bounds".into()))
    }
}

/// Bounds `string.rep`. Lua would otherwise append even an empty string billions of times.
fn rep(stack: &mut Stack, run: &mut Run) -> LuaResult {
    let (Some(text), Some(count)) = (stack.text(1), stack.number(2)) else { return Ok(()) };
    let len = text.len().saturating_mul(count as usize);
    if len == 0 {
        stack.push(Value::Number(0.0))?;
        stack.replace(2);
    } else if len > run.cx.server.settings.lua_max_memory {
        return Err(LuaError::Memory);
    }
    run.count_work(len / 64)
}
