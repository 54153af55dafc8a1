//! SAVE, BGSAVE, LASTSAVE, BGREWRITEAOF and SHUTDOWN.

use tuttidb_store::error::{self, Error, Result};

use crate::clients::Wait;
use crate::server::{Phase, StopRequest};
use crate::spec::Args;
use crate::spec::args::{Keyword, Options};
use crate::transaction::{Context, commands};

commands! { SERVER;
    "save" 1 save [ADMIN NOSCRIPT NO_UNDO] [] ""
        "Writes a snapshot while all clients wait. In a transaction, it runs as that ends.";
    "bgsave" -1 bgsave [ADMIN NOSCRIPT NO_UNDO] [] "[SCHEDULE | CANCEL]"
        "Writes a snapshot in the background, or gives it up.";
    "lastsave" 1 lastsave [LOADING STALE FAST DANGEROUS] [] ""
        "Returns when the last snapshot was written.";
    "bgrewriteaof" 1 bgrewriteaof [ADMIN NOSCRIPT NO_UNDO] [] ""
        "Rewrites the AOF in the background, to make it shorter.";
    "shutdown" -1 shutdown [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY ENDS_BATCH MAY_SAVE] []
        "[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]"
        "Stops the server, once its replicas have caught up. SAFE and FAILOVER concern only the clusters of Valkey.";
}

const SAVING: Error = Error::new("ERR Background save already in progress");

/// A member that has not caught up may hold older data than the file that it would replace.
fn check_can_save(cx: &Context) -> Result {
    if cx.server.disk.saves.is_running() {
        return Err(SAVING);
    }
    cx.server.log.check_has_data()
}

fn save(cx: &mut Context, _: Args) -> Result {
    check_can_save(cx)?;
    let start = cx.out.len();
    cx.out.ok();
    cx.server.disk.saves.request().replies.push(start..cx.out.len());
    Ok(())
}

fn bgsave(cx: &mut Context, args: Args) -> Result {
    match args[1..] {
        [] => {}
        [option] if Keyword::new(option).lower() == b"schedule" => {}
        [option] if Keyword::new(option).lower() == b"cancel" => return cancel_bgsave(cx),
        _ => return Err(error::SYNTAX),
    }
    check_can_save(cx)?;
    cx.server.disk.saves.is_scheduled = true;
    cx.out.status(format!("Background saving {}", started_or_scheduled(!cx.is_nested())));
    Ok(())
}

fn cancel_bgsave(cx: &mut Context) -> Result {
    let saves = &mut cx.server.disk.saves;
    if saves.is_running() {
        saves.cancel();
        cx.out.status("Background saving cancelled");
    } else if std::mem::take(&mut saves.is_scheduled) {
        cx.out.status("Scheduled background saving cancelled");
    } else {
        return Err(Error::new("ERR Background saving is currently not in progress or scheduled"));
    }
    Ok(())
}

fn lastsave(cx: &mut Context, _: Args) -> Result {
    cx.out.int(cx.server.disk.saves.saved_at / 1000);
    Ok(())
}

fn bgrewriteaof(cx: &mut Context, _: Args) -> Result {
    let is_nested = cx.is_nested();
    let starts_now = cx.server.with_log(cx.store, |log, parts| log.compact(parts, is_nested))?;
    cx.out.status(format!(
        "Background append only file rewriting {}",
        started_or_scheduled(starts_now)
    ));
    Ok(())
}

fn started_or_scheduled(starts_now: bool) -> &'static str {
    if starts_now { "started" } else { "scheduled" }
}

fn shutdown(cx: &mut Context, args: Args) -> Result {
    let (mut saves, mut request, mut waits_for_replicas) = (None, StopRequest::Command, true);
    let (mut options, mut fails_over) = (Options(&args[1..]), false);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"save" if saves != Some(false) => saves = Some(true),
            b"nosave" if saves != Some(true) => saves = Some(false),
            b"force" => request = StopRequest::Forced,
            b"now" => waits_for_replicas = false,
            // SAFE refuses to stop a node that a cluster needs, so a standalone server always passes.
            b"safe" => {}
            b"failover" => fails_over = true,
            b"abort" if args.len() == 2 => return abort_shutdown(cx),
            _ => return Err(error::SYNTAX),
        }
    }
    if fails_over {
        return Err(Error::new("ERR SHUTDOWN FAILOVER is only supported in cluster mode."));
    }
    // A busy script holds the data, so the server can neither save nor wait for replicas.
    if cx.server.admission.is_busy() {
        cx.server.phase = Phase::Abandoned;
        return Ok(());
    }
    if !cx.block(Wait::Shutdown, None) {
        return Err(Error::new("ERR Errors trying to SHUTDOWN. Check logs."));
    }
    cx.server.begin_shutdown(cx.store, request, saves, waits_for_replicas);
    Ok(())
}

fn abort_shutdown(cx: &mut Context) -> Result {
    if !cx.server.abort_shutdown() {
        return Err(Error::new("ERR No shutdown in progress."));
    }
    tracing::info!("the stop has been called off");
    cx.out.ok();
    Ok(())
}
