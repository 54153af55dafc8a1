//! CLIENT: naming, listing and ending connections.

mod control;
mod filter;
mod tracking;

use tuttidb_proto::parse_int;
use tuttidb_store::db::ClientId;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Blob;

use crate::clients::describe;
use crate::spec::Args;
use crate::spec::args::Keyword;
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { CONNECTION;
    "client" -2 help [] [] "" "Commands on connections.";
    "client|id" 2 id [NOSCRIPT LOADING STALE] [] "" "Returns the connection's id.";
    "client|getname" 2 getname [NOSCRIPT LOADING STALE] [] "" "Returns the connection's name.";
    "client|setname" 3 setname [NOSCRIPT LOADING STALE NO_UNDO] [] "name" "Names the connection.";
    "client|setinfo" 4 setinfo [NOSCRIPT LOADING STALE NO_UNDO] [] "<LIB-NAME name | LIB-VER version>"
        "Says which library the connection uses.";
    "client|capa" -3 capa [NOSCRIPT LOADING STALE ALLOW_BUSY NO_UNDO] [] "capability [capability ...]"
        "Notes that the client can follow a redirect, for the CAPA filter. tuttidb sends none.";
    "client|import-source" 3 import_source [NOSCRIPT LOADING STALE] [] "<ON | OFF>"
        "Accepts only OFF: there is no import mode.";
    "client|info" 2 info [NOSCRIPT LOADING STALE] [] "" "Describes the connection.";
    "client|list" -2 list [ADMIN NOSCRIPT LOADING STALE] []
        "[ID id [id ...]] [TYPE <NORMAL | MASTER | PRIMARY | REPLICA | PUBSUB>] [USER username] \
         [ADDR address] [LADDR address] [IP ip] [NAME name] [LIB-NAME name] [LIB-VER version] \
         [DB db] [FLAGS flags] [CAPA capabilities] [MAXAGE seconds] [IDLE seconds] \
         [SKIPME <YES | NO>] [NOT-ID id [id ...]] [NOT-TYPE type] [NOT-USER username] \
         [NOT-ADDR address] [NOT-LADDR address] [NOT-IP ip] [NOT-NAME name] [NOT-LIB-NAME name] \
         [NOT-LIB-VER version] [NOT-DB db] [NOT-FLAGS flags] [NOT-CAPA capabilities]"
        "Describes the connections that pass every filter.";
    "client|kill" -3 kill [ADMIN NOSCRIPT LOADING STALE NO_UNDO] []
        "[address] \
         [ID id [id ...]] [TYPE <NORMAL | MASTER | PRIMARY | REPLICA | PUBSUB>] [USER username] \
         [ADDR address] [LADDR address] [IP ip] [NAME name] [LIB-NAME name] [LIB-VER version] \
         [DB db] [FLAGS flags] [CAPA capabilities] [MAXAGE seconds] [IDLE seconds] \
         [SKIPME <YES | NO>] [NOT-ID id [id ...]] [NOT-TYPE type] [NOT-USER username] \
         [NOT-ADDR address] [NOT-LADDR address] [NOT-IP ip] [NOT-NAME name] [NOT-LIB-NAME name] \
         [NOT-LIB-VER version] [NOT-DB db] [NOT-FLAGS flags] [NOT-CAPA capabilities]"
        "Ends the connections that pass every filter.";
    "client|pause" -3 control::pause [ADMIN NOSCRIPT LOADING STALE NO_UNDO] [] "timeout [WRITE | ALL]"
        "Holds commands back for some milliseconds.";
    "client|unpause" 2 control::unpause [ADMIN NOSCRIPT LOADING STALE NO_UNDO] [] "" "Ends a pause.";
    "client|unblock" -3 control::unblock [ADMIN NOSCRIPT LOADING STALE NO_UNDO] []
        "id [TIMEOUT | ERROR]" "Ends the wait of a blocked connection.";
    "client|reply" 3 control::reply [NOSCRIPT LOADING STALE NO_MULTI] [] "<ON | OFF | SKIP>"
        "Turns replies off or on.";
    "client|no-touch" 3 control::no_touch [NOSCRIPT LOADING STALE NO_UNDO] [] "<ON | OFF>"
        "Keeps the connection's commands from counting as uses of keys.";
    "client|no-evict" 3 control::no_evict [ADMIN NOSCRIPT LOADING STALE NO_UNDO] [] "<ON | OFF>"
        "Keeps the connection from being closed for `maxmemory-clients`.";
    "client|tracking" -3 tracking::tracking [NOSCRIPT LOADING STALE NO_UNDO] []
        "<ON | OFF> [REDIRECT id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]"
        "Asks to be told when keys that the connection has read change.";
    "client|caching" 3 tracking::caching [NOSCRIPT LOADING STALE SETS_CACHING] [] "<YES | NO>"
        "Says whether the keys of the next command are tracked.";
    "client|getredir" 2 tracking::getredir [NOSCRIPT LOADING STALE] [] ""
        "Returns the connection that gets this one's invalidations.";
    "client|trackinginfo" 2 tracking::trackinginfo [NOSCRIPT LOADING STALE] [] ""
        "Describes the connection's tracking.";
    "client|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

fn is_one_word(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_graphic)
}

