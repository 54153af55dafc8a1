//! The functions of `string` that take a pattern or a format.

use std::ops::Range;

use smallvec::SmallVec;

use super::base::number_text;
use crate::script::codecs::pattern::{Capture, Matcher};
use crate::script::convert::until_nul;
use crate::script::error::{LuaError, LuaResult};
use crate::script::lua::{NativeFn, Stack, Value};
use crate::script::run::Run;

pub const FUNCTIONS: &[(&str, NativeFn)] = &[
    ("find", |stack, run| search(stack, run, true)),
    ("match", |stack, run| search(stack, run, false)),
    ("gsub", gsub),
    ("gmatch", gmatch),
];

type Text = SmallVec<[u8; 128]>;

/// A shortcut for `string.format` with only `%s` and `%d`, each of which Lua would give to `sprintf`.
pub fn format(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    let Value::Text(mut rest) = stack.get(1) else { return Ok(0) };
    let (mut out, mut slot) = (Text::new(), 1);
    while let Some(percent) = rest.iter().position(|byte| *byte == b'%') {
        out.extend_from_slice(&rest[..percent]);
        slot += 1;
        match (rest.get(percent + 1), stack.get(slot)) {
            // `sprintf` would stop at a NUL.
            (Some(b's'), Value::Text(text)) if text.len() <= 1024 && !text.contains(&0) => {
                out.extend_from_slice(text);
            }
            (Some(b's'), Value::Number(number)) if number.is_finite() => {
                out.extend_from_slice(&number_text(number));
            }
            (Some(b'd'), Value::Number(number)) if number.abs() < i64::MAX as f64 => {
                out.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
            }
            _ => return Ok(0),
        }
        rest = &rest[percent + 2..];
    }
    out.extend_from_slice(rest);
    stack.return_one(Value::Text(&out))
}

fn without_anchor(pattern: &[u8]) -> (&[u8], bool) {
    pattern.strip_prefix(b"^").map_or((pattern, false), |rest| (rest, true))
}

/// A match, with its captures.
struct Found<'a> {
    subject: &'a [u8],
    range: Range<usize>,
    captures: &'a [Capture],
}

impl Found<'_> {
    /// Returns a capture. If the pattern has none, capture 0 is the whole match.
    fn capture(&self, index: usize) -> LuaResult<Value<'_>> {
        match self.captures.get(index) {
            Some(Capture::Text(range)) => Ok(Value::Text(&self.subject[range.clone()])),
            Some(Capture::Position(at)) => Ok(Value::Number((at + 1) as f64)),
            Some(Capture::Open(_)) => Err("unfinished capture".into()),
            None if index == 0 => Ok(Value::Text(&self.subject[self.range.clone()])),
            None => Err("invalid capture index".into()),
        }
    }

    /// Pushes the captures, at least `least` of them, and returns how many it pushed.
    fn push(&self, stack: &Stack, least: usize) -> LuaResult<usize> {
        let count = self.captures.len().max(least);
        (0..count).try_for_each(|index| stack.push(self.capture(index)?)).map(|()| count)
    }
}

fn search(stack: &mut Stack, run: &mut Run, gives_range: bool) -> LuaResult<usize> {
    let (subject, pattern) = (stack.text_argument(1)?, stack.text_argument(2)?);
    let from = match stack.int_argument_or(3, 1)? {
        back @ ..0 => subject.len().saturating_sub(back.unsigned_abs() as usize),
        position => (position as usize).saturating_sub(1).min(subject.len()),
    };
    let has_syntax = || {
        until_nul(pattern).iter().any(|byte| {
            matches!(byte, b'^' | b'$' | b'*' | b'+' | b'?' | b'.' | b'(' | b'[' | b'%' | b'-')
        })
    };
    let (bare, is_anchored) = without_anchor(pattern);
    let mut matcher = Matcher::new(subject, bare);
    let range = if gives_range && (stack.get(4).is_truthy() || !has_syntax()) {
        let offset = memchr::memmem::find(&subject[from..], pattern);
        run.count_work(offset.unwrap_or(subject.len()) / 64)?;
        offset.map(|offset| from + offset..from + offset + pattern.len())
    } else {
        matcher.find(from, is_anchored, &mut |steps| run.count_work(steps))?
    };
    let Some(range) = range else { return stack.return_one(Value::Nil) };
    if gives_range {
        stack.push(Value::Number((range.start + 1) as f64))?;
        stack.push(Value::Number(range.end as f64))?;
    }
    let found = Found { subject, range, captures: &matcher.captures };
    Ok(2 * usize::from(gives_range) + found.push(stack, usize::from(!gives_range))?)
}

