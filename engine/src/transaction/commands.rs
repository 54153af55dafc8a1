//! The table's rows for the commands that drive and shape transactions.

use tuttidb_store::error::{Error, Result};

use super::{Context, commands, conditions, diagnose, once, require, watch};
use crate::spec::{Args, Command};

commands! { TRANSACTIONS;
    "multi" 1 nested_multi [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [] "" "Starts a transaction.";
    "exec" -1 without_multi [NOSCRIPT LOADING STALE SKIP_SLOWLOG NO_MANDATORY_KEYS]
        [found(conditions::keys) => RO ACCESS]
        "[<IFEQ key value | IFNE key value | NX key | XX key> ...]"
        "Runs the queued commands as one, if every condition holds.";
    "discard" 1 without_multi [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [] ""
        "Drops the queued commands.";
    "watch" -2 watch::watch [NOSCRIPT LOADING STALE FAST ALLOW_BUSY CONSTANT_TIME] [from(1) => RO] "key [key ...]"
        "Makes the next EXEC depend on these keys staying unchanged.";
    "unwatch" 1 watch::unwatch [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [] "" "Forgets all watched keys.";
    "tx.atomic" -1 marker [NOSCRIPT STALE FAST NO_MANDATORY_KEYS ATOMIC CONSTANT_TIME] [from(1) => RO] "[key]"
        "Makes the transaction roll back on its first error. The key only routes it in a cluster.";
    "tx.durable" -1 marker [NOSCRIPT STALE FAST NO_MANDATORY_KEYS DURABLE CONSTANT_TIME] [from(1) => RO] "[key]"
        "Makes EXEC answer only once the transaction is on disk. The key only routes it in a cluster.";
    "tx.require" -4 require::require [READONLY NOSCRIPT NO_MANDATORY_KEYS ATOMIC GUARD]
        [inner_command(require::INNER) => RO ACCESS]
        "<EQ | NE | LT | LE | GT | GE> value command [arg [arg ...]]"
        "Rolls the transaction back unless a read's reply meets a condition.";
    "tx.once" 3 once::once [WRITE DENYOOM NOSCRIPT FAST ONCE CONSTANT_TIME] [at(1) => RW ACCESS INSERT]
        "key seconds" "Makes the transaction safe to send again, by a receipt that it stores at the key.";
    "tx.why" 1 diagnose::why [NOSCRIPT LOADING STALE FAST] [] ""
        "Tells why the connection's last EXEC did not commit.";
    "tx.conflicts" -1 diagnose::conflicts [ADMIN NOSCRIPT LOADING STALE NO_MULTI ENDS_BATCH] []
        "[COUNT count | RESET]" "Returns the keys that aborted the most transactions.";
    "tx.notify" 2 diagnose::notify [NOSCRIPT LOADING STALE FAST NO_UNDO] [] "<ON | OFF>"
        "Sends a push as soon as a watched key changes.";
}

/// The client actor carries out MULTI, EXEC and DISCARD. They reach a handler only when they are
/// out of place.
fn nested_multi(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR MULTI calls can not be nested"))
}

pub(super) fn without_multi(_: &mut Context, args: Args) -> Result {
    Err(Error::quoting("ERR ", &args[0].to_ascii_uppercase(), " without MULTI"))
}

/// TX.ATOMIC and TX.DURABLE take one key at most, which an arity cannot say.
pub(super) fn check_marker(command: &Command, words: usize) -> Result {
    if words > 2 { Err(Error::arity(command.name)) } else { Ok(()) }
}

/// TX.ATOMIC and TX.DURABLE only answer. EXEC has acted on their flags before it runs any command.
fn marker(cx: &mut Context, args: Args) -> Result {
    if !cx.is_nested() {
        return without_multi(cx, args);
    }
    cx.out.ok();
    Ok(())
}
