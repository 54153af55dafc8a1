//! Publishing and subscribing.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::{Message, Scope};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::glob;
use tuttidb_store::value::Blob;

use crate::spec::Args;
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { PUBSUB;
    "publish" 3 publish [PUBSUB LOADING STALE FAST MAY_WRITE] [] "channel message"
        "Sends a message to a channel's subscribers.";
    "spublish" 3 publish [PUBSUB LOADING STALE FAST MAY_WRITE] [at(1) => NOT_KEY] "channel message"
        "Sends a message to a shard channel's subscribers.";
    "subscribe" -2 subscribe [PUBSUB NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH LISTENS] []
        "channel [channel ...]" "Listens to channels.";
    "psubscribe" -2 subscribe [PUBSUB NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH LISTENS PATTERNS] []
        "pattern [pattern ...]" "Listens to the channels that match patterns.";
    "ssubscribe" -2 subscribe [PUBSUB NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH LISTENS] [from(1) => NOT_KEY]
        "channel [channel ...]" "Listens to shard channels.";
    "unsubscribe" -1 unsubscribe [PUBSUB NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH STOPS_LISTENING] []
        "[channel [channel ...]]" "Stops listening to these channels, or to all.";
    "punsubscribe" -1 unsubscribe [PUBSUB NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH STOPS_LISTENING] []
        "[pattern [pattern ...]]" "Stops listening to these patterns, or to all.";
    "sunsubscribe" -1 unsubscribe [PUBSUB NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH STOPS_LISTENING] [from(1) => NOT_KEY]
        "[channel [channel ...]]" "Stops listening to these shard channels, or to all.";
    "pubsub" -2 help [] [] "" "Commands that describe subscriptions.";
    "pubsub|channels" -2 channels [PUBSUB LOADING STALE] [] "[pattern]"
        "Returns the channels that have subscribers.";
    "pubsub|shardchannels" -2 channels [PUBSUB LOADING STALE] [] "[pattern]"
        "Returns the shard channels that have subscribers.";
    "pubsub|numsub" -2 numsub [PUBSUB LOADING STALE] [] "[channel [channel ...]]"
        "Counts the subscribers of channels.";
    "pubsub|shardnumsub" -2 numsub [PUBSUB LOADING STALE] [] "[channel [channel ...]]"
        "Counts the subscribers of shard channels.";
    "pubsub|numpat" 2 numpat [PUBSUB LOADING STALE] [] "" "Counts the patterns that have subscribers.";
    "pubsub|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

/// Returns the scope that a command or subcommand works on, judging by its name.
fn scope_of(name: &[u8]) -> Scope {
    match &name.to_ascii_lowercase()[..] {
        b"psubscribe" | b"punsubscribe" => Scope::Pattern,
        b"subscribe" => Scope::Channel,
        [b's', ..] => Scope::Shard,
        _ => Scope::Channel,
    }
}

/// The message is delivered when its transaction commits.
fn publish(cx: &mut Context, args: Args) -> Result {
    let scope = scope_of(args[0]);
    let listeners = cx.server.clients.pubsub.listeners(scope, args[1]).count();
    let message = || Message { scope, channel: Blob::new(args[1]), payload: Blob::new(args[2]) };
    if listeners > 0 {
        cx.store.publish(message());
    }
    if cx.server.cluster.is_some() && scope == Scope::Channel && !cx.session.is_replaying {
        cx.store.forward(message());
    }
    if cx.server.replication.feeds_replicas() || cx.server.log.has_followers() {
        cx.store.propagate(args);
    }
    cx.out.int(listeners);
    Ok(())
}

fn subscribe(cx: &mut Context, args: Args) -> Result {
    cx.require_socket(args)?;
    cx.server.log.check_belongs()?;
    let scope = scope_of(args[0]);
    for (index, name) in args[1..].iter().enumerate() {
        cx.server.clients.pubsub.subscribe(
            cx.session.id,
            &mut cx.session.subscriptions,
            scope,
            name,
        );
        confirm(cx, index, scope, "subscribe", Some(name));
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context, args: Args) -> Result {
    cx.require_socket(args)?;
    let scope = scope_of(args[0]);
    let names: Vec<Blob> = match args {
        [_] => cx.session.subscriptions.of(scope).iter().cloned().collect(),
        _ => args[1..].iter().map(|name| Blob::new(name)).collect(),
    };
    if names.is_empty() {
        confirm(cx, 0, scope, "unsubscribe", None);
    }
    for (index, name) in names.iter().enumerate() {
        cx.server.clients.pubsub.unsubscribe(
            cx.session.id,
            &mut cx.session.subscriptions,
            scope,
            name,
        );
        confirm(cx, index, scope, "unsubscribe", Some(name));
    }
    Ok(())
}

/// Confirms one subscription change. EXEC's reply has one element per command, so inside a
/// transaction every confirmation but the first is pushed after that reply.
fn confirm(cx: &mut Context, index: usize, scope: Scope, verb: &str, name: Option<&[u8]>) {
    let count = cx.session.subscriptions.count(scope);
    let write = |out: &mut ReplyWriter| {
        out.push(3);
        out.bulk(format!("{}{verb}", scope.prefix()));
        out.bulk_or_null(name);
        out.int(count);
    };
    let is_reply = if cx.is_nested() { index == 0 } else { !cx.session.reply_mode.is_muted() };
    if is_reply {
        write(cx.out)
    } else {
        cx.session.push(write)
    }
    cx.session.update_auth();
}

fn channels(cx: &mut Context, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand(args));
    }
    let mut names: Vec<&Blob> = cx.server.clients.pubsub.of(scope_of(args[1])).keys().collect();
    names.retain(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)));
    cx.out.bulks(names);
    Ok(())
}

fn numsub(cx: &mut Context, args: Args) -> Result {
    let channels = cx.server.clients.pubsub.of(scope_of(args[1]));
    cx.out.array(2 * args[2..].len());
    for name in &args[2..] {
        cx.out.bulk(name);
        cx.out.int(channels.get(*name).map_or(0, |clients| clients.len()));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: Args) -> Result {
    cx.out.int(cx.server.clients.pubsub.of(Scope::Pattern).len());
    Ok(())
}
