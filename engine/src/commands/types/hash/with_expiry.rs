//! HGETEX, HSETEX and HGETDEL, which read or set fields and also decide how long they stay.
//!
//! They propagate as older commands, so that Redis 7.4 can be a replica.

use tuttidb_store::db::{Event, Expiry, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Hash;

use super::expire::{self, Words, propagate, propagate_expiry};
use super::fields;
use crate::commands::keys::expire::TimeFormat;
use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::{Context, commands};

commands! { HASH;
    "hgetdel" -5 hgetdel [WRITE FAST] [at(1) => RW ACCESS DELETE]
        "key FIELDS numfields field [field ...]" "Returns the values of fields, and deletes them.";
    "hgetex" -5 hgetex [WRITE FAST] [at(1) => RW ACCESS UPDATE]
        "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] FIELDS numfields field [field ...]"
        "Returns the values of fields, and sets or removes their expiry.";
    "hsetex" -6 hsetex [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW UPDATE]
        "key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]"
        "Sets fields with their expiry, if the key and all the fields meet the conditions.";
}

#[derive(Default)]
struct Request<'a> {
    /// The names for HGETEX, and the names and values for HSETEX.
    fields: Args<'a>,
    expiry: Option<Expiry>,
    /// Whether the key must exist or must not. Only Valkey has this condition.
    key_exists: Option<bool>,
    /// Whether every field must exist or none may.
    fields_exist: Option<bool>,
}

impl<'a> Request<'a> {
    #[inline]
    fn parse(store: &Store, words: Args<'a>, sets: bool) -> Result<Self> {
        const BAD_COUNT: Error = Error::new("ERR invalid number of fields");
        let (command, untimed) = if sets { ("hsetex", "KEEPTTL") } else { ("hgetex", "PERSIST") };
        let (mut options, mut request) = (Options(words), Self::default());
        let may_repeat = fields::is_replayed(store);
        while let Some(word) = options.keyword() {
            let format = match word.lower() {
                b"fields" if !request.fields.is_empty() => return Err(fields::REPEATED),
                b"fields" if options.0.is_empty() => return Err(Error::arity(command)),
                b"fields" => {
                    let width = if sets { 2 } else { 1 };
                    request.fields = fields::take_fields(&mut options, width, BAD_COUNT)?;
                    continue;
                }
                name @ (b"fnx" | b"fxx") if sets => {
                    if request.fields_exist.replace(name == b"fxx").is_some() && !may_repeat {
                        return Err(Error::new(
                            "ERR Only one of FXX or FNX arguments can be specified",
                        ));
                    }
                    continue;
                }
                name @ (b"nx" | b"xx") if sets => {
                    if request.key_exists.replace(name == b"xx") == Some(name != b"xx") {
                        return Err(error::SYNTAX);
                    }
                    continue;
                }
                b"ex" => Some(TimeFormat::Seconds),
                b"px" => Some(TimeFormat::Millis),
                b"exat" => Some(TimeFormat::UnixSeconds),
                b"pxat" => Some(TimeFormat::UnixMillis),
                _ if word.raw.eq_ignore_ascii_case(untimed.as_bytes()) => None,
                _ => return Err(fields::unknown_argument(word.raw)),
            };
            if request.expiry.is_some() && !may_repeat {
                return Err(format!(
                    "ERR Only one of EX, PX, EXAT, PXAT or {untimed} arguments can be specified"
                )
                .into());
            }
            request.expiry = Some(match format {
                None if sets => Expiry::Keep,
                None => Expiry::Never,
                Some(format) => {
                    let amount = options.value().or(Err(Error::new("ERR missing expire time")))?;
                    Expiry::At(fields::parse_time(store, amount, format, command)?)
                }
            });
        }
        if request.fields.is_empty() {
            return Err(Error::new("ERR missing FIELDS argument"));
        }
        Ok(request)
    }
}

fn hgetdel(cx: &mut Context, args: Args) -> Result {
    let (key, names) = (args[1], fields::only_fields(cx.store, args)?);
    cx.store.expire_fields(key, names.iter().copied());
    cx.out.array(names.len());
    let has_deleted = cx.store.edit_or_create::<Hash, _>(key, Event::Hdel, |hash| {
        for name in names {
            let (position, field) = hash.field(name).unzip();
            cx.out.bulk_or_null(field.map(|field| field.value));
            position.inspect(|position| hash.remove_at(*position));
        }
        Ok(hash.changed())
    })?;
    if has_deleted {
        propagate(cx.store, &[b"HDEL", key], names);
    }
    Ok(())
}

fn hgetex(cx: &mut Context, args: Args) -> Result {
    let (key, parsed) = (args[1], Request::parse(cx.store, &args[2..], false));
    let Request { fields: names, expiry, .. } = fields::type_error_first(cx.store, key, parsed)?;
    let Some(expiry) = expiry else { return super::reply_values(cx, key, names) };
    cx.out.array(names.len());
    let reply = |value: Option<&[u8]>, _| cx.out.bulk_or_null(value);
    match expiry {
        Expiry::At(at) => expire::expire_at(cx.store, key, names, at, &[], reply),
        _ => expire::persist(cx.store, key, names, reply),
    }
}

fn hsetex(cx: &mut Context, args: Args) -> Result {
    let (key, request) = (args[1], Request::parse(cx.store, &args[2..], true)?);
    let (expiry, (pairs, _)) =
        (request.expiry.unwrap_or(Expiry::Never), request.fields.as_chunks());
    let names = || pairs.iter().map(|[name, _]| *name);
    if request.key_exists.is_some() {
        cx.store.expire_all_fields(key);
    }
    cx.store.expire_fields(key, names());
    let mut kept = Vec::new();
    let is_set = cx.store.edit_or_create::<Hash, _>(key, Event::Hset, |hash| {
        if request.key_exists == Some(hash.is_new())
            || request
                .fields_exist
                .is_some_and(|must| names().any(|name| hash.contains(name) != must))
        {
            return Ok(false);
        }
        if expiry == Expiry::Keep {
            kept.extend(names().filter_map(|name| Some((name, hash.field(name)?.1.expiry?))));
        }
        pairs.iter().for_each(|[name, value]| _ = hash.set(name, value, expiry));
        Ok(true)
    })?;
    cx.out.flag(is_set);
    if !is_set {
        return Ok(());
    }
    if matches!(expiry, Expiry::At(at) if cx.store.has_passed(at)) {
        cx.store.edit::<Hash, _>(key, Event::Hdel, |hash| {
            names().for_each(|name| _ = hash.remove(name));
            Ok(())
        })?;
        propagate(cx.store, &[b"HDEL", key], &names().collect::<Words>());
        return Ok(());
    }
    propagate(cx.store, &[b"HSET", key], request.fields);
    kept.into_iter().for_each(|(name, at)| propagate_expiry(cx.store, key, at, &[name]));
    if let Expiry::At(at) = expiry {
        cx.store.notify(key, Event::Hexpire, false);
        propagate_expiry(cx.store, key, at, &names().collect::<Words>());
    }
    Ok(())
}
