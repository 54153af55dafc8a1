//! Converts replies to Lua values, and Lua values to replies.

use tuttidb_proto::{Protocol, ReplyWriter, parse_int, write_header};
use tuttidb_store::error::Error;

use super::error::{LuaError, LuaResult};
use super::lua::{Handle, Stack, Value};
use super::run::Run;

/// Tables in a reply may nest this deep.
const MAX_DEPTH: usize = 1000;

/// The fields that make a table a reply of another type than an array, in order of precedence.
pub const TAGS: [&str; 7] = ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"];

/// Returns the text before the first NUL, because Redis reads statuses and errors as C strings.
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

/// Pushes the reply at the start of `input`, which a command has just written.
pub fn push_reply(stack: &mut Stack, input: &mut &[u8]) -> LuaResult {
    let malformed = || LuaError::reply("the command's reply cannot be given to a script");
    let end = input.iter().position(|byte| *byte == b'\n').ok_or_else(malformed)?;
    let [kind, line @ .., b'\r'] = &input[..end] else { return Err(malformed()) };
    *input = &input[end + 1..];
    let len = || parse_int(line).and_then(|len| usize::try_from(len).ok()).ok_or_else(malformed);
    let float = || str::from_utf8(line).ok().and_then(|t| t.parse().ok()).ok_or_else(malformed);
    match (kind, line) {
        (b':', _) => {
            stack.push(Value::Number(parse_int(line).map_or_else(float, |int| Ok(int as f64))?))
        }
        (b'$' | b'*', b"-1") => stack.push(Value::Bool(false)),
        (b'$' | b'=', _) => {
            let text = input.get(..len()?).ok_or_else(malformed)?;
            *input = input.get(text.len() + 2..).unwrap_or_default();
            if *kind == b'$' {
                return stack.push(Value::Text(text));
            }
            let (format, text) = text.split_at_checked(4).ok_or_else(malformed)?;
            let outer = stack.push_table(0, 1)?;
            stack.push_wrapped("string", Value::Text(text))?;
            stack.put(outer + 1, "format", Value::Text(&format[..3]))?;
            stack.set_field(outer, "verbatim_string")
        }
        (b'+', _) => stack.push_wrapped("ok", Value::Text(line)),
        (b'-', _) => stack.push_wrapped("err", Value::Text(line)),
        (b'(', _) => stack.push_wrapped("big_number", Value::Text(line)),
        (b',', _) => stack.push_wrapped("double", Value::Number(float()?)),
        (b'#', _) => stack.push(Value::Bool(line == b"t")),
        (b'_', _) => stack.push(Value::Nil),
        (b'*' | b'>', _) => {
            let table = stack.push_table(len()?, 0)?;
            (1..=len()?).try_for_each(|position| {
                push_reply(stack, input).map(|()| stack.set_item(table, position))
            })
        }
        (b'%' | b'~', _) => {
            let (outer, table) = (stack.push_table(0, 1)?, stack.push_table(0, len()?)?);
            for _ in 0..len()? {
                push_reply(stack, input)?;
                if *kind == b'%' {
                    push_reply(stack, input)
                } else {
                    stack.push(Value::Bool(true))
                }?;
                stack.set(table)?;
            }
            stack.set_field(outer, if *kind == b'%' { "map" } else { "set" })
        }
        (b'|', _) => {
            // Attributes are not shown to scripts.
            (0..2 * len()?).try_for_each(|_| push_reply(stack, input).map(|()| stack.pop()))?;
            push_reply(stack, input)
        }
        _ => Err(malformed()),
    }
}

/// Replies with the value in `slot`. `tags` holds the strings of [`TAGS`].
pub fn write_reply(stack: &mut Stack, run: &mut Run, tags: &[Handle], slot: usize) -> LuaResult {
    // A reply can refer to the same table many times, so a small value can make a huge reply.
    let end = run.cx.out.len().saturating_add(run.cx.server.settings.lua_max_memory);
    Writer { run, tags, end }.value(stack, slot, 0)
}

struct Writer<'r, 'a, 'cx> {
    run: &'r mut Run<'a, 'cx>,
    tags: &'r [Handle],
    /// The length that the output buffer must not exceed.
    end: usize,
}

