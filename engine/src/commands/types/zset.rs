//! Commands on sorted sets: the command table, and the commands on single members.

mod add;
mod combine;
mod interval;
mod pop;
mod range;

use tuttidb_proto::{DoubleText, ReplyWriter};
use tuttidb_store::db::{Event, Expiry};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::{Limits, ValueType, Zset};

use super::sample::Count;
use crate::commands::keys::scan::{self, Extra, Scan};
use crate::spec::Args;
use crate::transaction::{Context, commands};

pub(super) use add::AddOptions;

commands! { SORTED_SET;
    "zadd" -4 add::zadd [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW UPDATE]
        "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]"
        "Adds members to a sorted set, or changes their scores.";
    "zincrby" 4 add::zincrby [WRITE DENYOOM FAST CONSTANT_TIME] [at(1) => RW ACCESS UPDATE] "key increment member"
        "Adds to a member's score.";
    "zrem" -3 zrem [WRITE FAST CONSTANT_TIME] [at(1) => RW DELETE] "key member [member ...]"
        "Removes members from a sorted set.";
    "zcard" 2 zcard [READONLY FAST CONSTANT_TIME] [at(1) => RO] "key" "Counts the members of a sorted set.";
    "zscore" 3 zscore [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key member" "Returns a member's score.";
    "zmscore" -3 zmscore [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key member [member ...]"
        "Returns the scores of several members.";
    "zrank" -3 zrank [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key member [WITHSCORE]"
        "Returns a member's place, counted from the lowest score.";
    "zrevrank" -3 zrevrank [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key member [WITHSCORE]"
        "Returns a member's place, counted from the highest score.";
    "zrandmember" -2 zrandmember [READONLY] [at(1) => RO ACCESS] "key [count [WITHSCORES]]"
        "Returns random members of a sorted set.";
    "zscan" -3 zscan [READONLY] [at(1) => RO ACCESS] "key cursor [MATCH pattern] [COUNT count] [NOSCORES]"
        "Visits the members of a sorted set, a few at a time.";

    "zcount" 4 range::zcount [READONLY FAST CONSTANT_TIME] [at(1) => RO ACCESS] "key min max"
        "Counts the members between two scores.";
    "zlexcount" 4 range::zlexcount [READONLY FAST] [at(1) => RO ACCESS] "key min max"
        "Counts the members between two strings.";
    "zrange" -4 range::zrange [READONLY] [at(1) => RO ACCESS]
        "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]"
        "Returns the members between two ranks, scores or strings.";
    "zrangestore" -5 range::zrangestore [WRITE READS DENYOOM] [at(1) => OW UPDATE, at(2) => RO ACCESS]
        "destination source start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]"
        "Stores the members between two ranks, scores or strings.";
    "zrevrange" -4 range::zrevrange [READONLY] [at(1) => RO ACCESS] "key start stop [WITHSCORES]"
        "Returns the members between two ranks, highest first.";
    "zrangebyscore" -4 range::zrangebyscore [READONLY] [at(1) => RO ACCESS]
        "key min max [WITHSCORES] [LIMIT offset count]" "Returns the members between two scores.";
    "zrevrangebyscore" -4 range::zrevrangebyscore [READONLY] [at(1) => RO ACCESS]
        "key max min [WITHSCORES] [LIMIT offset count]"
        "Returns the members between two scores, highest first.";
    "zrangebylex" -4 range::zrangebylex [READONLY] [at(1) => RO ACCESS]
        "key min max [LIMIT offset count]" "Returns the members between two strings.";
    "zrevrangebylex" -4 range::zrevrangebylex [READONLY] [at(1) => RO ACCESS]
        "key max min [LIMIT offset count]" "Returns the members between two strings, last first.";
    "zremrangebyrank" 4 range::zremrangebyrank [WRITE] [at(1) => RW DELETE] "key start stop"
        "Removes the members between two ranks.";
    "zremrangebyscore" 4 range::zremrangebyscore [WRITE] [at(1) => RW DELETE] "key min max"
        "Removes the members between two scores.";
    "zremrangebylex" 4 range::zremrangebylex [WRITE] [at(1) => RW DELETE] "key min max"
        "Removes the members between two strings.";

    "zpopmin" -2 pop::zpopmin [WRITE FAST] [at(1) => RW ACCESS DELETE] "key [count]"
        "Takes the members with the lowest scores." => Pop::SortedSet;
    "zpopmax" -2 pop::zpopmax [WRITE FAST] [at(1) => RW ACCESS DELETE] "key [count]"
        "Takes the members with the highest scores." => Pop::SortedSet;
    "zmpop" -4 pop::zmpop [WRITE] [counted(1) => RW ACCESS DELETE]
        "numkeys key [key ...] <MIN | MAX> [COUNT count]"
        "Takes members from one end of the first sorted set that exists." => Pop::SortedSet;
    "bzpopmin" -3 pop::bzpopmin [WRITE BLOCKING FAST]
        [span(1, -2, 1) => RW ACCESS DELETE] "key [key ...] timeout"
        "Takes the member with the lowest score, waiting until there is one." => Pop::SortedSet;
    "bzpopmax" -3 pop::bzpopmax [WRITE BLOCKING FAST]
        [span(1, -2, 1) => RW ACCESS DELETE] "key [key ...] timeout"
        "Takes the member with the highest score, waiting until there is one." => Pop::SortedSet;
    "bzmpop" -5 pop::bzmpop [WRITE BLOCKING] [counted(2) => RW ACCESS DELETE]
        "timeout numkeys key [key ...] <MIN | MAX> [COUNT count]"
        "Like ZMPOP, but waits until one of the sorted sets exists." => Pop::SortedSet;

    "zunion" -3 combine::zunion [READONLY] [counted(1) => RO ACCESS]
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX | COUNT>] \
         [WITHSCORES]"
        "Returns the members that are in any of the sorted sets.";
    "zunionstore" -4 combine::zunionstore [WRITE READS DENYOOM]
        [at(1) => OW UPDATE, counted(2) => RO ACCESS]
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] \
         [AGGREGATE <SUM | MIN | MAX | COUNT>]"
        "Stores the members that are in any of the sorted sets.";
    "zinter" -3 combine::zinter [READONLY] [counted(1) => RO ACCESS]
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX | COUNT>] \
         [WITHSCORES]"
        "Returns the members that are in all of the sorted sets.";
    "zinterstore" -4 combine::zinterstore [WRITE READS DENYOOM]
        [at(1) => OW UPDATE, counted(2) => RO ACCESS]
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] \
         [AGGREGATE <SUM | MIN | MAX | COUNT>]"
        "Stores the members that are in all of the sorted sets.";
    "zintercard" -3 combine::zintercard [READONLY] [counted(1) => RO ACCESS]
        "numkeys key [key ...] [LIMIT limit]"
        "Counts the members that are in all of the sorted sets.";
    "zdiff" -3 combine::zdiff [READONLY] [counted(1) => RO ACCESS]
        "numkeys key [key ...] [WITHSCORES]"
        "Returns the members that only the first sorted set has.";
    "zdiffstore" -4 combine::zdiffstore [WRITE READS DENYOOM]
        [at(1) => OW UPDATE, counted(2) => RO ACCESS] "destination numkeys key [key ...]"
        "Stores the members that only the first sorted set has.";
}

