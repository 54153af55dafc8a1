//! The sandboxed interpreter. Scripts get no access to files, the OS or bytecode, and cannot write
//! to shared state.

use std::ffi::{CStr, CString};

use tuttidb_store::error::{Error, Result};

use super::convert::{TAGS, until_nul};
use super::error::{LuaError, LuaResult};
use super::libs::{base, bit, cjson, cmsgpack, guards, packing, strings};
use super::lua::{Handle, Interpreter, NativeFn, Stack, Value};
use super::run::{OUT_OF_MEMORY, Run, Task};
use super::{api, library};
use crate::transaction::Context;

const SETUP: &str = include_str!("sandbox.lua");
const SETUP_NAME: &CStr = c"=sandbox";
/// The most `=` signs in a long string's bracket. Lua's count of them can overflow
/// (CVE-2025-46819).
const MAX_BRACKET_LEVEL: usize = u16::MAX as usize;

pub struct Sandbox {
    pub lua: Interpreter,
    globals: Handle,
    /// The few globals that a library has while it loads.
    library_globals: Handle,
    /// The metatable of `_G`. Its `__index` points to either `globals` or `library_globals`.
    globals_metatable: Handle,
    error_handler: Handle,
    /// The names `KEYS` and `ARGV`.
    argument_names: [Handle; 2],
    has_arguments: bool,
    /// The strings of [`TAGS`].
    pub reply_tags: Vec<Handle>,
}

impl Sandbox {
    pub fn new(cx: &mut Context) -> LuaResult<Self> {
        let mut lua = Interpreter::new();
        lua.load(SETUP.as_bytes(), SETUP_NAME)?;
        push_libraries(&mut lua, &cx.server.settings.redis_version)?;
        lua.push_native(guards::install)?;
        lua.push_registry()?;
        lua.push_native(|_, _| Err(guards::READ_ONLY.into()))?;
        lua.push_native(refuse_read)?;
        lua.push_native(|stack, run| stack.return_one(Value::Bool(run.stop.is_some())))?;
        let mut run = Run::new(cx, Task::Load(library::Registered::new()), 0);
        if !lua.call(&mut run, 1, None) {
            return Err(LuaError::Reply(run.error_on_top(&mut lua)));
        }
        lua.set_globals();
        let (globals_metatable, library_globals, globals) =
            (lua.pop_handle()?, lua.pop_handle()?, lua.pop_handle()?);
        lua.push_native(locate_error)?;
        let error_handler = lua.pop_handle()?;
        let mut name = |name: &[u8]| lua.push(Value::Text(name)).and_then(|()| lua.pop_handle());
        let argument_names = [name(b"KEYS")?, name(b"ARGV")?];
        let reply_tags = TAGS.iter().map(|tag| name(tag.as_bytes())).collect::<LuaResult<_>>()?;
        lua.collect();
        let has_arguments = false;
        Ok(Self {
            lua,
            globals,
            library_globals,
            globals_metatable,
            error_handler,
            argument_names,
            has_arguments,
            reply_tags,
        })
    }

    /// Compiles a client's source and pushes the function. A syntax error's message starts with
    /// `lead`.
    pub fn compile(&mut self, source: &[u8], name: &str, lead: &str) -> Result {
        match compile(&mut self.lua, source, name.as_bytes()) {
            Ok(true) => Ok(()),
            Ok(false) => {
                Err(Error::quoting(lead, self.lua.text(self.lua.top()).unwrap_or_default(), ""))
            }
            Err(_) => Err(OUT_OF_MEMORY),
        }
    }

    #[inline]
    pub fn push_error_handler(&self) -> LuaResult<usize> {
        self.lua.push_handle(&self.error_handler)
    }

    /// Pops two tables into `KEYS` and `ARGV`.
    #[inline]
    pub fn make_arguments_global(&mut self) -> LuaResult {
        self.has_arguments = true;
        let globals = self.lua.push_handle(&self.globals)?;
        for (slot, name) in (globals - 2..).zip(&self.argument_names) {
            self.lua.push_handle(name)?;
            self.lua.push_copy(slot)?;
            self.lua.set(globals)?;
        }
        self.lua.truncate(globals - 3);
        Ok(())
    }

