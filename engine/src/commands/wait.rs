//! WAIT and WAITAOF: waiting until a connection's writes are safe elsewhere.

use crate::blocking::Wait;
use crate::command::args;
use crate::command::{Args, commands};
use crate::context::Context;
use crate::error::{self, Error, Result};

commands! { super::CONNECTION;
    "waitaof" 4 waitaof [NOSCRIPT ENDS_BATCH] [] "numlocal numreplicas timeout"
        "Waits until the connection's writes are on disk, here and on replicas.";
}

fn waitaof(cx: &mut Context, args: Args) -> Result {
    let wants_local = args::int_in(args[1], 0..=1)? == 1;
    let wanted = args::at_least(0, args[2], error::NOT_POSITIVE)?;
    let deadline = args::timeout_millis(args[3], cx.store.now)?;
    if wants_local && !cx.server.settings.appendonly {
        return Err(Error::new(
            "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    // Writes that the log refused have been taken back.
    let written = cx.session.written.min(cx.store.records.position());
    let log = &mut cx.server.disk.log;
    let (is_local, replicas) = (log.is_established() && log.synced >= written, 0);
    if wants_local {
        log.wanted = log.wanted.max(written);
    }
    if (is_local || !wants_local) && replicas >= wanted || !cx.block(Wait::Acks, deadline) {
        cx.out.array(2);
        cx.out.flag(is_local);
        cx.out.int(replicas);
    }
    Ok(())
}
