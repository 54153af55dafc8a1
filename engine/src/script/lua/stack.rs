//! The stack of a Lua thread, with operations that cannot raise.
//!
//! Slots count from 1. Every method that can remove a value takes `&mut self`, so the garbage
//! collector cannot free a string while it is borrowed.
//!
//! The `SAFETY` comments rest on three invariants, which hold for as long as a [`Stack`] exists:
//!
//! - Its state is alive, `top` is Lua's top, and Lua has room for `room` values.
//! - An allocation cannot fail, except inside the protected calls of [`Stack::load`] and
//!   [`Stack::call`]. So a function whose only error is "not enough memory" cannot raise.
//! - No value has a finalizer, so the collector runs no Lua code.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};
use std::rc::Rc;
use std::{mem, ptr, slice};

use mlua::ffi::{self, LUA_REGISTRYINDEX as REGISTRY, lua_State};

use super::Shared;
use crate::script::error::{Frame, LuaError, LuaResult};
use crate::script::run::Run;

/// The most values that Lua allows on the stack of a C function.
const MAX_SLOTS: usize = 8000;

#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Nil,
    Bool(bool),
    Number(f64),
    Text(&'a [u8]),
    /// `cjson.null`, the only userdata that a script can get.
    Null,
    Table,
    Function,
    Thread,
}

/// A reference in Lua's registry. It keeps a value alive until the handle is dropped.
pub struct Handle {
    slot: c_int,
    released: Rc<RefCell<Vec<c_int>>>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.released.borrow_mut().push(self.slot);
    }
}

pub struct Stack {
    pub(super) state: *mut lua_State,
    pub(super) shared: *const Shared,
    /// The number of values, and how many Lua has made room for. Nearly every operation checks them,
    /// and asking Lua would take a call each time.
    top: Cell<usize>,
    room: Cell<usize>,
}

/// # Safety
///
/// `state` must be a thread of an interpreter whose allocations cannot fail at present.
unsafe fn grow_stack(state: *mut lua_State, slots: usize) -> LuaResult {
    // SAFETY: it returns 0 for too many slots, and raises only if an allocation fails.
    let fits = unsafe { ffi::lua_checkstack(state, slots.min(MAX_SLOTS + 1) as c_int) != 0 };
    if fits { Ok(()) } else { Err("stack overflow".into()) }
}

impl Stack {
    /// # Safety
    ///
    /// `state` must be a thread of an `Interpreter` that is new, or has just called a C function or the
    /// hook. Lua then has made room for `LUA_MINSTACK` more values. The caller must drop the result
    /// before it returns to Lua, and keep `allocation_may_fail` off while it uses it.
    #[inline]
    pub(super) unsafe fn of(state: *mut lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: the caller's state is alive, and both calls only read it.
        let top = unsafe {
            ffi::lua_getallocf(state, &mut shared);
            ffi::lua_gettop(state) as usize
        };
        let room = MAX_SLOTS.min(top + ffi::LUA_MINSTACK as usize);
        Self { state, shared: shared.cast(), top: top.into(), room: room.into() }
    }

    #[inline]
    pub(super) fn shared(&self) -> &Shared {
        // SAFETY: the interpreter frees `Shared` only after it has closed the state, and nothing
        // borrows it mutably.
        unsafe { &*self.shared }
    }

    pub fn used_memory(&self) -> usize {
        self.shared().used.get()
    }

    /// Returns how many more bytes the memory limit allows.
    #[inline]
    pub fn available_memory(&self) -> usize {
        self.shared().limit.get().saturating_sub(self.used_memory())
    }

    pub fn collect(&self) {
        self.release_handles();
        self.gc(ffi::LUA_GCCOLLECT, 0);
        self.note_collection();
    }

