//! What members tell each other of themselves, about once in each election timeout.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use openraft::ReadPolicy;
use serde::{Deserialize, Serialize};

use super::handshake::dial;
use super::link::Link;
use super::message::{PeerRequest, PeerResponse, printable, unexpected};
use crate::files::lineage::Lineage;
use crate::files::log::{DiskCondition, DiskState};
use crate::files::notes::{MemberNotes, Sighting};
use crate::format::schema::LogId;
use crate::runtime::{Instant, now, sleep, timeout};
use crate::shared::{CopyState, RaftProgress, ReceivedReport, Shared};

// In election timeouts.
const REPORT_INTERVAL: f64 = 1.0;
const CONFIRM_TIMEOUT: f64 = 1.0;
const HANG_UP_REDIAL_DELAY: f64 = 0.1;
const REDIAL_DELAY: f64 = 0.4;

/// Part of the wire format.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberReport {
    /// The member's own clock, and the group's time if it knows that, in microseconds since 1970.
    clock: i64,
    group_time: Option<i64>,
    notes: MemberNotes,
    progress: ProgressReport,
    /// A committed entry that the member has fsynced, and so can never lose.
    held: Option<LogId>,
    is_copy: bool,
    priority: u32,
    is_leading: bool,
    is_listed: bool,
    /// The latest membership that the member knows of.
    membership: Option<LogId>,
    lineage: Lineage,
    disk: DiskReport,
    /// The gravest of the member's problems.
    problem: Option<String>,
}

/// A [`DiskState`] in a message.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct DiskReport {
    condition: DiskCondition,
    cause: Option<String>,
    free: u64,
    synced: Option<LogId>,
}

/// An [`RaftProgress`] in a message.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct ProgressReport {
    term: u64,
    last: Option<LogId>,
}

impl From<RaftProgress> for ProgressReport {
    fn from(progress: RaftProgress) -> Self {
        Self { term: progress.term, last: progress.last.map(LogId::from) }
    }
}

