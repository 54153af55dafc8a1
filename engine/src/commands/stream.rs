//! Streams.

use crate::command::commands;

commands! { super::STREAM; }