/// A member and its score.
pub(super) type Item<'a> = (&'a [u8], f64);

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Members,
    /// Each member, then its score.
    Flat,
    /// An array for each member and its score.
    Pairs,
}

impl Layout {
    fn new(out: &ReplyWriter, with_scores: bool) -> Self {
        match with_scores {
            false => Self::Members,
            true if out.is_resp3() => Self::Pairs,
            true => Self::Flat,
        }
    }

    fn reply<'a>(self, out: &mut ReplyWriter, items: impl ExactSizeIterator<Item = Item<'a>>) {
        out.array(if self == Self::Flat { items.len() * 2 } else { items.len() });
        for (member, score) in items {
            if self == Self::Pairs {
                out.array(2);
            }
            out.bulk(member);
            if self != Self::Members {
                out.double(score);
            }
        }
    }
}

/// The members must be distinct.
pub(super) fn build<'a>(limits: Limits, items: impl IntoIterator<Item = Item<'a>>) -> Zset {
    Zset::from_distinct(items.into_iter().collect(), &limits)
}

/// Stores a command's result at `destination`, and replies with its size.
pub(super) fn store(cx: &mut Context, destination: &[u8], result: Zset, event: Event) {
    cx.out.int(result.len());
    cx.store.put(destination, result, Expiry::Never, event);
}

/// Like [`store`], for a command that Redis 7.0 cannot run. It propagates the result instead.
pub(super) fn store_and_propagate(
    cx: &mut Context,
    destination: &[u8],
    result: Zset,
    event: Event,
) {
    /// Keeps each effect far below the size limit for one request.
    const MAX_ITEMS: usize = 1000;
    let changes = result.len() > 0 || cx.store.keyspace().find(destination).is_some();
    let copy = (changes && cx.store.effects.enabled).then(|| result.clone());
    store(cx, destination, result, event);
    let Some(result) = copy else { return };
    cx.store.propagate(&[b"DEL", destination]);
    for items in result.range(0..result.len()).collect::<Vec<_>>().chunks(MAX_ITEMS) {
        let scores: Vec<_> = items.iter().map(|(_, score)| DoubleText::new(*score)).collect();
        let mut words = vec![b"ZADD", destination];
        words.extend(items.iter().zip(&scores).flat_map(|((member, _), score)| [&**score, member]));
        cx.store.propagate(&words);
    }
}

