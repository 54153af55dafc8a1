//! What members tell each other of themselves, about once in each election timeout.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use serde::{Deserialize, Serialize};

use super::handshake::dial;
use super::link::Link;
use super::message::{Request, Response, unexpected};
use crate::files::lineage::Lineage;
use crate::format::schema::LogId;
use crate::member::{CopyState, Extent, Member, Reported};
use crate::runtime::{sleep, timeout};

/// It is part of the format.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The member's own clock, and the group's time if it knows that, in microseconds since 1970.
    clock: i64,
    group_time: Option<i64>,
    extent: LogExtent,
    /// A committed entry that it has fsynced, and so can never lose.
    held: Option<LogId>,
    is_copy: bool,
    priority: u32,
    is_leading: bool,
    lineage: Lineage,
}

/// An [`Extent`] in a message.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct LogExtent {
    term: u64,
    last: Option<LogId>,
}

impl LogExtent {
    fn of(member: &Member) -> Self {
        let log = member.log.get();
        let last = log.and_then(|log| log.last()).map(LogId::from);
        Self { term: log.map_or(0, |log| log.term()), last }
    }

    pub fn read(&self) -> io::Result<Extent> {
        let term = LogId { term: self.term, index: 0 }.read()?.leader_id.term;
        Ok(Extent { term, last: LogId::read_optional(self.last)? })
    }
}

impl Report {
    /// Returns `None` until the member has read its log.
    pub fn of(member: &Member) -> Option<Self> {
        let (time, raft) = (&member.host.time, member.raft.borrow().clone());
        let committed = raft.and_then(|raft| raft.metrics().borrow_watched().local_committed);
        Some(Self {
            clock: time.wall_micros(),
            group_time: member.time.borrow().map(|offset| time.monotonic_micros() + offset),
            extent: LogExtent::of(member),
            held: committed.min(member.log.get()?.last_synced()).map(LogId::from),
            is_copy: *member.copy.borrow() != CopyState::Trusted,
            priority: member.priority.load(Relaxed),
            is_leading: member.tenure.borrow().is_some(),
            lineage: member.lineage(),
        })
    }
}

/// Keeps asking the member `id` for its report. It has a link of its own, because a member of release
/// 0.1 hangs up on the question.
pub async fn ask_all(member: &Member, address: &str, id: u64) -> Infallible {
    loop {
        let _ = ask_until_failure(member, address, id).await;
        sleep(member.host.timeouts(0.4)).await;
    }
}

async fn ask_until_failure(member: &Member, address: &str, id: u64) -> io::Result<Infallible> {
    let (mut link, _) = dial(member, address, Some(id)).await?;
    loop {
        let asked_at = member.host.time.monotonic_micros();
        let Response::Report(report) = call(member, &mut link, Request::Report).await? else {
            return Err(unexpected());
        };
        let offset = |time| member.host.clock_offset(time, asked_at);
        let (extent, held) = (report.extent.read()?, LogId::read_optional(report.held)?);
        member.reports.send_modify(|reports| {
            let earlier = reports.get(&id);
            let reported = Reported {
                extent,
                // A member that knows itself to be a copy sees to its own vote.
                held: held.max(earlier.and_then(|it| it.held)).filter(|_| !report.is_copy),
                clock: offset(report.clock).or(earlier.and_then(|it| it.clock)),
                group_time: report.group_time.and_then(offset),
                priority: report.priority,
                is_leading: report.is_leading,
            };
            reports.insert(id, reported);
        });
        member.lineage.send_if_modified(|lineage| lineage.merge(&report.lineage));
        if report.is_copy {
            vouch(member, &mut link).await?;
        }
        sleep(member.host.timeouts(1.0)).await;
    }
}

/// If this member leads, it tells a copy how far the group has come. The copy confirms nothing until
/// then, so the lead is proved by a majority without it.
async fn vouch(member: &Member, link: &mut Link) -> io::Result<()> {
    let Some(raft) = member.raft.borrow().clone() else { return Ok(()) };
    let confirm = async { Ok(raft.get_read_linearizer(ReadPolicy::ReadIndex).await.is_ok()) };
    if timeout(member.host.timeouts(1.0), confirm).await.unwrap_or(false) {
        call(member, link, Request::Vouch(LogExtent::of(member))).await?;
    }
    Ok(())
}

async fn call(member: &Member, link: &mut Link, request: Request) -> io::Result<Response> {
    let exchange = async {
        link.send(&request).await?;
        link.receive().await
    };
    timeout(member.host.patience(), exchange).await
}
