//! Tables on the stack. Access is raw, so no script runs and nothing raises.
//!
//! The `SAFETY` comments rest on the invariants in [`super::stack`].

use std::ffi::c_int;

use mlua::ffi;

use super::{Handle, Stack, Value};
use crate::script::error::{LuaError, LuaResult};

/// Lua raises an error when a table outgrows this.
const MAX_TABLE_LEN: usize = 1 << 26;

impl Stack {
    /// Pushes a table with room for a sequence and for other fields, and returns its slot.
    #[inline]
    pub fn push_table(&self, items: usize, fields: usize) -> LuaResult<usize> {
        self.reserve_table(items, fields)?;
        // SAFETY: `reserve_table` has made room for the table, and has refused sizes that would
        // overflow.
        unsafe { ffi::lua_createtable(self.state, items as c_int, fields as c_int) };
        Ok(self.moved(1))
    }

    /// Checks that a table may grow by so many items and fields.
    #[inline]
    pub fn reserve_table(&self, items: usize, fields: usize) -> LuaResult {
        if items.max(fields) > MAX_TABLE_LEN / 2 {
            return Err("table overflow".into());
        }
        self.reserve(1, 64 + items * 16 + fields * 40)
    }

    /// Returns whether the value in `slot` has a metatable.
    #[inline]
    pub fn has_metatable(&mut self, slot: usize) -> LuaResult<bool> {
        self.reserve(1, 0)?;
        if !(1..=self.top()).contains(&slot) {
            return Ok(false);
        }
        // SAFETY: the slot exists, and `reserve` has made room for the metatable.
        let has = unsafe { ffi::lua_getmetatable(self.state, slot as c_int) } != 0;
        if has {
            self.moved(1);
            self.pop();
        }
        Ok(has)
    }

    /// The length of a table's sequence.
    pub fn len(&self, table: usize) -> usize {
        // SAFETY: `table` checks that the slot holds a table, whose length is read without
        // metamethods.
        unsafe { ffi::lua_objlen(self.state, self.table(table)) }
    }

    /// Pushes `table[position]`, and returns it.
    #[inline]
    pub fn push_item(&self, table: usize, position: usize) -> LuaResult<Value<'_>> {
        self.reserve(1, 0)?;
        let position = position.try_into().unwrap_or(c_int::MAX);
        // SAFETY: `table` checks the slot, a raw read cannot raise, and `reserve` has made room.
        unsafe { ffi::lua_rawgeti_(self.state, self.table(table), position) };
        Ok(self.get(self.moved(1)))
    }

    /// Pushes `table[name]`, and returns it.
    pub fn push_field(&self, table: usize, name: &str) -> LuaResult<Value<'_>> {
        let table = self.table(table);
        self.push_name(name)?;
        // SAFETY: `table` is a table. The raw read replaces only the name that was just pushed, which
        // nobody has borrowed.
        unsafe { ffi::lua_rawget_(self.state, table) };
        Ok(self.get(self.top()))
    }

    /// Like [`Self::push_field`], and faster, because the name is a Lua string already.
    #[inline]
    pub fn push_field_named(&self, table: usize, name: &Handle) -> LuaResult<Value<'_>> {
        let table = self.table(table);
        let slot = self.push_handle(name)?;
        // SAFETY: `table` is a table. The raw read replaces only the handle's value that was just
        // pushed, which nobody has borrowed.
        unsafe { ffi::lua_rawget_(self.state, table) };
        Ok(self.get(slot))
    }

    /// Replaces the key on top with its value in `table`.
    pub fn look_up(&mut self, table: usize) {
        // SAFETY: `table` checks the slot, so there is also a top to use as the key. A raw read
        // accepts any key, and `&mut self` shows that the key is not borrowed.
        unsafe { ffi::lua_rawget_(self.state, self.table(table)) };
    }

    /// Pops a value into `table[position]`, for which room was made or reserved.
    #[inline]
    pub fn set_item(&mut self, table: usize, position: usize) {
        // SAFETY: `table` checks the slot, so there is also a value to pop. A raw write at a number
        // raises only if the table overflows, which the caller's reservation rules out.
        unsafe { ffi::lua_rawseti_(self.state, self.table(table), position as c_int) };
        self.moved(-1);
    }

    /// Pops a value and then its key into `table`. A caller that adds keys without a bound must call
    /// [`Self::reserve_table`] as the table grows.
    #[inline]
    pub fn set(&mut self, table: usize) -> LuaResult {
        let key = self.top().saturating_sub(1);
        if !self.is_text(key) {
            match self.get(key) {
                Value::Nil => return Err(LuaError::Bare("table index is nil")),
                Value::Number(key) if key.is_nan() => {
                    return Err(LuaError::Bare("table index is NaN"));
                }
                _ => {}
            }
        }
        // SAFETY: `table` checks the slot. The key exists, and is neither nil nor NaN. The only
        // other error is an overflow of the table, which the caller's reservation rules out.
        unsafe { ffi::lua_rawset(self.state, self.table(table)) };
        self.moved(-2);
        Ok(())
    }

    /// Calls `visit` with the slot of each key. The value is in the next slot. `visit` must not
    /// change the key or the table. [`Self::text`] changes a key that is a number.
    pub fn for_each(
        &mut self,
        table: usize,
        mut visit: impl FnMut(&mut Self, usize) -> LuaResult,
    ) -> LuaResult {
        self.all(table, |stack, key| visit(stack, key).map(|()| true)).map(drop)
    }

    /// Like [`Self::for_each`], but stops and returns false as soon as `test` does.
    #[inline]
    pub fn all(
        &mut self,
        table: usize,
        mut test: impl FnMut(&mut Self, usize) -> LuaResult<bool>,
    ) -> LuaResult<bool> {
        self.reserve(2, 0)?;
        self.push(Value::Nil)?;
        let key = self.top();
        // SAFETY: `table` checks the slot, and there is room for a key and a value. The call raises
        // only for a key that is not in the table, and the top is nil or the key that it last
        // returned.
        while unsafe { ffi::lua_next(self.state, self.table(table)) != 0 } {
            self.moved(1);
            let key_type = if cfg!(debug_assertions) { self.type_of(key) } else { ffi::LUA_TNONE };
            if !test(self, key)? {
                self.truncate(key - 1);
                return Ok(false);
            }
            debug_assert_eq!(self.type_of(key), key_type, "the key has been converted or popped");
            self.truncate(key);
        }
        self.moved(-1);
        Ok(true)
    }
}
