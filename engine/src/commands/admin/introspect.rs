//! COMMAND, and the HELP subcommand of every container command. Both describe the command table.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::glob;

use crate::server::Server;
use crate::spec::args::Keyword;
use crate::spec::syntax::{self, Argument, Shape};
use crate::spec::{Access, Args, Command, CommandTable, Flags, KeySpec, Place, tips};
use crate::transaction::{Context, commands, help};

commands! { INTROSPECTION;
    "command" -1 info [LOADING STALE] [] "" "Describes every command.";
    "command|count" 2 count [LOADING STALE] [] "" "Returns the number of commands.";
    "command|info" -2 info [LOADING STALE] [] "[command-name [command-name ...]]"
        "Returns the arity, flags and key positions of commands.";
    "command|docs" -2 docs [LOADING STALE] [] "[command-name [command-name ...]]"
        "Returns the summaries and arguments of commands.";
    "command|list" -2 list [LOADING STALE] []
        "[FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]"
        "Returns the names of commands.";
    "command|getkeys" -3 getkeys [LOADING STALE] [] "command [arg [arg ...]]"
        "Returns the keys among a command's arguments.";
    "command|getkeysandflags" -3 getkeys [LOADING STALE] [] "command [arg [arg ...]]"
        "Returns a command's keys, and what it does with each.";
    "command|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

/// Every command and subcommand that `rename-command` has not disabled.
fn enabled(cx: &Context) -> impl Iterator<Item = &'static Command> {
    cx.server
        .commands()
        .all()
        .iter()
        .filter(|command| !cx.server.admission.renames.is_disabled(command))
}

fn top_level(cx: &Context) -> impl Iterator<Item = &'static Command> {
    enabled(cx).filter(|command| !command.is_subcommand())
}

/// Returns the commands that the arguments name, or all commands if they name none. As in Redis, a
/// renamed command is looked up by its new name and described under its original name.
fn named(cx: &Context, args: Args) -> Vec<Option<&'static Command>> {
    match args {
        [_] | [_, _] => top_level(cx).map(Some).collect(),
        _ => args[2..].iter().map(|name| cx.server.admission.renames.find(name)).collect(),
    }
}

fn count(cx: &mut Context, _: Args) -> Result {
    cx.out.int(top_level(cx).count());
    Ok(())
}

fn list(cx: &mut Context, args: Args) -> Result {
    let filter = match args[2..] {
        [] => None,
        [word, by, value] if word.eq_ignore_ascii_case(b"filterby") => {
            Some((Keyword::new(by), value.to_ascii_lowercase()))
        }
        _ => return Err(error::SYNTAX),
    };
    let mut names = Vec::new();
    for command in enabled(cx) {
        let is_listed = match filter.as_ref().map(|(by, value)| (by.lower(), value)) {
            None => true,
            Some((b"module", _)) => false,
            Some((b"aclcat", name)) => command.categories().any(|own| own.as_bytes() == name),
            Some((b"pattern", pattern)) => glob::matches(pattern, command.name.as_bytes()),
            Some(_) => return Err(error::SYNTAX),
        };
        names.extend(is_listed.then_some(command.name));
    }
    cx.out.bulks(names);
    Ok(())
}

fn getkeys(cx: &mut Context, args: Args) -> Result {
    const NO_KEYS: Error = Error::new("ERR The command has no key arguments");
    const INVALID: Error = Error::new("ERR Invalid command specified");
    let inner = cx.server.admission.renames.restore(args[2..].iter().copied());
    let inner = &inner.map_err(|_| INVALID)?[..];
    let is_key = |access: Access| !access.contains(Access::NOT_KEY);
    let has_keys = |command: &Command| command.keys.iter().any(|spec| is_key(spec.access));
    let command = match cx.server.commands().resolve(inner.iter().copied()) {
        Ok(command) => Some(command).filter(|command| has_keys(command)).ok_or(NO_KEYS)?,
        Err(unresolved) => {
            return Err(match unresolved.command {
                None => INVALID,
                Some(command) if !has_keys(command) => NO_KEYS,
                Some(_) => Error::new("ERR Invalid number of arguments specified for command"),
            });
        }
    };
    let keys = cx.server.commands().find_keys(command, inner).unwrap_or_default();
    if keys.is_empty() && !command.is(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    cx.out.array(keys.len());
    for (index, access) in keys {
        if args[1].eq_ignore_ascii_case(b"getkeys") {
            cx.out.bulk(inner[index]);
        } else {
            cx.out.array(2);
            cx.out.bulk(inner[index]);
            write_access(cx.out, access);
        }
    }
    Ok(())
}

fn info(cx: &mut Context, args: Args) -> Result {
    let commands = named(cx, args);
    cx.out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(cx.out, cx.server, command),
            None => cx.out.null(),
        }
    }
    Ok(())
}

fn write_statuses(out: &mut ReplyWriter, statuses: impl Iterator<Item = String>) {
    let statuses: Vec<String> = statuses.collect();
    out.set(statuses.len());
    statuses.iter().for_each(|status| out.status(status));
}

