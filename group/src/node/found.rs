//! How a member founds a group, or joins one.
//!
//! A founder that has lost its files looks like one that never had any. So a group is founded only
//! when *every* founder is up and has no group. The founder with the lowest address then founds it,
//! and the others join when that founder dials them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use openraft::BasicNode;
use tokio::sync::mpsc;
use tuttidb_engine::recovery::{self as standalone, copy_of_group};
use tuttidb_engine::{COMMAND_SET, GroupChange, GroupEvent, GroupOrder, Snapshot};

use crate::environment::Environment;
use crate::files::identity::Identity;
use crate::files::lineage::{Founding, Lineage};
use crate::files::snapshot;
use crate::net::peers::PeerMonitors;
use crate::runtime::{blocking, random, sleep};
use crate::shared::{KnownMember, Shared};
use crate::types::{Membership, SnapshotMeta, StoredMembership, log_id};

// In election timeouts.
const SOLE_FOUNDER_DELAY: f64 = 1.2;

/// Loads the data that this member would found a group with. Returns `None` if it must not found
/// one.
pub async fn import(shared: &Shared) -> io::Result<Option<Snapshot>> {
    let founders = shared.profile().founders;
    if shared.identity.borrow().is_rejoining {
        return Ok(None);
    }
    if !founders.is_empty() && !founders.contains(shared.address()) {
        let address = shared.address();
        let cause =
            format!("group-members must include this member's own group-address, {address}");
        return check_start(shared, |_| Err(io::Error::other(cause))).await;
    }
    let (own, name) = (Arc::clone(&shared.env), &shared.env.settings.dbfilename);
    let copy = blocking(move || Ok(copy_of_group(&*own.storage, &own.settings))).await?;
    if copy.is_some() && founders.len() == 1 {
        tracing::warn!(
            "{name} is a copy of a group's data. Unless that group calls, it founds a new one"
        );
    } else if copy.is_some() {
        tracing::warn!(
            "{name} is a copy of a group's data, so this member founds no empty group. To found \
             one with that data, make this server the only one in group-members"
        );
        shared.has_copy.store(true, Relaxed);
        return Ok(None);
    }
    // The inner `Err` means that the server has data which keeps it out of any cluster.
    let read = move |env: &Environment| {
        let (storage, settings) = (&*env.storage, &env.settings);
        let is_first = founders.first().is_none_or(|first| *first == settings.group_address);
        let data = standalone::import(storage, settings, &COMMAND_SET, env.wall_time())
            .map_err(io::Error::other)?;
        if settings.cluster_enabled && founders.is_empty() && !data.is_empty() {
            tracing::error!("{} holds data, so no cluster will take this server", settings.dir);
            let _ = Identity::remove(env);
            return Ok(Err(()));
        } else if founders.len() != 1 && !data.is_empty() {
            return Err(io::Error::other(format!(
                "{} holds data, which a group would replace. To keep it, make this server the only \
                 one in group-members, and then add the others",
                settings.dir
            )));
        }
        Ok(Ok(is_first.then_some(data)))
    };
    let Ok(data) = check_start(shared, read).await? else {
        shared.has_data.store(true, Relaxed);
        return Ok(None);
    };
    Ok(data)
}

/// Runs a check on another thread. If it refuses the start, this removes the member's new identity,
/// because a standalone server would refuse a directory that has one.
async fn check_start<T: Send + 'static>(
    shared: &Shared,
    check: impl FnOnce(&Environment) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let env = Arc::clone(&shared.env);
    blocking(move || check(&env).inspect_err(|_| _ = Identity::remove(&env))).await
}