fn gmatch(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    stack.text_argument(1)?;
    stack.text_argument(2)?;
    stack.truncate(2);
    stack.push(Value::Number(0.0))?;
    stack.push_iterator(next_match).map(|()| 1)
}

/// One step of `gmatch`. Takes a subject, a pattern and an offset, and returns the next offset and
/// the captures.
fn next_match(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let subject = stack.text_argument(1)?;
    let mut matcher = Matcher::new(subject, stack.text_argument(2)?);
    let from = stack.number_argument(3)?;
    let Some(range) = matcher.find(from as usize, false, &mut |steps| run.count_work(steps))?
    else {
        return Ok(0);
    };
    stack.push(Value::Number(range.end.max(range.start + 1) as f64))?;
    Ok(1 + Found { subject, range, captures: &matcher.captures }.push(stack, 1)?)
}

fn gsub(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let subject = Text::from_slice(stack.text_argument(1)?);
    let pattern = Text::from_slice(stack.text_argument(2)?);
    let most = stack.int_argument_or(4, i64::MAX)?;
    if stack.text(3).is_none() && !matches!(stack.get(3), Value::Table | Value::Function) {
        return Err(LuaError::Argument(3, "string/function/table expected".into()));
    }
    let (pattern, is_anchored) = without_anchor(&pattern);
    let mut matcher = Matcher::new(&subject, pattern);
    let (mut out, mut copied, mut from, mut count) = (Vec::with_capacity(subject.len()), 0, 0, 0);
    while count < if is_anchored { most.min(1) } else { most } {
        let Some(range) = matcher.find(from, is_anchored, &mut |steps| run.count_work(steps))?
        else {
            break;
        };
        out.extend_from_slice(&subject[copied..range.start]);
        (copied, from, count) = (range.end, range.end.max(range.start + 1), count + 1);
        let found = Found { subject: &subject, range, captures: &matcher.captures };
        match stack.text(3) {
            Some(template) => {
                run.count_work(template.len() / 8)?;
                expand(template, &found, &mut out, stack.available_memory())?;
            }
            None => append_replacement(stack, run, &found, &mut out)?,
        }
        if out.len() > stack.available_memory() {
            return Err(LuaError::Memory);
        }
    }
    out.extend_from_slice(&subject[copied..]);
    stack.push(Value::Text(&out))?;
    stack.push(Value::Number(count as f64)).map(|()| 2)
}

fn expand(template: &[u8], found: &Found, out: &mut Vec<u8>, max_len: usize) -> LuaResult {
    let mut bytes = template.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next().unwrap_or(0)) {
            None => out.push(byte),
            Some(_) if out.len() > max_len => return Err(LuaError::Memory),
            Some(b'0') => out.extend_from_slice(&found.subject[found.range.clone()]),
            Some(digit @ b'1'..=b'9') => match found.capture(usize::from(digit - b'1'))? {
                Value::Number(position) => out.extend(position.to_string().bytes()),
                Value::Text(text) => out.extend_from_slice(text),
                _ => {}
            },
            Some(escaped) => out.push(escaped),
        }
    }
    Ok(())
}

/// Appends the replacement that `gsub`'s third argument, a function or a table, gives for a match.
fn append_replacement(
    stack: &mut Stack,
    run: &mut Run,
    found: &Found,
    out: &mut Vec<u8>,
) -> LuaResult {
    let slot = stack.top() + 1;
    if stack.get(3) == Value::Table {
        // The table may have a metatable, so Lua does the indexing.
        stack.push_field(stack.push_registry()?, "index")?;
        stack.replace(slot);
        stack.push_copy(3)?;
        stack.push(found.capture(0)?)?;
    } else {
        stack.push_copy(3)?;
        found.push(stack, 1)?;
    }
    if !stack.call_holding(found.subject.len() + out.len(), run, slot) {
        return Err(LuaError::Top);
    }
    match (stack.text(slot), stack.get(slot)) {
        (Some(text), _) => out.extend_from_slice(text),
        (_, Value::Nil | Value::Bool(false)) => {
            out.extend_from_slice(&found.subject[found.range.clone()])
        }
        (_, other) => {
            return Err(format!("invalid replacement value (a {})", other.type_name()).into());
        }
    }
    stack.truncate(slot - 1);
    Ok(())
}
