//! Compiled function libraries. The store holds their sources, and this is only a cache of those.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use tuttidb_store::db::{ExpiryMode, Libraries, Sources};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::hash::HashMap;
use tuttidb_store::value::Blob;

use super::error::{LuaError, LuaResult};
use super::lua::{Handle, Stack, Value};
use super::run::{OUT_OF_MEMORY, Run, Task};
use super::sandbox::Sandbox;
use super::shebang::{self, ScriptFlags};
use crate::transaction::Context;

/// How many milliseconds a library's top-level code may run.
const LOAD_TIMEOUT: i64 = 500;
/// The timeout for a stored library. It has loaded before, so a slow machine must not cause it to
/// be lost.
const RELOAD_TIMEOUT: i64 = 20 * LOAD_TIMEOUT;

pub struct Function {
    pub name: String,
    pub description: Option<Blob>,
    pub flags: ScriptFlags,
    pub code: Handle,
}

pub struct Library {
    pub name: String,
    pub source: Blob,
    /// Keyed by the function's name in lower case.
    pub functions: Registered,
}

pub type Registered = BTreeMap<Vec<u8>, Rc<Function>>;

/// A set of libraries in which library names and function names are unique.
#[derive(Clone, Default)]
pub struct Catalog {
    /// What `libraries` was compiled from.
    sources: Libraries,
    libraries: Vec<Rc<Library>>,
    /// Keyed by the function's name in lower case.
    functions: HashMap<Vec<u8>, Rc<Function>>,
}

impl Catalog {
    pub fn libraries(&self) -> &[Rc<Library>] {
        &self.libraries
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    #[inline]
    pub fn function(&self, name: &[u8]) -> Option<&Function> {
        let found = self.functions.get(name);
        found.or_else(|| self.functions.get(&name.to_ascii_lowercase())).map(Rc::as_ref)
    }

    /// Recompiles what has changed in the store, after a rollback or after a snapshot was loaded.
    #[inline]
    pub fn refresh(&mut self, cx: &mut Context, sandbox: &mut Sandbox) -> Result {
        if Arc::ptr_eq(&self.sources, cx.store.libraries()) {
            return Ok(());
        }
        let sources = Arc::clone(cx.store.libraries());
        let mut fresh = Self { sources: Arc::clone(&sources), ..Self::default() };
        for source in &sources.texts {
            let known = self.libraries.iter().find(|library| library.source == *source).cloned();
            let library = known.map_or_else(|| compile(cx, sandbox, source, RELOAD_TIMEOUT), Ok);
            match library.and_then(|library| fresh.add(library)) {
                Ok(()) => {}
                Err(error) if error == OUT_OF_MEMORY => return Err(error),
                // It stays without functions, so that its source is still saved and can be replaced.
                Err(error) => {
                    let name = shebang::of_library(source).map(|(name, _)| name.to_string());
                    let (name, source) = (name.unwrap_or_default(), source.clone());
                    tracing::warn!("the stored function library '{name}' does not load: {error}");
                    let library = Library { name, source, functions: Registered::new() };
                    fresh.libraries.push(Rc::new(library));
                }
            }
        }
        *self = fresh;
        Ok(())
    }

    /// Writes the sources of these libraries to the store, replacing those it has.
    pub fn store(&mut self, cx: &mut Context) {
        self.sources =
            Sources::shared(self.libraries.iter().map(|library| library.source.clone()).collect());
        cx.store.set_libraries(Arc::clone(&self.sources));
    }

    pub fn has(&self, name: &str) -> bool {
        self.libraries.iter().any(|library| library.name == name)
    }

    pub fn add(&mut self, library: Rc<Library>) -> Result {
        if self.has(&library.name) {
            return Err(format!("ERR Library {} already exists", library.name).into());
        }
        let mut functions = library.functions.iter();
        if let Some((_, taken)) = functions.find(|(name, _)| self.functions.contains_key(*name)) {
            return Err(format!("ERR Function {} already exists", taken.name).into());
        }
        self.functions.extend(library.functions.clone());
        self.libraries.push(library);
        Ok(())
    }

    /// Returns whether the library was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let index = self.libraries.iter().position(|library| library.name.as_bytes() == name);
        let Some(library) = index.map(|index| self.libraries.remove(index)) else { return false };
        self.functions.retain(|name, _| !library.functions.contains_key(name));
        true
    }
}

/// Compiles a library that a client has sent, and runs its top-level code.
pub fn load(cx: &mut Context, sandbox: &mut Sandbox, source: &[u8]) -> Result<Rc<Library>> {
    let is_replayed = cx.store.expiry_mode == ExpiryMode::Ignore;
    compile(cx, sandbox, source, if is_replayed { RELOAD_TIMEOUT } else { LOAD_TIMEOUT })
}

