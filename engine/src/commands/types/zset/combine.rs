//! Union, intersection and difference of sorted sets. A plain set counts as having scores of 1.

use std::cmp::Ordering;

use either::Either;
use tuttidb_store::db::{Event, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::float::parse_double;
use tuttidb_store::hash::HashMap;
use tuttidb_store::value::{Set, Value, Zset};

use super::{Item, Layout};
use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::Context;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What the command does with the result.
#[derive(Clone, Copy, PartialEq)]
enum Output {
    Reply,
    Store,
    Count,
}

/// How a member's scores from several inputs are combined.
#[derive(Clone, Copy, PartialEq)]
enum Aggregate {
    Sum,
    Min,
    Max,
    /// The sum of the weights of the inputs that have the member.
    Count,
}

impl Aggregate {
    fn parse(arg: &[u8]) -> Result<Self> {
        match Keyword::new(arg).lower() {
            b"sum" => Ok(Self::Sum),
            b"min" => Ok(Self::Min),
            b"max" => Ok(Self::Max),
            b"count" => Ok(Self::Count),
            _ => Err(error::SYNTAX),
        }
    }

    fn merge(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

/// As in Redis, infinity minus infinity and infinity times zero both give zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Input<'a> {
    /// `None` if the key does not exist.
    members: Option<Either<&'a Zset, &'a Set>>,
    weight: f64,
    /// Every score counts as 1.
    ignores_scores: bool,
}

impl<'a> Input<'a> {
    fn new(value: Option<&'a Value>) -> Result<Self> {
        let members = match value {
            None => None,
            Some(Value::Zset(zset)) => Some(Either::Left(zset)),
            Some(Value::Set(set)) => Some(Either::Right(set)),
            Some(_) => return Err(error::WRONG_TYPE),
        };
        Ok(Self { members, weight: 1.0, ignores_scores: false })
    }

    fn len(&self) -> usize {
        self.members.map_or(0, |members| members.either(Zset::len, Set::len))
    }

    fn weigh(&self, score: f64) -> f64 {
        if self.ignores_scores { self.weight } else { score * self.weight }
    }

    fn weighted_score(&self, member: &[u8]) -> Option<f64> {
        match self.members? {
            Either::Left(zset) => zset.score(member).map(|score| self.weigh(score)),
            Either::Right(set) => set.contains(member).then_some(self.weight),
        }
    }

    fn weighted_items(&self) -> impl Iterator<Item = Item<'a>> {
        let items = self.members.into_iter().flat_map(|members| {
            members.map_either(
                |zset| zset.at_positions(0..zset.len()),
                |set| set.iter().map(|m| (m, 1.0)),
            )
        });
        items.map(|(member, score)| (member, zero_if_nan(self.weigh(score))))
    }
}

struct Combination<'a> {
    operation: Operation,
    /// Never empty.
    inputs: Vec<Input<'a>>,
    aggregate: Aggregate,
    /// Redis 7.0 knows all the options.
    is_portable: bool,
    with_scores: bool,
    /// The LIMIT of ZINTERCARD. Zero means no limit.
    limit: usize,
}

impl<'a> Combination<'a> {
    /// `args` starts at the number of keys. The keys' types are checked before the options.
    fn parse(
        store: &'a mut Store,
        args: Args,
        name: &str,
        operation: Operation,
        output: Output,
    ) -> Result<Self> {
        let numkeys @ 1.. = args::int(args[0])? else {
            return Err(format!("ERR at least 1 input key is needed for '{name}' command").into());
        };
        let (keys, options) = args[1..].split_at_checked(numkeys as usize).ok_or(error::SYNTAX)?;
        let mut inputs =
            store.values(keys).into_iter().map(Input::new).collect::<Result<Vec<_>>>()?;

        let merges_scores = operation != Operation::Difference && output != Output::Count;
        let (mut aggregate, mut with_scores, mut limit) = (Aggregate::Sum, false, 0);
        let (mut options, mut is_portable) = (Options(options), true);
        while let Some(word) = options.keyword() {
            match word.lower() {
                b"weights" if merges_scores && options.0.len() >= inputs.len() => {
                    for input in &mut inputs {
                        input.weight = parse_double(options.value()?)
                            .ok_or(Error::new("ERR weight value is not a float"))?;
                    }
                }
                b"aggregate" if merges_scores => {
                    aggregate = Aggregate::parse(options.value()?)?;
                    is_portable &= aggregate != Aggregate::Count;
                }
                b"withscores" if output == Output::Reply => with_scores = true,
                b"limit" if output == Output::Count => {
                    let error = Error::new("ERR LIMIT can't be negative");
                    limit = args::at_least(0, options.value()?, error)?;
                }
                _ => return Err(error::SYNTAX),
            }
        }
        inputs.iter_mut().for_each(|input| input.ignores_scores = aggregate == Aggregate::Count);
        if operation != Operation::Difference {
            // Use Redis's order, because the order of addition affects how the sum is rounded.
            inputs.sort_by_key(Input::len);
        }
        Ok(Self { operation, inputs, aggregate, is_portable, with_scores, limit })
    }

