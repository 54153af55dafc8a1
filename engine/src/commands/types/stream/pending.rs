//! XACK and XPENDING, which acknowledge and list a group's pending entries.

use either::Either;
use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{self, Result};
use tuttidb_store::value::stream::{ConsumerGroup, Id};
use tuttidb_store::value::{Blob, Stream};

use super::{by_name, find_group, ids, write_each};
use crate::spec::{Args, args};
use crate::transaction::Context;

pub fn xack(cx: &mut Context, args: Args) -> Result {
    let acknowledged = cx.store.edit_unwatched::<Stream, _>(args[1], |stream| {
        let Some(group) = stream.groups().find(args[2]) else { return Ok(0) };
        Ok(ids::all(&args[3..])?.into_iter().filter(|id| stream.acknowledge(group, *id)).count())
    })?;
    if let Some(1..) = acknowledged {
        cx.store.propagate(args);
    }
    cx.out.int(acknowledged.unwrap_or(0));
    Ok(())
}

/// The pending entries that XPENDING is asked to list.
struct Query<'a> {
    min_idle: i64,
    start: Id,
    end: Id,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let (min_idle, rest) = match args {
            _ if !(3..=6).contains(&args.len()) => return Err(error::SYNTAX),
            [word, idle, rest @ ..] if word.eq_ignore_ascii_case(b"idle") => {
                (args::int(idle)?, rest)
            }
            _ => (0, args),
        };
        let [start, end, count, rest @ ..] = rest else { return Err(error::SYNTAX) };
        let (count, consumer) = (args::int(count)?.max(0) as usize, rest.first().copied());
        Ok(Self { min_idle, start: ids::start(start)?, end: ids::end(end)?, count, consumer })
    }

    fn write(&self, out: &mut ReplyWriter, group: &ConsumerGroup, now: i64) {
        let from_start = match self.consumer.map(|name| group.consumers.get(name)) {
            None => Either::Left(group.pending_from(self.start)),
            Some(Some(consumer)) => Either::Right(group.pending_of(consumer, self.start)),
            Some(None) => return out.array(0),
        };
        let listed = from_start
            .take_while(|pending| pending.id <= self.end)
            .map(|pending| (pending, pending.held_since().map(|at| now.saturating_sub(at).max(0))))
            .filter(|(_, idle)| idle.is_none_or(|idle| idle >= self.min_idle));
        write_each(out, listed.take(self.count), |out, (pending, idle)| {
            out.array(4);
            out.bulk(pending.id.text());
            out.bulk(pending.consumer.as_deref().unwrap_or_default());
            out.int(idle.unwrap_or(-1));
            out.int(pending.delivery_count);
        });
    }
}

pub fn xpending(cx: &mut Context, args: Args) -> Result {
    let (query, now) =
        ((args.len() > 3).then(|| Query::parse(&args[3..])).transpose()?, cx.store.now);
    let (stream, position) = find_group(cx.store.get(args[1])?, args[1], args[2])?;
    match query {
        Some(query) => query.write(cx.out, &stream.groups()[position], now),
        None => write_summary(cx.out, &stream.groups()[position]),
    }
    Ok(())
}

fn write_summary(out: &mut ReplyWriter, group: &ConsumerGroup) {
    let all = || group.pending_from(Id::ZERO).map(|pending| pending.id.text());
    out.array(4);
    out.int(group.pending_len());
    out.bulk_or_null(all().next());
    out.bulk_or_null(all().next_back());
    if group.pending_len() == 0 {
        return out.null_array();
    }
    let owners = by_name(&group.consumers).into_iter().filter(|owner| owner.pending_len() > 0);
    write_each(out, owners, |out, owner| {
        out.bulks([&owner.name, &Blob::from_int(owner.pending_len() as i64)]);
    });
}