impl Writer<'_, '_, '_> {
    fn out(&mut self) -> &mut ReplyWriter {
        self.run.cx.out
    }

    fn value(&mut self, stack: &mut Stack, slot: usize, depth: usize) -> LuaResult {
        if self.out().len() > self.end {
            return Err(LuaError::Memory);
        }
        let has_booleans = self.run.protocol == Protocol::Resp3;
        let out = self.out();
        match stack.get(slot) {
            Value::Text(text) => out.bulk(text),
            Value::Number(number) => out.int(truncate(number)),
            Value::Bool(value) if has_booleans && out.is_resp3() => {
                out.raw(if value { b"#t\r\n" } else { b"#f\r\n" });
            }
            Value::Bool(value) if value || has_booleans => out.flag(value),
            Value::Table if depth >= MAX_DEPTH => out.error("ERR reached lua stack limit"),
            Value::Table => {
                self.run.count_work(8)?;
                let top = stack.top();
                if !self.tagged(stack, slot, depth + 1)? {
                    stack.truncate(top);
                    self.array(stack, slot, depth + 1)?;
                }
                stack.truncate(top);
            }
            _ => out.null(),
        }
        Ok(())
    }

    /// Writes a table such as `{err = ...}` or `{map = ...}` as that type of reply. Returns false
    /// if the table has no such field.
    fn tagged(&mut self, stack: &mut Stack, table: usize, depth: usize) -> LuaResult<bool> {
        let inner = stack.top() + 1;
        for (tag, name) in TAGS.into_iter().zip(self.tags) {
            stack.truncate(inner - 1);
            let field = stack.push_field_named(table, name)?;
            if matches!(field, Value::Nil) {
                continue;
            }
            match (tag, field) {
                ("err", Value::Text(text)) => {
                    self.run.cx.reply_error(&Error::join(&[until_nul(text)]));
                }
                ("ok", Value::Text(text)) => self.out().status(until_nul(text)),
                ("double", Value::Number(number)) => self.out().double(number),
                ("big_number", Value::Text(digits)) => write_big_number(self.out(), digits),
                ("verbatim_string", Value::Table) => {
                    let format = stack.push_field(inner, "format")?;
                    match (format, stack.push_field(inner, "string")?) {
                        (Value::Text(format), Value::Text(text)) => {
                            write_verbatim(self.out(), format, text);
                        }
                        _ => continue,
                    }
                }
                ("map" | "set", Value::Table) => self.pairs(stack, inner, tag == "map", depth)?,
                _ => continue,
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn pairs(&mut self, stack: &mut Stack, table: usize, is_map: bool, depth: usize) -> LuaResult {
        // Insert the count afterwards, because the garbage collector may remove entries from a weak
        // table during the traversal.
        let (start, mut len) = (self.out().len(), 0);
        stack.for_each(table, |stack, key| {
            len += 1;
            (key..=key + usize::from(is_map)).try_for_each(|slot| self.value(stack, slot, depth))
        })?;
        self.out().rewrite(start..start, |out| if is_map { out.map(len) } else { out.set(len) });
        Ok(())
    }

    /// Writes the items up to the first nil.
    fn array(&mut self, stack: &mut Stack, table: usize, depth: usize) -> LuaResult {
        let (start, border) = (self.out().len(), stack.len(table));
        self.out().array(border);
        let (header, mut len) = (start..self.out().len(), 0);
        while stack.push_item(table, len + 1)? != Value::Nil {
            self.value(stack, stack.top(), depth)?;
            stack.pop();
            len += 1;
        }
        if len != border {
            self.out().rewrite(header, |out| out.array(len));
        }
        Ok(())
    }
}

/// Converts a number to an integer. Out-of-range values become `i64::MIN`, as in Redis on x86.
fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

fn write_big_number(out: &mut ReplyWriter, digits: &[u8]) {
    let line: Vec<u8> = digits
        .iter()
        .map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { *byte })
        .collect();
    if out.is_resp3() { out.raw(&[b"(", &line[..], b"\r\n"].concat()) } else { out.bulk(line) }
}

fn write_verbatim(out: &mut ReplyWriter, format: &[u8], text: &[u8]) {
    if !out.is_resp3() {
        return out.bulk(text);
    }
    let mut prefix = *b"   :";
    prefix[..3].iter_mut().zip(until_nul(format)).for_each(|(to, from)| *to = *from);
    write_header(out.buffer(), b'=', prefix.len() + text.len());
    [&prefix, text, b"\r\n"].iter().for_each(|part| out.raw(part));
}