    /// Runs one cycle of the collector, or the rest of the one under way. That is half the sweeping
    /// of [`Self::collect`]. Lua starts its next cycle at `pause` percent of the memory that is left.
    pub(super) fn finish_cycle(&self, pause: usize) {
        const STEP_KILOBYTES: c_int = 1 << 20;
        self.release_handles();
        let usual = self.gc(ffi::LUA_GCSETPAUSE, pause.try_into().unwrap_or(c_int::MAX));
        while self.gc(ffi::LUA_GCSTEP, STEP_KILOBYTES) == 0 {}
        self.gc(ffi::LUA_GCSETPAUSE, usual);
        self.note_collection();
    }

    fn gc(&self, operation: c_int, argument: c_int) -> c_int {
        // SAFETY: the collector runs no finalizer and its allocations cannot fail, so it cannot
        // raise. It keeps the reserved room, and every borrowed string, because those are on the
        // stack or pinned.
        unsafe { ffi::lua_gc(self.state, operation, argument) }
    }

    fn note_collection(&self) {
        self.shared().live.set(self.used_memory());
        self.shared().allocation_has_failed.set(false);
    }

    #[inline]
    pub fn top(&self) -> usize {
        debug_assert_eq!(self.top.get(), self.top_in_lua());
        self.top.get()
    }

    #[inline]
    fn top_in_lua(&self) -> usize {
        // SAFETY: it only reads the state.
        unsafe { ffi::lua_gettop(self.state) as usize }
    }

    /// Returns Lua's tag for the type of the value in `slot`, or `LUA_TNONE` if there is no such slot.
    #[inline]
    pub(super) fn type_of(&self, slot: usize) -> c_int {
        if !(1..=self.top()).contains(&slot) {
            return ffi::LUA_TNONE;
        }
        // SAFETY: the slot exists, and the call only reads its tag.
        unsafe { ffi::lua_type(self.state, slot as c_int) }
    }

    /// Records that a call into Lua has pushed values, or popped them if `change` is negative.
    /// Returns the new top.
    #[inline]
    pub(super) fn moved(&self, change: isize) -> usize {
        self.top.set(self.top.get().wrapping_add_signed(change));
        self.top()
    }

    #[inline]
    pub(super) fn index(&self, slot: usize) -> c_int {
        assert!((1..=self.top()).contains(&slot), "no such slot");
        slot as c_int
    }

    #[inline]
    pub(super) fn table(&self, slot: usize) -> c_int {
        assert!(self.type_of(slot) == ffi::LUA_TTABLE, "not a table");
        slot as c_int
    }

    /// Makes room for `slots` values that take about `bytes`.
    #[inline]
    pub(super) fn reserve(&self, slots: usize, bytes: usize) -> LuaResult {
        if self.top() + slots <= self.room.get() && bytes <= self.available_memory() {
            return Ok(());
        }
        self.make_room(slots, bytes)
    }

    #[cold]
    fn make_room(&self, slots: usize, bytes: usize) -> LuaResult {
        if bytes > self.available_memory() {
            self.collect();
            if bytes > self.available_memory() {
                return Err(LuaError::Memory);
            }
        }
        // SAFETY: allocations cannot fail while Rust code has the stack.
        unsafe { grow_stack(self.state, slots) }?;
        self.room.set(self.room.get().max(self.top() + slots));
        Ok(())
    }

