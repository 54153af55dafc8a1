//! One run of a script: passing its arguments, handling timeouts and SCRIPT KILL, and replying with
//! its result or error.

use tuttidb_proto::Protocol;
use tuttidb_store::db::Savepoint;
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::Blob;

use super::codecs::json;
use super::error::{COUNTED, LuaError, LuaResult, NO_MEMORY};
use super::lua::{Handle, Stack, Value};
use super::sandbox::Sandbox;
use super::shebang::ScriptFlags;
use super::{convert, library};
use crate::server::{BusyScript, Phase};
use crate::slots::{Intent, Routing};
use crate::spec::{Args, Flags, Route};
use crate::transaction::{Context, Nesting, busy};

pub const OUT_OF_MEMORY: Error =
    Error::new("ERR Lua ran out of memory: scripts may use no more than 'lua-max-memory'");

/// How many steps of work our Rust functions do between two readings of the clock.
const STEPS_PER_CHECK: usize = 4096;
/// A busy script pauses to serve other clients after this many microseconds, or this many checks.
const PAUSE_INTERVAL: i64 = 1000;
const CHECKS_PER_PAUSE: u32 = 128;

/// A script, and the request that calls it.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    /// The script's digest or the function's name.
    pub name: &'a [u8],
    pub is_function: bool,
    /// `None` for a script without a shebang.
    pub flags: Option<ScriptFlags>,
    /// The command is one of the `_RO` forms.
    pub is_read_only: bool,
    pub args: Args<'a>,
    pub key_count: usize,
}

pub enum Task<'a> {
    Script(Invocation<'a>),
    /// A library's top-level code is running. Holds the functions that it has registered so far.
    Load(library::Registered),
}

/// The state of one run, which our Rust functions receive. Nothing that a script sets here outlasts
/// the run.
pub struct Run<'a, 'cx> {
    pub cx: &'a mut Context<'cx>,
    pub task: Task<'a>,
    /// The protocol of the replies that the script receives, set by `redis.setresp`.
    pub protocol: Protocol,
    /// Whether the script's effects are propagated, set by `redis.set_repl`.
    pub propagates: bool,
    pub may_write: bool,
    pub has_written: bool,
    /// Where the script began, if the transaction keeps undo.
    start: Option<Savepoint>,
    /// In a cluster, the slot of the keys that it has been given or has used.
    pub route: Route,
    pub json: json::Options,
    /// Set by `math.randomseed`.
    pub rng: Option<fastrand::Rng>,
    /// The latest command error, not yet counted in INFO. If it ends the script, it is counted
    /// once, as the script's error.
    pub uncounted_error: Option<Error>,
    /// The source and line of the error that is ending the script.
    pub failed_at: Option<(String, u32)>,
    /// Set once the script must stop, to the error that it stops with.
    pub stop: Option<Error>,
    /// When the run started, in microseconds since 1970.
    started: i64,
    next_pause: i64,
    checks: u32,
    steps: usize,
}

impl<'a, 'cx> Run<'a, 'cx> {
    pub fn new(cx: &'a mut Context<'cx>, task: Task<'a>, timeout_millis: i64) -> Self {
        let started = cx.server.clock.micros();
        let timeout = if timeout_millis > 0 { timeout_millis } else { i64::MAX };
        Self {
            cx,
            task,
            protocol: Protocol::Resp2,
            propagates: true,
            may_write: false,
            has_written: false,
            start: None,
            route: Route::Anywhere,
            json: json::Options::default(),
            rng: None,
            uncounted_error: None,
            failed_at: None,
            stop: None,
            started,
            next_pause: started.saturating_add(timeout.saturating_mul(1000)),
            checks: 0,
            steps: 0,
        }
    }

