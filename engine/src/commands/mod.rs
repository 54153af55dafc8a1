//! The commands, one family to a file. Each file starts with its rows of the command table, and has
//! their handlers below. The commands of `transaction`, `replication`, `group` and `cluster` are in
//! those folders.

mod admin;
mod connection;
mod keys;
#[cfg(feature = "lua")]
mod scripting;
mod types;

use std::sync::LazyLock;

use crate::access::acl;
use crate::server::Server;
use crate::settings::{Settings, user_record};
use crate::spec::{Args, Command, CommandTable, Flags, Renames};
use crate::transaction::{CommandSet, Row, Writes};
#[cfg(feature = "lua")]
use scripting::eval::check_script;

/// The order here sets the commands' ids, and their order in `docs/commands.md`.
const FAMILIES: &[&[Row]] = &[
    crate::transaction::COMMANDS,
    types::string::COMMANDS,
    types::hash::COMMANDS,
    types::hash::expire::COMMANDS,
    types::hash::with_expiry::COMMANDS,
    types::list::COMMANDS,
    types::set::COMMANDS,
    types::zset::COMMANDS,
    types::bitmap::COMMANDS,
    types::hyperloglog::COMMANDS,
    types::geo::COMMANDS,
    types::stream::COMMANDS,
    #[cfg(feature = "lua")]
    scripting::eval::COMMANDS,
    #[cfg(feature = "lua")]
    scripting::function::COMMANDS,
    connection::pubsub::COMMANDS,
    keys::COMMANDS,
    keys::dump::COMMANDS,
    keys::expire::COMMANDS,
    keys::scan::COMMANDS,
    keys::sort::COMMANDS,
    keys::object::COMMANDS,
    keys::migrate::COMMANDS,
    connection::COMMANDS,
    connection::client::COMMANDS,
    connection::wait::COMMANDS,
    admin::introspect::COMMANDS,
    admin::config::COMMANDS,
    admin::info::COMMANDS,
    admin::persist::COMMANDS,
    crate::replication::COMMANDS,
    admin::acl::COMMANDS,
    admin::observe::COMMANDS,
    keys::object::memory::COMMANDS,
    admin::server::COMMANDS,
    admin::debug::COMMANDS,
    crate::group::COMMANDS,
    crate::cluster::COMMANDS,
];

pub static COMMAND_SET: LazyLock<CommandSet> =
    LazyLock::new(|| CommandSet::new(FAMILIES, writes, check_script));

pub fn table() -> &'static CommandTable {
    &COMMAND_SET.table
}

#[cfg(not(feature = "lua"))]
fn check_script(_: &Server, _: &Command, _: Args) -> tuttidb_store::error::Result {
    Ok(())
}

#[cfg_attr(not(feature = "lua"), expect(unused_variables))]
fn writes(server: &Server, command: &Command, args: Args) -> Writes {
    #[cfg(feature = "lua")]
    if let Some(declared) = scripting::declared_writes(server, command, args) {
        return declared;
    }
    if command.is(Flags::WRITE) {
        Writes::Yes
    } else if command.is(Flags::DEBUG) && !admin::debug::writes(args)
        || !command.is(Flags::MAY_WRITE)
    {
        Writes::No
    } else {
        Writes::Maybe
    }
}

/// Validates the command names in the `user` and `rename-command` settings. Parsing a setting
/// cannot do that, because `settings` does not know the command table.
pub fn check_command_names(settings: &Settings) -> Result<(), String> {
    acl::parse_acl_file(table(), &settings.user_records(), false).map_err(|(_, cause)| cause)?;
    Renames::new(table(), &settings.rename_command).map(drop)
}

/// Formats a `user` line as ACL LIST would, so that two ways to write the same rules compare equal.
pub fn describe_user(settings: &Settings, line: &str) -> Option<Vec<u8>> {
    let users = acl::parse_acl_file(table(), &user_record(line), settings.acl_pubsub_default);
    let (name, rules) = users.ok()?.pop_first()?;
    Some(acl::User::new(&name, rules).describe())
}