/// Returns true if `options` is exactly `flag`, and false if it is empty. Anything else is an
/// error.
fn has_flag(options: Args, flag: &[u8]) -> Result<bool> {
    match options {
        [] => Ok(false),
        [word] if word.eq_ignore_ascii_case(flag) => Ok(true),
        _ => Err(error::SYNTAX),
    }
}

fn reply_score(out: &mut ReplyWriter, score: Option<f64>) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zrem(cx: &mut Context, args: Args) -> Result {
    let removed =
        cx.store.edit::<Zset, _>(args[1], Event::Zrem, |zset| Ok(zset.remove_all(&args[2..])))?;
    cx.out.int(removed.unwrap_or(0));
    Ok(())
}

fn zcard(cx: &mut Context, args: Args) -> Result {
    cx.out.int(cx.store.get::<Zset>(args[1])?.map_or(0, Zset::len));
    Ok(())
}

fn zscore(cx: &mut Context, args: Args) -> Result {
    reply_score(cx.out, cx.store.get::<Zset>(args[1])?.and_then(|zset| zset.score(args[2])));
    Ok(())
}

fn zmscore(cx: &mut Context, args: Args) -> Result {
    let zset = cx.store.get::<Zset>(args[1])?;
    cx.out.array(args.len() - 2);
    for member in &args[2..] {
        reply_score(cx.out, zset.and_then(|zset| zset.score(member)));
    }
    Ok(())
}

fn zrank(cx: &mut Context, args: Args) -> Result {
    rank(cx, args, "zrank", |rank, _| rank)
}

fn zrevrank(cx: &mut Context, args: Args) -> Result {
    rank(cx, args, "zrevrank", |rank, len| len - 1 - rank)
}

fn rank(cx: &mut Context, args: Args, name: &str, orient: fn(usize, usize) -> usize) -> Result {
    if args.len() > 4 {
        return Err(Error::arity(name));
    }
    let (member, with_score) = (args[2], has_flag(&args[3..], b"withscore")?);
    let found = cx
        .store
        .get::<Zset>(args[1])?
        .and_then(|zset| zset.rank(member).map(|(rank, score)| (orient(rank, zset.len()), score)));
    match (found, with_score) {
        (None, false) => cx.out.null(),
        (None, true) => cx.out.null_array(),
        (Some((rank, _)), false) => cx.out.int(rank),
        (Some((rank, score)), true) => {
            cx.out.array(2);
            cx.out.int(rank);
            cx.out.double(score);
        }
    }
    Ok(())
}

fn zrandmember(cx: &mut Context, args: Args) -> Result {
    fn item_in(zset: &Zset, position: usize) -> Item<'_> {
        zset.at_positions(position..position + 1).next().unwrap_or_default()
    }
    let max_bytes = cx.max_string_len();
    let rng = &mut cx.server.rng;
    let Some(count) = args.get(2) else {
        let zset = cx.store.get::<Zset>(args[1])?;
        cx.out.bulk_or_null(zset.map(|zset| item_in(zset, rng.usize(..zset.len())).0));
        return Ok(());
    };
    let (count, with_scores) = (Count::parse(count)?, has_flag(&args[3..], b"withscores")?);
    let count = if with_scores { count.paired()? } else { count };
    let Some(zset) = cx.store.get::<Zset>(args[1])? else {
        cx.out.array(0);
        return Ok(());
    };
    let positions =
        count.pick(rng, zset.len(), max_bytes, |position| item_in(zset, position).0.len())?;
    Layout::new(cx.out, with_scores)
        .reply(cx.out, positions.iter().map(|position| item_in(zset, *position)));
    Ok(())
}

fn zscan(cx: &mut Context, args: Args) -> Result {
    let cursor = scan::parse_cursor(args[2])?;
    let Some(zset) = cx.store.get::<Zset>(args[1])? else {
        scan::reply_cursor(cx.out, &(0..0));
        cx.out.array(0);
        return Ok(());
    };
    let scan = Scan::parse(cursor, &args[3..], Some(Extra::NoScores))?;
    let positions = scan.positions(zset.len(), zset.is_compact());
    scan::reply_cursor(cx.out, &positions);
    let found: Vec<Item> =
        zset.at_positions(positions).filter(|(member, _)| scan.matches(member)).collect();
    if scan.is_names_only {
        cx.out.bulks(found.iter().map(|(member, _)| member));
        return Ok(());
    }
    cx.out.array(found.len() * 2);
    for (member, score) in found {
        cx.out.bulk(member);
        cx.out.bulk(&*DoubleText::new(score));
    }
    Ok(())
}
