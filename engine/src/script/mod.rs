//! The Lua runtime that scripts and functions share.
//!
//! A script runs as one transaction. The commands that it calls add their own effects, so the AOF
//! and replicas receive those effects and never the script.

mod api;
mod cache;
pub mod codecs;
mod convert;
mod error;
pub mod library;
mod libs;
mod lua;
mod run;
mod sandbox;
pub mod shebang;

use std::any::Any;

use tuttidb_store::error::{Error, Result};

use crate::server::{ScriptRuntime, ScriptUsage, Server};
use crate::settings::Settings;
use crate::spec::Args;
use crate::transaction::Context;
use library::Catalog;
use run::OUT_OF_MEMORY;

pub use cache::{Cache, Script};
pub use run::{Invocation, invoke};
pub use sandbox::Sandbox;

/// A SHA-1 in lower-case hexadecimal.
pub type Digest = [u8; 40];

pub struct Runtime {
    pub sandbox: Sandbox,
    pub cache: Cache,
    pub catalog: Catalog,
}

impl ScriptRuntime for Runtime {
    fn trim_cache(&mut self, settings: &Settings) -> usize {
        self.cache.trim(settings)
    }

    #[inline]
    fn usage(&mut self) -> ScriptUsage {
        self.sandbox.lua.clean_up();
        ScriptUsage {
            bytes: self.sandbox.lua.used_memory(),
            cached_bytes: self.cache.bytes(),
            scripts: self.cache.len(),
            functions: self.catalog.function_count(),
        }
    }
}

/// Lends the runtime to `work`, creating it on first use. The runtime is moved out of the server
/// for the call, so that the script's commands can borrow the server.
#[inline]
pub fn with_runtime(
    cx: &mut Context,
    work: impl FnOnce(&mut Context, &mut Runtime) -> Result,
) -> Result {
    let mut runtime = match take_runtime(cx.server) {
        Some(runtime) => runtime,
        None => {
            let sandbox =
                Sandbox::new(cx).map_err(|fault| format!("ERR Lua did not start: {fault:?}"))?;
            Box::new(Runtime { sandbox, cache: Cache::default(), catalog: Catalog::default() })
        }
    };
    // A replay has no limit, because the primary or an earlier run may have had a higher one.
    let limit =
        if cx.session.is_replaying { usize::MAX } else { cx.server.settings.lua_max_memory };
    runtime.sandbox.lua.set_limit(limit.saturating_sub(runtime.cache.source_bytes()));
    let result = work(cx, &mut runtime);
    put_back(cx.server, runtime);
    result
}

/// Lets `discard` drop scripts or libraries, and then frees their Lua memory at once.
pub fn discard_and_collect(server: &mut Server, discard: impl FnOnce(&mut Runtime)) {
    if let Some(mut runtime) = take_runtime(server) {
        discard(&mut runtime);
        runtime.sandbox.lua.shrink();
        put_back(server, runtime);
    }
}

/// The runtime, if a script has ever been run or loaded.
pub fn runtime(server: &Server) -> Option<&Runtime> {
    (server.scripts.runtime.as_deref()? as &dyn Any).downcast_ref()
}

#[inline]
fn take_runtime(server: &mut Server) -> Option<Box<Runtime>> {
    (server.scripts.runtime.take()? as Box<dyn Any>).downcast().ok()
}

#[inline]
fn put_back(server: &mut Server, mut runtime: Box<Runtime>) {
    server.scripts.is_overfull = runtime.cache.is_overfull(&server.settings);
    server.scripts.usage = runtime.usage();
    server.scripts.runtime = Some(runtime);
}

pub fn digest(source: &[u8]) -> Digest {
    let bytes = sha1_smol::Sha1::from(source).digest().bytes();
    std::array::from_fn(|at| {
        b"0123456789abcdef"[usize::from(bytes[at / 2] >> (4 - at % 2 * 4) & 15)]
    })
}

#[inline]
pub fn parse_digest(text: &[u8]) -> Option<Digest> {
    let mut digest = Digest::try_from(text).ok()?;
    digest.make_ascii_lowercase();
    Some(digest)
}

/// Checks the `numkeys` of EVAL or FCALL.
#[inline]
pub fn key_count(count: i64, args: Args) -> Result<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err(Error::new("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::new("ERR Number of keys can't be negative")),
    }
}

impl Runtime {
    /// Compiles and caches a script, unless it is cached already.
    pub fn cache(&mut self, source: &[u8]) -> Result<Digest> {
        let digest = digest(source);
        if self.cache.peek(&digest).is_none() {
            let (flags, code) = shebang::of_script(source)?;
            self.sandbox.compile(
                code,
                "@user_script",
                "ERR Error compiling script (new function): ",
            )?;
            let code = self.sandbox.lua.pop_handle().map_err(|_| OUT_OF_MEMORY)?;
            if source.len() > self.sandbox.lua.available_memory() {
                return Err(OUT_OF_MEMORY);
            }
            self.cache.insert(digest, code, flags, source);
        }
        Ok(digest)
    }
}
