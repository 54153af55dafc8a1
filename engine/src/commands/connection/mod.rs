//! PING, ECHO, SELECT, HELLO, AUTH, RESET and QUIT.

pub mod client;
pub mod pubsub;
pub mod wait;

use std::sync::Arc;

use tuttidb_proto::{Protocol, parse_int};
use tuttidb_store::error::{self, Error, Result};

use crate::access::acl::{DEFAULT_USER, Denial};
use crate::settings::PasswordHash;
use crate::spec::Args;
use crate::spec::args::{self, Options};
use crate::transaction::{Context, commands};

commands! { CONNECTION;
    "ping" -1 ping [FAST CONSTANT_TIME HEALTH_CHECK REPLAYABLE REQUIRABLE ALLOW_SUBSCRIBED] [] "[message]" "Answers PONG, or the message.";
    "echo" 2 echo [LOADING STALE FAST CONSTANT_TIME REQUIRABLE] [] "message" "Returns the message.";
    "select" 2 select [LOADING STALE FAST SELECTS_DATABASE REPLAYABLE] [] "index" "Chooses the database.";
    "hello" -1 hello [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY NO_UNDO ENDS_BATCH] []
        "[protover [AUTH username password] [SETNAME clientname]]"
        "Chooses the protocol, and describes the server.";
    "auth" -2 auth [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY NO_UNDO ENDS_BATCH] []
        "[username] password" "Logs in.";
    "reset" 1 reset [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY ENDS_BATCH ALLOW_SUBSCRIBED] [] ""
        "Resets the connection to its initial state.";
    "quit" -1 quit [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY ENDS_BATCH ALLOW_SUBSCRIBED] [] ""
        "Ends the connection.";
}

fn ping(cx: &mut Context, args: Args) -> Result {
    match args[1..] {
        [] | [_] if cx.session.auth.is_resp2_subscriber => {
            cx.out.bulks([&b"pong"[..], args.get(1).copied().unwrap_or_default()])
        }
        [] => cx.out.raw(b"+PONG\r\n"),
        [message] => cx.out.bulk(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(cx: &mut Context, args: Args) -> Result {
    cx.out.bulk(args[1]);
    Ok(())
}

fn select(cx: &mut Context, args: Args) -> Result {
    let index = args::int32(args[1])?;
    if index != 0 {
        cx.refuse_in_cluster("SELECT")?;
    }
    cx.select(cx.db_index(index)?);
    cx.out.ok();
    Ok(())
}

fn hello(cx: &mut Context, args: Args) -> Result {
    let protocol = match args.get(1).map(|version| parse_int(version)) {
        None => cx.session.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::new("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Error::new("ERR Protocol version is not an integer or out of range"));
        }
    };
    let (mut login, mut name) = (None, None);
    let mut options = Options(args.get(2..).unwrap_or_default());
    while let Some(word) = options.keyword() {
        match (word.lower(), options.0.len()) {
            (b"auth", 2..) => login = Some((options.value()?, options.value()?)),
            (b"setname", 1..) => name = Some(client::valid_name(options.value()?)?),
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", word.raw, "'")),
        }
    }
    if let Some((user, password)) = login {
        log_in(cx, user, password)?;
    }
    if cx.server.admission.needs_login(&cx.session.auth) {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
             RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        cx.session.name = name;
    }
    cx.session.protocol = protocol;
    cx.out.protocol = protocol;
    cx.session.update_auth();
    cx.out.map(7);
    cx.out.field("server").bulk("redis");
    cx.out.field("version").bulk(&cx.server.settings.redis_version);
    cx.out.field("proto").int(protocol as u8);
    cx.out.field("id").int(cx.session.id.0);
    cx.out.field("mode").bulk(cx.server.mode());
    cx.out.field("role").bulk(if cx.server.is_follower() { "replica" } else { "master" });
    cx.out.field("modules").array(0);
    Ok(())
}

fn auth(cx: &mut Context, args: Args) -> Result {
    match args[1..] {
        [_] if cx.server.acl.default.rules().takes_any_password => Err(Error::new(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [password] => log_in(cx, DEFAULT_USER.as_bytes(), password).map(|()| cx.out.ok()),
        [user, password] => log_in(cx, user, password).map(|()| cx.out.ok()),
        _ => Err(error::SYNTAX),
    }
}

fn log_in(cx: &mut Context, name: &[u8], password: &[u8]) -> Result {
    // Hash before the lookup, so that the response time does not reveal whether the user exists.
    let password = PasswordHash::of(password);
    let Some(user) = cx.server.acl.find(name).filter(|user| user.rules().accepts(&password)) else {
        cx.log_denial(&Denial::of_login(), Some(name));
        return Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."));
    };
    cx.session.auth.user = Arc::clone(user);
    cx.session.auth.is_logged_in = true;
    cx.session.update_auth();
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> Result {
    if cx.session.replica.is_some() {
        return Err(Error::new("ERR can only reset normal client connections"));
    }
    cx.server.discard_transaction(cx.store, cx.session);
    cx.server.clients.stop_pushes(cx.session);
    cx.select(0);
    let session = &mut *cx.session;
    (session.protocol, cx.out.protocol, session.name, session.abort) = Default::default();
    (session.reply_mode, session.wants_dirty_pushes, session.no_touch, session.no_evict) =
        Default::default();
    session.reads_stale = false;
    session.auth = cx.server.admission.initial_auth(session.peer.is_remote);
    session.update_auth();
    cx.out.status("RESET");
    Ok(())
}

fn quit(cx: &mut Context, _: Args) -> Result {
    cx.session.close_after_reply();
    cx.out.ok();
    Ok(())
}
