//! GROUP, and what INFO and ROLE say on a member of a group.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{Error, Result};

use super::info::Report;
use super::introspect::help;
use crate::clients::Wait;
use crate::member::{Handover, Member, Progress};
use crate::message::{GroupChange, GroupOrder, GroupStatus, MemberStatus};
use crate::settings::split_address;
use crate::spec::Args;
use crate::transaction::{Context, commands};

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

const NO_GROUP: Error =
    Error::new("ERR This server is not a member of a group: group-address is not set");

fn found_alone(cx: &mut Context, _: Args) -> Result {
    if let Some(outcome) = outcome(cx) {
        return answer(cx, outcome);
    }
    if !cx.server.member.as_ref().ok_or(NO_GROUP)?.status.may_found {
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
        if cx.server.leader().is_none() && cx.session.peer.is_socket() {
            cx.session.close_after_reply();
        }
        return answer(cx, outcome);
    }
    let member = cx.server.member.as_deref().ok_or(NO_GROUP)?;
    if !member.is_leading() {
        return Err(match member.followed().and_then(|leader| leader.client_address.as_ref()) {
            Some((host, port)) => {
                format!("ERR Only the leader can do this. It is at {host}:{port}").into()
            }
            None => Error::new("ERR Only the leader can do this, and this member knows of none"),
        });
    }
    if member.handover.is_some() {
        return Err(Error::new("ERR The lead is being handed over"));
    }
    ask(cx, change)
}

/// Asks for the change and blocks. When the outcome has come, the command runs again and answers.
fn ask(cx: &mut Context, change: GroupChange) -> Result {
    if !cx.block(Wait::Group(None), None) {
        return Err(Error::new("ERR The change goes on, but its outcome is not known yet"));
    }
    let client = cx.session.id;
    match (change, &mut cx.server.member) {
        (GroupChange::Transfer(target), Some(member)) => {
            member.handover = Some(Handover { client, target, is_ordered: false });
        }
        (change, _) => cx.server.order(GroupOrder::Change(client, change)),
    }
    Ok(())
}

fn status(cx: &mut Context, _: Args) -> Result {
    let member = cx.server.member.as_deref().ok_or(NO_GROUP)?;
    let (status, problems, out) = (&member.status, cx.server.problems(), &mut *cx.out);
    out.map(12);
    out.field("name").bulk(&cx.server.settings.group_name);
    out.field("group-id").bulk_or_null(status.group.map(hex));
    out.field("id").bulk(hex(status.id));
    out.field("role").bulk(member.role());
    out.field("term").int(status.term);
    out.field("leader").bulk_or_null(status.leading_member().map(|leader| &leader.address));
    out.field("last-term").int(status.last_term);
    out.field("last-index").int(status.last_index);
    out.field("commit-index").int(status.commit_index);
    out.field("applied-index").int(member.applied.index);
    out.field("members").array(status.members.len());
    status.members.iter().for_each(|other| describe(out, status, other));
    out.field("problems").array(problems.len());
    problems.iter().for_each(|problem| out.bulk(&problem.cause));
    Ok(())
}

fn describe(out: &mut ReplyWriter, status: &GroupStatus, member: &MemberStatus) {
    let client_address =
        member.client_address.as_ref().map(|(host, port)| format!("{host}:{port}"));
    out.map(8);
    out.field("address").bulk(&member.address);
    out.field("id").bulk(hex(member.id));
    out.field("role").bulk(role_of(status, member));
    out.field("client-address").bulk_or_null(client_address);
    out.field("link").bulk(link(member));
    match status.lag_of(member) {
        Some(lag) => out.field("lag").int(lag),
        None => out.field("lag").null(),
    }
    match member.priority {
        Some(priority) => out.field("priority").int(priority),
        None => out.field("priority").null(),
    }
    out.field("problem").bulk_or_null(member.problem.as_ref());
}

fn hex(id: u64) -> String {
    format!("{id:016x}")
}

fn role_of(status: &GroupStatus, member: &MemberStatus) -> &'static str {
    match member.is_voter {
        _ if status.leader == Some(member.id) => "leader",
        true => "follower",
        false => "learner",
    }
}

fn link(member: &MemberStatus) -> &'static str {
    if member.is_up { "up" } else { "down" }
}

pub fn info(cx: &Context, report: &mut Report) {
    let Some(member) = &cx.server.member else { return };
    let (status, latency) = (&member.status, &member.commit_latency);
    report.add("group_name", &cx.server.settings.group_name);
    report.add("group_id", status.group.map(hex).unwrap_or_default());
    report.add("group_role", member.role());
    report.add("group_term", status.term);
    report.add("group_leader", status.leading_member().map_or("", |leader| &leader.address));
    report.add("group_commit_index", status.commit_index);
    report.add("group_applied_index", member.applied.index);
    report.add("group_lag", member.lag());
    report.add("group_commits", latency.count);
    report.add("group_commit_latency_usec", latency.sum / latency.count.max(1));
    report.add("group_log_bytes", status.log_bytes);
    report.add("group_cached_log_bytes", status.cached_log_bytes);
    report.add("group_snapshot_bytes", status.snapshot_bytes);
    report.add("group_problems", cx.server.problems().len());
    report.add("group_members", status.members.len());
    for (index, other) in status.members.iter().enumerate() {
        let (address, role, link) = (&other.address, role_of(status, other), link(other));
        let lag = status.lag_of(other).map_or(-1, |lag| lag as i64);
        report.add(
            format!("member{index}"),
            format!("address={address},role={role},link={link},lag={lag}"),
        );
    }
}

/// The followers that the leader shows as its replicas: each one's host, port, offset and lag in seconds.
pub fn followers<'a>(cx: &'a Context) -> impl Iterator<Item = (&'a str, i64, u64, i64)> {
    let leader = cx.server.member.iter().filter(|member| member.is_leading());
    leader.flat_map(|member| {
        member.status.others().filter(|other| other.is_up).filter_map(|other| {
            let (host, port) = other.client_address.as_ref()?;
            let lag = member.seconds_behind(other, cx.server.clock.uptime());
            Some((host.as_str(), i64::from(*port), other.synced_index?, lag))
        })
    })
}

/// The leader that a follower shows as its primary: its host and port, and whether the link is up.
pub fn primary(member: &Member) -> (&str, u16, bool) {
    match member.followed().and_then(|leader| leader.client_address.as_ref()) {
        Some((host, port)) => (host, *port, member.progress == Progress::Current),
        None => ("?", 0, false),
    }
}
