//! XNACK, which takes pending entries from their consumers, for any consumer to claim.

use tuttidb_store::db::{Event, Feature};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::stream::{Id, Pending};
use tuttidb_store::value::{Editor, Stream};

use super::{find_group, ids};
use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::Context;

/// What becomes of an entry's delivery count.
#[derive(Clone, Copy)]
enum Recount {
    Lower,
    Keep,
    Set(i64),
}

struct Release {
    recount: Recount,
    forces: bool,
    ids: Vec<Id>,
}

impl Release {
    fn parse(mode: &[u8], mut options: Options) -> Result<Self> {
        const BAD_COUNT: Error = Error::new("ERR numids must be a positive integer");
        const TOO_FEW: Error = Error::new("ERR number of IDs doesn't match numids");
        let mut recount = match Keyword::new(mode).lower() {
            b"silent" => Recount::Lower,
            b"fail" => Recount::Keep,
            b"fatal" => Recount::Set(i64::MAX),
            _ => return Err(Error::new("ERR mode must be SILENT, FAIL, or FATAL")),
        };
        let (mut forces, mut words) = (false, None);
        while let Some(word) = options.keyword() {
            let has_value = !options.0.is_empty();
            match word.lower() {
                b"force" => forces = true,
                b"ids" if has_value => {
                    let count = args::at_least(1, options.value()?, BAD_COUNT)?;
                    words = Some(options.0.split_off(..count).ok_or(TOO_FEW)?);
                }
                b"retrycount" if has_value => match options.int()? {
                    ..0 => return Err(Error::new("ERR Invalid RETRYCOUNT value, must be >= 0")),
                    count => recount = Recount::Set(count),
                },
                _ => return Err(Error::quoting("ERR Unrecognized XNACK option '", word.raw, "'")),
            }
        }
        let words = words.ok_or(Error::new("ERR syntax error, expected IDS keyword"))?;
        Ok(Self { recount, forces, ids: ids::all(words)? })
    }

    /// Returns whether the entry is now released.
    fn apply(&self, stream: &mut Editor<Stream>, group: usize, id: Id) -> bool {
        let before = match stream.groups()[group].pending(id) {
            Some(pending) => pending.delivery_count,
            None if self.forces && stream.get(id).is_some() => 0,
            None => return false,
        };
        let delivery_count = match self.recount {
            Recount::Lower => (before - 1).max(0),
            Recount::Keep => before,
            Recount::Set(count) => count,
        };
        stream.set_pending(group, Pending::released(id, delivery_count));
        true
    }
}

pub fn xnack(cx: &mut Context, args: Args) -> Result {
    let key = args[1];
    let (_, group) = find_group(cx.store.get(key)?, key, args[2])?;
    let release = Release::parse(args[3], Options(&args[4..]))?;
    let released = cx.store.edit_unwatched::<Stream, _>(key, |stream| {
        Ok(release.ids.iter().filter(|id| release.apply(stream, group, **id)).count())
    })?;
    if let Some(1..) = released {
        // Wake the clients that wait in XREADGROUP CLAIM.
        cx.store.notify(key, Event::Silent, true);
        cx.store.effects.require(Feature::Release);
        cx.store.propagate(args);
    }
    cx.out.int(released.unwrap_or(0));
    Ok(())
}