/// Returns once the member has a group. With `data`, the member founds a group as soon as all the
/// founders are up or, if there are no founders, at GROUP FOUND.
pub async fn join_or_found(
    shared: &Arc<Shared>,
    data: Option<Snapshot>,
    orders: &mut mpsc::UnboundedReceiver<GroupOrder>,
) -> io::Result<()> {
    let founders = shared.profile().founders;
    // A group of one is ready in a moment, so its clients wait for that instead of being refused.
    if founders.len() != 1 {
        (shared.env.tell)(GroupEvent::Opened);
        match founders.len() {
            0 => tracing::info!("this member waits for a group to add it"),
            count => tracing::info!("this member waits for its group, or for all {count} founders"),
        }
    }
    let mut identity = shared.identity.subscribe();
    let ids = tokio::select! {
        biased;
        _ = identity.wait_for(|identity| identity.group.is_some()) => return Ok(()),
        ids = wait_for_founders(shared, &founders), if data.is_some() && !founders.is_empty() => ids,
        Some(()) = wait_for_order(shared, orders), if data.is_some() && founders.is_empty() => {
            BTreeMap::from([(shared.id, shared.address().to_string())])
        }
    };
    if founders.len() == 1 {
        check_start(shared, |env| standalone::check_not_behind(&*env.storage, &env.settings))
            .await?;
    }
    let (group, has_others, first) = (random(), ids.len() > 1, Some(log_id(0, 0)));
    let last_membership = StoredMembership::new(first, membership_of(ids)?);
    let meta = SnapshotMeta { last_log_id: first, last_membership };
    let had_data = data.as_ref().is_some_and(|data| !data.is_empty());
    let founding = Founding { address: shared.address().into(), had_data };
    let lineage =
        Lineage { founding: Some(founding).filter(|_| founders.len() == 1), ..Lineage::default() };
    let write_snapshot = move |env: &Environment| {
        lineage.save(env)?;
        if let Some(data) = data {
            snapshot::write(env, &meta, data)?;
        }
        snapshot::install(env, snapshot::BUILT)
    };
    if shared.join(group, has_others, write_snapshot).await? {
        tracing::info!("founded the group {group:016x}");
    }
    Ok(())
}

/// Waits for GROUP FOUND.
async fn wait_for_order(
    shared: &Shared,
    orders: &mut mpsc::UnboundedReceiver<GroupOrder>,
) -> Option<()> {
    loop {
        match orders.recv().await? {
            GroupOrder::Change(client, GroupChange::Found) => {
                let outcome = shared.check_disk().await.map_err(|error| error.to_string());
                (shared.env.tell)(GroupEvent::Changed(client, outcome.clone()));
                if outcome.is_ok() {
                    return Some(());
                }
            }
            GroupOrder::Priority(priority) => shared.priority.store(priority, Relaxed),
            _ => {}
        }
    }
}

/// Waits until every founder is free to found this group, and returns their addresses by id.
async fn wait_for_founders(
    shared: &Arc<Shared>,
    founders: &BTreeSet<String>,
) -> BTreeMap<u64, String> {
    // A sole founder may have lost its files after its group grew. If so, the other members dial it
    // within this time.
    if founders.len() == 1 {
        sleep(shared.env.timeouts(SOLE_FOUNDER_DELAY)).await;
    }
    let mut monitors = PeerMonitors::default();
    monitors.keep_only(shared, founders.iter().map(|address| (address.clone(), None)));
    let mut peers = shared.peers.subscribe();
    loop {
        let mut ids = BTreeMap::from([(shared.id, shared.address().to_string())]);
        for KnownMember { profile, .. } in
            peers.borrow_and_update().values().filter(|peer| peer.is_up)
        {
            if profile.founders == *founders {
                ids.insert(profile.id, profile.address.clone());
            } else if profile.group.is_none() {
                shared
                    .warn(format!("{} has other group-members than this founder", profile.address));
            }
        }
        if ids.len() == founders.len() {
            return ids;
        }
        let _ = peers.changed().await;
    }
}

pub(super) fn membership_of(addresses: BTreeMap<u64, String>) -> io::Result<Membership> {
    let voters = addresses.keys().copied().collect();
    let nodes = addresses.into_iter().map(|(id, addr)| (id, BasicNode { addr }));
    Membership::new(vec![voters], nodes.collect::<BTreeMap<_, _>>()).map_err(io::Error::other)
}
