//! FUNCTION and FCALL.

use tuttidb_proto::{ReplyWriter, parse_int};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::glob;
use tuttidb_store::rdb::payload;

use crate::script::library::{self, Catalog, Library};
use crate::script::{
    Invocation, Runtime, Sandbox, discard_and_collect, invoke, key_count, shebang, with_runtime,
};
use crate::spec::Args;
use crate::spec::args::{self, Options};
use crate::transaction::help;
use crate::transaction::{Context, busy, commands};

commands! { SCRIPTING;
    "fcall" -3 fcall [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_WRITE SCRIPT]
        [counted(2) => RW ACCESS UPDATE] "function numkeys [key [key ...]] [arg [arg ...]]"
        "Calls a function.";
    "fcall_ro" -3 fcall_ro [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS SCRIPT]
        [counted(2) => RO ACCESS] "function numkeys [key [key ...]] [arg [arg ...]]"
        "Calls a function that does not write.";
    "function" -2 help [] [] "" "Commands on function libraries.";
    "function|load" -3 load [WRITE DENYOOM NOSCRIPT SCRIPT] [] "[REPLACE] code" "Adds a library.";
    "function|delete" 3 delete [WRITE NOSCRIPT SCRIPT] [] "library" "Removes a library.";
    "function|flush" -2 flush [WRITE NOSCRIPT] [] "[ASYNC | SYNC]" "Removes every library.";
    "function|list" -2 list [NOSCRIPT SCRIPT SHOWS_STATE] [] "[LIBRARYNAME pattern] [WITHCODE]"
        "Describes the libraries and their functions.";
    "function|dump" 2 dump [NOSCRIPT SHOWS_STATE] [] "" "Returns every library in one payload.";
    "function|restore" -3 restore [WRITE DENYOOM NOSCRIPT SCRIPT] []
        "payload [FLUSH | APPEND | REPLACE]" "Adds the libraries of a payload.";
    "function|stats" 2 stats [NOSCRIPT ALLOW_BUSY SCRIPT] [] ""
        "Describes the running function, and counts the others.";
    "function|kill" 2 kill [NOSCRIPT ALLOW_BUSY] [] "" "Ends a function that is taking long.";
    "function|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

#[inline]
fn with_catalog(
    cx: &mut Context,
    work: impl FnOnce(&mut Context, &mut Sandbox, &mut Catalog) -> Result,
) -> Result {
    with_runtime(cx, |cx, Runtime { sandbox, catalog, .. }| {
        catalog.refresh(cx, sandbox)?;
        cx.server.scripts.usage.functions = catalog.function_count();
        work(cx, sandbox, catalog)
    })
}

/// Applies `change` to a copy of the catalog, and keeps the copy only if `change` succeeds.
fn edit(
    cx: &mut Context,
    change: impl FnOnce(&mut Context, &mut Sandbox, &mut Catalog) -> Result,
) -> Result {
    with_catalog(cx, |cx, sandbox, catalog| {
        let mut changed = catalog.clone();
        change(cx, sandbox, &mut changed)?;
        changed.store(cx);
        *catalog = changed;
        Ok(())
    })
}

fn fcall(cx: &mut Context, args: Args) -> Result {
    call(cx, args, false)
}

fn fcall_ro(cx: &mut Context, args: Args) -> Result {
    call(cx, args, true)
}

fn call(cx: &mut Context, args: Args, is_read_only: bool) -> Result {
    with_catalog(cx, |cx, sandbox, catalog| {
        let function = catalog.function(args[1]).ok_or(Error::new("ERR Function not found"))?;
        let count = parse_int(args[2]).ok_or(Error::new("ERR Bad number of keys provided"))?;
        let (name, flags) = (function.name.as_bytes(), Some(function.flags));
        let key_count = key_count(count, args)?;
        let call = Invocation { name, is_function: true, flags, is_read_only, args, key_count };
        invoke(cx, sandbox, &function.code, call)
    })
}

fn load(cx: &mut Context, args: Args) -> Result {
    let (options, source) = (&args[2..args.len() - 1], args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|word| !word.eq_ignore_ascii_case(b"replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", unknown, ""));
    }
    edit(cx, |cx, sandbox, catalog| {
        let (name, _) = shebang::of_library(source)?;
        if catalog.remove(name.as_bytes()) && options.is_empty() {
            return Err(format!("ERR Library '{name}' already exists").into());
        }
        catalog.add(library::load(cx, sandbox, source)?)?;
        cx.out.bulk(name);
        Ok(())
    })
}

