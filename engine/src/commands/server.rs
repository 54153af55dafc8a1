//! Commands on the server as a whole.

use crate::command::args::Options;
use crate::command::{Args, commands};
use crate::context::Context;
use crate::error::{self, Error, Result};
use crate::server::Phase;

commands! { super::SERVER;
    "time" 1 time [LOADING STALE FAST] [] "" "Returns the time in seconds and microseconds.";
    "shutdown" -1 shutdown [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY ENDS_BATCH] []
        "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]" "Stops the server.";
}

fn time(cx: &mut Context, _: Args) -> Result {
    let micros = cx.server.micros;
    cx.out.bulks([micros / 1_000_000, micros % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn shutdown(cx: &mut Context, args: Args) -> Result {
    let mut options = Options(&args[1..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"nosave" | b"now" | b"force" => {}
            b"abort" if args.len() == 2 => return Err(Error::new("ERR No shutdown in progress.")),
            _ => return Err(error::SYNTAX),
        }
    }
    cx.server.phase = Phase::Stopping;
    Ok(())
}
