//! Commands on the server as a whole.

use crate::command::{Args, commands};
use crate::context::Context;
use crate::error::Result;

commands! { super::SERVER;
    "time" 1 time [LOADING STALE FAST] [] "" "Returns the time in seconds and microseconds.";
}

fn time(cx: &mut Context, _: Args) -> Result {
    let micros = cx.server.micros;
    cx.out.bulks([micros / 1_000_000, micros % 1_000_000].map(|part| part.to_string()));
    Ok(())
}
