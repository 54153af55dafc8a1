//! The `redis` table, through which a script calls the server.

use std::mem;

use smallvec::SmallVec;
use tuttidb_proto::{DoubleText, Protocol};
use tuttidb_store::error::{Error, Result};

use super::convert::{self, until_nul};
use super::digest;
use super::error::{COUNTED, LuaError, LuaResult};
use super::lua::{NativeFn, Stack, Value};
use super::run::{Run, Task};
use super::shebang::ScriptFlags;
use crate::slots::{Intent, Routing};
use crate::spec::Route;
use crate::spec::args::Options;
use crate::spec::{Args, Command, Family, Flags, Unresolved};

pub const FUNCTIONS: &[(&str, NativeFn)] = &[
    ("call", |stack, run| command(stack, run)?.then_some(1).ok_or(LuaError::Top)),
    ("pcall", |stack, run| command(stack, run).map(|_| 1)),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("sha1hex", sha1hex),
    ("setresp", setresp),
    ("set_repl", set_repl),
    ("acl_check_cmd", acl_check_cmd),
    ("log", log),
    // A script is always propagated as its effects, and there is no debugger.
    ("replicate_commands", |stack, _| stack.return_one(Value::Bool(true))),
    ("breakpoint", |stack, _| stack.return_one(Value::Bool(false))),
    ("debug", |_, _| Ok(0)),
];

