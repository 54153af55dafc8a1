//! What the server knows of scripts. The Lua runtime itself is in `script`.

use std::any::Any;

use crate::settings::Settings;

#[cfg(feature = "lua")]
use tuttidb_store::{error::Error, value::Blob};

/// The interpreter and its compiled scripts.
pub trait ScriptRuntime: Any {
    /// Evicts cached scripts until the cache is within its bounds, and returns how many went.
    fn trim_cache(&mut self, settings: &Settings) -> usize;

    /// Collects some garbage, and then measures.
    fn usage(&mut self) -> ScriptUsage;
}

/// What INFO shows, as of the latest script.
#[derive(Default)]
#[cfg_attr(not(feature = "lua"), expect(dead_code))]
pub struct ScriptUsage {
    /// Lua's whole heap.
    pub bytes: usize,
    /// An estimate for the cached scripts alone, which unlike `bytes` includes no garbage.
    pub cached_bytes: usize,
    pub scripts: usize,
    pub functions: usize,
}

/// A script that has run past `busy-reply-threshold`.
#[cfg(feature = "lua")]
pub struct BusyScript {
    pub name: Blob,
    pub command: Vec<Blob>,
    pub is_function: bool,
    /// In milliseconds since 1970.
    pub started: i64,
    /// The uptime at which it became busy.
    pub since: i64,
    /// It has written nothing, or what it wrote will be rolled back.
    pub may_kill: bool,
    /// Set once it is killed, to the error that it ends with.
    pub killed: Option<Error>,
}

#[derive(Default)]
pub struct Scripts {
    /// It is made on first use, and is taken out while Lua runs.
    pub runtime: Option<Box<dyn ScriptRuntime>>,
    #[cfg(feature = "lua")]
    pub busy: Option<BusyScript>,
    pub usage: ScriptUsage,
    /// The cache has outgrown its bounds, and awaits [`Self::trim_cache`].
    pub is_overfull: bool,
    /// How many scripts have been evicted from the cache.
    pub evicted: u64,
}

impl Scripts {
    /// Brings the cache within its bounds, and returns whether it was over them. Call it between
    /// transactions, so that none evicts a script that it is about to run.
    #[cold]
    pub fn trim_cache(&mut self, settings: &Settings) -> bool {
        self.is_overfull = false;
        let Some(runtime) = &mut self.runtime else { return false };
        let evicted = runtime.trim_cache(settings);
        if evicted > 0 {
            self.evicted += evicted as u64;
            self.usage = runtime.usage();
        }
        evicted > 0
    }
}

#[cfg(feature = "lua")]
impl BusyScript {
    /// Does nothing to a script whose writes would stay.
    pub fn kill(&mut self, error: Error) {
        if self.may_kill {
            self.killed.get_or_insert(error);
        }
    }

    pub fn error(&self) -> Error {
        let killer = if self.is_function { "FUNCTION" } else { "SCRIPT" };
        format!("BUSY Redis is busy running a script. You can only call {killer} KILL or SHUTDOWN NOSAVE.")
            .into()
    }
}