    /// Counts work done in Rust, which Lua's instruction hook does not see. Fails if the script
    /// must stop.
    #[inline]
    pub fn count_work(&mut self, steps: usize) -> LuaResult {
        self.steps += steps;
        if self.steps < STEPS_PER_CHECK && self.cx.server.clock.micros() < self.next_pause {
            return self.check_stop();
        }
        self.steps = 0;
        self.check_timeout()
    }

    /// Serves other clients if the script is past its timeout, and fails if the script must stop.
    pub fn check_timeout(&mut self) -> LuaResult {
        let now = self.cx.server.clock.peek();
        self.checks += u32::from(self.checks > 0);
        if self.stop.is_none() && (now >= self.next_pause || self.checks > CHECKS_PER_PAUSE) {
            self.stop = self.pause().err();
            self.next_pause = now.max(self.cx.server.clock.micros()) + PAUSE_INTERVAL;
            self.checks = 1;
        }
        self.check_stop()
    }

    #[inline]
    fn check_stop(&self) -> LuaResult {
        self.stop.as_ref().map_or(Ok(()), |error| Err(LuaError::Reply(error.clone())))
    }

    #[cold]
    fn pause(&mut self) -> Result {
        let Task::Script(script) = &self.task else {
            return Err(Error::new("ERR FUNCTION LOAD timeout"));
        };
        // A replay must end as the first run did.
        let may_kill = (self.start.is_some() || !self.has_written) && !self.cx.session.is_replaying;
        let since = self.cx.server.clock.uptime();
        let busy = self.cx.server.scripts.busy.get_or_insert_with(|| {
            let name = String::from_utf8_lossy(script.name);
            tracing::warn!("script {name} is taking long; other clients now get BUSY");
            BusyScript {
                name: Blob::new(script.name),
                command: script.args.iter().map(|word| Blob::new(word)).collect(),
                is_function: script.is_function,
                started: self.started / 1000,
                since,
                may_kill,
                killed: None,
            }
        });
        busy.may_kill = may_kill;
        busy::serve_others(self.cx)
    }

    /// Stops the script if the server is no longer serving.
    pub fn check_phase(&mut self) -> LuaResult {
        if self.cx.server.phase != Phase::Serving {
            self.stop = Some(Error::new("ERR the server is stopping"));
        }
        self.check_stop()
    }

    /// Converts the Lua error on top of the stack to an error reply. The caller adds the script's
    /// location.
    pub fn error_on_top(&mut self, stack: &mut Stack) -> Error {
        if let Some(error) = &self.stop {
            return error.clone();
        }
        let slot = stack.top();
        match stack.get(slot) {
            Value::Text(text) if text.ends_with(NO_MEMORY.as_bytes()) => OUT_OF_MEMORY,
            Value::Table => self.error_in(stack, slot).unwrap_or(Error::new("ERR unknown error")),
            Value::Bool(value) => format!("ERR {value}").into(),
            other => {
                let text = stack.text(slot).unwrap_or(other.type_name().as_bytes());
                Error::join(&[b"ERR ", convert::until_nul(text)])
            }
        }
    }

    /// Returns the error in a table's `err` field, if it has one.
    fn error_in(&mut self, stack: &mut Stack, table: usize) -> Option<Error> {
        let error = match stack.push_field(table, "err") {
            Ok(Value::Text(text)) => Some(Error::join(&[convert::until_nul(text)])),
            _ => None,
        };
        if error.is_some() && stack.push_field(table, COUNTED).is_ok_and(Value::is_truthy) {
            self.uncounted_error = None;
        }
        stack.truncate(table);
        error
    }

    /// Converts an error that arose outside any Lua call to an error reply.
    pub fn error_of(&mut self, stack: &mut Stack, raise: LuaError) -> Error {
        raise.push(stack);
        self.error_on_top(stack)
    }
}