    #[inline]
    pub fn clear_arguments(&mut self) {
        if self.has_arguments {
            self.lua.truncate(0);
            let cleared = self.lua.push(Value::Nil).and_then(|()| self.lua.push(Value::Nil));
            self.has_arguments = cleared.and_then(|()| self.make_arguments_global()).is_err();
        }
    }

    /// Chooses between the globals of a library that is loading, and those of a script.
    pub fn set_loading(&mut self, is_loading: bool) -> LuaResult {
        let globals_metatable = self.lua.push_handle(&self.globals_metatable)?;
        self.lua.push_handle(if is_loading { &self.library_globals } else { &self.globals })?;
        self.lua.set_field(globals_metatable, "__index")?;
        self.lua.pop();
        Ok(())
    }
}

/// Compiles untrusted source and pushes the function. If the source is refused or invalid, pushes
/// the message and returns false.
pub fn compile(stack: &mut Stack, source: &[u8], name: &[u8]) -> LuaResult<bool> {
    let is_too_deep = |bracket: usize| {
        source[bracket + 1..]
            .iter()
            .take_while(|byte| **byte == b'=')
            .nth(MAX_BRACKET_LEVEL)
            .is_some()
    };
    let refusal = if source.starts_with(b"\x1b") {
        "attempt to load a binary chunk"
    } else if memchr::memchr2_iter(b'[', b']', source).any(is_too_deep) {
        "long string delimiter is too long"
    } else {
        // Messages show only the start of a name, which for `loadstring` is the whole source.
        let name = CString::new(until_nul(&name[..name.len().min(256)])).unwrap_or_default();
        return stack.load(source, &name);
    };
    stack.push(Value::Text(refusal.as_bytes())).map(|()| false)
}

/// Pushes a table of our libraries, by name.
fn push_libraries(stack: &mut Stack, redis_version: &str) -> LuaResult {
    type Library =
        (&'static str, &'static [(&'static str, NativeFn)], fn(&mut Stack, usize) -> LuaResult);
    const LOADING: &[(&str, NativeFn)] =
        &[("register_function", library::register_function), ("log", api::log)];
    let libraries: [Library; 9] = [
        ("base", base::FUNCTIONS, |_, _| Ok(())),
        ("math", base::MATH, |_, _| Ok(())),
        ("string", strings::FUNCTIONS, |_, _| Ok(())),
        ("bit", bit::FUNCTIONS, |_, _| Ok(())),
        ("struct", packing::FUNCTIONS, |_, _| Ok(())),
        ("cmsgpack", cmsgpack::FUNCTIONS, cmsgpack::put_constants),
        ("cjson", cjson::FUNCTIONS, cjson::put_constants),
        ("redis", api::FUNCTIONS, |stack, table| put_numbers(stack, table, api::REPL_TARGETS)),
        ("loading", LOADING, |_, _| Ok(())),
    ];
    let all = stack.push_table(0, libraries.len())?;
    for (name, functions, put_constants) in libraries {
        let table = stack.push_functions(functions)?;
        put_constants(stack, table)?;
        if matches!(name, "redis" | "loading") {
            put_numbers(stack, table, api::LOG_LEVELS)?;
            api::put_version(stack, table, redis_version)?;
        }
        stack.set_field(all, name)?;
    }
    Ok(())
}

fn put_numbers(stack: &mut Stack, table: usize, numbers: &[(&str, u8)]) -> LuaResult {
    numbers.iter().try_for_each(|(name, n)| stack.put(table, name, Value::Number((*n).into())))
}

fn refuse_read(stack: &mut Stack, _: &mut Run) -> LuaResult<usize> {
    let name = String::from_utf8_lossy(stack.text(2).unwrap_or(b"?"));
    Err(format!("Script attempted to access nonexistent global variable '{name}'").into())
}

/// The error handler. It records the source and line of the error before the call stack unwinds.
fn locate_error(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let frames = (1..8).map_while(|level| stack.frame(level));
    run.failed_at = frames
        .filter(|frame| frame.source.as_bytes() != SETUP_NAME.to_bytes())
        .find_map(|frame| Some((frame.source, frame.line?)));
    Ok(1)
}
