//! What members tell each other of themselves, about once in each election timeout.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use openraft::ReadPolicy;
use serde::{Deserialize, Serialize};

use super::handshake::dial;
use super::link::Link;
use super::message::{Request, Response, printable, unexpected};
use crate::files::lineage::Lineage;
use crate::files::log::{Condition, DiskState};
use crate::files::notes::{Notes, Sighting};
use crate::format::schema::LogId;
use crate::member::{CopyState, Extent, Member, Reported};
use crate::runtime::{Instant, now, sleep, timeout};

/// It is part of the format.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The member's own clock, and the group's time if it knows that, in microseconds since 1970.
    clock: i64,
    group_time: Option<i64>,
    notes: Notes,
    extent: LogExtent,
    /// A committed entry that it has fsynced, and so can never lose.
    held: Option<LogId>,
    is_copy: bool,
    priority: u32,
    is_leading: bool,
    is_listed: bool,
    /// The latest membership that it knows of.
    membership: Option<LogId>,
    lineage: Lineage,
    disk: DiskReport,
    /// The gravest of its problems.
    problem: Option<String>,
}

/// A [`DiskState`] in a message.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct DiskReport {
    condition: Condition,
    cause: Option<String>,
    free: u64,
    synced: Option<LogId>,
}

/// An [`Extent`] in a message.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct LogExtent {
    term: u64,
    last: Option<LogId>,
}

impl From<Extent> for LogExtent {
    fn from(extent: Extent) -> Self {
        Self { term: extent.term, last: extent.last.map(LogId::from) }
    }
}

impl LogExtent {
    pub fn read(&self) -> io::Result<Extent> {
        let term = LogId { term: self.term, index: 0 }.read()?.leader_id.term;
        Ok(Extent { term, last: LogId::read_optional(self.last)? })
    }
}

impl From<DiskState> for DiskReport {
    fn from(DiskState { condition, cause, free, synced }: DiskState) -> Self {
        Self { condition, cause, free, synced: synced.map(LogId::from) }
    }
}

impl DiskReport {
    fn read(&self) -> io::Result<DiskState> {
        let (cause, synced) =
            (self.cause.as_deref().map(printable), LogId::read_optional(self.synced)?);
        Ok(DiskState { condition: self.condition, cause, free: self.free, synced })
    }
}

impl Report {
    pub fn of(member: &Member) -> Self {
        let (time, committed) = (&member.host.time, member.last_committed());
        let synced = member.log.get().and_then(|log| log.last_synced());
        Self {
            notes: member.notes.borrow().clone(),
            is_listed: member.is_listed.load(Relaxed),
            clock: time.wall_micros(),
            group_time: member.time.borrow().map(|offset| time.monotonic_micros() + offset),
            extent: member.extent().into(),
            held: committed.min(synced).map(LogId::from),
            is_copy: *member.copy.borrow() != CopyState::Trusted,
            priority: member.priority.load(Relaxed),
            is_leading: member.leadership.borrow().is_some(),
            membership: member.latest_membership().map(LogId::from),
            lineage: member.lineage(),
            disk: member.log.get().map(|log| log.disk()).unwrap_or_default().into(),
            problem: member.gravest_problem(),
        }
    }
}

/// Keeps asking the member `id` for its report. It has a link of its own, because a member of release
/// 0.1 hangs up on the question.
pub async fn ask_all(member: &Arc<Member>, address: &str, id: u64) -> Infallible {
    // One hang-up could be a crash.
    let mut hang_ups = 0;
    loop {
        let dialed_at = now();
        match dial(member, address, Some(id)).await {
            Ok((mut link, profile)) if profile.id == id => {
                let opened_at = now();
                let mut outcome = ask(member, &mut link, id, opened_at).await;
                let has_hung_up = outcome.as_ref().is_err_and(|error| {
                    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset)
                });
                hang_ups = if has_hung_up { hang_ups + 1 } else { 0 };
                while outcome.is_ok() {
                    sleep(member.host.timeouts(1.0)).await;
                    outcome = ask(member, &mut link, id, opened_at).await;
                }
            }
            _ => {
                hang_ups = 0;
                member.unreached.send_modify(|calls| _ = calls.insert(id, dialed_at));
            }
        }
        if hang_ups > 1 {
            member.unreporting.send_if_modified(|members| members.insert(id));
            member.asked.send_if_modified(|members| members.insert(id));
        }
        sleep(member.host.timeouts(if hang_ups == 1 { 0.1 } else { 0.4 })).await;
    }
}