fn delete(cx: &mut Context, args: Args) -> Result {
    let missing = Error::new("ERR Library not found");
    edit(cx, |_, _, catalog| catalog.remove(args[2]).then_some(()).ok_or(missing))?;
    cx.out.ok();
    Ok(())
}

fn flush(cx: &mut Context, args: Args) -> Result {
    match args[2..] {
        [_, _, ..] => return Err(Error::subcommand(args)),
        [mode] if args::either(mode, "sync", "async").is_none() => {
            return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
        }
        _ => {}
    }
    let mut empty = Catalog::default();
    empty.store(cx);
    discard_and_collect(cx.server, |runtime| runtime.catalog = empty);
    cx.out.ok();
    Ok(())
}

fn list(cx: &mut Context, args: Args) -> Result {
    let (mut pattern, mut with_code) = (None, false);
    let mut options = Options(&args[2..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"withcode" if !with_code => with_code = true,
            b"libraryname" if pattern.is_none() => {
                let missing = |_| Error::new("ERR library name argument was not given");
                pattern = Some(options.value().map_err(missing)?.to_ascii_lowercase());
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", word.raw, "")),
        }
    }
    let is_wanted = |name: &str| {
        pattern
            .as_ref()
            .is_none_or(|pattern| glob::matches(pattern, name.to_lowercase().as_bytes()))
    };
    with_catalog(cx, |cx, _, catalog| {
        let libraries: Vec<_> =
            catalog.libraries().iter().filter(|library| is_wanted(&library.name)).collect();
        cx.out.array(libraries.len());
        libraries.iter().for_each(|library| describe(cx.out, library, with_code));
        Ok(())
    })
}

fn describe(out: &mut ReplyWriter, library: &Library, with_code: bool) {
    out.map(3 + usize::from(with_code));
    out.field("library_name").bulk(&library.name);
    out.field("engine").bulk("LUA");
    out.field("functions").array(library.functions.len());
    for function in library.functions.values() {
        out.map(3);
        out.field("name").bulk(&function.name);
        out.field("description").bulk_or_null(function.description.as_ref());
        out.field("flags").set(function.flags.names().count());
        function.flags.names().for_each(|name| out.status(name));
    }
    if with_code {
        out.field("library_code").bulk(&library.source);
    }
}

fn dump(cx: &mut Context, _: Args) -> Result {
    cx.out.bulk(payload::of_libraries(
        &cx.store.libraries().texts,
        cx.server.settings.rdbcompression,
    ));
    Ok(())
}

fn restore(cx: &mut Context, args: Args) -> Result {
    if args.len() > 4 {
        return Err(Error::subcommand(args));
    }
    let policy = args::Keyword::new(args.get(3).unwrap_or(&&b"append"[..]));
    if !matches!(policy.lower(), b"append" | b"flush" | b"replace") {
        return Err(Error::new(
            "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        ));
    }
    let sources = payload::to_libraries(args[2])?;
    edit(cx, |cx, sandbox, catalog| {
        let mut restored = Catalog::default();
        sources.iter().try_for_each(|source| restored.add(library::load(cx, sandbox, source)?))?;
        match policy.lower() {
            b"flush" => *catalog = Catalog::default(),
            b"replace" => restored.libraries().iter().for_each(|library| {
                catalog.remove(library.name.as_bytes());
            }),
            _ => {}
        }
        restored.libraries().iter().try_for_each(|library| catalog.add(library.clone()))
    })?;
    // The payload's RDB version may be too new for other readers of the AOF, so propagate a
    // portable one.
    if !payload::is_portable(args[2]) {
        let portable = payload::of_libraries(&sources, false);
        cx.store.propagate(&[args[0], args[1], &portable, policy.raw]);
    }
    cx.out.ok();
    Ok(())
}

fn stats(cx: &mut Context, _: Args) -> Result {
    match &cx.server.scripts.busy {
        Some(script) if !script.is_function => return Err(script.error()),
        Some(_) => {}
        None => with_catalog(cx, |_, _, _| Ok(()))?,
    }
    cx.out.map(2);
    cx.out.field("running_script");
    if let Some(script) = &cx.server.scripts.busy {
        cx.out.map(3);
        cx.out.field("name").bulk(&script.name);
        cx.out.field("command").bulks(&script.command);
        cx.out.field("duration_ms").int(cx.server.clock.now() - script.started);
    } else {
        cx.out.null();
    }
    cx.out.field("engines").map(1);
    cx.out.field("LUA").map(2);
    cx.out.field("libraries_count").int(cx.store.libraries().texts.len());
    cx.out.field("functions_count").int(cx.server.scripts.usage.functions);
    Ok(())
}

fn kill(cx: &mut Context, _: Args) -> Result {
    busy::kill(cx, true)
}