pub fn valid_name(name: &[u8]) -> Result<Blob> {
    const INVALID: Error =
        Error::new("ERR Client names cannot contain spaces, newlines or special characters.");
    if is_one_word(name) { Ok(Blob::new(name)) } else { Err(INVALID) }
}

fn id(cx: &mut Context, _: Args) -> Result {
    cx.out.int(cx.session.id.0);
    Ok(())
}

fn getname(cx: &mut Context, _: Args) -> Result {
    cx.out.bulk_or_null(Some(&cx.session.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(cx: &mut Context, args: Args) -> Result {
    cx.session.name = valid_name(args[2])?;
    cx.out.ok();
    Ok(())
}

fn setinfo(cx: &mut Context, args: Args) -> Result {
    let attribute = match Keyword::new(args[2]).lower() {
        b"lib-name" => &mut cx.session.library,
        b"lib-ver" => &mut cx.session.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", args[2], "'")),
    };
    if !is_one_word(args[3]) {
        let rule = " cannot contain spaces, newlines or special characters.";
        return Err(Error::quoting("ERR ", args[2], rule));
    }
    *attribute = Blob::new(args[3]);
    cx.out.ok();
    Ok(())
}

/// As in Valkey, unknown capabilities are ignored.
fn capa(cx: &mut Context, args: Args) -> Result {
    cx.session.follows_redirects |=
        args[2..].iter().any(|arg| arg.eq_ignore_ascii_case(b"redirect"));
    cx.out.ok();
    Ok(())
}

fn import_source(cx: &mut Context, args: Args) -> Result {
    if !args[2].eq_ignore_ascii_case(b"off") {
        return Err(Error::new("ERR Server is not in import mode"));
    }
    cx.out.ok();
    Ok(())
}

fn info(cx: &mut Context, _: Args) -> Result {
    cx.out.verbatim(describe([&*cx.session], cx.server.clock.uptime()));
    Ok(())
}

fn list(cx: &mut Context, args: Args) -> Result {
    const INVALID_ID: Error = Error::new("ERR Invalid client ID");
    let by_id = args.len() > 3 && args[2].eq_ignore_ascii_case(b"id");
    let ids = by_id.then(|| args[3..].iter().map(|id| parse_int(id)).collect::<Option<Vec<_>>>());
    let sessions = match ids {
        // IDs alone are listed in the order given.
        Some(Some(ids)) => {
            let all = cx.sessions();
            let find = |id| all.binary_search_by_key(&(id as u64), |session| session.id.0).ok();
            ids.into_iter().filter_map(find).map(|index| all[index]).collect()
        }
        Some(None) => filter::select(cx, &args[2..], false).map_err(|error| {
            if error == error::SYNTAX || error == filter::INVALID_ID { INVALID_ID } else { error }
        })?,
        None => filter::select(cx, &args[2..], false)?,
    };
    let text = describe(sessions, cx.server.clock.uptime());
    cx.out.verbatim(text);
    Ok(())
}

fn kill(cx: &mut Context, args: Args) -> Result {
    let (is_old_form, old_form) = (args.len() == 3, [b"addr", args[2]]);
    let victims =
        filter::select(cx, if is_old_form { &old_form } else { &args[2..] }, !is_old_form)?;
    let victims: Vec<ClientId> = victims.iter().map(|session| session.id).collect();
    match (is_old_form, victims.len()) {
        (true, 0) => return Err(Error::new("ERR No such client")),
        (true, _) => cx.out.ok(),
        (false, count) => cx.out.int(count),
    }
    victims.into_iter().for_each(|victim| cx.kill(victim));
    Ok(())
}
