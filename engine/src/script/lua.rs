//! The Lua interpreter, behind a safe interface. All of scripting's unsafe code is here.
//!
//! It uses mlua's raw bindings, because mlua's safe layer panics once 8,000 values are held, shows
//! our errors to scripts as userdata, and pays for a protected call for each string it creates.
//!
//! Lua raises errors with `longjmp`, which must never skip a Rust frame that owns anything. So no
//! call from Rust into Lua may raise: table access is raw and checked first, no value has a
//! finalizer, and allocations fail only while Lua's own code runs. Our functions return their
//! errors, and [`enter`] raises them from a frame that owns nothing.

#![allow(unsafe_code)]

mod closures;
mod stack;
mod table;

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};
use std::rc::Rc;

use mlua::ffi::{self, lua_State};

use super::error::{LuaError, LuaResult};
use super::run::Run;
pub use stack::{Handle, Stack, Value};

/// How many instructions run between two calls of the hook.
const HOOK_INTERVAL: c_int = 1000;
/// A full collection of this many bytes takes a fraction of a millisecond.
const SMALL_HEAP: usize = 256 << 10;
/// A small heap is collected after this many scripts like the latest, if their garbage is small too.
const SCRIPTS_PER_COLLECTION: usize = 32;
/// Lua stores nothing that is wider than a double or a pointer.
const ALIGN: usize = 8;

/// A Rust function that scripts can call. It reads its arguments from the stack, and returns how
/// many results it pushed.
pub type NativeFn = fn(&mut Stack, &mut Run) -> LuaResult<usize>;
/// Runs before a Lua built-in to check its arguments, and may replace them.
pub type Guard = fn(&mut Stack, &mut Run) -> LuaResult;

/// What the allocator, the hook and our functions share.
#[derive(Default)]
struct Shared {
    main: Cell<*mut lua_State>,
    /// The `Run` lent to the innermost [`Stack::call`]. Lua code runs only inside one.
    run: Cell<*mut c_void>,
    used: Cell<usize>,
    limit: Cell<usize>,
    /// Lua's own code is running, so an allocation may fail.
    allocation_may_fail: Cell<bool>,
    /// The lowest memory use seen since the last full collection, as an estimate of the live data.
    live: Cell<usize>,
    /// An allocation has failed since the last full collection.
    allocation_has_failed: Cell<bool>,
    /// The value of `live` after the last collection between scripts.
    live_between_scripts: Cell<usize>,
    /// The value of `used` before the latest script.
    used_between_scripts: Cell<usize>,
    /// The registry slots of handles that were dropped.
    released: Rc<RefCell<Vec<c_int>>>,
}

impl Shared {
    /// Lua 5.1 does not collect garbage when an allocation fails, so we must collect before the
    /// limit is reached.
    fn needs_collection(&self) -> bool {
        let (live, limit) = (self.live.get(), self.limit.get());
        let slack = (limit.saturating_sub(live) / 2).max(limit / 32);
        self.allocation_has_failed.get() || self.used.get() > live + slack
    }
}

pub struct Interpreter(Stack);

impl Interpreter {
    /// Opens the base, table, string and math libraries. The others are never loaded.
    pub fn new() -> Self {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: `shared` lives until the state is closed. Nothing here can raise, because
        // allocations are not allowed to fail yet.
        unsafe {
            let state = ffi::lua_newstate(allocate, shared.as_ptr().cast());
            shared.as_ref().main.set(state);
            shared.as_ref().limit.set(usize::MAX / 2);
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            set_hook(state, HOOK_INTERVAL);
            Self(Stack::of(state))
        }
    }

    pub fn set_limit(&mut self, bytes: usize) {
        self.shared().limit.set(bytes.min(usize::MAX / 2));
    }

    /// Collects repeatedly until little more is freed. One collection only halves Lua's internal
    /// tables and buffers.
    pub fn shrink(&mut self) {
        let mut before = usize::MAX;
        while self.used_memory() < before - before / 16 {
            before = self.used_memory();
            self.collect();
        }
    }

