//! The cache of compiled scripts, keyed by SHA-1.
//!
//! Scripts from SCRIPT LOAD stay until SCRIPT FLUSH. Scripts that came only from EVAL are evicted,
//! least recently used first, because a client that embeds values in its source would otherwise
//! grow the cache without limit.

use std::collections::BTreeMap;

use tuttidb_store::hash::HashMap;

use super::Digest;
use super::lua::Handle;
use super::shebang::ScriptFlags;
use crate::server::cache_share;
use crate::settings::Settings;

/// The most evictable scripts, as in Redis 8.
const MAX_EVICTABLE: usize = 500;
/// The estimated memory of a cached script, in addition to its source and as much again for its code.
const SCRIPT_BYTES: usize = 400;

#[derive(Default)]
pub struct Cache {
    scripts: HashMap<Digest, Script>,
    bytes: usize,
    source_bytes: usize,
    /// The evictable scripts, keyed by their `queued_at`.
    queue: BTreeMap<u64, Digest>,
    evictable_bytes: usize,
    /// A logical clock that advances on each use.
    clock: u64,
}

pub struct Script {
    pub code: Handle,
    pub flags: Option<ScriptFlags>,
    pub source: Box<[u8]>,
    bytes: usize,
    used_at: u64,
    /// The script's key in `queue`, if it is evictable. A use updates only `used_at`, which keeps
    /// EVALSHA cheap, and `trim` requeues the script later.
    queued_at: Option<u64>,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The size of the sources, which are kept outside Lua's heap.
    pub fn source_bytes(&self) -> usize {
        self.source_bytes
    }

    /// Looks a script up without marking it as used.
    pub fn peek(&self, digest: &Digest) -> Option<&Script> {
        self.scripts.get(digest)
    }

    #[inline]
    pub fn get(&mut self, digest: &Digest) -> Option<&Script> {
        let script = self.scripts.get_mut(digest)?;
        self.clock += 1;
        script.used_at = self.clock;
        Some(script)
    }

    /// Adds an evictable script. It must not be cached already.
    pub fn insert(
        &mut self,
        digest: Digest,
        code: Handle,
        flags: Option<ScriptFlags>,
        source: &[u8],
    ) {
        self.clock += 1;
        let (bytes, now) = (SCRIPT_BYTES + 2 * source.len(), self.clock);
        let script = Script {
            code,
            flags,
            source: source.into(),
            bytes,
            used_at: now,
            queued_at: Some(now),
        };
        self.scripts.insert(digest, script);
        self.queue.insert(now, digest);
        self.bytes += bytes;
        self.source_bytes += source.len();
        self.evictable_bytes += bytes;
    }

    /// Keeps a script from being evicted.
    pub fn pin(&mut self, digest: &Digest) {
        if let Some(script) = self.scripts.get_mut(digest)
            && let Some(queued_at) = script.queued_at.take()
        {
            self.queue.remove(&queued_at);
            self.evictable_bytes -= script.bytes;
        }
    }

    /// Removes a script, which must not be in the queue.
    pub fn unload(&mut self, digest: &Digest) {
        if let Some(script) = self.scripts.remove(digest) {
            self.bytes -= script.bytes;
            self.source_bytes -= script.source.len();
        }
    }

    #[inline]
    pub fn is_overfull(&self, settings: &Settings) -> bool {
        let memory = match settings.maxmemory {
            0 => settings.lua_max_memory,
            maxmemory => settings.lua_max_memory.min(maxmemory),
        };
        self.queue.len() > MAX_EVICTABLE || self.evictable_bytes > cache_share(memory)
    }

    /// Evicts scripts until the cache is within its limits, and returns how many it evicted.
    pub fn trim(&mut self, settings: &Settings) -> usize {
        let before = self.len();
        while self.is_overfull(settings)
            && let Some((queued_at, digest)) = self.queue.pop_first()
            && let Some(script) = self.scripts.get_mut(&digest)
        {
            if script.used_at > queued_at {
                script.queued_at = Some(script.used_at);
                self.queue.insert(script.used_at, digest);
            } else {
                self.evictable_bytes -= script.bytes;
                self.unload(&digest);
            }
        }
        before - self.len()
    }
}
