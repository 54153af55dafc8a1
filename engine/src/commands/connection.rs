//! The commands that open, probe and end a connection.

use tuttidb_proto::{Protocol, parse_int};

use super::client;
use crate::REDIS_VERSION;
use crate::command::args::{self, Options};
use crate::command::{Args, commands};
use crate::context::Context;
use crate::error::{self, Error, Result};
use crate::value::Blob;

commands! { super::CONNECTION;
    "ping" -1 ping [FAST] [] "[message]" "Answers PONG, or the message.";
    "echo" 2 echo [LOADING STALE FAST] [] "message" "Returns the message.";
    "select" 2 select [LOADING STALE FAST] [] "index" "Chooses the database.";
    "hello" -1 hello [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY NO_UNDO ENDS_BATCH] []
        "[protover [AUTH username password] [SETNAME clientname]]"
        "Chooses the protocol, and describes the server.";
    "auth" -2 auth [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY NO_UNDO ENDS_BATCH] []
        "[username] password" "Logs in.";
    "reset" 1 reset [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY ENDS_BATCH] [] ""
        "Makes the connection as it was when new.";
    "quit" -1 quit [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY ENDS_BATCH] [] ""
        "Ends the connection.";
}

fn ping(cx: &mut Context, args: Args) -> Result {
    match args[1..] {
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
    cx.select(cx.db_index(args::int32(args[1])?)?);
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
    if let Some((user, _)) = login {
        log_in(user)?;
    }
    if let Some(name) = name {
        cx.session.name = name;
    }
    (cx.session.protocol, cx.out.protocol) = (protocol, protocol);
    cx.out.map(7);
    cx.out.field("server").bulk("redis");
    cx.out.field("version").bulk(REDIS_VERSION);
    cx.out.field("proto").int(protocol as u8);
    cx.out.field("id").int(cx.session.id.0);
    cx.out.field("mode").bulk("standalone");
    cx.out.field("role").bulk("master");
    cx.out.field("modules").array(0);
    Ok(())
}

fn auth(cx: &mut Context, args: Args) -> Result {
    match args[1..] {
        [_] => Err(Error::new(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [user, _] => log_in(user).map(|()| cx.out.ok()),
        _ => Err(error::SYNTAX),
    }
}

/// The one user is `default`, who has no password and so may give any.
fn log_in(user: &[u8]) -> Result {
    const WRONG: Error =
        Error::new("WRONGPASS invalid username-password pair or user is disabled.");
    if user == b"default" { Ok(()) } else { Err(WRONG) }
}

fn reset(cx: &mut Context, _: Args) -> Result {
    cx.server.discard_transaction(cx.store, cx.session);
    cx.select(0);
    (cx.session.protocol, cx.out.protocol) = Default::default();
    (cx.session.name, cx.session.notifies, cx.session.abort) = (Blob::default(), false, None);
    cx.out.status("RESET");
    Ok(())
}

fn quit(cx: &mut Context, _: Args) -> Result {
    cx.session.closes = true;
    cx.out.ok();
    Ok(())
}
