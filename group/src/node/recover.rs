//! How one surviving member continues from its log as a new group, and how the old group is
//! stopped.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use futures_util::future::join_all;
use openraft::EntryPayload;
use tuttidb_engine::{GroupStatus, LogId};

use super::found::membership_of;
use crate::files::identity::Identity;
use crate::files::lineage::{Founding, Lineage, Successor};
use crate::files::stamp::{self, Provenance};
use crate::files::{GroupFiles, ancestors};
use crate::net::handshake::{OtherGroup, dial};
use crate::runtime::{blocking, random, sleep};
use crate::shared::Shared;
use crate::types::{Entry, Vote, log_id};

// In election timeouts.
const REDIAL_DELAY: f64 = 1.0;
const SAVE_RETRY_DELAY: f64 = 1.0;

/// Makes the member a new group of one if `group-recover` asks for that, or if its directory is a
/// copy and it has no other voter to ask what it has missed.
pub async fn leave_group_if_due(shared: &Shared, contents: GroupFiles) -> io::Result<GroupFiles> {
    let (Some(group), env) = (shared.group(), Arc::clone(&shared.env)) else {
        return Ok(contents);
    };
    let (asked, mut lineage) = (&shared.env.settings.group_recover, shared.lineage());
    // The lineage is saved first, so it names the group itself if a recovery was cut short.
    let is_asked = format!("{group:016x}") == *asked || lineage.replaced.contains_key(&group);
    if !is_asked && !asked.is_empty() {
        tracing::warn!("group-recover has no effect: this member is not in the group {asked}");
    }
    if !is_asked && (contents.provenance == Provenance::Original || lineage.successor.is_some()) {
        return Ok(contents);
    }
    let (membership, contents) =
        blocking(move || Ok((contents.membership(&env)?, contents))).await?;
    if is_asked {
        let others = membership.nodes().filter(|(id, _)| **id != shared.id);
        let others = others.map(|(_, node)| node.addr.clone());
        lineage.replaced.entry(group).or_default().extend(others);
        if let Some(Successor { group, address }) = lineage.successor.take() {
            lineage.replaced.entry(group).or_default().insert(address);
        }
        lineage.founding = None;
        check_stopped(shared, group, &lineage).await?;
    } else if !membership.voter_ids().eq([shared.id]) {
        return Ok(contents);
    } else if contents.provenance == Provenance::UnstampedCopy {
        // A lone member that is moved as it is upgraded stays what it was.
        let env = Arc::clone(&shared.env);
        blocking(move || stamp::renew(&env)).await?;
        return Ok(GroupFiles { provenance: Provenance::Original, ..contents });
    } else {
        lineage.founding = Some(Founding { address: shared.address().into(), had_data: true });
    }
    let (contents, new) = go_on_alone(shared, group, contents, lineage).await?;
    let cause = if is_asked { "has left" } else { "has a copy of the files of" };
    tracing::warn!("this member {cause} the group {group:016x}, and goes on alone as {new:016x}");
    Ok(contents)
}

/// Fails if any member still answers, either of a group that is to be replaced or of a group that
/// has already replaced ours.
async fn check_stopped(shared: &Shared, own: u64, lineage: &Lineage) -> io::Result<()> {
    let answers = async |address: &String| {
        let is_in_the_way = match dial(shared, address, None).await {
            Ok((_, profile)) => profile.group == Some(own),
            Err(error) => OtherGroup::of(&error).is_some_and(|OtherGroup(standing)| {
                let replaced = &standing.lineage.replaced;
                standing.lineage.successor.is_none()
                    && (lineage.replaced.contains_key(&standing.group)
                        || replaced.contains_key(&own))
            }),
        };
        is_in_the_way.then(|| address.clone())
    };
    let running = join_all(addresses_of(shared, lineage).iter().map(answers)).await;
    match running.into_iter().flatten().collect::<Vec<_>>().join(" and ") {
        running if running.is_empty() => Ok(()),
        running => Err(io::Error::other(format!(
            "group-recover is refused, because the group still runs at {running}. If it has a \
             majority, start without group-recover. If not, stop every member first"
        ))),
    }
}

