//! The commands that run Lua.

pub mod eval;
pub mod function;

use crate::script::shebang::{self, ScriptFlags};
use crate::script::{parse_digest, runtime};
use crate::server::Server;
use crate::spec::{Args, Command};
use crate::transaction::Writes;

/// What the flags of the called script or function say, if it has any.
pub fn declared_writes(server: &Server, command: &Command, args: Args) -> Option<Writes> {
    let flags = match command.name {
        "eval" => shebang::of_script(args[1]).ok().and_then(|(flags, _)| flags),
        "evalsha" => runtime(server).and_then(|lua| lua.cache.peek(&parse_digest(args[1])?)?.flags),
        "fcall" => runtime(server).and_then(|lua| Some(lua.catalog.function(args[1])?.flags)),
        _ => None,
    };
    Some(if flags?.contains(ScriptFlags::NO_WRITES) { Writes::No } else { Writes::Yes })
}
