//! GROUP. A command that changes the group blocks until the Raft node reports the outcome, and then runs
//! again to give its reply.

use tuttidb_store::db::ClientId;
use tuttidb_store::error::{Error, Result};

use super::report::status;
use crate::clients::{BlockState, Wait};
use crate::log::LeadTransfer;
use crate::message::{GroupChange, GroupOrder};
use crate::settings::split_address;
use crate::spec::Args;
use crate::transaction::{Context, Engine, commands, help};

commands! { SERVER;
    "group" -2 help [] [] "" "Commands on the replicated group that this server is a member of.";
    "group|status" 2 status [ADMIN NOSCRIPT LOADING STALE] [] "" "Describes the group as this member sees it.";
    "group|found" 2 found_alone [ADMIN NOSCRIPT STALE NO_MULTI ENDS_BATCH] [] ""
        "Has a server that waits to be added to a group become a group of one.";
    "group|add" 3 add [ADMIN NOSCRIPT STALE NO_MULTI ENDS_BATCH] [] "address"
        "Adds a member, and answers once it has caught up and votes.";
    "group|remove" 3 remove [ADMIN NOSCRIPT STALE NO_MULTI ENDS_BATCH] [] "address" "Removes a member.";
    "group|transfer" -2 transfer [ADMIN NOSCRIPT STALE NO_MULTI ENDS_BATCH] [] "[address]"
        "Hands the lead to another member.";
    "group|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

pub const NO_GROUP: Error =
    Error::new("ERR This server is not a member of a group: group-address is not set");

fn found_alone(cx: &mut Context, _: Args) -> Result {
    if let Some(outcome) = outcome(cx) {
        return answer(cx, outcome);
    }
    if !cx.server.log.member().ok_or(NO_GROUP)?.status.may_found {
        return Err(Error::new("ERR This server has a group, or group-members, or a group's data"));
    }
    ask(cx, GroupChange::Found)
}

fn add(cx: &mut Context, args: Args) -> Result {
    change(cx, GroupChange::Add(address(args[2])?))
}

fn remove(cx: &mut Context, args: Args) -> Result {
    change(cx, GroupChange::Remove(address(args[2])?))
}

fn transfer(cx: &mut Context, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand(args));
    }
    change(cx, GroupChange::Transfer(args.get(2).copied().map(address).transpose()?))
}

fn address(text: &[u8]) -> Result<String> {
    let address = str::from_utf8(text).ok().filter(|text| split_address(text).is_some());
    address.map(String::from).ok_or(Error::new("ERR The address must be host:port"))
}

/// The Raft node's answer, if this command has waited for it.
fn outcome(cx: &Context) -> Option<Result<(), String>> {
    match &cx.session.blocked.as_ref()?.wait {
        Wait::Group(outcome) => outcome.clone(),
        _ => None,
    }
}

fn answer(cx: &mut Context, outcome: Result<(), String>) -> Result {
    outcome.map_err(|cause| format!("ERR {cause}"))?;
    cx.out.ok();
    Ok(())
}

fn change(cx: &mut Context, change: GroupChange) -> Result {
    if let Some(outcome) = outcome(cx) {
        // The other connections were closed when the lead was lost.
        if cx.server.log.leader().is_none() && cx.session.peer.is_socket() {
            cx.session.close_after_reply();
        }
        return answer(cx, outcome);
    }
    let member = cx.server.log.member().ok_or(NO_GROUP)?;
    if !member.is_leading() {
        return Err(match member.followed().and_then(|leader| leader.client_address.as_ref()) {
            Some((host, port)) => {
                format!("ERR Only the leader can do this. It is at {host}:{port}").into()
            }
            None => Error::new("ERR Only the leader can do this, and this member knows of none"),
        });
    }
    if member.lead_transfer.is_some() {
        return Err(Error::new("ERR The lead is being handed over"));
    }
    ask(cx, change)
}

/// Asks the Raft node for the change, and blocks. A transfer first waits until every write is committed.
fn ask(cx: &mut Context, change: GroupChange) -> Result {
    if !cx.block(Wait::Group(None), None) {
        return Err(Error::new("ERR The change goes on, but its outcome is not known yet"));
    }
    let client = cx.session.id;
    match (change, cx.server.log.member_mut()) {
        (GroupChange::Transfer(target), Some(member)) => {
            member.lead_transfer = Some(LeadTransfer { client, target, is_ordered: false });
        }
        (change, _) => cx.server.outbox.order(GroupOrder::Change(client, change)),
    }
    Ok(())
}

/// Takes the Raft node's answer to a change that `client` has asked for.
pub fn answer_change(engine: &mut Engine, client: ClientId, outcome: Result<(), String>) {
    let Some(member) = engine.server.log.member_mut() else { return };
    let transfer = member.lead_transfer.take_if(|transfer| transfer.client == client);
    let is_for_shutdown = transfer.is_some() && client == ClientId::default();
    if is_for_shutdown && let Err(cause) = &outcome {
        tracing::warn!("the lead was not handed over: {cause}");
    }
    let session = engine.server.clients.sessions.get_mut(&client);
    let wait = session.and_then(|session| Some(&mut session.blocked.as_mut()?.wait));
    if let Some(Wait::Group(answer)) = wait {
        *answer = Some(outcome);
        engine.wake(client, BlockState::Woken);
    }
}
