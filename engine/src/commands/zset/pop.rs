//! Taking members from either end of a sorted set, at once or after a wait.

use either::Either;

use super::{Item, Layout};
use crate::blocking::Wait;
use crate::command::Args;
use crate::command::args::{self, Keyword, Options};
use crate::context::Context;
use crate::error::{self, Error, Result};
use crate::store::Store;
use crate::value::{Blob, Zset};

#[derive(Clone, Copy)]
enum End {
    Min,
    Max,
}

impl End {
    /// The command that pops from this end, and its event.
    fn command(self) -> &'static str {
        match self {
            Self::Min => "zpopmin",
            Self::Max => "zpopmax",
        }
    }

    /// Shows `reply` up to `count` members, then removes them. Returns how many there were, or
    /// `None` if the key does not exist.
    fn pop(
        self,
        store: &mut Store,
        key: &[u8],
        count: usize,
        reply: impl FnOnce(&mut dyn ExactSizeIterator<Item = Item>),
    ) -> Result<Option<usize>> {
        store.edit::<Zset, _>(key, self.command(), |zset| {
            let count = count.min(zset.len());
            let ranks = match self {
                Self::Min => 0..count,
                Self::Max => zset.len() - count..zset.len(),
            };
            reply(&mut match self {
                Self::Min => Either::Left(zset.range(ranks.clone())),
                Self::Max => Either::Right(zset.range(ranks.clone()).rev()),
            });
            zset.remove_range(ranks);
            Ok(count)
        })
    }
}

pub fn zpopmin(cx: &mut Context, args: Args) -> Result {
    pop(cx, args, End::Min)
}

pub fn zpopmax(cx: &mut Context, args: Args) -> Result {
    pop(cx, args, End::Max)
}

fn pop(cx: &mut Context, args: Args, end: End) -> Result {
    let (count, layout) = match args[2..] {
        [] => (1, Layout::Flat),
        [count] => (args::at_least(0, count, error::NOT_POSITIVE)?, Layout::new(cx.out, true)),
        _ => return Err(error::SYNTAX),
    };
    if end.pop(cx.store, args[1], count, |items| layout.reply(cx.out, items))?.is_none() {
        cx.out.array(0);
    }
    Ok(())
}

pub fn bzpopmin(cx: &mut Context, args: Args) -> Result {
    pop_or_wait(cx, args, End::Min)
}

pub fn bzpopmax(cx: &mut Context, args: Args) -> Result {
    pop_or_wait(cx, args, End::Max)
}

fn pop_or_wait(cx: &mut Context, args: Args, end: End) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], args[args.len() - 1]);
    let deadline = args::timeout_seconds(timeout, cx.store.now)?;
    for key in keys {
        let popped = end.pop(cx.store, key, 1, |items| {
            for (member, score) in items {
                cx.out.array(3);
                cx.out.bulk(key);
                cx.out.bulk(member);
                cx.out.double(score);
            }
        })?;
        if popped.is_some() {
            cx.store.log_as(&[end.command().as_bytes(), key]);
            return Ok(());
        }
    }
    wait(cx, keys, deadline);
    Ok(())
}

fn wait(cx: &mut Context, keys: Args, deadline: Option<i64>) {
    let keys = keys.iter().map(|key| Blob::new(key)).collect();
    if !cx.block(Wait::Keys { keys, type_name: "zset", or_deleted: false }, deadline) {
        cx.out.null_array();
    }
}

/// What ZMPOP and BZMPOP ask for.
struct MultiPop<'a> {
    keys: Args<'a>,
    end: End,
    count: usize,
}

impl<'a> MultiPop<'a> {
    /// `args` start with the number of keys.
    fn parse(args: Args<'a>) -> Result<Self> {
        let numkeys =
            args::at_least(1, args[0], Error::new("ERR numkeys should be greater than 0"))?;
        let (keys, options) = args[1..].split_at_checked(numkeys).ok_or(error::SYNTAX)?;
        let mut options = Options(options);
        let end = match Keyword::new(options.value()?).lower() {
            b"min" => End::Min,
            b"max" => End::Max,
            _ => return Err(error::SYNTAX),
        };
        let mut count = None;
        while let Some(word) = options.keyword() {
            if word.lower() != b"count" || count.is_some() {
                return Err(error::SYNTAX);
            }
            let error = Error::new("ERR count should be greater than 0");
            count = Some(args::at_least(1, options.value()?, error)?);
        }
        Ok(Self { keys, end, count: count.unwrap_or(1) })
    }

    /// Pops from the first key that exists. Returns false, with no reply, if none does.
    fn run(&self, cx: &mut Context) -> Result<bool> {
        for key in self.keys {
            let popped = self.end.pop(cx.store, key, self.count, |items| {
                cx.out.array(2);
                cx.out.bulk(key);
                Layout::Pairs.reply(cx.out, items);
            })?;
            if let Some(count) = popped {
                let count = Blob::from_int(count as i64);
                cx.store.log_as(&[self.end.command().as_bytes(), key, &count]);
                return Ok(true);
            }
        }
        Ok(false)
    }
}

pub fn zmpop(cx: &mut Context, args: Args) -> Result {
    if !MultiPop::parse(&args[1..])?.run(cx)? {
        cx.out.null_array();
    }
    Ok(())
}

pub fn bzmpop(cx: &mut Context, args: Args) -> Result {
    let pop = MultiPop::parse(&args[2..])?;
    let deadline = args::timeout_seconds(args[1], cx.store.now)?;
    if !pop.run(cx)? {
        wait(cx, pop.keys, deadline);
    }
    Ok(())
}
