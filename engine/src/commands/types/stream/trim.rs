//! XTRIM, and the trimming that XADD shares with it.
//!
//! A trim is propagated by its result rather than by its options, because a replica's
//! node boundaries may differ.

use tuttidb_store::db::{Event, Feature, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::stream::{Id, Threshold, Trim};
use tuttidb_store::value::{Blob, Editor, Stream};

use super::delete::{Policy, acknowledge_everywhere};
use super::{ids, is_replayed};
use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::Context;

/// The trimming options of XADD and XTRIM, before they are validated.
#[derive(Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    policy: Option<Policy>,
}

impl TrimOptions {
    /// Parses the option `word`. Returns false if it is not a trimming option.
    #[inline]
    pub fn read(&mut self, word: &Keyword, options: &mut Options) -> Result<bool> {
        let count = |arg: &[u8], error: &'static str| {
            usize::try_from(args::int(arg)?).map_err(|_| Error::new(error))
        };
        if self.policy.is_none()
            && let Some(policy) = Policy::named(word)
        {
            self.policy = Some(policy);
            return Ok(true);
        }
        match word.lower() {
            _ if options.0.is_empty() => return Ok(false),
            b"maxlen" | b"minid" if self.threshold.is_some() => {
                return Err(Error::new(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            strategy @ (b"maxlen" | b"minid") => {
                if let [b"~" | b"=", _, ..] = options.0 {
                    self.is_approximate = options.value()? == b"~";
                }
                let value = options.value()?;
                self.threshold = Some(if strategy == b"minid" {
                    Threshold::MinId(ids::exact(value)?)
                } else {
                    Threshold::MaxLen(count(value, "ERR The MAXLEN argument must be >= 0.")?)
                });
            }
            b"limit" => {
                self.limit = Some(count(options.value()?, "ERR The LIMIT argument must be >= 0.")?);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Validates the options. `is_required` is true for XTRIM, which must be given a strategy.
    #[inline]
    pub fn finish(self, cx: &Context, is_required: bool) -> Result<Option<Trimming>> {
        let fault = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if is_required => "XTRIM must be called with a trimming strategy",
            // Redis propagates an approximate trim as an exact one, but leaves its LIMIT in.
            (_, Some(_)) if !self.is_approximate && !is_replayed(cx.store) => {
                "LIMIT cannot be used without the special ~ option"
            }
            (None, _) => return Ok(None),
            (Some(threshold), limit) => {
                let max_entries = match (limit, cx.store.limits.stream.items) {
                    (Some(0), _) => usize::MAX,
                    (Some(limit), _) => limit,
                    (None, 0) => 10_000,
                    (None, per_node) => per_node.min(10_000) * 100,
                };
                let whole_nodes = self.is_approximate.then_some(max_entries);
                let policy = self.policy.unwrap_or_default();
                return Ok(Some(Trimming { trim: Trim { threshold, whole_nodes }, policy }));
            }
        };
        Err(format!("ERR syntax error, {fault}").into())
    }
}

#[derive(Clone, Copy)]
pub struct Trimming {
    pub trim: Trim,
    pub policy: Policy,
}

impl Trimming {
    /// Trims and propagates. Returns the number of entries removed.
    pub fn execute(self, store: &mut Store, key: &[u8]) -> Result<usize> {
        if self.policy != Policy::KeepRef {
            return self.execute_by_entry(store, key);
        }
        let (removed, left) = oldest(store, key, self.trim)?;
        if removed > 0 {
            store.propagate(&[b"XTRIM", key, b"MAXLEN", &left]);
        }
        Ok(removed)
    }

    fn execute_by_entry(self, store: &mut Store, key: &[u8]) -> Result<usize> {
        let edit = |stream: &mut Editor<Stream>| {
            let ids = stream.trimmable(self.trim, self.policy == Policy::Acked);
            ids.iter().for_each(|id| _ = stream.trim_entry(*id));
            Ok((ids, stream.len(), stream.first().map_or(Id::MAX, |entry| entry.id)))
        };
        let (ids, left, first) = store.edit(key, Event::Xtrim, edit)?.unwrap_or_default();
        let Some(last) = ids.last() else { return Ok(0) };
        // Redis 7.0 can leave a gap only with XDEL, which would raise `max-deleted-entry-id`. With
        // ACKED, what MAXLEN removes depends on the nodes, unless it is 0.
        if *last > first {
            store.effects.require(Feature::AckedTrim);
        }
        match (*last > first, last.next().map(Id::text)) {
            (false, _) => {
                store.propagate(&[b"XTRIM", key, b"MAXLEN", &Blob::from_int(left as i64)])
            }
            (true, Some(next)) => store.propagate(&[b"XTRIM", key, b"MINID", &next, b"ACKED"]),
            (true, None) => store.propagate(&[b"XTRIM", key, b"MAXLEN", b"0", b"ACKED"]),
        }
        if self.policy == Policy::DelRef {
            acknowledge_everywhere(store, key, &ids)?;
        }
        Ok(ids.len())
    }
}

/// Trims without regard to groups, and propagates nothing. Returns the number of entries removed,
/// and the remaining length.
pub fn oldest(store: &mut Store, key: &[u8], trim: Trim) -> Result<(usize, Blob)> {
    let edit = |stream: &mut Editor<Stream>| Ok((stream.trim(trim), stream.len()));
    let (removed, left) = store.edit(key, Event::Xtrim, edit)?.unwrap_or_default();
    Ok((removed, Blob::from_int(left as i64)))
}

pub fn xtrim(cx: &mut Context, args: Args) -> Result {
    let (mut options, mut trim) = (Options(&args[2..]), TrimOptions::default());
    while let Some(word) = options.keyword() {
        if !trim.read(&word, &mut options)? {
            return Err(error::SYNTAX);
        }
    }
    let trimming = trim.finish(cx, true)?.ok_or(error::SYNTAX)?;
    cx.out.int(trimming.execute(cx.store, args[1])?);
    Ok(())
}
