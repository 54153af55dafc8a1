//! TIME and LOLWUT, and MODULE, which has no modules to list.

use tuttidb_store::error::Result;

use crate::VERSION;
use crate::spec::Args;
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { SERVER;
    "time" 1 time [LOADING STALE FAST] [] "" "Returns the time in seconds and microseconds.";
    "lolwut" -1 lolwut [READONLY FAST] [] "" "Returns the server's version.";
    "module" -2 help [] [] "" "Commands on modules, which tuttidb does not load.";
    "module|list" 2 no_modules [ADMIN NOSCRIPT] [] "" "Returns an empty list.";
    "module|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

fn time(cx: &mut Context, _: Args) -> Result {
    let micros = cx.server.clock.micros();
    cx.out.bulks([micros / 1_000_000, micros % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn lolwut(cx: &mut Context, _: Args) -> Result {
    let redis_version = &cx.server.settings.redis_version;
    cx.out.verbatim(format!("tuttidb {VERSION}, Redis ver. {redis_version}\n"));
    Ok(())
}

fn no_modules(cx: &mut Context, _: Args) -> Result {
    cx.out.array(0);
    Ok(())
}