    /// Returns the value in `slot`. A slot above the top reads as nil.
    #[inline]
    pub fn get(&self, slot: usize) -> Value<'_> {
        let (state, index) = (self.state, slot as c_int);
        // SAFETY: each arm that reads the slot has found its type, so nothing is converted or
        // allocated. A string's bytes do not move, and removing it from its slot takes `&mut self`.
        unsafe {
            match self.type_of(slot) {
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(state, index, &mut len);
                    Value::Text(slice::from_raw_parts(start.cast(), len))
                }
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(state, index)),
                ffi::LUA_TBOOLEAN => Value::Bool(ffi::lua_toboolean(state, index) != 0),
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                ffi::LUA_TNIL | ffi::LUA_TNONE => Value::Nil,
                _ => Value::Null,
            }
        }
    }

    #[inline]
    pub(super) fn is_text(&self, slot: usize) -> bool {
        self.type_of(slot) == ffi::LUA_TSTRING
    }

    /// Returns the value as a number, converting a numeric string as Lua does.
    pub fn number(&self, slot: usize) -> Option<f64> {
        match self.get(slot) {
            Value::Number(number) => Some(number),
            // SAFETY: the slot holds a string. Both calls parse it into a temporary, and allocate
            // nothing.
            Value::Text(_) => unsafe {
                let is_numeric = ffi::lua_isnumber(self.state, slot as c_int) != 0;
                is_numeric.then(|| ffi::lua_tonumber(self.state, slot as c_int))
            },
            _ => None,
        }
    }

    /// Returns the value as a string. A number is converted in place, as Lua does.
    #[inline]
    pub fn text(&self, slot: usize) -> Option<&[u8]> {
        if !(1..=self.top()).contains(&slot) {
            return None;
        }
        let mut len = 0;
        // SAFETY: the slot exists. Converting a number allocates, which cannot fail, and replaces
        // no string that could be borrowed.
        let start = unsafe { ffi::lua_tolstring(self.state, slot as c_int, &mut len) };
        // SAFETY: Lua returned `len` bytes of the string in the slot. They do not move, and
        // removing the string takes `&mut self`.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), len) })
    }

    /// Lends `work` the string argument in `slot` together with the stack, which it may change freely.
    pub fn with_pinned_text<T>(
        &mut self,
        slot: usize,
        work: impl FnOnce(&mut Self, &[u8]) -> LuaResult<T>,
    ) -> LuaResult<T> {
        let text = ptr::from_ref(self.text_argument(slot)?);
        self.push_copy(slot)?;
        let pin = self.pop_handle()?;
        // SAFETY: Lua never moves a string, and `pin` keeps this one alive until `work` has
        // returned.
        let result = work(self, unsafe { &*text });
        drop(pin);
        self.release_handles();
        result
    }

    /// Pushes a scalar or a string. `Table`, `Function` and `Thread` carry no value, and are pushed
    /// as nil.
    #[inline]
    pub fn push(&self, value: Value) -> LuaResult {
        self.reserve(1, if let Value::Text(text) = value { text.len() } else { 0 })?;
        // SAFETY: `reserve` has made room for one value.
        unsafe { self.push_unchecked(value) };
        Ok(())
    }

    /// # Safety
    ///
    /// Lua must have room for one more value.
    #[inline(always)]
    unsafe fn push_unchecked(&self, value: Value) {
        // SAFETY: the caller has made room. Only a string allocates, which cannot fail, and Lua
        // copies `text.len()` bytes from a pointer that is never dangling.
        unsafe {
            match value {
                Value::Bool(value) => ffi::lua_pushboolean(self.state, value.into()),
                Value::Number(number) => ffi::lua_pushnumber(self.state, number),
                Value::Text(text) => {
                    let start = if text.is_empty() { c"".as_ptr() } else { text.as_ptr().cast() };
                    ffi::lua_pushlstring_(self.state, start, text.len());
                }
                Value::Null => ffi::lua_pushlightuserdata(self.state, ptr::null_mut()),
                _ => ffi::lua_pushnil(self.state),
            }
        }
        self.moved(1);
    }

    /// Pushes one of our own short strings, ignoring the memory limit.
    pub fn push_name(&self, name: &str) -> LuaResult {
        self.reserve(1, 0)?;
        // SAFETY: `reserve` has made room for one value.
        unsafe { self.push_unchecked(Value::Text(name.as_bytes())) };
        Ok(())
    }

    /// Pushes a short message, ignoring the memory limit. If the stack is full, it pops a value
    /// first.
    pub fn push_message_anyway(&mut self, text: &'static str) {
        if self.reserve(1, 0).is_err() {
            self.pop();
        }
        // SAFETY: either `reserve` has made room, or the stack was full and `pop` has freed a slot.
        unsafe { self.push_unchecked(Value::Text(text.as_bytes())) };
    }

    #[inline]
    pub fn push_copy(&self, slot: usize) -> LuaResult {
        self.reserve(1, 0)?;
        // SAFETY: `index` checks the slot, and `reserve` has made room for the copy.
        unsafe { ffi::lua_pushvalue(self.state, self.index(slot)) };
        self.moved(1);
        Ok(())
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        if len < self.top() {
            // SAFETY: the stack only shrinks, and `&mut self` shows that no string on it is
            // borrowed.
            unsafe { ffi::lua_settop(self.state, len as c_int) };
            self.top.set(len);
        }
    }

    #[inline]
    pub fn pop(&mut self) {
        self.truncate(self.top().saturating_sub(1));
    }

    /// Pops the top into `slot`.
    pub fn replace(&mut self, slot: usize) {
        // SAFETY: `index` checks the slot, so there is also a top to pop. The value that is
        // overwritten is not borrowed, because we have `&mut self`.
        unsafe { ffi::lua_replace(self.state, self.index(slot)) };
        self.moved(-1);
    }

    /// Moves the top value into `slot`, shifting the values from there on up by one.
    pub fn insert(&mut self, slot: usize) {
        // SAFETY: `index` checks the slot, and the call only reorders existing values.
        unsafe { ffi::lua_insert(self.state, self.index(slot)) };
    }

    /// Pushes Lua's registry table, and returns its slot.
    pub fn push_registry(&self) -> LuaResult<usize> {
        self.reserve(1, 0)?;
        // SAFETY: the registry's pseudo-index is always valid, and `reserve` has made room.
        unsafe { ffi::lua_pushvalue(self.state, REGISTRY) };
        Ok(self.moved(1))
    }

    /// Pops a table, and makes it the globals of all code that is compiled from now on.
    pub fn set_globals(&mut self) {
        self.table(self.top());
        // SAFETY: the top is a table, as Lua requires of the globals. Only replacing a function's
        // environment can raise.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) };
        self.moved(-1);
    }

    /// Pops a value, and returns a handle that keeps it alive.
    pub fn pop_handle(&mut self) -> LuaResult<Handle> {
        self.index(self.top());
        self.reserve(1, 0)?;
        self.release_handles();
        // SAFETY: there is a value to pop, and room for the one temporary that the call pushes. It
        // uses raw access, and growing the registry cannot fail.
        let slot = unsafe { ffi::luaL_ref(self.state, REGISTRY) };
        self.moved(-1);
        Ok(Handle { slot, released: Rc::clone(&self.shared().released) })
    }

    fn release_handles(&self) {
        if self.reserve(1, 0).is_ok() {
            for slot in self.shared().released.borrow_mut().drain(..) {
                // SAFETY: `slot` came from `luaL_ref` and is released once, by its handle's drop.
                // There is room for the one temporary that the call pushes.
                unsafe { ffi::luaL_unref(self.state, REGISTRY, slot) };
            }
        }
    }

    /// Pushes a handle's value, and returns its slot.
    #[inline]
    pub fn push_handle(&self, handle: &Handle) -> LuaResult<usize> {
        self.reserve(1, 0)?;
        // SAFETY: the registry is a table, a raw read of any position cannot raise, and `reserve`
        // has made room.
        unsafe { ffi::lua_rawgeti_(self.state, REGISTRY, handle.slot) };
        Ok(self.moved(1))
    }

    /// Grows the stack of the coroutine in `slot` ahead of a resume. Lua would grow it outside any
    /// protected call, and end the process if that allocation failed.
    pub fn reserve_in_thread(&self, slot: usize, slots: usize) -> LuaResult {
        if self.get(slot) == Value::Thread {
            // SAFETY: the slot holds a thread, and keeps it alive. It shares our allocator, so its
            // allocations cannot fail either.
            unsafe { grow_stack(ffi::lua_tothread(self.state, slot as c_int), slots) }?;
        }
        Ok(())
    }

    /// Compiles `source` and pushes the function. On a syntax error, pushes the message and returns
    /// false. Lua trusts its input, so pass untrusted source through `sandbox::compile`.
    pub fn load(&mut self, source: &[u8], name: &CStr) -> LuaResult<bool> {
        self.reserve(8, name.count_bytes())?;
        // The parser uses the name before it has anchored it (CVE-2025-49844). Strings are
        // interned, so this copy is the anchor.
        self.push(Value::Text(name.to_bytes()))?;
        let (anchor, start) = (self.top(), source.as_ptr().cast());
        self.shared().allocation_may_fail.set(true);
        // SAFETY: `source` and `name` outlive the call. The parser runs protected, so an error or a
        // failed allocation comes back as a status. It leaves one value, for which there is room.
        let status =
            unsafe { ffi::luaL_loadbuffer(self.state, start, source.len(), name.as_ptr()) };
        self.shared().allocation_may_fail.set(false);
        self.moved(1);
        self.replace(anchor);
        if status == ffi::LUA_ERRMEM { Err(LuaError::Memory) } else { Ok(status == 0) }
    }

    /// Calls the function in `slot` with the values above it as arguments, and replaces them all
    /// with its results. On failure, replaces them with the error and returns false. `handler` is
    /// the slot of an error handler, as in `lua_pcall`.
    #[inline]
    pub fn call(&mut self, run: &mut Run, slot: usize, handler: Option<usize>) -> bool {
        let count = self.top() as c_int - self.index(slot);
        debug_assert!(handler < Some(slot), "the call would overwrite its error handler");
        let handler = handler.map_or(0, |handler| self.index(handler));
        let shared = self.shared();
        let outer = shared.run.replace(ptr::from_mut(run).cast());
        shared.allocation_may_fail.set(true);
        // SAFETY: the function, its `count` arguments and the handler are on the stack, and Lua
        // makes room for the results. The call is protected. The messages that Lua creates outside
        // that protection are interned by `sandbox.lua`, so they need no allocation. `run` stays
        // borrowed until the pointer to it has been taken back.
        let status = unsafe { ffi::lua_pcall(self.state, count, ffi::LUA_MULTRET, handler) };
        shared.allocation_may_fail.set(false);
        shared.run.set(outer);
        self.top.set(self.top_in_lua());
        status == 0
    }

    /// Like `call`, but counts `bytes` that the caller holds against the memory limit during the
    /// call.
    pub fn call_holding(&mut self, bytes: usize, run: &mut Run, slot: usize) -> bool {
        self.shared().used.set(self.used_memory() + bytes);
        let succeeded = self.call(run, slot, None);
        self.shared().used.set(self.used_memory() - bytes);
        succeeded
    }

    /// Describes the call frame `level` levels above the running function.
    pub fn frame(&self, level: usize) -> Option<Frame> {
        // SAFETY: `lua_Debug` is plain data, for which zeros are valid. `lua_getinfo` gets a frame
        // that `lua_getstack` has found, and with "nSl" it pushes nothing and cannot raise. Each
        // name is null or a C string of a running function, and is copied at once.
        unsafe {
            let text =
                |start: *const c_char| if start.is_null() { c"?" } else { CStr::from_ptr(start) };
            let mut info: ffi::lua_Debug = mem::zeroed();
            if ffi::lua_getstack(self.state, level as c_int, &mut info) == 0 {
                return None;
            }
            ffi::lua_getinfo(self.state, c"nSl".as_ptr(), &mut info);
            Some(Frame {
                function: text(info.name).to_string_lossy().into(),
                source: text(info.source).to_string_lossy().into(),
                short_source: text(info.short_src.as_ptr()).to_string_lossy().into(),
                line: info.currentline.try_into().ok(),
            })
        }
    }
}