fn write_access(out: &mut ReplyWriter, access: Access) {
    let display_name = |name: &str| if name.len() == 2 { name.into() } else { name.to_lowercase() };
    write_statuses(out, access.iter_names().map(|(name, _)| display_name(name)));
}

/// Returns a key spec's first index, last index and step, if they do not depend on the arguments.
fn fixed_range(spec: &KeySpec) -> Option<(usize, isize, usize)> {
    match spec.place {
        Place::Range { first, last, step } => Some((first, last, step)),
        Place::Variable(index, _) => Some((index, index as isize, 1)),
        Place::Counted { .. } | Place::InnerCommand(_) | Place::Found(_) => None,
    }
}

fn write_info(out: &mut ReplyWriter, server: &Server, command: &'static Command) {
    let table = server.commands();
    out.array(10);
    out.bulk(command.name);
    out.int(command.arity);
    let flags = (command.flags & Flags::SHOWN).iter_names().map(|(name, _)| name.to_lowercase());
    let is_movable = command.keys.iter().any(|spec| fixed_range(spec).is_none());
    write_statuses(out, flags.chain(is_movable.then(|| "movablekeys".into())));
    let ranges = command.keys.iter().filter_map(fixed_range);
    let (first, last, step) = ranges.reduce(|a, b| (a.0, b.1, a.2)).unwrap_or_default();
    out.int(first);
    out.int(last);
    out.int(step);
    write_statuses(out, command.categories().map(|name| format!("@{name}")));
    let tips: Vec<String> = tips::of(command.name).filter(|_| server.cluster.is_some()).collect();
    out.set(tips.len());
    tips.iter().for_each(|tip| out.bulk(tip));
    out.set(command.keys.len());
    command.keys.iter().for_each(|spec| write_key_spec(out, spec));
    out.set(table.subcommands(command).count());
    table.subcommands(command).for_each(|sub| write_info(out, server, sub));
}

fn write_key_spec(out: &mut ReplyWriter, spec: &KeySpec) {
    out.map(3);
    write_access(out.field("flags"), spec.access);
    let mut part = |name: &str, kind: &str, numbers: &[(&str, isize)]| {
        out.field(name).map(2);
        out.field("type").bulk(kind);
        out.field("spec").map(numbers.len());
        numbers.iter().for_each(|(name, number)| out.field(name).int(*number));
    };
    if let Some((first, last, step)) = fixed_range(spec) {
        let last = if last < 0 { last } else { last - first as isize };
        part("begin_search", "index", &[("index", first as isize)]);
        part("find_keys", "range", &[("lastkey", last), ("keystep", step as isize), ("limit", 0)]);
    } else if let Place::Counted { index, step } = spec.place {
        part("begin_search", "index", &[("index", index as isize)]);
        part(
            "find_keys",
            "keynum",
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as isize)],
        );
    } else {
        part("begin_search", "unknown", &[]);
        part("find_keys", "unknown", &[]);
    }
}

fn docs(cx: &mut Context, args: Args) -> Result {
    let commands = named(cx, args).into_iter().flatten().collect();
    write_docs(cx.out, cx.server.commands(), commands);
    Ok(())
}

fn write_docs(out: &mut ReplyWriter, table: &CommandTable, commands: Vec<&'static Command>) {
    out.map(commands.len());
    for command in commands {
        let arguments = syntax::parse(command.syntax);
        let parts = 2 + usize::from(!arguments.is_empty()) + usize::from(command.is_container);
        out.field(command.name).map(parts);
        out.field("summary").bulk(command.summary);
        out.field("group").bulk(command.family.name);
        if !arguments.is_empty() {
            write_arguments(out, &arguments);
        }
        if command.is_container {
            write_docs(out.field("subcommands"), table, table.subcommands(command).collect());
        }
    }
}

fn write_arguments(out: &mut ReplyWriter, arguments: &[Argument]) {
    out.field("arguments").array(arguments.len());
    for Argument { shape, is_optional, repeats } in arguments {
        let is_key = |name: &str| {
            (name.contains("key") && name != "numkeys") || matches!(name, "source" | "destination")
        };
        let (name, kind) = match shape {
            Shape::Token(token) => (token.to_lowercase(), "pure-token"),
            Shape::Value(name) => (name.clone(), if is_key(name) { "key" } else { "string" }),
            Shape::Block(_) => ("block".into(), "block"),
            Shape::OneOf(_) => ("choice".into(), "oneof"),
        };
        let flags = [(*is_optional, "optional"), (*repeats, "multiple")];
        out.map(3 + usize::from(*is_optional || *repeats));
        out.field("name").bulk(&name);
        out.field("type").bulk(kind);
        if *is_optional || *repeats {
            let flags = flags.into_iter().filter(|(is, _)| *is).map(|(_, name)| name.into());
            write_statuses(out.field("flags"), flags);
        }
        match shape {
            Shape::Token(token) => out.field("token").bulk(token),
            Shape::Value(_) => out.field("display_text").bulk(&name),
            Shape::Block(inner) | Shape::OneOf(inner) => write_arguments(out, inner),
        }
    }
}
