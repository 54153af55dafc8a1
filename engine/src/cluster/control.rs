//! The subcommands of CLUSTER that are not for clients: those of `tuttidb-cluster`, and of the log.

use tuttidb_store::error::{Error, Result};

use super::commands::enabled;
use super::record::{adopt_map, own_roster, write_state};
use super::{Description, ToolRequest};
use crate::slots::{Map, ShardState, SlotSet, decode, encode};
use crate::spec::Args;
use crate::transaction::Context;

pub fn inspect(cx: &mut Context, _: Args) -> Result {
    let cluster = enabled(cx.server)?;
    let member = cx.server.log.member().ok_or(Error::new("ERR This member has not started"))?;
    cx.out.bulk(encode(&Description {
        id: member.status.id,
        address: cx.server.settings.group_address.clone(),
        group: member.status.group,
        is_leader: member.is_leading(),
        awaits_group: member.status.may_found,
        roster: own_roster(cx.server),
        keys: cx.store.own_len(0) as u64,
        has_files: member.status.has_files,
        state: cluster.state.clone(),
        sent_bytes: cluster.leader_state.sent_bytes,
        last_error: cluster.leader_state.last_error.clone(),
    }));
    Ok(())
}

pub fn control(cx: &mut Context, args: Args) -> Result {
    enabled(cx.server)?;
    let control =
        decode(args[2]).map_err(|cause| format!("ERR Cannot read the message: {cause}"))?;
    let roster = own_roster(cx.server).filter(|_| cx.server.log.leader().is_some());
    let roster = roster.ok_or(Error::new("READONLY Only the leader of a shard can do this"))?;
    let own = cx.server.shard_state().cloned();
    let state = match (control, own) {
        (ToolRequest::Change(change), Some(state)) if !state.map.allows(&change, state.id) => {
            return Err(Error::new("READONLY This shard does not keep the map"));
        }
        (ToolRequest::Change(change), Some(mut state)) => {
            state.map.apply(change, state.id).map_err(|cause| format!("ERR {cause}"))?;
            state
        }
        (ToolRequest::AcceptLoss, Some(mut state)) => {
            state.losses.without_keys = SlotSet::default();
            state
        }
        (ToolRequest::Change(_) | ToolRequest::AcceptLoss, None) => {
            return Err(Error::new("ERR this node is in no cluster"));
        }
        (ToolRequest::Join(_, map), _) if !map.is_valid() => {
            return Err(Error::new("ERR the slot map is malformed"));
        }
        (ToolRequest::Join(..) | ToolRequest::Found, Some(own))
            if !own.losses.given_up.is_empty() =>
        {
            return Err(Error::new("ERR this node was given up as lost; empty its directory"));
        }
        (ToolRequest::Join(id, map), Some(own))
            if (id, map.cluster) == (own.id, own.map.cluster) =>
        {
            adopt_map(cx.server, cx.store, map);
            cx.server.shard_state().cloned().unwrap_or(own)
        }
        (ToolRequest::Found, Some(own)) if own.is_listed() => own,
        (ToolRequest::Join(..), Some(own)) if own.is_listed() => {
            return Err(Error::new("ERR this node is in another cluster"));
        }
        _ if cx.store.dbs().iter().any(|keyspace| keyspace.len() > 0) => {
            return Err(Error::new("ERR this node has data"));
        }
        // This shard would serve slots whose keys it has never had.
        (ToolRequest::Join(id, map), _)
            if map.shard(id).is_none_or(|shard| !shard.slots.is_empty()) =>
        {
            return Err(Error::new("ERR the map does not list this shard as a new one"));
        }
        (ToolRequest::Join(id, map), _) => ShardState::new(id, roster.group, map),
        (ToolRequest::Found, _) => {
            ShardState::new(roster.group, roster.group, Map::new(cx.server.rng.u64(..), roster))
        }
    };
    write_state(cx.server, cx.store, &state);
    cx.out.bulk(encode(&state.map));
    Ok(())
}

/// A plain replica gets this only from a shard of release 0.1, and passes over it.
pub fn record(cx: &mut Context, args: Args) -> Result {
    if !cx.session.is_replaying {
        enabled(cx.server)?;
        return Err(Error::new("ERR Only a shard's log has CLUSTER RECORD"));
    }
    if cx.server.log.is_raft() {
        cx.store.set_shard_record(Some(args[2].into()));
    }
    cx.out.ok();
    Ok(())
}
