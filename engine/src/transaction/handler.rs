//! Pairs each command's row of the table with the function that runs it.

use tuttidb_store::error::Result;

use super::Context;
use crate::server::Server;
use crate::spec::{Args, Command, CommandTable};

/// Parses, acts and replies. If it returns an error, that replaces whatever it had replied.
pub type Handler = fn(&mut Context, Args) -> Result;

/// Whether a call changes the data, as far as can be told before it runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writes {
    No,
    /// It waits for a pause to end, but a replica runs it. PFCOUNT and a script without flags do.
    Maybe,
    Yes,
}

/// For a few commands the answer depends on the arguments.
pub type FindWrites = fn(&Server, &Command, Args) -> Writes;

/// Fails if the call is an EVALSHA whose script is not cached.
pub type CheckScript = fn(&Server, &Command, Args) -> Result;

pub struct Row {
    pub command: Command,
    pub handler: Handler,
}

/// Every command. The table has no handlers, so that the folders below this one can read it.
pub struct CommandSet {
    pub table: CommandTable,
    /// By the command's id.
    pub handlers: Vec<Handler>,
    pub writes: FindWrites,
    pub check_script: CheckScript,
}

impl CommandSet {
    pub fn new(families: &[&[Row]], writes: FindWrites, check_script: CheckScript) -> Self {
        let rows = families.iter().copied().flatten();
        let table = CommandTable::new(rows.clone().map(|row| &row.command));
        Self { table, handlers: rows.map(|row| row.handler).collect(), writes, check_script }
    }
}

/// Declares a file's `COMMANDS`. After the group, each row has: name, arity, handler, flags, key
/// specifications, syntax and summary.
macro_rules! commands {
    ($group:ident; $(
        $name:literal $arity:literal $handler:path [$($flag:ident)*]
        [$($place:expr => $($access:ident)+),*] $syntax:literal $summary:literal;
    )*) => {
        pub const COMMANDS: &[$crate::transaction::Row] = {
            #[allow(unused_imports)]
            use $crate::spec::{Access, Command, Flags, Group, KeySpec, place::*};
            &[$($crate::transaction::Row {
                command: Command {
                    name: $name,
                    arity: $arity,
                    flags: Flags::empty()$(.union(Flags::$flag))*,
                    keys: &[$(KeySpec {
                        place: $place,
                        access: Access::empty()$(.union(Access::$access))+,
                    }),*],
                    syntax: $syntax,
                    summary: $summary,
                    group: Group::$group,
                    id: 0,
                    control: None,
                    is_container: false,
                },
                handler: $handler,
            }),*]
        };
    };
}
pub(crate) use commands;
