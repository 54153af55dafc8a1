//! What a member says of its group: in GROUP STATUS, INFO, the metrics and `/health`.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::Result;

use super::commands::NO_GROUP;
use crate::log::{GroupStatus, MemberStatus, Problem, ProblemKind};
use crate::server::Server;
use crate::spec::Args;
use crate::telemetry::{InfoText, MetricsPage};
use crate::transaction::Context;

/// What cannot make progress on this member, the gravest first.
pub fn problems(server: &Server) -> Vec<Problem> {
    let Some(member) = server.log.member() else { return Vec::new() };
    let mut problems = member.status.problems.clone();
    if let Some(leader) = &member.leader {
        let mut add = |kind, cause| problems.push(Problem { kind, cause });
        if let Some(cause) = leader.problem() {
            add(ProblemKind::Commit, cause);
        }
        for other in member.status.others() {
            if let Some(cause) = &other.problem {
                add(ProblemKind::Follower, format!("the member at {}: {cause}", other.address));
            }
        }
        if let Some(cluster) = &server.cluster
            && let Some(cause) = &cluster.leader_state.last_error
        {
            add(ProblemKind::Move, format!("slots do not move: {cause}"));
        }
    }
    problems.sort_by_key(|problem| problem.kind);
    problems
}

pub fn status(cx: &mut Context, _: Args) -> Result {
    let member = cx.server.log.member().ok_or(NO_GROUP)?;
    let problems = problems(cx.server);
    let (status, out) = (&member.status, &mut *cx.out);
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

pub fn write_info(cx: &Context, report: &mut InfoText) {
    let Some(member) = cx.server.log.member() else { return };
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
    report.add("group_problems", problems(cx.server).len());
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

pub fn write_metrics(server: &Server, problems: &[Problem], page: &mut MetricsPage) {
    let Some(member) = server.log.member() else { return };
    let status = &member.status;
    let count = |kind| problems.iter().filter(|problem| problem.kind == kind).count() as u64;
    page.numbers(
        "group_problems",
        "What cannot make progress. GROUP STATUS has the causes.",
        "kind",
        ProblemKind::ALL.map(|kind| (kind.name(), count(kind))),
    );
    let roles = ["leader", "follower", "learner", "waiting"];
    let roles = roles.map(|role| (role, u64::from(role == member.role())));
    page.numbers("group_role", "1 for the role that this member has.", "role", roles);
    page.number("group_term", "The Raft term.", status.term);
    page.number("group_commit_index", "The last committed entry.", status.commit_index);
    page.number("group_lag_entries", "Committed entries yet to be applied.", member.lag());
    page.numbers(
        "group_member_up",
        "1 if that member answers this one.",
        "member",
        status.others().map(|other| (&other.address, u64::from(other.is_up))),
    );
    page.numbers(
        "group_member_lag_entries",
        "On the leader, the entries that a member has yet to sync.",
        "member",
        status.others().filter_map(|other| Some((&other.address, status.lag_of(other)?))),
    );
    page.histogram(
        "group_commit_duration_seconds",
        "The time from a round of writes until a majority has synced it.",
        &member.commit_latency,
    );
}
