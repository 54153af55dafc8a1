//! The C closures through which Lua calls our Rust functions.
//!
//! The `SAFETY` comments in the stack's methods rest on the invariants in [`super::stack`].

use std::ffi::{c_int, c_void};

use mlua::ffi::{self, lua_State};

use super::{Guard, NativeFn, Stack, enter};
use crate::script::error::LuaResult;

impl Stack {
    pub fn push_native(&self, native: NativeFn) -> LuaResult {
        self.reserve(1, 0)?;
        // SAFETY: there is room for the pointer, and the closure takes its place. That upvalue is
        // the `NativeFn` that `call_native` expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut c_void);
            ffi::lua_pushcclosure(self.state, call_native, 1);
        }
        self.moved(1);
        Ok(())
    }

    /// Replaces the three values on top with an iterator that calls `step` with them. The first result
    /// of `step` takes the place of the third value, and the others are those of the iterator.
    pub fn push_iterator(&mut self, step: NativeFn) -> LuaResult {
        self.reserve(1, 0)?;
        self.index(self.top().saturating_sub(2));
        // SAFETY: `index` has checked that three values are there, and there is room for the
        // fourth. The closure takes all four, in the order that `call_iterator` expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, step as *mut c_void);
            ffi::lua_pushcclosure(self.state, call_iterator, 4);
        }
        self.moved(-2);
        Ok(())
    }

    /// Wraps the Lua built-in on top of the stack, so that `guard` runs before it.
    pub fn guard(&mut self, guard: Guard) -> LuaResult {
        self.wrap(call_guarded, guard as *mut c_void)
    }

    /// Wraps the Lua built-in on top of the stack, so that it runs only if `shortcut` has no result.
    pub fn add_shortcut(&mut self, shortcut: NativeFn) -> LuaResult {
        self.wrap(call_with_shortcut, shortcut as *mut c_void)
    }

    fn wrap(&mut self, wrapper: ffi::lua_CFunction, ours: *mut c_void) -> LuaResult {
        self.reserve(3, 0)?;
        let (state, original) = (self.state, self.index(self.top()));
        // SAFETY: `original` exists, and there is room for the three upvalues, which the closure
        // takes. `lua_getupvalue` pushes nothing if it returns null, so nil stands in.
        unsafe {
            if ffi::lua_getupvalue(state, original, 1).is_null() {
                ffi::lua_pushnil(state);
            }
            ffi::lua_pushlightuserdata(state, ours);
            ffi::lua_pushvalue(state, original);
            ffi::lua_pushcclosure(state, wrapper, 3);
            ffi::lua_replace(state, original);
        }
        Ok(())
    }
}

/// The C function behind every [`NativeFn`]. The Rust function is the closure's upvalue.
unsafe extern "C-unwind" fn call_native(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is calling a closure made by `Stack::push_native`.
    unsafe {
        let native = ffi::lua_touserdata(state, ffi::lua_upvalueindex(1));
        let native = std::mem::transmute::<*mut c_void, NativeFn>(native);
        enter(state, move |stack, run| Ok(native(stack, run)?.min(stack.top()))) as c_int
    }
}

/// Runs a [`Guard`] and then the built-in in the same frame, so that error messages are the same as
/// without the guard. The first upvalue belongs to the built-in.
unsafe extern "C-unwind" fn call_guarded(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is calling a closure made by `Stack::guard`. This frame owns nothing.
    unsafe {
        let guard = ffi::lua_touserdata(state, ffi::lua_upvalueindex(2));
        enter(state, std::mem::transmute::<*mut c_void, Guard>(guard));
        ffi::lua_tocfunction(state, ffi::lua_upvalueindex(3)).map_or(0, |original| original(state))
    }
}

/// Runs a [`NativeFn`], and then the built-in if that gave no result. The upvalues are those of
/// [`call_guarded`].
unsafe extern "C-unwind" fn call_with_shortcut(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is calling a closure made by `Stack::add_shortcut`. This frame owns nothing.
    unsafe {
        let shortcut = ffi::lua_touserdata(state, ffi::lua_upvalueindex(2));
        let shortcut = std::mem::transmute::<*mut c_void, NativeFn>(shortcut);
        match enter(state, move |stack, run| Ok(shortcut(stack, run)?.min(stack.top()))) {
            0 => ffi::lua_tocfunction(state, ffi::lua_upvalueindex(3))
                .map_or(0, |original| original(state)),
            results => results as c_int,
        }
    }
}

/// The C function behind an iterator. The upvalues are its three values, and then its [`NativeFn`].
unsafe extern "C-unwind" fn call_iterator(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is calling a closure made by `Stack::push_iterator`, and has made room for the
    // values. The results are within the stack. This frame owns nothing.
    unsafe {
        ffi::lua_settop(state, 0);
        (1..=3).for_each(|upvalue| ffi::lua_pushvalue(state, ffi::lua_upvalueindex(upvalue)));
        // `enter` counts on as many free slots above them as a new frame has.
        ffi::luaL_checkstack(state, ffi::LUA_MINSTACK, std::ptr::null());
        let step = ffi::lua_touserdata(state, ffi::lua_upvalueindex(4));
        let step = std::mem::transmute::<*mut c_void, NativeFn>(step);
        let results = enter(state, move |stack, run| {
            let results = step(stack, run)?.min(stack.top());
            if results > 0 {
                stack.push_copy(stack.top() + 1 - results)?;
            }
            Ok(results as c_int)
        });
        if results == 0 {
            return 0;
        }
        ffi::lua_replace(state, ffi::lua_upvalueindex(3));
        results - 1
    }
}
