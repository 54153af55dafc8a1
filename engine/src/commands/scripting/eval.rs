//! EVAL, EVALSHA and SCRIPT.

use tuttidb_store::error::{Error, Result};

use crate::script::{
    Cache, Digest, Invocation, Script, discard_and_collect, invoke, key_count, parse_digest,
    runtime, with_runtime,
};
use crate::server::Server;
use crate::spec::{Args, Command, args};
use crate::transaction::help;
use crate::transaction::{Context, busy, commands};

commands! { SCRIPTING;
    "eval" -3 eval [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_WRITE SCRIPT]
        [counted(2) => RW ACCESS UPDATE] "script numkeys [key [key ...]] [arg [arg ...]]"
        "Runs a Lua script.";
    "evalsha" -3 evalsha [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_WRITE SCRIPT]
        [counted(2) => RW ACCESS UPDATE] "sha1 numkeys [key [key ...]] [arg [arg ...]]"
        "Runs a cached script.";
    "eval_ro" -3 eval_ro [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS SCRIPT]
        [counted(2) => RO ACCESS] "script numkeys [key [key ...]] [arg [arg ...]]"
        "Runs a Lua script that does not write.";
    "evalsha_ro" -3 evalsha_ro [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS SCRIPT]
        [counted(2) => RO ACCESS] "sha1 numkeys [key [key ...]] [arg [arg ...]]"
        "Runs a cached script that does not write.";
    "script" -2 help [] [] "" "Commands on the cache of scripts.";
    "script|load" 3 load [NOSCRIPT STALE SCRIPT LOADS_SCRIPT REPLAYABLE] [] "script" "Caches a script, and returns its SHA-1.";
    "script|exists" -3 exists [NOSCRIPT] [] "sha1 [sha1 ...]" "Says which scripts are cached.";
    "script|show" 3 show [NOSCRIPT STALE] [] "sha1" "Returns the source of a cached script.";
    "script|flush" -2 flush [NOSCRIPT NO_UNDO REPLAYABLE] [] "[ASYNC | SYNC]" "Empties the cache.";
    "script|kill" 2 kill [NOSCRIPT ALLOW_BUSY] [] "" "Ends a script that is taking long.";
    "script|debug" 3 debug [NOSCRIPT] [] "<YES | SYNC | NO>" "Accepts only NO: there is no debugger.";
    "script|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

fn eval(cx: &mut Context, args: Args) -> Result {
    run(cx, args, None, false)
}

fn eval_ro(cx: &mut Context, args: Args) -> Result {
    run(cx, args, None, true)
}

fn evalsha(cx: &mut Context, args: Args) -> Result {
    run(cx, args, Some(parse_digest(args[1]).ok_or(NO_SCRIPT)?), false)
}

fn evalsha_ro(cx: &mut Context, args: Args) -> Result {
    run(cx, args, Some(parse_digest(args[1]).ok_or(NO_SCRIPT)?), true)
}

pub fn check_script(server: &Server, command: &Command, args: Args) -> Result {
    let is_cached = || runtime(server)?.cache.peek(&parse_digest(args[1])?).map(drop);
    if command.name.starts_with("evalsha") { is_cached().ok_or(NO_SCRIPT) } else { Ok(()) }
}

/// Runs the cached script with this digest. Without a digest, the first argument is the script's
/// source.
fn run(cx: &mut Context, args: Args, digest: Option<Digest>, is_read_only: bool) -> Result {
    let key_count = key_count(args::int(args[2])?, args)?;
    with_runtime(cx, |cx, runtime| {
        let name = &digest.map_or_else(|| runtime.cache(args[1]), Ok)?;
        let Script { code, flags, .. } = runtime.cache.get(name).ok_or(NO_SCRIPT)?;
        let call =
            Invocation { name, is_function: false, flags: *flags, is_read_only, args, key_count };
        invoke(cx, &mut runtime.sandbox, code, call)
    })
}

fn load(cx: &mut Context, args: Args) -> Result {
    with_runtime(cx, |cx, runtime| {
        let before = runtime.cache.len();
        let digest = runtime.cache(args[2])?;
        runtime.cache.pin(&digest);
        if runtime.cache.len() > before {
            cx.on_rollback(move |server| {
                discard_and_collect(server, |lua| lua.cache.unload(&digest))
            });
        }
        cx.out.bulk(digest);
        Ok(())
    })
}

fn exists(cx: &mut Context, args: Args) -> Result {
    cx.out.array(args.len() - 2);
    for digest in args[2..].iter().map(|arg| parse_digest(arg)) {
        let found = runtime(cx.server).zip(digest);
        cx.out.flag(found.is_some_and(|(runtime, digest)| runtime.cache.peek(&digest).is_some()));
    }
    Ok(())
}

fn show(cx: &mut Context, args: Args) -> Result {
    let script = || runtime(cx.server)?.cache.peek(&parse_digest(args[2])?);
    cx.out.bulk(&script().ok_or(Error::new("NOSCRIPT No matching script."))?.source);
    Ok(())
}

fn flush(cx: &mut Context, args: Args) -> Result {
    if args.len() > 3
        || args.get(2).is_some_and(|mode| args::either(mode, "sync", "async").is_none())
    {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    discard_and_collect(cx.server, |runtime| runtime.cache = Cache::default());
    cx.out.ok();
    Ok(())
}

fn debug(cx: &mut Context, args: Args) -> Result {
    match args::Keyword::new(args[2]).lower() {
        b"no" => {
            cx.out.ok();
            Ok(())
        }
        b"yes" | b"sync" => Err(Error::new("ERR tuttidb has no Lua debugger")),
        _ => Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}

fn kill(cx: &mut Context, _: Args) -> Result {
    busy::kill(cx, false)
}