    /// Empties the stack after a script, and collects garbage if the script left unusually much
    /// behind.
    pub fn clean_up(&mut self) {
        self.truncate(0);
        let shared = self.shared();
        let (used, live_between_scripts) = (shared.used.get(), shared.live_between_scripts.get());
        let live = shared.live.get().min(used);
        shared.live.set(live);
        let made = used.saturating_sub(shared.used_between_scripts.get());
        // A large heap is better left to the incremental collector, which does not pause. A small one
        // may hold the garbage of several scripts, because each collection also walks the libraries.
        let is_small = live < SMALL_HEAP;
        let garbage = match is_small {
            true => made.saturating_mul(SCRIPTS_PER_COLLECTION).min(SMALL_HEAP).max(live / 2),
            false => 3 * live,
        };
        let is_urgent = live > live_between_scripts || shared.needs_collection();
        if is_urgent || used > live + garbage {
            if is_urgent || !is_small || used > live + 2 * garbage {
                self.collect();
            } else {
                self.finish_cycle(100 + 200 * garbage / live.max(1));
            }
            shared.live_between_scripts.set(shared.live.get());
        }
        shared.used_between_scripts.set(shared.used.get());
    }
}

impl Deref for Interpreter {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        &self.0
    }
}

impl DerefMut for Interpreter {
    fn deref_mut(&mut self) -> &mut Stack {
        &mut self.0
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        self.shared().main.set(ptr::null_mut());
        // SAFETY: both were made in `new`, and nothing else owns them.
        unsafe {
            ffi::lua_close(self.0.state);
            drop(Box::from_raw(self.0.shared.cast_mut()));
        }
    }
}

unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: Lua passes the pointer that `Interpreter::new` gave it, and a block of ours with its
    // size, or null with zero. Setting a hook is allowed at any moment.
    unsafe {
        let shared = &*shared.cast::<Shared>();
        let used = (shared.used.get() - old).saturating_add(new);
        let allocation_may_fail = new > old && shared.allocation_may_fail.get();
        if allocation_may_fail && used > shared.limit.get() {
            shared.allocation_has_failed.set(true);
            set_hook(shared.main.get(), 1);
            return ptr::null_mut();
        }
        let layout = |size| Layout::from_size_align_unchecked(size, ALIGN);
        let moved = match (old, new) {
            (0, 0) => return ptr::null_mut(),
            (_, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                ptr::null_mut()
            }
            (0, _) => alloc::alloc(layout(new)),
            _ => alloc::realloc(block.cast(), layout(old), new),
        };
        if moved.is_null() && new > 0 {
            return if allocation_may_fail {
                ptr::null_mut()
            } else {
                alloc::handle_alloc_error(layout(new))
            };
        }
        shared.used.set(used);
        if allocation_may_fail && shared.needs_collection() {
            set_hook(shared.main.get(), 1);
        }
        moved.cast()
    }
}

unsafe fn set_hook(state: *mut lua_State, interval: c_int) {
    // SAFETY: the caller's state is alive.
    unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, interval) };
}

/// Runs Rust code on behalf of Lua. An error is raised only after everything that the code owned
/// has been dropped.
#[inline]
unsafe fn enter<T: Copy>(
    state: *mut lua_State,
    work: impl FnOnce(&mut Stack, &mut Run) -> LuaResult<T> + Copy,
) -> T {
    // SAFETY: Lua code runs only inside `Stack::call`, which has lent its `Run` and does not use it
    // meanwhile. This frame owns nothing with a destructor when it raises.
    unsafe {
        let mut stack = Stack::of(state);
        stack.shared().allocation_may_fail.set(false);
        let run = &mut *stack.shared().run.get().cast::<Run>();
        let result = catch_unwind(AssertUnwindSafe(|| work(&mut stack, run)))
            .unwrap_or_else(|_| Err(LuaError::from("internal error; please report this bug")))
            .map_err(|raise| raise.push(&mut stack));
        stack.shared().allocation_may_fail.set(true);
        match result {
            Ok(value) => value,
            Err(()) => ffi::lua_error(state),
        }
    }
}

unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut ffi::lua_Debug) {
    let check_timeout = |stack: &mut Stack, run: &mut Run| {
        if stack.shared().needs_collection() {
            stack.collect();
        }
        let result = run.check_timeout();
        // Once a script must stop, the hook fails at every instruction, so that `pcall` cannot keep
        // the script running.
        // SAFETY: Lua is running this hook on `state`, so the state is alive.
        unsafe { set_hook(state, if result.is_ok() { HOOK_INTERVAL } else { 1 }) };
        result
    };
    // SAFETY: Lua calls a hook only from Lua code, with room for `LUA_MINSTACK` values. This frame
    // owns nothing, so an error may skip it.
    unsafe { enter(state, check_timeout) }
}