async fn ask(member: &Arc<Member>, link: &mut Link, id: u64, opened_at: Instant) -> io::Result<()> {
    let (asked_at, asked_micros) = (now(), member.host.time.monotonic_micros());
    let Response::Report(report) = call(link, Request::Report).await? else {
        return Err(unexpected());
    };
    let offset = |time| member.host.clock_offset(time, asked_micros);
    let earlier = member.reports.borrow().get(&id).map(|earlier| earlier.clock);
    let reported = Reported {
        asked_at,
        extent: report.extent.read()?,
        clock: offset(report.clock).or(earlier.flatten()),
        group_time: report.group_time.and_then(offset),
        skew: report.notes.skew.clamp(-(1 << 61), 1 << 61),
        priority: report.priority,
        is_leading: report.is_leading,
        membership: LogId::read_optional(report.membership)?,
        disk: report.disk.read()?,
        problem: report.problem.as_deref().map(printable),
    };
    if let (None, Some(seen)) = (earlier, report.notes.seen.get(&member.id)) {
        check_own_files(member, seen).await?;
    }
    note_sighting(member, id, &report).await?;
    member.reports.send_modify(|reports| _ = reports.insert(id, reported));
    member.asked.send_if_modified(|members| members.insert(id));
    member.unreporting.send_if_modified(|members| members.remove(&id));
    member.lineage.send_if_modified(|lineage| lineage.merge(&report.lineage));
    member.is_listed.fetch_or(report.is_listed, Relaxed);
    if report.is_copy { vouch(member, link, opened_at).await } else { Ok(()) }
}

/// Finds out that this member's files are a copy, if they lack what another member has seen of it. That
/// catches a disk that was rolled back to a snapshot, and an older directory of its own.
async fn check_own_files(member: &Arc<Member>, seen: &Sighting) -> io::Result<()> {
    let knows_run = member.notes.borrow().runs.contains(&seen.run);
    let has_entry = LogId::read_optional(seen.held)? <= member.log.get().and_then(|log| log.last());
    // For a leader it is too late: the group goes by its log.
    if !(knows_run && has_entry) && member.leadership.borrow().is_none() {
        member.distrust_files().await?;
    }
    if !knows_run {
        member.notes.send_modify(|notes| notes.adopt_run(seen.run));
        member.try_to_save_notes().await;
    }
    Ok(())
}

/// A sighting never goes back until the other member has read it, and so knows that it is a copy.
async fn note_sighting(member: &Arc<Member>, id: u64, report: &Report) -> io::Result<()> {
    let (runs, before) = (&report.notes.runs, member.notes.borrow().seen.get(&id).copied());
    let is_sequel = before.is_none_or(|before| runs.contains(&before.run));
    let Some(&run) = runs.last().filter(|_| is_sequel) else { return Ok(()) };
    let known = before.filter(|_| !report.is_copy).and_then(|before| before.held);
    let held = LogId::read_optional(known)?.max(LogId::read_optional(report.held)?);
    let sighting = Sighting { run, held: held.map(LogId::from) };
    member.notes.send_modify(|notes| _ = notes.seen.insert(id, sighting));
    if before.is_none_or(|before| before.run != run) {
        member.try_to_save_notes().await;
    }
    Ok(())
}

/// Tells a copy how far the group has come, if this member leads or has heard from every voter since
/// the link was opened. The copy confirms nothing until then, so a majority without it proves the lead.
async fn vouch(member: &Member, link: &mut Link, opened_at: Instant) -> io::Result<()> {
    let Some(raft) = member.raft.borrow().clone() else { return Ok(()) };
    let confirm = async { Ok(raft.get_read_linearizer(ReadPolicy::ReadIndex).await.is_ok()) };
    let leads = timeout(member.host.timeouts(1.0), confirm).await.unwrap_or(false);
    let extent = if leads { Some(member.extent()) } else { member.extent_of_voters(opened_at) };
    if let Some(extent) = extent {
        call(link, Request::Vouch(extent.into())).await?;
    }
    Ok(())
}

async fn call(link: &mut Link, request: Request) -> io::Result<Response> {
    link.queue(&request);
    link.receive().await
}