    /// Returns the result, sorted by score and then by member.
    fn items(&self) -> Vec<Item<'a>> {
        let mut items = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        items.sort_unstable_by(|a, b| {
            a.1.partial_cmp(&b.1).unwrap_or(Ordering::Equal).then_with(|| a.0.cmp(b.0))
        });
        items
    }

    fn union(&self) -> Vec<Item<'a>> {
        let mut totals: HashMap<&[u8], f64> = HashMap::default();
        totals.reserve(self.inputs.last().map_or(0, Input::len));
        for (member, score) in self.inputs.iter().flat_map(Input::weighted_items) {
            let merge = |total: &mut f64| *total = self.aggregate.merge(*total, score);
            totals.entry(member).and_modify(merge).or_insert(score);
        }
        totals.into_iter().collect()
    }

    fn intersection(&self) -> impl Iterator<Item = Item<'a>> {
        self.inputs[0].weighted_items().filter_map(|(member, score)| {
            let total = self.inputs[1..].iter().try_fold(score, |total, input| {
                Some(self.aggregate.merge(total, input.weighted_score(member)?))
            });
            Some((member, total?))
        })
    }

    /// Scans the inputs that are smaller than the first, and looks members up in the others. No
    /// input then costs more than its own size.
    fn difference(&self) -> Vec<Item<'a>> {
        let first = &self.inputs[0];
        let (small, large): (Vec<_>, Vec<_>) =
            self.inputs[1..].iter().partition(|input| input.len() < first.len());
        let excluded: HashMap<_, _> = small.into_iter().flat_map(Input::weighted_items).collect();
        let is_kept = |(member, _): &Item| {
            !excluded.contains_key(member)
                && large.iter().all(|input| input.weighted_score(member).is_none())
        };
        first.weighted_items().filter(is_kept).collect()
    }
}

pub fn zunion(cx: &mut Context, args: Args) -> Result {
    reply(cx, args, "zunion", Operation::Union)
}

pub fn zinter(cx: &mut Context, args: Args) -> Result {
    reply(cx, args, "zinter", Operation::Intersection)
}

pub fn zdiff(cx: &mut Context, args: Args) -> Result {
    reply(cx, args, "zdiff", Operation::Difference)
}

fn reply(cx: &mut Context, args: Args, name: &str, operation: Operation) -> Result {
    let combination = Combination::parse(cx.store, &args[1..], name, operation, Output::Reply)?;
    Layout::new(cx.out, combination.with_scores).reply(cx.out, combination.items().into_iter());
    Ok(())
}

pub fn zunionstore(cx: &mut Context, args: Args) -> Result {
    store(cx, args, Event::Zunionstore, Operation::Union)
}

pub fn zinterstore(cx: &mut Context, args: Args) -> Result {
    store(cx, args, Event::Zinterstore, Operation::Intersection)
}

pub fn zdiffstore(cx: &mut Context, args: Args) -> Result {
    store(cx, args, Event::Zdiffstore, Operation::Difference)
}

fn store(cx: &mut Context, args: Args, event: Event, operation: Operation) -> Result {
    let limits = cx.store.limits;
    let combination =
        Combination::parse(cx.store, &args[2..], event.name(), operation, Output::Store)?;
    let result = super::build(limits, combination.items());
    let store = if combination.is_portable { super::store } else { super::store_and_propagate };
    store(cx, args[1], result, event);
    Ok(())
}

pub fn zintercard(cx: &mut Context, args: Args) -> Result {
    let combination = Combination::parse(
        cx.store,
        &args[1..],
        "zintercard",
        Operation::Intersection,
        Output::Count,
    )?;
    let limit = if combination.limit == 0 { usize::MAX } else { combination.limit };
    cx.out.int(combination.intersection().take(limit).count());
    Ok(())
}
