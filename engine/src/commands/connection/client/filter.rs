//! The filters of CLIENT LIST and CLIENT KILL.

use std::collections::BTreeSet;

use tuttidb_proto::parse_int;
use tuttidb_store::error::{self, Error, Result};

use crate::clients::Session;
use crate::settings::ClientKind;
use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::Context;

pub const INVALID_ID: Error = Error::new("ERR client-id should be greater than 0");

/// The flags that Valkey knows. No connection here has those that CLIENT LIST never shows.
const FLAGS: &[u8] = b"bcdeirtuxABEIMNOPRSTU";

type Test<'a> = Box<dyn Fn(&Session) -> bool + 'a>;

/// Returns the connections that pass every filter, oldest first. `skips_self` is the default of
/// SKIPME.
pub fn select<'a>(
    cx: &'a Context,
    filters: Args,
    mut skips_self: bool,
) -> Result<Vec<&'a Session>> {
    let (mut sessions, mut options) = (cx.sessions(), Options(filters));
    while let Some(word) = options.keyword() {
        let value = options.value()?;
        if word.lower() == b"skipme" {
            skips_self = args::either(value, "yes", "no").ok_or(error::SYNTAX)?;
            continue;
        }
        let negated = word.lower().strip_prefix(b"not-");
        let test =
            parse(cx, negated.unwrap_or(word.lower()), negated.is_some(), value, &mut options)?;
        sessions.retain(|session| test(session) != negated.is_some());
    }
    sessions.retain(|session| !skips_self || session.id != cx.session.id);
    Ok(sessions)
}

/// Parses the filter `name`, given without its `NOT-`. Only ID takes more values from `options`.
fn parse<'a>(
    cx: &Context,
    name: &[u8],
    is_negated: bool,
    value: &'a [u8],
    options: &mut Options,
) -> Result<Test<'a>> {
    let uptime = cx.server.clock.uptime();
    let is_value = move |text: &[u8]| !text.is_empty() && text == value;
    let letters = |known: &[u8], kind: &str| {
        if value.iter().all(|letter| known.contains(letter)) {
            return Ok(BTreeSet::from_iter(value.iter().copied()));
        }
        let filter =
            if is_negated { format!("NOT-{}", kind.to_uppercase()) } else { "provided".into() };
        Err(Error::quoting(
            &format!("ERR Unknown {kind} found in the {filter} filter: "),
            value,
            "",
        ))
    };
    Ok(match name {
        b"id" => {
            let mut ids = BTreeSet::from([args::at_least(1, value, INVALID_ID)? as u64]);
            while options.0.first().is_some_and(|id| parse_int(id).is_some()) {
                ids.insert(args::at_least(1, options.value()?, INVALID_ID)? as u64);
            }
            Box::new(move |session| ids.contains(&session.id.0))
        }
        b"type" => {
            let kind = kind(value)?;
            Box::new(move |session| session.kind() == kind)
        }
        b"user" if cx.server.acl.find(value).is_none() => {
            return Err(Error::quoting("ERR No such user '", value, "'"));
        }
        b"user" => Box::new(move |session| session.auth.user.name.as_bytes() == value),
        b"addr" => Box::new(move |session| session.peer.address.as_bytes() == value),
        b"laddr" => Box::new(move |session| session.peer.local_address.as_bytes() == value),
        b"ip" => {
            Box::new(move |session| session.host().is_some_and(|host| is_value(host.as_bytes())))
        }
        b"name" => Box::new(move |session| is_value(&session.name)),
        b"lib-name" => Box::new(move |session| is_value(&session.library)),
        b"lib-ver" => Box::new(move |session| is_value(&session.library_version)),
        b"db" => {
            let name = if is_negated { "NOT-DB" } else { "DB" };
            let last = cx.store.dbs().len() - 1;
            let db = cx.db_index(int(value, name)?);
            let db = db.map_err(|_| format!("ERR {name} number should be between 0 and {last}"))?;
            Box::new(move |session| session.db == db)
        }
        b"flags" => {
            let wanted = letters(FLAGS, "flags")?;
            Box::new(move |session| wanted.is_subset(&session.flags().bytes().collect()))
        }
        b"capa" => {
            let wanted = letters(b"r", "capa")?;
            Box::new(move |session| wanted.is_empty() || session.follows_redirects)
        }
        b"maxage" if !is_negated => {
            let seconds = positive(value, "maxage")?;
            Box::new(move |session| (uptime - session.created) / 1000 >= seconds)
        }
        b"idle" if !is_negated => {
            let seconds = positive(value, "idle")?;
            Box::new(move |session| session.idle_millis(uptime) / 1000 >= seconds)
        }
        _ => return Err(error::SYNTAX),
    })
}

fn kind(name: &[u8]) -> Result<ClientKind> {
    Ok(match Keyword::new(name).lower() {
        b"normal" => ClientKind::Normal,
        b"master" | b"primary" => ClientKind::Primary,
        b"replica" | b"slave" => ClientKind::Replica,
        b"pubsub" => ClientKind::Pubsub,
        _ => return Err(Error::quoting("ERR Unknown client type '", name, "'")),
    })
}

fn int(value: &[u8], name: &str) -> Result<i64> {
    parse_int(value).ok_or_else(|| format!("ERR {name} is not an integer or out of range").into())
}

fn positive(value: &[u8], name: &str) -> Result<i64> {
    match int(value, name)? {
        number @ 1.. => Ok(number),
        _ => Err(format!("ERR {name} should be greater than 0").into()),
    }
}