fn addresses_of(shared: &Shared, lineage: &Lineage) -> BTreeSet<String> {
    let all = lineage.replaced.values().flatten();
    all.filter(|address| *address != shared.address()).cloned().collect()
}

/// Appends a membership of this member alone, which lets it commit the whole log. Returns the
/// group's new id. The id changes so that no old member can come back unnoticed.
async fn go_on_alone(
    shared: &Shared,
    old_group: u64,
    mut contents: GroupFiles,
    lineage: Lineage,
) -> io::Result<(GroupFiles, u64)> {
    let (env, id, group) = (Arc::clone(&shared.env), shared.id, random());
    let (identity, saved) = (Identity { group: Some(group), ..Identity::new(id) }, lineage.clone());
    let write = move || {
        let GroupFiles { index, writer, .. } = &mut contents;
        let no_data = || io::Error::other("this member has none of the group's data");
        let last = index.last().ok_or_else(no_data)?;
        let term = index.vote.map_or(0, |vote| vote.leader_id.term).max(last.leader_id.term) + 1;
        let alone = membership_of([(id, env.settings.group_address.clone())].into())?;
        saved.save(&env)?;
        ancestors::add(&env, old_group, LogId { term: last.leader_id.term, index: last.index })?;
        index.save_vote(Vote::new(term, id))?;
        index.append(&Entry {
            log_id: log_id(term, last.index + 1),
            payload: EntryPayload::Membership(alone),
        })?;
        writer.write(&env, &mut index.take_writes())?;
        identity.save(&env)?;
        Ok(GroupFiles { provenance: Provenance::Original, ..contents })
    };
    let contents = blocking(write).await?;
    shared.identity.send_replace(identity);
    shared.lineage.send_replace(lineage);
    Ok((contents, group))
}

/// Keeps dialing the addresses of the groups that this one has replaced. An old member that comes
/// back there then learns that it is replaced, before it can be elected. An address is dropped once
/// a member of any group has answered at it.
pub async fn dial_replaced_groups(shared: &Shared) -> Infallible {
    let (mut lineage, mut answered) = (shared.lineage.subscribe(), BTreeSet::new());
    loop {
        let silent = &addresses_of(shared, &lineage.borrow_and_update()) - &answered;
        if silent.is_empty() {
            let _ = lineage.changed().await;
            continue;
        }
        let calls = silent.into_iter().map(async |address| {
            let has_group = match dial(shared, &address, None).await {
                Ok((_, profile)) => profile.group.is_some(),
                Err(error) => OtherGroup::of(&error).is_some(),
            };
            has_group.then_some(address)
        });
        answered.extend(join_all(calls).await.into_iter().flatten());
        sleep(shared.env.timeouts(REDIAL_DELAY)).await;
    }
}

/// Saves each change of the lineage, and returns once the group has been replaced.
pub async fn save_lineage_until_replaced(shared: &Shared) -> Successor {
    let mut latest = shared.lineage.subscribe();
    loop {
        let (lineage, env) = (latest.borrow_and_update().clone(), Arc::clone(&shared.env));
        if let Some(successor) = lineage.successor {
            return successor;
        } else if lineage != Lineage::default()
            && let Err(error) = blocking(move || lineage.save(&env)).await
        {
            shared.warn(format!("cannot save the group's lineage: {error}"));
            sleep(shared.env.timeouts(SAVE_RETRY_DELAY)).await;
            continue;
        }
        let _ = latest.changed().await;
    }
}

/// The status of a member whose group has been replaced. It takes no further part in any group.
pub fn replaced_status(shared: &Shared, successor: &Successor) -> GroupStatus {
    let Successor { group, address } = successor;
    let last = shared.log.get().and_then(|log| log.last());
    GroupStatus {
        group: shared.group(),
        id: shared.id,
        last_index: last.map_or(0, |last| last.index),
        last_term: last.map_or(0, |last| last.leader_id.term),
        exclusion: Some(format!(
            "This member's group has been replaced by the group {group:016x}, at {address}."
        )),
        ..GroupStatus::default()
    }
}
