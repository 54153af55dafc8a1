//! The subcommands of CLUSTER that are not for clients: those of `tuttidb-cluster`, and of the log.

use tuttidb_store::error::{Error, Result};
use tuttidb_store::slots::SlotSet;

use super::enabled;
use crate::cluster::{Control, Description, Map, ShardState, decode, encode};
use crate::spec::Args;
use crate::transaction::Context;

pub fn inspect(cx: &mut Context, _: Args) -> Result {
    let cluster = enabled(cx.server)?;
    let member =
        cx.server.member.as_deref().ok_or(Error::new("ERR This member has not started"))?;
    cx.out.bulk(encode(&Description {
        id: member.status.id,
        address: cx.server.settings.group_address.clone(),
        group: member.status.group,
        is_leader: member.is_leading(),
        awaits_group: member.status.may_found,
        roster: cx.server.own_roster(),
        keys: cx.store.own_len(0) as u64,
        has_files: member.status.has_files,
        state: cluster.state.clone(),
        sent_bytes: cluster.tenure.sent_bytes,
        trouble: cluster.tenure.trouble.clone(),
    }));
    Ok(())
}

pub fn control(cx: &mut Context, args: Args) -> Result {
    enabled(cx.server)?;
    let control =
        decode(args[2]).map_err(|cause| format!("ERR Cannot read the message: {cause}"))?;
    let roster = cx.server.own_roster().filter(|_| cx.server.leader().is_some());
    let roster = roster.ok_or(Error::new("READONLY Only the leader of a shard can do this"))?;
    let own = cx.server.shard_state().cloned();
    let state = match (control, own) {
        (Control::Change(change), Some(state)) if !state.map.allows(&change, state.id) => {
            return Err(Error::new("READONLY This shard does not keep the map"));
        }
        (Control::Change(change), Some(mut state)) => {
            state.map.apply(change, state.id).map_err(|cause| format!("ERR {cause}"))?;
            state
        }
        (Control::AcceptLoss, Some(mut state)) => {
            state.losses.without_keys = SlotSet::default();
            state
        }
        (Control::Change(_) | Control::AcceptLoss, None) => {
            return Err(Error::new("ERR this node is in no cluster"));
        }
        (Control::Join(_, map), _) if !map.is_valid() => {
            return Err(Error::new("ERR the slot map is malformed"));
        }
        (Control::Join(..) | Control::Found, Some(own)) if !own.losses.given_up.is_empty() => {
            return Err(Error::new("ERR this node was given up as lost; empty its directory"));
        }
        (Control::Join(id, map), Some(own)) if (id, map.cluster) == (own.id, own.map.cluster) => {
            cx.server.adopt_map(cx.store, map);
            cx.server.shard_state().cloned().unwrap_or(own)
        }
        (Control::Found, Some(own)) if own.is_listed() => own,
        (Control::Join(..), Some(own)) if own.is_listed() => {
            return Err(Error::new("ERR this node is in another cluster"));
        }
        _ if cx.store.dbs().iter().any(|keyspace| keyspace.len() > 0) => {
            return Err(Error::new("ERR this node has data"));
        }
        // It would serve slots whose keys it has never had.
        (Control::Join(id, map), _) if map.shard(id).is_none_or(|it| !it.slots.is_empty()) => {
            return Err(Error::new("ERR the map does not list this shard as a new one"));
        }
        (Control::Join(id, map), _) => ShardState::new(id, roster.group, map),
        (Control::Found, _) => {
            ShardState::new(roster.group, roster.group, Map::new(cx.server.rng.u64(..), roster))
        }
    };
    cx.server.set_shard_state(cx.store, &state);
    cx.out.bulk(encode(&state.map));
    Ok(())
}

/// A plain replica gets this only from a shard of release 0.1, and passes over it.
pub fn record(cx: &mut Context, args: Args) -> Result {
    if !cx.session.is_replaying {
        enabled(cx.server)?;
        return Err(Error::new("ERR Only a shard's log has CLUSTER RECORD"));
    }
    if cx.server.member.is_some() {
        cx.store.set_shard_record(Some(args[2].into()));
    }
    cx.out.ok();
    Ok(())
}
