//! Lua scripts and functions, where a golden case is not enough.

#![cfg(feature = "lua")]

mod cache;
mod kills;
mod libraries;
mod resumed;
mod sandbox;
mod scripts;
mod shortcuts;
#[path = "../support/mod.rs"]
mod support;
