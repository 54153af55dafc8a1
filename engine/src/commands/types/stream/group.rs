//! XGROUP, which creates and removes consumer groups and their consumers.

use tuttidb_store::db::{Event, Expiry, Store};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::stream::{ConsumerActivity, Progress};
use tuttidb_store::value::{Blob, Editor, Stream};

use super::{group_position, ids, subcommand_syntax};
use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::Context;

const NO_STREAM: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// Parses the options of CREATE and SETID. Returns ENTRIESREAD, and whether MKSTREAM was given.
fn parse_options(args: Args, is_create: bool) -> Result<(Option<i64>, bool)> {
    let (mut options, mut entries_read, mut makes_stream) = (Options(&args[5..]), None, false);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"mkstream" if is_create => makes_stream = true,
            b"entriesread" if !options.0.is_empty() => match options.int()? {
                ..-1 => return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1")),
                read => entries_read = (read >= 0).then_some(read),
            },
            _ => return Err(subcommand_syntax("XGROUP", args[1])),
        }
    }
    Ok((entries_read, makes_stream))
}

fn edit<R>(
    cx: &mut Context,
    key: &[u8],
    edit: impl FnOnce(&mut Editor<Stream>) -> Result<R>,
) -> Result<R> {
    cx.store.edit_unwatched(key, edit)?.ok_or(NO_STREAM)
}

pub fn create(cx: &mut Context, args: Args) -> Result {
    let (key, name, (entries_read, makes_stream)) = (args[2], args[3], parse_options(args, true)?);
    let last_id = cx.store.get::<Stream>(key)?.map(|stream| stream.counters().last_id);
    let is_missing = last_id.is_none();
    let last_id = match args[4] {
        _ if is_missing && !makes_stream => return Err(NO_STREAM),
        _ if args.len() > 8 => return Err(subcommand_syntax("XGROUP", args[1])),
        b"$" => last_id.unwrap_or_default(),
        id => ids::exact(id)?,
    };
    let create = |stream: &mut Editor<Stream>| {
        stream.create_group(name, Progress { last_id, entries_read });
    };
    if is_missing {
        cx.store.put(key, cx.store.limits.build(create), Expiry::Never, Event::XgroupCreate);
    } else {
        edit(cx, key, |stream| {
            if stream.groups().find(name).is_some() {
                return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
            }
            create(stream);
            Ok(())
        })?;
        cx.store.notify(key, Event::XgroupCreate, false);
    }
    cx.store.propagate(args);
    cx.out.ok();
    Ok(())
}

pub fn setid(cx: &mut Context, args: Args) -> Result {
    let (key, name, (entries_read, _)) = (args[2], args[3], parse_options(args, false)?);
    let progress = edit(cx, key, |stream| {
        let group = group_position(stream, key, name)?;
        let last_id = match args[4] {
            _ if args.len() > 7 => return Err(subcommand_syntax("XGROUP", args[1])),
            b"$" => stream.counters().last_id,
            id => ids::bound(id, 0)?,
        };
        stream.set_progress(group, Progress { last_id, entries_read });
        Ok(stream.groups()[group].progress)
    })?;
    cx.store.notify(key, Event::XgroupSetid, false);
    propagate_progress(cx.store, key, name, progress);
    cx.out.ok();
    Ok(())
}

pub fn propagate_progress(store: &mut Store, key: &[u8], group: &[u8], progress: Progress) {
    let (id, read) = (progress.last_id.text(), Blob::from_int(progress.entries_read.unwrap_or(-1)));
    store.propagate(&[&b"XGROUP"[..], b"SETID", key, group, &id, b"ENTRIESREAD", &read]);
}

pub fn destroy(cx: &mut Context, args: Args) -> Result {
    let existed = edit(cx, args[2], |stream| {
        Ok(stream.groups().find(args[3]).inspect(|group| stream.destroy_group(*group)).is_some())
    })?;
    if existed {
        // Wake the clients blocked in this group, so that they learn it is gone.
        cx.store.notify(args[2], Event::XgroupDestroy, true);
        cx.store.propagate(args);
    }
    cx.out.flag(existed);
    Ok(())
}

pub fn createconsumer(cx: &mut Context, args: Args) -> Result {
    let (key, group, name, now) = (args[2], args[3], args[4], cx.store.now);
    let is_new = edit(cx, key, |stream| {
        let group = group_position(stream, key, group)?;
        let is_new = stream.groups()[group].consumers.find(name).is_none();
        if is_new {
            stream.add_consumer(group, name, ConsumerActivity { seen: now, active: None });
        }
        Ok(is_new)
    })?;
    if is_new {
        announce_new_consumer(cx.store, key, group, name);
    }
    cx.out.flag(is_new);
    Ok(())
}

pub fn announce_new_consumer(store: &mut Store, key: &[u8], group: &[u8], consumer: &[u8]) {
    store.notify(key, Event::XgroupCreateconsumer, false);
    store.propagate(&[&b"XGROUP"[..], b"CREATECONSUMER", key, group, consumer]);
}

pub fn delconsumer(cx: &mut Context, args: Args) -> Result {
    let pending = edit(cx, args[2], |stream| {
        let group = group_position(stream, args[2], args[3])?;
        let consumer = stream.groups()[group].consumers.find(args[4]);
        Ok(consumer.map(|consumer| stream.remove_consumer(group, consumer)))
    })?;
    if pending.is_some() {
        cx.store.notify(args[2], Event::XgroupDelconsumer, false);
        cx.store.propagate(args);
    }
    cx.out.int(pending.unwrap_or(0));
    Ok(())
}
