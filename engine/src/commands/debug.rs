//! The few subcommands of DEBUG that test suites rely on.

use std::time::Duration;

use crate::command::args::{self, Keyword};
use crate::command::{Args, commands};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::gate::Standing;

commands! { super::SERVER;
    "debug" -2 debug [ADMIN NOSCRIPT LOADING STALE NO_UNDO DEBUG] []
        "<SLEEP seconds | SET-ACTIVE-EXPIRE flag | HELP>"
        "Stalls the server or stops active expiry, if `enable-debug-command` allows it.";
}

const LONGEST_SLEEP: f64 = 3600.0;

pub(super) fn check(standing: &Standing) -> Result {
    if !standing.may_debug {
        return Err(Error::new(
            "ERR DEBUG command not allowed. Start the server with enable-debug-command set to \
             \"yes\", or to \"local\" and connect from its own machine.",
        ));
    }
    Ok(())
}

fn debug(cx: &mut Context, args: Args) -> Result {
    check(&cx.session.standing)?;
    match (Keyword::new(args[1]).lower(), &args[2..]) {
        (b"sleep", [seconds]) => {
            std::thread::sleep(Duration::from_secs_f64(
                args::double(seconds)?.clamp(0.0, LONGEST_SLEEP),
            ));
        }
        (b"set-active-expire", [flag]) => cx.server.expires_actively = args::int(flag)? != 0,
        (b"help", []) => {
            cx.out.array(3);
            cx.out.status("DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
            cx.out.status("SLEEP <seconds>");
            cx.out.status("SET-ACTIVE-EXPIRE <0|1>");
            return Ok(());
        }
        _ => return Err(Error::subcommand(args)),
    }
    cx.out.ok();
    Ok(())
}
