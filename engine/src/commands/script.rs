//! Scripts and functions.

use crate::command::commands;

commands! { super::SCRIPTING; }

#[derive(Default)]
pub struct Scripts {}
