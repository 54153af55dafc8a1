//! Pairs each command's row of the table with the function that runs it.

use tuttidb_store::error::{self, Result};

use super::Context;
use crate::server::Server;
use crate::spec::{Args, Command, CommandTable};

/// Parses, acts and replies. If it returns an error, that replaces whatever it had replied.
pub(crate) type Handler = fn(&mut Context, Args) -> Result;

/// Whether a call changes the data, as far as can be told before it runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writes {
    No,
    /// It waits for a pause to end, but a replica runs it. PFCOUNT and a script without flags do.
    Maybe,
    Yes,
}

/// For a few commands the answer depends on the arguments.
pub(crate) type FindWrites = fn(&Server, &Command, Args) -> Writes;

/// Fails if the call is an EVALSHA whose script is not cached.
pub(crate) type CheckScript = fn(&Server, &Command, Args) -> Result;

pub(crate) struct Row {
    pub command: Command,
    pub handler: Handler,
}

/// Every command. The table has no handlers, so that the folders below this one can read it.
pub struct CommandSet {
    pub(crate) table: CommandTable,
    /// By the command's id.
    pub(crate) handlers: Vec<Handler>,
    pub(crate) writes: FindWrites,
    pub(crate) check_script: CheckScript,
}

impl CommandSet {
    pub(crate) fn new(families: &[&[Row]], writes: FindWrites, check_script: CheckScript) -> Self {
        let rows = families.iter().copied().flatten();
        let table = CommandTable::new(rows.clone().map(|row| &row.command));
        Self { table, handlers: rows.map(|row| row.handler).collect(), writes, check_script }
    }
}

/// Handles the HELP subcommand of any container command.
pub fn help(cx: &mut Context, args: Args) -> Result {
    let table = cx.server.commands();
    let subcommands = table.subcommands(table.find(args[0]).ok_or(error::SYNTAX)?);
    let container = String::from_utf8_lossy(args[0]).to_uppercase();
    cx.out.array(1 + 2 * subcommands.clone().count());
    cx.out.status(format!("{container} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for Command { name, syntax, summary, .. } in subcommands {
        cx.out
            .status(format!("{} {syntax}", name[container.len() + 1..].to_uppercase()).trim_end());
        cx.out.status(format!("    {summary}"));
    }
    Ok(())
}

/// Declares a file's `COMMANDS`. After the family, each row has: name, arity, handler, flags, key
/// specifications, syntax and summary. The row of a pop ends with `=>` and its [`Pop`](crate::spec::Pop).
macro_rules! commands {
    ($family:ident; $(
        $name:literal $arity:literal $handler:path [$($flag:ident)*]
        [$($place:expr => $($access:ident)+),*] $syntax:literal $summary:literal $(=> $pop:expr)?;
    )*) => {
        pub(crate) const COMMANDS: &[$crate::transaction::Row] = {
            #[allow(unused_imports)]
            use $crate::spec::{Access, Command, Family, Flags, KeySpec, ListEnd::*, Pop, place::*};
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
                    family: Family::$family,
                    pop: [$(Some($pop),)? None][0],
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
