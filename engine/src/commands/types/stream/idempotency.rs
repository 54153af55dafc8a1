//! The IDMP and IDMPAUTO options of XADD, with XCFGSET and XIDMPRECORD.

use tuttidb_store::db::{Feature, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::stream::{Field, Id, IidCounts, Retention};
use tuttidb_store::value::{Blob, Editor, Stream};
use xxhash_rust::xxh3::Xxh3Default;

use super::ids::{self, NewId};
use super::is_replayed;
use crate::spec::Args;
use crate::spec::args::{Keyword, Options};
use crate::transaction::Context;

/// The producer, and the iid unless it is to come from the entry's content.
#[derive(Default)]
pub struct TagOption<'a>(Option<(&'a [u8], Option<&'a [u8]>)>);

impl<'a> TagOption<'a> {
    /// Parses the option `word`. Returns false if it is not IDMP or IDMPAUTO.
    #[inline]
    pub fn read(&mut self, word: &Keyword, options: &mut Options<'a>) -> Result<bool> {
        let (name, producer, iid, rest) = match (word.lower(), options.0) {
            (b"idmp", [producer, iid, rest @ ..]) => ("IDMP", *producer, Some(*iid), rest),
            (b"idmpauto", [producer, rest @ ..]) => ("IDMPAUTO", *producer, None, rest),
            _ => return Ok(false),
        };
        options.0 = rest;
        let fault = match (self.0.replace((producer, iid)), producer, iid) {
            (Some(_), ..) => "IDMP/IDMPAUTO specified multiple times".into(),
            (_, b"", _) => format!("{name} requires a non-empty producer ID"),
            (.., Some(b"")) => format!("{name} requires a non-empty idempotent ID"),
            _ => return Ok(true),
        };
        Err(format!("ERR syntax error, {fault}").into())
    }

    pub fn is_given(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub fn finish(self, fields: &[Field]) -> Option<Tag<'a>> {
        let (producer, iid) = self.0?;
        Some(Tag { producer, iid: iid.map_or_else(|| iid_of(fields), Blob::new) })
    }
}

/// Digests the fields, whatever their order. The result equals what Redis stores, so a message is
/// still recognized after the stream has moved between the two.
fn iid_of(fields: &[Field]) -> Blob {
    let (mut sums, mut xors) = ([0u64; 2], [0u64; 2]);
    for [name, value] in fields {
        let mut hasher = Xxh3Default::new();
        [name, &(name.len() as u64).to_le_bytes()[..], value]
            .iter()
            .for_each(|part| hasher.update(part));
        let digest = hasher.digest128();
        for (at, half) in [digest as u64, (digest >> 64) as u64].into_iter().enumerate() {
            sums[at] = sums[at].wrapping_add(half);
            xors[at] ^= half;
        }
    }
    let halves = [sums[0] ^ xors[1].rotate_left(1), sums[1] ^ xors[0].rotate_left(1)];
    Blob::new(halves.map(u64::to_le_bytes).as_flattened())
}

/// What identifies a message: its producer and its idempotent ID.
pub struct Tag<'a> {
    pub producer: &'a [u8],
    pub iid: Blob,
}

impl Tag<'_> {
    fn find(&self, stream: &mut Editor<Stream>, now: i64) -> Option<Id> {
        stream.expire_iids_of(self.producer, now);
        stream.idempotency()?.find(self.producer, &self.iid)
    }

    /// If the stream has had this message, counts a duplicate and returns the original's ID.
    pub fn count_if_duplicate(
        &self,
        store: &mut Store,
        key: &[u8],
        wanted: NewId,
    ) -> Result<Option<Id>> {
        let (now, is_replayed) = (store.now, is_replayed(store));
        let edit = |stream: &mut Editor<Stream>| {
            let (known, last) = (self.find(stream, now), stream.counters().last_id);
            // A replay follows the primary's decision, whatever has expired here. Redis propagates
            // a duplicate with `*`, and tuttidb with the original's ID.
            let original = match wanted {
                _ if !is_replayed => known,
                NewId::Exact(id) => (id <= last || known == Some(id)).then_some(id),
                _ => known.or(Some(last)),
            };
            if original.is_some() {
                stream.update_iid_counts(|counts| IidCounts {
                    duplicates: counts.duplicates.saturating_add(1),
                    ..counts
                });
            }
            Ok(original)
        };
        Ok(store.edit_unwatched(key, edit)?.flatten())
    }

    /// Records that the entry `id` is this message, and propagates that.
    pub fn remember(&self, cx: &mut Context, key: &[u8], id: Id) -> Result {
        let default = default_retention(cx);
        let first_retention = cx.store.edit_unwatched::<Stream, _>(key, |stream| {
            if stream.idempotency().is_none() {
                stream.set_retention(default);
            }
            let unused = stream.idempotency().filter(|state| state.counts.added == 0);
            let first_retention = unused.map(|state| state.retention);
            stream.remember_iid(self.producer, &self.iid, id);
            Ok(first_retention)
        })?;
        // Whoever replays this may have other settings.
        if let Some(retention) = first_retention.flatten() {
            propagate_retention(cx.store, key, retention);
        }
        cx.store.effects.require(Feature::Idempotency);
        cx.store.propagate(&[b"XIDMPRECORD", key, self.producer, &self.iid, &id.text()]);
        Ok(())
    }
}

