//! XDELEX and XACKDEL, which delete entries with regard to the groups that read them. Both are
//! propagated as XACK and XDEL.

use tuttidb_store::db::{Event, Store};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::stream::Id;
use tuttidb_store::value::{Blob, Editor, Stream};

use super::delivery::propagate_with_ids;
use super::ids;
use crate::spec::Args;
use crate::spec::args::{self, Keyword, Options};
use crate::transaction::Context;

/// What the removal of an entry means for the groups that still need it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    /// The entry stays on their pending lists.
    #[default]
    KeepRef,
    /// The entry leaves their pending lists.
    DelRef,
    /// The entry is not removed.
    Acked,
}

impl Policy {
    #[inline]
    pub fn named(word: &Keyword) -> Option<Self> {
        match word.lower() {
            b"keepref" => Some(Self::KeepRef),
            b"delref" => Some(Self::DelRef),
            b"acked" => Some(Self::Acked),
            _ => None,
        }
    }

    fn decide(self, stream: &Stream, id: Id) -> Outcome {
        if self == Self::Acked && stream.is_awaited(id) { Outcome::Kept } else { Outcome::Deleted }
    }
}

/// The reply for one ID.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Missing = -1,
    Deleted = 1,
    Kept = 2,
}

/// Returns the policy and the unparsed IDs.
fn parse(mut options: Options<'_>) -> Result<(Policy, Args<'_>)> {
    const BAD_COUNT: Error = Error::new("ERR Number of IDs must be a positive integer");
    const TOO_FEW: Error =
        Error::new("ERR The `numids` parameter must match the number of arguments");
    let (mut policy, mut ids) = (None, None);
    while let Some(word) = options.keyword() {
        if word.lower() == b"ids" {
            let count = args::at_least(1, options.value()?, BAD_COUNT)?;
            ids = Some(options.0.split_off(..count).ok_or(TOO_FEW)?);
        } else {
            policy = Some(Policy::named(&word).filter(|_| policy.is_none()).ok_or(error::SYNTAX)?);
        }
    }
    Ok((policy.unwrap_or_default(), ids.ok_or(error::SYNTAX)?))
}

pub fn xdelex(cx: &mut Context, args: Args) -> Result {
    let key = args[1];
    cx.store.get::<Stream>(key)?;
    let (policy, words) = parse(Options(&args[2..]))?;
    let edit = |stream: &mut Editor<Stream>| {
        let delete = |id| match policy.decide(stream, id) {
            Outcome::Deleted if !stream.delete(id) => (id, Outcome::Missing),
            outcome => (id, outcome),
        };
        Ok(ids::all(words)?.into_iter().map(delete).collect::<Vec<_>>())
    };
    let outcomes = cx.store.edit(key, Event::Xdel, edit)?.unwrap_or_default();
    propagate_with_ids(cx.store, &[b"XDEL", key], ids_with(&outcomes, Outcome::Deleted), &[]);
    if policy == Policy::DelRef {
        let ids: Vec<Id> = outcomes.iter().map(|(id, _)| *id).collect();
        acknowledge_everywhere(cx.store, key, &ids)?;
    }
    reply(cx, &outcomes, words.len());
    Ok(())
}

pub fn xackdel(cx: &mut Context, args: Args) -> Result {
    let (key, name) = (args[1], args[2]);
    let group = cx.store.get::<Stream>(key)?.and_then(|stream| stream.groups().find(name));
    let (policy, words) = parse(Options(&args[3..]))?;
    let Some(group) = group else {
        reply(cx, &[], words.len());
        return Ok(());
    };
    let acknowledge = |stream: &mut Editor<Stream>| {
        let decide = |id| match stream.acknowledge(group, id) {
            true => (id, policy.decide(stream, id)),
            false => (id, Outcome::Missing),
        };
        Ok(ids::all(words)?.into_iter().map(decide).collect::<Vec<_>>())
    };
    let outcomes = cx.store.edit_unwatched(key, acknowledge)?.unwrap_or_default();
    let mut doomed: Vec<Id> = ids_with(&outcomes, Outcome::Deleted).collect();
    let acknowledged = doomed.iter().copied().chain(ids_with(&outcomes, Outcome::Kept));
    propagate_with_ids(cx.store, &[b"XACK", key, name], acknowledged, &[]);
    if policy == Policy::DelRef {
        acknowledge_everywhere(cx.store, key, &doomed)?;
    }
    cx.store.edit::<Stream, _>(key, Event::Xdel, |stream| {
        doomed.retain(|id| stream.delete(*id));
        Ok(())
    })?;
    propagate_with_ids(cx.store, &[b"XDEL", key], doomed.into_iter(), &[]);
    reply(cx, &outcomes, words.len());
    Ok(())
}

/// Takes `ids` off the pending list of every group, and propagates that.
pub fn acknowledge_everywhere(store: &mut Store, key: &[u8], ids: &[Id]) -> Result {
    let edit = |stream: &mut Editor<Stream>| {
        let groups = 0..stream.groups().len();
        let of_group = |group| -> Option<(Blob, Vec<Id>)> {
            let held: Vec<Id> =
                ids.iter().copied().filter(|id| stream.acknowledge(group, *id)).collect();
            (!held.is_empty()).then(|| (stream.groups()[group].name.clone(), held))
        };
        Ok(groups.filter_map(of_group).collect::<Vec<_>>())
    };
    for (group, held) in store.edit_unwatched(key, edit)?.unwrap_or_default() {
        propagate_with_ids(store, &[b"XACK", key, &group], held.into_iter(), &[]);
    }
    Ok(())
}

fn ids_with(outcomes: &[(Id, Outcome)], wanted: Outcome) -> impl Iterator<Item = Id> {
    outcomes.iter().filter(move |(_, outcome)| *outcome == wanted).map(|(id, _)| *id)
}

/// `outcomes` is empty if the stream or the group is missing.
fn reply(cx: &mut Context, outcomes: &[(Id, Outcome)], len: usize) {
    cx.out.array(len);
    for at in 0..len {
        cx.out.int(outcomes.get(at).map_or(Outcome::Missing, |(_, outcome)| *outcome) as i64);
    }
}