/// Runs a script, and replies with its result.
pub fn invoke(cx: &mut Context, sandbox: &mut Sandbox, code: &Handle, call: Invocation) -> Result {
    let no_writes = call.flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES));
    if let Some(flags) = call.flags.filter(|_| !no_writes) {
        if call.is_read_only {
            return Err(Error::new(
                "ERR Can not execute a script with write flag using *_ro command.",
            ));
        }
        // Routing did not know the flags of a function that had yet to be compiled.
        if let Some(router) = cx.server.router()
            && call.key_count > 0
            && !cx.session.is_replaying
        {
            let route = Route::of_key(call.args[3]);
            if let Routing::Elsewhere(error) = router.route(cx.session, route, || Intent::Write) {
                return Err(error);
            }
        }
        let grows = !flags.contains(ScriptFlags::ALLOW_OOM);
        cx.server.admission.admit_flags(if grows {
            Flags::WRITE | Flags::DENYOOM
        } else {
            Flags::WRITE
        })?;
    }

    if cx.server.is_stale()
        && call.flags.is_some_and(|flags| !flags.contains(ScriptFlags::ALLOW_STALE))
    {
        return Err(Error::new(
            "MASTERDOWN Link with MASTER is down, replica-serve-stale-data is set to 'no' and \
             'allow-stale' flag is not set on the script.",
        ));
    }

    let is_cluster = cx.server.cluster.is_some();
    if is_cluster && call.flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_CLUSTER)) {
        return Err(Error::new("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }

    let (db, nesting) = (cx.session.db, cx.nesting);
    if nesting == Nesting::TopLevel {
        cx.nest(false);
    }
    let timeout = cx.server.settings.busy_reply_threshold;
    let start = cx.has_undo().then(|| cx.store.savepoint());
    let mut run = Run::new(cx, Task::Script(call), timeout);
    run.start = start;
    run.may_write = !no_writes && !call.is_read_only;
    if is_cluster && call.key_count > 0 {
        run.route = Route::of_key(call.args[3]);
    }
    let result = execute(&mut run, sandbox, code, call)
        .unwrap_or_else(|raise| Err(run.error_of(&mut sandbox.lua, raise)));
    sandbox.clear_arguments();

    let Run { uncounted_error, has_written, stop, .. } = run;
    if let Some(start) = start.filter(|_| has_written && stop.is_some()) {
        let is_undone = cx.store.roll_back(start);
        debug_assert!(is_undone, "a script has a start only if there is undo");
    }
    if let Some(error) = &uncounted_error {
        cx.server.telemetry.stats.count_error(error);
    }
    busy::end(cx);
    cx.select(db);
    cx.nesting = nesting;
    result
}

fn execute(
    run: &mut Run,
    sandbox: &mut Sandbox,
    code: &Handle,
    call: Invocation,
) -> LuaResult<Result> {
    let (keys, arguments) = call.args[3..].split_at(call.key_count);
    // The keys' entries reach the CPU cache while Lua gets ready.
    run.cx.store.keyspace().prefetch(keys.iter().copied());
    let handler = sandbox.push_error_handler()?;
    let function = sandbox.lua.push_handle(code)?;
    for words in [keys, arguments] {
        let table = sandbox.lua.push_table(words.len(), 0)?;
        for (position, word) in (1..).zip(words) {
            sandbox.lua.push(Value::Text(word))?;
            sandbox.lua.set_item(table, position);
        }
    }
    if !call.is_function {
        sandbox.make_arguments_global()?;
    }

    let stack = &mut *sandbox.lua;
    if !stack.call(run, function, Some(handler)) || run.stop.is_some() {
        let error = run.error_on_top(stack);
        let Some((source, line)) = &run.failed_at else { return Ok(Err(error)) };
        let place = format!(", on {source}:{line}.");
        return Ok(Err(Error::join(&[error.as_ref(), b" script: ", call.name, place.as_bytes()])));
    }
    stack.truncate(function);
    if stack.get(function) == Value::Table
        && let Some(error) = run.error_in(stack, function)
    {
        return Ok(Err(error));
    }
    convert::write_reply(stack, run, &sandbox.reply_tags, function).map(Ok)
}