/// The retention of a stream that has none of its own.
pub fn default_retention(cx: &Context) -> Retention {
    let settings = &cx.server.settings;
    Retention { seconds: settings.stream_idmp_duration, max_iids: settings.stream_idmp_maxsize }
}

fn propagate_retention(store: &mut Store, key: &[u8], retention: Retention) {
    let [seconds, max] = [retention.seconds, retention.max_iids].map(|n| Blob::from_int(n.into()));
    store.effects.require(Feature::Idempotency);
    store.propagate(&[b"XCFGSET", key, b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &max]);
}

/// Returns `before` with the changes that the options of XCFGSET ask for.
fn parse_retention(mut options: Options, before: Retention) -> Result<Retention> {
    if options.0.is_empty() {
        return Err(Error::new("ERR At least one parameter must be specified"));
    }
    let (mut seconds, mut max_iids) = (None, None);
    while let Some(word) = options.keyword() {
        let (limit, name, range, unit) = match word.lower() {
            _ if options.0.is_empty() => return Err(error::SYNTAX),
            b"idmp-duration" => (&mut seconds, "IDMP-DURATION", Retention::SECONDS, "seconds"),
            b"idmp-maxsize" => (&mut max_iids, "IDMP-MAXSIZE", Retention::MAX_IIDS, "entries"),
            _ => return Err(error::SYNTAX),
        };
        if limit.is_some() {
            return Err(format!("ERR {name} specified multiple times").into());
        }
        *limit = u32::try_from(options.int()?).ok().filter(|value| range.contains(value));
        if limit.is_none() {
            let (min, max) = range.into_inner();
            return Err(format!("ERR {name} must be between {min} and {max} {unit}").into());
        }
    }
    Ok(Retention {
        seconds: seconds.unwrap_or(before.seconds),
        max_iids: max_iids.unwrap_or(before.max_iids),
    })
}

pub fn xcfgset(cx: &mut Context, args: Args) -> Result {
    let (key, default) = (args[1], default_retention(cx));
    let changed = cx.store.edit_unwatched::<Stream, _>(key, |stream| {
        let before = stream.idempotency().map_or(default, |state| state.retention);
        let after = parse_retention(Options(&args[2..]), before)?;
        Ok((after != before).then_some(after).inspect(|after| stream.set_retention(*after)))
    })?;
    if let Some(retention) = changed.ok_or(error::NO_SUCH_KEY)? {
        propagate_retention(cx.store, key, retention);
    }
    cx.out.ok();
    Ok(())
}

pub fn xidmprecord(cx: &mut Context, args: Args) -> Result {
    const TAKEN: Error =
        Error::new("ERR IID already exists for this producer with a different stream ID");
    let (key, id) = (args[1], ids::exact(args[4])?);
    let tag = Tag { producer: args[2], iid: Blob::new(args[3]) };
    let (now, is_replayed) = (cx.store.now, is_replayed(cx.store));
    let is_new = cx.store.edit_unwatched::<Stream, _>(key, |stream| {
        if tag.producer.is_empty() {
            return Err(Error::new("ERR producer ID must be non-empty"));
        } else if tag.iid.is_empty() {
            return Err(Error::new("ERR idempotent ID must be non-empty"));
        }
        // An AOF that Redis rewrote as commands lists the iids of deleted entries too.
        if is_replayed {
            return Ok(true);
        }
        stream.get(id).ok_or(Error::new("ERR No such message in stream"))?;
        match tag.find(stream, now) {
            Some(known) if known != id => Err(TAKEN),
            known => Ok(known.is_none()),
        }
    })?;
    if is_new.ok_or(error::NO_SUCH_KEY)? {
        tag.remember(cx, key, id)?;
    }
    cx.out.ok();
    Ok(())
}
