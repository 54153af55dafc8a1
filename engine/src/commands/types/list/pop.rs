//! The commands that take items from an end of a list, and their blocking forms.

use std::ops::Range;

use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::{Blob, List};

use super::End;
use crate::commands::types::pop::{MultiPop, serve_or_wait};
use crate::spec::{Args, args};
use crate::transaction::Context;

impl End {
    fn pop_event(self) -> Event {
        self.choose(Event::Lpop, Event::Rpop)
    }

    fn pop_command(self) -> &'static [u8] {
        self.choose(b"LPOP", b"RPOP")
    }

    /// Returns the indexes of the `count` items at this end, or of all items if there are fewer.
    fn span(self, list: &List, count: usize) -> Range<usize> {
        let count = count.min(list.len());
        self.choose(0..count, list.len() - count..list.len())
    }
}

/// Pops an item and replies with it. Returns false, with no reply, if the key does not exist.
fn pop_one(cx: &mut Context, key: &[u8], end: End) -> Result<bool> {
    let popped = cx.store.edit::<List, _>(key, end.pop_event(), |list| {
        list.take(end.span(list, 1).start, |item| cx.out.bulk(item));
        Ok(())
    })?;
    Ok(popped.is_some())
}

/// Pops up to `count` items, replies with them as an array, and returns how many. Returns `None`,
/// with no reply, if the key does not exist.
fn pop_many(cx: &mut Context, key: &[u8], end: End, count: usize) -> Result<Option<usize>> {
    cx.store.edit::<List, _>(key, end.pop_event(), |list| {
        let span = end.span(list, count);
        let count = span.len();
        cx.out.array(count);
        match end {
            End::Left => list.iter().take(count).for_each(|item| cx.out.bulk(item)),
            End::Right => list.iter_back().take(count).for_each(|item| cx.out.bulk(item)),
        }
        list.remove(span);
        Ok(count)
    })
}

/// Starts the reply with the first of `keys` that holds a list, and returns that key.
fn choose_list<'a>(cx: &mut Context, keys: Args<'a>) -> Result<Option<&'a [u8]>> {
    for key in keys {
        if cx.store.get::<List>(key)?.is_some() {
            cx.out.array(2);
            cx.out.bulk(key);
            return Ok(Some(key));
        }
    }
    Ok(None)
}

pub fn lpop(cx: &mut Context, args: Args) -> Result {
    pop(cx, args, End::Left)
}

pub fn rpop(cx: &mut Context, args: Args) -> Result {
    pop(cx, args, End::Right)
}

fn pop(cx: &mut Context, args: Args, end: End) -> Result {
    match args[1..] {
        [key] => {
            if !pop_one(cx, key, end)? {
                cx.out.null();
            }
        }
        [key, count] => {
            let count = args::at_least(0, count, error::NOT_POSITIVE)?;
            if pop_many(cx, key, end, count)?.is_none() {
                cx.out.null_array();
            }
        }
        _ => return Err(Error::arity(end.choose("lpop", "rpop"))),
    }
    Ok(())
}

pub fn blpop(cx: &mut Context, args: Args) -> Result {
    blocking_pop(cx, args, End::Left)
}

pub fn brpop(cx: &mut Context, args: Args) -> Result {
    blocking_pop(cx, args, End::Right)
}

fn blocking_pop(cx: &mut Context, args: Args, end: End) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], args[args.len() - 1]);
    let serve = |cx: &mut Context| {
        let Some(key) = choose_list(cx, keys)? else { return Ok(false) };
        pop_one(cx, key, end)?;
        cx.store.propagate(&[end.pop_command(), key]);
        Ok(true)
    };
    if !serve_or_wait(cx, "list", keys, timeout, serve)? {
        cx.out.null_array();
    }
    Ok(())
}

impl MultiPop<'_, End> {
    /// Pops from the first list that exists. Returns false, with no reply, if none does.
    fn serve(&self, cx: &mut Context) -> Result<bool> {
        let Some(key) = choose_list(cx, self.keys)? else { return Ok(false) };
        let popped = pop_many(cx, key, self.end, self.count)?.unwrap_or(0);
        cx.store.propagate(&[self.end.pop_command(), key, &Blob::from_int(popped as i64)]);
        Ok(true)
    }
}

pub fn lmpop(cx: &mut Context, args: Args) -> Result {
    if !MultiPop::parse(&args[1..], End::parse)?.serve(cx)? {
        cx.out.null_array();
    }
    Ok(())
}

pub fn blmpop(cx: &mut Context, args: Args) -> Result {
    let pop = MultiPop::parse(&args[2..], End::parse)?;
    if !serve_or_wait(cx, "list", pop.keys, args[1], |cx| pop.serve(cx))? {
        cx.out.null_array();
    }
    Ok(())
}

/// Moves an item from the list `args[1]` to the list `args[2]`, and replies with it. Returns false,
/// with no reply, if the source does not exist.
fn move_item(cx: &mut Context, args: Args, from: End, to: End) -> Result<bool> {
    let (source, destination) = (args[1], args[2]);
    let item = cx.store.get::<List>(source)?.and_then(|list| list.get(from.span(list, 1).start));
    let Some(item) = item.map(Blob::new) else { return Ok(false) };
    // Push before popping: only the push can fail, and rotating a one-item list must not delete it.
    cx.store.edit_or_create(destination, to.push_event(), |list| to.push(list, &[&item]))?;
    pop_one(cx, source, from).inspect(|_| cx.store.count_as_one_change())
}

pub fn lmove(cx: &mut Context, args: Args) -> Result {
    if !move_item(cx, args, End::parse(args[3])?, End::parse(args[4])?)? {
        cx.out.null();
    }
    Ok(())
}

pub fn rpoplpush(cx: &mut Context, args: Args) -> Result {
    if !move_item(cx, args, End::Right, End::Left)? {
        cx.out.null();
    }
    Ok(())
}

pub fn blmove(cx: &mut Context, args: Args) -> Result {
    let (from, to) = (End::parse(args[3])?, End::parse(args[4])?);
    blocking_move(cx, args, from, to, &[b"LMOVE", args[1], args[2], args[3], args[4]])
}

pub fn brpoplpush(cx: &mut Context, args: Args) -> Result {
    blocking_move(cx, args, End::Right, End::Left, &[b"RPOPLPUSH", args[1], args[2]])
}

fn blocking_move(cx: &mut Context, args: Args, from: End, to: End, propagated: Args) -> Result {
    let serve = |cx: &mut Context| {
        let moved = move_item(cx, args, from, to)?;
        if moved {
            cx.store.propagate(propagated);
        }
        Ok(moved)
    };
    if !serve_or_wait(cx, "list", &args[1..2], args[args.len() - 1], serve)? {
        // Inside a transaction or script the command cannot block, and replies as LMOVE does.
        if cx.is_nested() { cx.out.null() } else { cx.out.null_array() }
    }
    Ok(())
}
