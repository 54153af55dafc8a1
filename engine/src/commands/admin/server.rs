//! TIME and LOLWUT, and stubs for the module and cluster commands, which tuttidb does not support.

use tuttidb_store::error::{Error, Result};

use super::introspect::help;
use crate::VERSION;
use crate::spec::Args;
use crate::transaction::{Context, commands};

commands! { SERVER;
    "time" 1 time [LOADING STALE FAST] [] "" "Returns the time in seconds and microseconds.";
    "lolwut" -1 lolwut [READONLY FAST] [] "" "Returns the server's version.";
    "module" -2 help [] [] "" "Commands on modules, which tuttidb does not load.";
    "module|list" 2 no_modules [ADMIN NOSCRIPT] [] "" "Returns an empty list.";
    "module|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
    "cluster" -2 no_cluster [] [] "subcommand [arg [arg ...]]" "Says that there is no cluster mode.";
    "clusterscan" -2 no_cluster [READONLY] [at(1) => NOT_KEY]
        "cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]"
        "Says that there is no cluster mode.";
    "trimslots" -5 no_cluster [WRITE DANGEROUS] [] "RANGES count start end [start end ...]"
        "Says that there is no cluster mode.";
    "asking" 1 no_cluster [FAST] [] "" "Says that there is no cluster mode.";
    "readonly" 1 no_cluster [LOADING STALE FAST] [] "" "Says that there is no cluster mode.";
    "readwrite" 1 no_cluster [LOADING STALE FAST] [] "" "Says that there is no cluster mode.";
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

fn no_cluster(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR This instance has cluster support disabled"))
}
