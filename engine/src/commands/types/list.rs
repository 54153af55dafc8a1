//! Commands on lists.

mod pop;
mod search;

use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::{Editor, List};

use crate::spec::Args;
use crate::spec::args::{self, Keyword};
use crate::transaction::{Context, commands};

commands! { LIST;
    "llen" 2 llen [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key" "Returns the length of a list.";
    "lindex" 3 lindex [READONLY] [at(1) => RO ACCESS] "key index" "Returns the item at an index.";
    "lrange" 4 lrange [READONLY] [at(1) => RO ACCESS] "key start stop"
        "Returns the items in a range of indexes.";
    "lpos" -3 search::lpos [READONLY] [at(1) => RO ACCESS]
        "key element [RANK rank] [COUNT count] [MAXLEN length]" "Finds where an item is.";
    "lpush" -3 lpush [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key element [element ...]"
        "Adds items at the head of a list.";
    "rpush" -3 rpush [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key element [element ...]"
        "Adds items at the tail of a list.";
    "lpushx" -3 lpushx [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key element [element ...]"
        "Adds items at the head of a list, if it exists.";
    "rpushx" -3 rpushx [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW INSERT] "key element [element ...]"
        "Adds items at the tail of a list, if it exists.";
    "linsert" 5 search::linsert [WRITE DENYOOM] [at(1) => RW INSERT]
        "key <BEFORE | AFTER> pivot element" "Adds an item next to another.";
    "lset" 4 lset [WRITE DENYOOM] [at(1) => RW UPDATE] "key index element"
        "Replaces the item at an index.";
    "lrem" 4 search::lrem [WRITE] [at(1) => RW DELETE] "key count element"
        "Removes the items that equal a value.";
    "ltrim" 4 ltrim [WRITE] [at(1) => RW DELETE] "key start stop"
        "Keeps only the items in a range of indexes.";
    "lpop" -2 pop::lpop [WRITE FAST CONSTANT_TIME] [at(1) => RW ACCESS DELETE] "key [count]"
        "Takes items from the head of a list." => Pop::List(Left);
    "rpop" -2 pop::rpop [WRITE FAST CONSTANT_TIME] [at(1) => RW ACCESS DELETE] "key [count]"
        "Takes items from the tail of a list." => Pop::List(Right);
    "lmpop" -4 pop::lmpop [WRITE] [counted(1) => RW ACCESS DELETE]
        "numkeys key [key ...] <LEFT | RIGHT> [COUNT count]"
        "Takes items from the first of several lists that has any." => Pop::List(WordAfterKeys);
    "lmove" 5 pop::lmove [WRITE DENYOOM CONSTANT_TIME] [at(1) => RW ACCESS DELETE, at(2) => RW INSERT]
        "source destination <LEFT | RIGHT> <LEFT | RIGHT>"
        "Moves an item from an end of one list to an end of another."
        => Pop::Move { from: Word(3), to: Word(4) };
    "rpoplpush" 3 pop::rpoplpush [WRITE DENYOOM CONSTANT_TIME] [at(1) => RW ACCESS DELETE, at(2) => RW INSERT]
        "source destination" "Moves the tail of one list to the head of another."
        => Pop::Move { from: Right, to: Left };
    "blpop" -3 pop::blpop [WRITE BLOCKING] [span(1, -2, 1) => RW ACCESS DELETE]
        "key [key ...] timeout" "Takes the head of one of several lists, waiting for one if need be."
        => Pop::List(Left);
    "brpop" -3 pop::brpop [WRITE BLOCKING] [span(1, -2, 1) => RW ACCESS DELETE]
        "key [key ...] timeout" "Takes the tail of one of several lists, waiting for one if need be."
        => Pop::List(Right);
    "blmpop" -5 pop::blmpop [WRITE BLOCKING] [counted(2) => RW ACCESS DELETE]
        "timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]"
        "Like LMPOP, but waits for an item." => Pop::List(WordAfterKeys);
    "blmove" 6 pop::blmove [WRITE DENYOOM BLOCKING]
        [at(1) => RW ACCESS DELETE, at(2) => RW INSERT]
        "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout"
        "Like LMOVE, but waits for an item." => Pop::Move { from: Word(3), to: Word(4) };
    "brpoplpush" 4 pop::brpoplpush [WRITE DENYOOM BLOCKING]
        [at(1) => RW ACCESS DELETE, at(2) => RW INSERT] "source destination timeout"
        "Like RPOPLPUSH, but waits for an item." => Pop::Move { from: Right, to: Left };
}

#[derive(Clone, Copy)]
enum End {
    Left,
    Right,
}

impl End {
    fn parse(arg: &[u8]) -> Result<Self> {
        match Keyword::new(arg).lower() {
            b"left" => Ok(Self::Left),
            b"right" => Ok(Self::Right),
            _ => Err(error::SYNTAX),
        }
    }

    fn choose<T>(self, left: T, right: T) -> T {
        match self {
            Self::Left => left,
            Self::Right => right,
        }
    }

    fn push_event(self) -> Event {
        self.choose(Event::Lpush, Event::Rpush)
    }

    /// Returns the new length.
    fn push(self, list: &mut Editor<List>, items: &[&[u8]]) -> Result<usize> {
        for item in items {
            list.insert(self.choose(0, list.len()), item);
        }
        Ok(list.len())
    }
}

/// Resolves an index, counting from the end if it is negative. Returns `None` if it is out of
/// range.
fn resolve(index: i64, len: usize) -> Option<usize> {
    args::index_range(index, index, len).next()
}

fn llen(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

fn lindex(cx: &mut Context, args: Args) -> Result {
    let item = match cx.store.get::<List>(args[1])? {
        Some(list) => resolve(args::int(args[2])?, list.len()).and_then(|index| list.get(index)),
        None => None,
    };
    cx.out.bulk_or_null(item);
    Ok(())
}

fn lrange(cx: &mut Context, args: Args) -> Result {
    let (start, stop) = (args::int(args[2])?, args::int(args[3])?);
    let list = cx.store.get::<List>(args[1])?;
    let range = args::index_range(start, stop, list.map_or(0, List::len));
    cx.out.array(range.len());
    if let Some(list) = list {
        list.range(range).for_each(|item| cx.out.bulk(item));
    }
    Ok(())
}

fn lpush(cx: &mut Context, args: Args) -> Result {
    push(cx, args, End::Left)
}

fn rpush(cx: &mut Context, args: Args) -> Result {
    push(cx, args, End::Right)
}

fn push(cx: &mut Context, args: Args, end: End) -> Result {
    let len = cx.store.edit_or_create(args[1], end.push_event(), |list| end.push(list, &args[2..]));
    cx.out.int(len?);
    Ok(())
}

fn lpushx(cx: &mut Context, args: Args) -> Result {
    push_if_exists(cx, args, End::Left)
}

fn rpushx(cx: &mut Context, args: Args) -> Result {
    push_if_exists(cx, args, End::Right)
}

fn push_if_exists(cx: &mut Context, args: Args, end: End) -> Result {
    let len = cx.store.edit(args[1], end.push_event(), |list| end.push(list, &args[2..]))?;
    cx.out.int(len.unwrap_or(0));
    Ok(())
}

fn lset(cx: &mut Context, args: Args) -> Result {
    let edited = cx.store.edit::<List, _>(args[1], Event::Lset, |list| {
        let index = resolve(args::int(args[2])?, list.len());
        let index = index.ok_or(Error::new("ERR index out of range"))?;
        list.remove(index..index + 1);
        list.insert(index, args[3]);
        Ok(())
    })?;
    edited.ok_or(error::NO_SUCH_KEY)?;
    cx.out.ok();
    Ok(())
}

fn ltrim(cx: &mut Context, args: Args) -> Result {
    let (start, stop) = (args::int(args[2])?, args::int(args[3])?);
    cx.store.edit::<List, _>(args[1], Event::Ltrim, |list| {
        let kept = args::index_range(start, stop, list.len());
        list.remove(kept.end..list.len());
        list.remove(0..kept.start);
        // In Redis a trim aborts watchers even if it removes nothing.
        list.touch();
        Ok(())
    })?;
    cx.out.ok();
    Ok(())
}
