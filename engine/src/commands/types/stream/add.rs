//! XADD and XSETID, which change the end of a stream.

use smallvec::SmallVec;
use tuttidb_store::db::{Event, Feature, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::stream::{self, Counters, Field, Id};
use tuttidb_store::value::{Editor, Stream};

use super::delete::Policy;
use super::idempotency::{Tag, TagOption};
use super::ids::{self, NewId};
use super::is_replayed;
use super::trim::{self, TrimOptions, Trimming};
use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::Context;

struct Add<'a> {
    creates: bool,
    tag: Option<Tag<'a>>,
    trim: Option<Trimming>,
    wanted: NewId,
    fields: &'a [Field<'a>],
}

impl<'a> Add<'a> {
    #[inline]
    fn parse(cx: &Context, mut options: Options<'a>) -> Result<Self> {
        let (mut trim, mut tag) = (TrimOptions::default(), TagOption::default());
        let (mut creates, mut wanted) = (true, NewId::Any);
        while let Some(word) = options.keyword() {
            if word.lower() == b"nomkstream" {
                creates = false;
            } else if !trim.read(&word, &mut options)? && !tag.read(&word, &mut options)? {
                wanted = NewId::parse(word.raw)?;
                break;
            }
        }
        if tag.is_given() && !matches!(wanted, NewId::Any) && !is_replayed(cx.store) {
            return Err(Error::new(
                "ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs",
            ));
        }
        let trim = trim.finish(cx, false)?;
        let (fields @ [_, ..], []) = options.0.as_chunks() else {
            return Err(Error::arity("xadd"));
        };
        if matches!(wanted, NewId::Exact(Id::ZERO)) {
            return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
        }
        Ok(Self { creates, tag: tag.finish(fields), trim, wanted, fields })
    }

    /// Returns `None` if the stream is missing and may not be created.
    #[inline]
    fn append(&self, stream: &mut Editor<Stream>, now: i64) -> Result<Option<Id>> {
        if stream.is_new() && !self.creates {
            return Ok(None);
        }
        let last = stream.counters().last_id;
        let id = self.wanted.after(last, now).ok_or(Error::new(if last == Id::MAX {
            "ERR The stream has exhausted the last possible ID, unable to add more items"
        } else {
            "ERR The ID specified in XADD is equal or smaller than the target stream top item"
        }))?;
        if stream::byte_len(self.fields) > stream::MAX_BYTES {
            return Err(Error::new("ERR Elements are too large to be stored"));
        }
        stream.append(id, self.fields);
        stream.expire_some_iids(now);
        Ok(Some(id))
    }

    #[inline]
    fn propagate(&self, store: &mut Store, key: &[u8], options: &[&[u8]], id: &[u8]) {
        if store.effects.enabled {
            let mut words = SmallVec::<[&[u8]; 16]>::from_slice(&[b"XADD", key]);
            words.extend_from_slice(options);
            words.push(id);
            words.extend_from_slice(self.fields.as_flattened());
            store.propagate(&words);
        }
    }
}

pub fn xadd(cx: &mut Context, args: Args) -> Result {
    let (key, add, now) = (args[1], Add::parse(cx, Options(&args[2..]))?, cx.store.now);
    if let Some(tag) = &add.tag
        && let Some(id) = tag.count_if_duplicate(cx.store, key, add.wanted)?
    {
        // The effect carries the count, and makes a WAIT after this reply cover the original. It
        // names the original's ID, so a replica that has forgotten the iid adds nothing.
        cx.store.effects.require(Feature::Idempotency);
        add.propagate(cx.store, key, &[b"NOMKSTREAM", b"IDMP", tag.producer, &tag.iid], &id.text());
        cx.out.bulk(id.text());
        return Ok(());
    }
    let added = cx.store.edit_or_create(key, Event::Xadd, |stream| add.append(stream, now))?;
    let Some(id) = added else {
        cx.out.null();
        return Ok(());
    };
    let text = id.text();
    cx.out.bulk(&text);

    if add.tag.is_none()
        && let Some(Trimming { trim, policy: Policy::KeepRef }) = add.trim
    {
        match trim::oldest(cx.store, key, trim)? {
            (0, _) => add.propagate(cx.store, key, &[], &text),
            (_, left) => add.propagate(cx.store, key, &[b"MAXLEN", &left], &text),
        }
        return Ok(());
    }
    // The iid is a separate effect, so a replica that is late to forget it still adds the entry.
    add.propagate(cx.store, key, &[], &text);
    if let Some(tag) = &add.tag {
        tag.remember(cx, key, id)?;
    }
    add.trim.map(|trimming| trimming.execute(cx.store, key)).transpose().map(drop)
}

pub fn xsetid(cx: &mut Context, args: Args) -> Result {
    let too_low =
        |than| Error::from(format!("ERR The ID specified in XSETID is smaller than {than}"));
    let (key, last_id, mut options) = (args[1], ids::exact(args[2])?, Options(&args[3..]));
    let (mut entries_added, mut max_deleted_id) = (None, Id::ZERO);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"entriesadded" => match options.int()? {
                ..0 => return Err(Error::new("ERR entries_added must be positive")),
                added => entries_added = Some(added),
            },
            b"maxdeletedid" => match ids::exact(options.value()?)? {
                id if id > last_id => return Err(too_low("the provided max_deleted_entry_id")),
                id => max_deleted_id = id,
            },
            _ => return Err(error::SYNTAX),
        }
    }
    // Redis 7.0 allows a last ID below a deleted one, so its AOF or replication stream may have
    // one.
    let checks_deleted = !is_replayed(cx.store);
    let edited = cx.store.edit_unwatched::<Stream, _>(key, |stream| {
        let before = stream.counters();
        if checks_deleted && last_id < before.max_deleted_id {
            return Err(too_low("current max_deleted_entry_id"));
        }
        if stream.last().is_some_and(|last| last_id < last.id) {
            return Err(too_low("the target stream top item"));
        }
        let entries_added = entries_added.unwrap_or(before.entries_added);
        if entries_added < stream.len() as i64 {
            return Err(Error::new(
                "ERR The entries_added specified in XSETID is smaller than the target stream length",
            ));
        }
        if max_deleted_id == Id::ZERO {
            max_deleted_id = before.max_deleted_id;
        }
        stream.set_counters(Counters { last_id, max_deleted_id, entries_added });
        Ok(())
    })?;
    edited.ok_or(error::NO_SUCH_KEY)?;
    cx.store.notify(key, Event::Xsetid, false);
    cx.store.propagate(args);
    cx.out.ok();
    Ok(())
}