pub const LOG_LEVELS: &[(&str, u8)] =
    &[("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];

const REPL_AOF: u8 = 1;
pub const REPL_TARGETS: &[(&str, u8)] = &[
    ("REPL_NONE", 0),
    ("REPL_AOF", REPL_AOF),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
];

pub fn put_version(stack: &mut Stack, table: usize, version: &str) -> LuaResult {
    let parts = version.split('.').filter_map(|part| part.parse::<f64>().ok());
    stack.put(table, "REDIS_VERSION_NUM", Value::Number(parts.fold(0.0, |n, p| n * 256.0 + p)))?;
    stack.put(table, "REDIS_VERSION", Value::Text(version.as_bytes()))
}

type Words<'a> = SmallVec<[&'a [u8]; 8]>;

/// Converts the Lua arguments to the words of a command. Numbers are formatted into `numbers`,
/// because Lua's own formatting keeps only 14 digits.
#[inline]
fn words<'a>(stack: &'a Stack, numbers: &'a mut SmallVec<[DoubleText; 4]>) -> LuaResult<Words<'a>> {
    let mut words = Words::with_capacity(stack.top());
    let mut places = SmallVec::<[usize; 4]>::new();
    for slot in 1..=stack.top() {
        words.push(match stack.get(slot) {
            Value::Text(text) => text,
            Value::Number(number) => {
                numbers.push(format_number(number));
                places.push(words.len());
                b""
            }
            _ => {
                return Err(LuaError::reply(
                    "Lua redis lib command arguments must be strings or integers",
                ));
            }
        });
    }
    if words.is_empty() {
        return Err(LuaError::reply(
            "Please specify at least one argument for this redis lib call",
        ));
    }
    places.iter().zip(&*numbers).for_each(|(place, number)| words[*place] = number);
    Ok(words)
}

/// Formats a number. Negative zero becomes `0`, because commands do not accept `-0` as an integer.
#[inline]
fn format_number(number: f64) -> DoubleText {
    if number == 0.0 { DoubleText::new(0.0) } else { DoubleText::with_signed_nan(number) }
}

/// Runs the command given by the Lua arguments, and pushes its reply. Returns false for an error.
fn command(stack: &mut Stack, run: &mut Run) -> LuaResult<bool> {
    run.count_work(64)?;
    let start = run.cx.out.len();
    let mut numbers = SmallVec::new();
    let result = words(stack, &mut numbers).map(|words| dispatch(run, &words));
    stack.truncate(0);
    let pushed = match result {
        Ok(Ok(())) => convert::push_reply(stack, &mut run.cx.out.bytes_from(start)).map(|()| true),
        Ok(Err(error)) => push_failure(stack, run, error).map(|()| false),
        Err(raise) => {
            raise.push(stack);
            Ok(false)
        }
    };
    run.cx.out.truncate(start);
    pushed
}

#[cold]
fn push_failure(stack: &mut Stack, run: &mut Run, error: Error) -> LuaResult {
    run.check_phase()?;
    stack.push_wrapped("err", Value::Text(error.as_ref()))?;
    run.uncounted_error
        .replace(error)
        .inspect(|earlier| run.cx.server.telemetry.stats.count_error(earlier));
    stack.put(stack.top(), COUNTED, Value::Bool(true))
}

#[inline]
fn dispatch(run: &mut Run, words: Args) -> Result {
    const UNKNOWN: Error = Error::new("ERR Unknown Redis command called from script");
    let (admission, restored);
    let mut words = words;
    if !run.cx.server.admission.renames.is_empty() {
        admission = std::sync::Arc::clone(&run.cx.server.admission);
        restored = admission.renames.restore(words.iter().copied()).map_err(|_| UNKNOWN)?;
        words = &restored;
    }
    let command =
        run.cx.server.commands().resolve(words.iter().copied()).map_err(|unresolved| {
            let Some(command) = unresolved.command else {
                return UNKNOWN;
            };
            run.cx.server.telemetry.stats.commands[command.id].rejected += 1;
            Error::new("ERR Wrong number of args calling Redis command from script")
        })?;
    if let Err(error) = admit(run, command, words) {
        run.cx.server.telemetry.stats.commands[command.id].rejected += 1;
        return Err(error);
    }
    run.has_written |= command.is(Flags::WRITE);

    let cx = &mut *run.cx;
    let protocol = mem::replace(&mut cx.out.protocol, run.protocol);
    let was_propagating = cx.store.effects.enabled;
    cx.store.effects.enabled &= run.propagates;
    let result = cx.call(command, words);
    cx.out.protocol = protocol;
    cx.store.effects.enabled = was_propagating;
    result
}

#[inline]
fn admit(run: &mut Run, command: &'static Command, words: Args) -> Result {
    if command.is(Flags::NOSCRIPT) || matches!(run.task, Task::Load(_)) {
        return Err(Error::new("ERR This Redis command is not allowed from script"));
    }
    // Skip the OOM check in two cases. A script that has written would be left half done, and a
    // script with flags was checked before it started.
    let has_flags = matches!(run.task, Task::Script(call) if call.flags.is_some());
    let skips_oom_check = run.has_written || has_flags;
    let flags = if skips_oom_check { command.flags - Flags::DENYOOM } else { command.flags };
    run.cx.admit_as(command, words, flags).map_err(|error| {
        match error.as_ref().strip_prefix(b"NOPERM ") {
            Some(reason) => Error::join(&[b"ERR ACL failure in script: ", reason]),
            None => error,
        }
    })?;
    if run.cx.server.cluster.is_some() {
        check_slot(run, command, words)?;
    }
    if !run.may_write && command.is(Flags::WRITE | Flags::MAY_WRITE) {
        Err(Error::new("ERR Write commands are not allowed from read-only scripts."))
    } else if run.cx.may_roll_back() && command.is(Flags::NO_UNDO) {
        Err(format!("ERR '{}' cannot be rolled back", command.name).into())
    } else if command.is(Flags::BLOCKING) && has_block_option(command, words) {
        Err(Error::quoting(
            "ERR ",
            words[0],
            " command is not allowed with BLOCK option from scripts",
        ))
    } else {
        Ok(())
    }
}

/// As in Redis, a script may use any slot of this shard if it has no shebang, or has asked to.
#[inline(never)]
fn check_slot(run: &mut Run, command: &Command, words: Args) -> Result {
    let route = run.cx.server.commands().route(command, words);
    // A follower could not pass a shard channel's message on to the other members.
    let intent = if command.is(Flags::PUBSUB) { Intent::Write } else { Intent::Read };
    let routing =
        run.cx.server.router().map(|router| router.route(run.cx.session, route, || intent));
    let is_local = matches!(routing, Some(Routing::Here));
    let stays_in_slot = |flags: ScriptFlags| !flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
    let is_bound = matches!(run.task, Task::Script(call) if call.flags.is_some_and(stays_in_slot));
    if route == Route::CrossSlot {
        Err(format!(
            "ERR Command '{}' in script attempted to access keys that don't hash to the same slot",
            command.name
        )
        .into())
    } else if !is_local {
        Err(Error::new("ERR Script attempted to access a non local key in a cluster node"))
    } else if is_bound && run.route.and(route) == Route::CrossSlot {
        Err(Error::new("ERR Script attempted to access keys that do not hash to the same slot"))
    } else {
        run.route = run.route.and(route);
        Ok(())
    }
}

fn has_block_option(command: &Command, words: Args) -> bool {
    let mut options = Options(&words[1..]);
    while let Some(word) = options.keyword().filter(|_| command.family == Family::STREAM) {
        let values = match word.lower() {
            b"block" => return true,
            b"group" => 2,
            b"count" => 1,
            b"noack" => 0,
            _ => break,
        };
        options.0 = options.0.get(values..).unwrap_or_default();
    }
    false
}

fn acl_check_cmd(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let mut numbers = SmallVec::new();
    let words = words(stack, &mut numbers)?;
    // A name that `rename-command` removed gives no words, which resolve to no command.
    let words = run.cx.server.admission.renames.restore(words).unwrap_or_default();
    let command = match run.cx.server.commands().resolve(words.iter().copied()) {
        Ok(command) => command,
        Err(Unresolved { command: Some(_), .. }) => {
            return Err(LuaError::reply("Wrong number of args for redis.acl_check_cmd()"));
        }
        Err(_) => return Err(LuaError::reply("Invalid command passed to redis.acl_check_cmd()")),
    };
    let is_allowed = run.cx.session.auth.user.check(command, &words).is_ok();
    drop(words);
    stack.return_one(Value::Bool(is_allowed))
}

/// Returns the argument of `error_reply` or `status_reply`, if there is exactly one string.
fn reply_text(stack: &Stack) -> Option<Vec<u8>> {
    match stack.get(1) {
        Value::Text(text) if stack.top() == 1 => Some(text.into()),
        _ => None,
    }
}

const WRONG_ARGUMENTS: &[u8] = b"ERR wrong number or type of arguments";

fn error_reply(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    let given = reply_text(stack).unwrap_or(WRONG_ARGUMENTS.into());
    let mut text = until_nul(given.strip_prefix(b"-").unwrap_or(&given));
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    stack.push_wrapped("err", Value::Text(&[code, text].concat())).map(|()| 1)
}

fn status_reply(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    match reply_text(stack) {
        Some(text) => stack.push_wrapped("ok", Value::Text(&text)),
        None => stack.push_wrapped("err", Value::Text(WRONG_ARGUMENTS)),
    }
    .map(|()| 1)
}

fn sha1hex(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    if stack.top() != 1 {
        return Err(LuaError::reply("wrong number of arguments"));
    }
    let text = stack.text(1).unwrap_or_default();
    run.count_work(text.len() / 64)?;
    stack.return_one(Value::Text(&digest(text)))
}

fn setresp(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    run.protocol = match (stack.top(), stack.number(1).map(|version| version as i64)) {
        (1, Some(2)) => Protocol::Resp2,
        (1, Some(3)) => Protocol::Resp3,
        (1, _) => return Err(LuaError::reply("RESP version must be 2 or 3.")),
        _ => return Err(LuaError::reply("redis.setresp() requires one argument.")),
    };
    Ok(0)
}

fn set_repl(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    run.propagates = match (stack.top(), stack.number(1).unwrap_or(0.0) as i64) {
        (1, targets @ 0..=3) if targets as u8 & REPL_AOF == 0 && !run.cx.promises.is_empty() => {
            let command =
                if run.cx.promises.contains(Flags::DURABLE) { "TX.DURABLE" } else { "TX.ONCE" };
            return Err(LuaError::reply(&format!(
                "redis.set_repl() cannot turn the AOF off under {command}"
            )));
        }
        (1, targets @ 0..=3) if targets as u8 & REPL_AOF == 0 && run.cx.server.log.is_raft() => {
            return Err(LuaError::reply("redis.set_repl() cannot turn the log off in a group"));
        }
        (1, targets @ 0..=3) => targets as u8 & REPL_AOF != 0,
        (1, _) => {
            return Err(LuaError::reply(
                "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
            ));
        }
        _ => return Err(LuaError::reply("redis.set_repl() requires one argument.")),
    };
    Ok(0)
}

pub fn log(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    /// The message is truncated to this many bytes.
    const MAX_LEN: usize = 1024;
    if stack.top() < 2 {
        return Err(LuaError::reply("redis.log() requires two arguments or more."));
    }
    let not_number = || LuaError::reply("First argument must be a number (log level).");
    let level = stack.number(1).ok_or_else(not_number)? as i64;
    let parts = (2..=stack.top()).filter_map(|slot| stack.text(slot));
    let spaced = parts.flat_map(|part| b" ".iter().chain(part)).skip(1).take(MAX_LEN);
    let line: Vec<u8> =
        spaced.map(|byte| if byte.is_ascii_control() { b' ' } else { *byte }).collect();
    let line = String::from_utf8_lossy(&line);
    match level {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return Err(LuaError::reply("Invalid debug level.")),
    }
    Ok(0)
}