fn compile(
    cx: &mut Context,
    sandbox: &mut Sandbox,
    source: &[u8],
    timeout: i64,
) -> Result<Rc<Library>> {
    let (name, code) = shebang::of_library(source)?;
    sandbox.compile(code, "@user_function", "ERR Error compiling function: ")?;
    let slot = sandbox.lua.top();
    cx.server.clock.read();
    let mut run = Run::new(cx, Task::Load(Registered::new()), timeout);
    sandbox.set_loading(true).map_err(|_| OUT_OF_MEMORY)?;
    let succeeded = sandbox.lua.call(&mut run, slot, None) && run.stop.is_none();
    let failure = (!succeeded).then(|| run.error_on_top(&mut sandbox.lua));
    sandbox.lua.truncate(slot - 1);
    sandbox.set_loading(false).map_err(|_| OUT_OF_MEMORY)?;
    match (failure, run.task) {
        (Some(error), _) if error == OUT_OF_MEMORY => Err(error),
        (Some(error), _) => {
            Err(Error::quoting("ERR Error registering functions: ", error.as_ref(), ""))
        }
        (_, Task::Load(functions)) if !functions.is_empty() => {
            Ok(Rc::new(Library { name, source: Blob::new(source), functions }))
        }
        _ => Err(Error::new("ERR No functions registered")),
    }
}

/// `redis.register_function`, which takes a name and a function, or one table.
pub fn register_function(stack: &mut Stack, run: &mut Run) -> LuaResult<usize> {
    let Task::Load(functions) = &mut run.task else {
        return Err(LuaError::reply(
            "redis.register_function can only be called on FUNCTION LOAD command",
        ));
    };
    let function = match (stack.top(), stack.get(1)) {
        (1, Value::Table) => from_table(stack)?,
        (1, _) => {
            return Err(LuaError::reply(
                "calling redis.register_function with a single argument is only applicable to Lua \
                 table (representing named arguments).",
            ));
        }
        (2, _) => {
            let name = Blob::new(stack.text(1).ok_or_else(|| wrong("first argument", "string"))?);
            if stack.get(2) != Value::Function {
                return Err(wrong("second argument", "function"));
            }
            let name = shebang::valid_name(&name).map_err(LuaError::Reply)?;
            Function {
                name,
                description: None,
                flags: ScriptFlags::empty(),
                code: stack.pop_handle()?,
            }
        }
        _ => return Err(LuaError::reply("wrong number of arguments to redis.register_function")),
    };
    let key = function.name.to_ascii_lowercase().into_bytes();
    if functions.contains_key(&key) {
        return Err(LuaError::reply("Function already exists in the library"));
    }
    functions.insert(key, Rc::new(function));
    Ok(0)
}

fn wrong(argument: &str, type_name: &str) -> LuaError {
    LuaError::reply(&format!("{argument} to redis.register_function must be a {type_name}"))
}

fn from_table(stack: &mut Stack) -> LuaResult<Function> {
    let (mut name, mut description, mut code, mut flags) = (None, None, None, ScriptFlags::empty());
    stack.for_each(1, |stack, key| {
        let field = match stack.get(key) {
            Value::Text(field) => field,
            Value::Number(_) => b"",
            _ => {
                return Err(LuaError::reply(
                    "named argument key given to redis.register_function is not a string",
                ));
            }
        };
        let (field, value) = (String::from_utf8_lossy(field).to_lowercase(), key + 1);
        let wrong = |type_name| wrong(&format!("{field} argument given"), type_name);
        let text = || stack.text(value).map(Blob::new).ok_or_else(|| wrong("string"));
        match &field[..] {
            "function_name" => name = Some(text()?),
            "description" => description = Some(text()?),
            "callback" if stack.get(value) == Value::Function => code = Some(stack.pop_handle()?),
            "callback" => return Err(wrong("function")),
            "flags" => flags = read_flags(stack, value)?,
            _ => return Err(LuaError::reply("unknown argument given to redis.register_function")),
        }
        Ok(())
    })?;
    let missing =
        |what| LuaError::reply(&format!("redis.register_function must get a {what} argument"));
    let name = name.ok_or_else(|| missing("function name"))?;
    let code = code.ok_or_else(|| missing("callback"))?;
    Ok(Function {
        name: shebang::valid_name(&name).map_err(LuaError::Reply)?,
        description,
        flags,
        code,
    })
}

fn read_flags(stack: &mut Stack, table: usize) -> LuaResult<ScriptFlags> {
    if stack.get(table) != Value::Table {
        return Err(wrong("flags argument", "table representing function flags"));
    }
    let mut flags = ScriptFlags::empty();
    for position in 1.. {
        let flag = match stack.push_item(table, position)? {
            Value::Nil => break,
            Value::Text(name) => ScriptFlags::named(&name.to_ascii_lowercase()),
            _ => None,
        };
        flags |= flag.ok_or_else(|| LuaError::reply("unknown flag given"))?;
        stack.pop();
    }
    Ok(flags)
}
