//! The libraries that Redis gives scripts, and the parts of Lua's own that are replaced or guarded.

pub mod base;
pub mod bit;
pub mod cjson;
pub mod cmsgpack;
pub mod guards;
mod json_writer;
pub mod packing;
pub mod strings;
mod values;