impl ProgressReport {
    pub fn read(&self) -> io::Result<RaftProgress> {
        let term = LogId { term: self.term, index: 0 }.read()?.leader_id.term;
        Ok(RaftProgress { term, last: LogId::read_optional(self.last)? })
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

impl MemberReport {
    pub fn of(shared: &Shared) -> Self {
        let (time, committed) = (&shared.env.time, shared.last_committed());
        let synced = shared.log.get().and_then(|log| log.last_synced());
        Self {
            notes: shared.notes.borrow().clone(),
            is_listed: shared.is_listed.load(Relaxed),
            clock: time.wall_micros(),
            group_time: shared.time.borrow().map(|offset| time.monotonic_micros() + offset),
            progress: shared.progress().into(),
            held: committed.min(synced).map(LogId::from),
            is_copy: *shared.copy.borrow() != CopyState::Trusted,
            priority: shared.priority.load(Relaxed),
            is_leading: shared.leadership.borrow().is_some(),
            membership: shared.latest_membership().map(LogId::from),
            lineage: shared.lineage(),
            disk: shared.log.get().map(|log| log.disk()).unwrap_or_default().into(),
            problem: shared.gravest_problem(),
        }
    }
}

/// Keeps asking the member `id` for its report. This uses a link of its own, because a member of
/// release 0.1 hangs up on the request.
pub async fn keep_asking(shared: &Arc<Shared>, address: &str, id: u64) -> Infallible {
    // One hang-up could be a crash, so it takes two in a row to show release 0.1.
    let mut hang_ups = 0;
    loop {
        let dialed_at = now();
        match dial(shared, address, Some(id)).await {
            Ok((mut link, profile)) if profile.id == id => {
                let opened_at = now();
                let mut outcome = ask(shared, &mut link, id, opened_at).await;
                let has_hung_up = outcome.as_ref().is_err_and(|error| {
                    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset)
                });
                hang_ups = if has_hung_up { hang_ups + 1 } else { 0 };
                while outcome.is_ok() {
                    sleep(shared.env.timeouts(REPORT_INTERVAL)).await;
                    outcome = ask(shared, &mut link, id, opened_at).await;
                }
            }
            _ => {
                hang_ups = 0;
                shared.unreached_at.send_modify(|calls| _ = calls.insert(id, dialed_at));
            }
        }
        if hang_ups > 1 {
            shared.unreporting.send_if_modified(|members| members.insert(id));
            shared.asked.send_if_modified(|members| members.insert(id));
        }
        sleep(shared.env.timeouts(if hang_ups == 1 { HANG_UP_REDIAL_DELAY } else { REDIAL_DELAY }))
            .await;
    }
}

async fn ask(shared: &Arc<Shared>, link: &mut Link, id: u64, opened_at: Instant) -> io::Result<()> {
    let (asked_at, asked_micros) = (now(), shared.env.time.monotonic_micros());
    let PeerResponse::Report(report) = call(link, PeerRequest::Report).await? else {
        return Err(unexpected());
    };
    let offset = |time| shared.env.clock_offset(time, asked_micros);
    let earlier = shared.reports.borrow().get(&id).map(|earlier| earlier.clock);
    let reported = ReceivedReport {
        asked_at,
        progress: report.progress.read()?,
        clock: offset(report.clock).or(earlier.flatten()),
        group_time: report.group_time.and_then(offset),
        skew: report.notes.skew.clamp(-(1 << 61), 1 << 61),
        priority: report.priority,
        is_leading: report.is_leading,
        membership: LogId::read_optional(report.membership)?,
        disk: report.disk.read()?,
        problem: report.problem.as_deref().map(printable),
    };
    if let (None, Some(seen)) = (earlier, report.notes.seen.get(&shared.id)) {
        check_own_files(shared, seen).await?;
    }
    note_sighting(shared, id, &report).await?;
    shared.reports.send_modify(|reports| _ = reports.insert(id, reported));
    shared.asked.send_if_modified(|members| members.insert(id));
    shared.unreporting.send_if_modified(|members| members.remove(&id));
    shared.lineage.send_if_modified(|lineage| lineage.merge(&report.lineage));
    shared.is_listed.fetch_or(report.is_listed, Relaxed);
    if report.is_copy { vouch(shared, link, opened_at).await } else { Ok(()) }
}

/// Marks this member's files as a copy if they lack a run or an entry that another member has seen.
/// This catches a disk that was rolled back to a snapshot, and an older directory that was put
/// back.
async fn check_own_files(shared: &Arc<Shared>, seen: &Sighting) -> io::Result<()> {
    let knows_run = shared.notes.borrow().runs.contains(&seen.run);
    let has_entry = LogId::read_optional(seen.held)? <= shared.log.get().and_then(|log| log.last());
    // On a leader it is too late for that, because the group already follows its log.
    if !(knows_run && has_entry) && shared.leadership.borrow().is_none() {
        shared.distrust_files().await?;
    }
    if !knows_run {
        shared.notes.send_modify(|notes| notes.adopt_run(seen.run));
        shared.try_to_save_notes().await;
    }
    Ok(())
}

/// Records the run and the entry that the member `id` reports. A sighting moves backwards only
/// after that member has read it, and so knows that its files are a copy.
async fn note_sighting(shared: &Arc<Shared>, id: u64, report: &MemberReport) -> io::Result<()> {
    let (runs, before) = (&report.notes.runs, shared.notes.borrow().seen.get(&id).copied());
    let is_same_history = before.is_none_or(|before| runs.contains(&before.run));
    let Some(&run) = runs.last().filter(|_| is_same_history) else { return Ok(()) };
    let known = before.filter(|_| !report.is_copy).and_then(|before| before.held);
    let held = LogId::read_optional(known)?.max(LogId::read_optional(report.held)?);
    let sighting = Sighting { run, held: held.map(LogId::from) };
    shared.notes.send_modify(|notes| _ = notes.seen.insert(id, sighting));
    if before.is_none_or(|before| before.run != run) {
        shared.try_to_save_notes().await;
    }
    Ok(())
}

/// Tells a copy the group's progress, if this member leads or has heard from every voter since the
/// link was opened. The copy acknowledges nothing until then, so any majority that confirms the
/// lead excludes the copy.
async fn vouch(shared: &Shared, link: &mut Link, opened_at: Instant) -> io::Result<()> {
    let Some(raft) = shared.raft.borrow().clone() else { return Ok(()) };
    let confirm = async { Ok(raft.get_read_linearizer(ReadPolicy::ReadIndex).await.is_ok()) };
    let leads = timeout(shared.env.timeouts(CONFIRM_TIMEOUT), confirm).await.unwrap_or(false);
    let progress =
        if leads { Some(shared.progress()) } else { shared.progress_of_voters(opened_at) };
    if let Some(progress) = progress {
        call(link, PeerRequest::Vouch(progress.into())).await?;
    }
    Ok(())
}

async fn call(link: &mut Link, request: PeerRequest) -> io::Result<PeerResponse> {
    link.queue(&request);
    link.receive().await
}
