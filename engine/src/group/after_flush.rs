//! What a member does after each flush. Most of it waits until memory holds exactly what is committed.
//! On a leader, `Log::must_drain` pauses writes meanwhile, which takes about one commit.

use tuttidb_store::rdb::Snapshot;

use super::exclusion::dismiss_clients_if_excluded;
use crate::disk::history::Mark;
use crate::log::Leader;
use crate::message::{GroupChange, GroupOrder};
use crate::server::Server;
use crate::transaction::{Boundary, Engine};

pub fn after_flush(boundary: &mut Boundary) {
    let Engine { store, server, .. } = &mut **boundary;
    server.with_disk(store, |disk| disk.note_if_behind_log());
    report_save_error(server);
    use_committed_state(boundary);
    dismiss_clients_if_excluded(boundary);
    let Engine { store, server, .. } = &mut **boundary;
    server.update_drain(store);
    if server.clients.blocked.has_ready() && !server.pauses_writes() {
        boundary.finish_input();
        boundary.end_round();
    }
    send_log_mark(boundary);
}

/// A member whose saves fail refuses writes, so the Raft node should not let it lead.
#[inline]
fn report_save_error(server: &mut Server) {
    let error = server.disk.save_error(&server.settings);
    if let Some(member) = server.log.member_mut()
        && member.reported_save_error.as_ref() != error
    {
        member.reported_save_error = error.cloned();
        server.outbox.order(GroupOrder::SaveError(error.cloned()));
    }
}

/// Takes the snapshots, transfers the lead and makes the saves that have waited, if they now can.
fn use_committed_state(boundary: &mut Boundary) {
    let Engine { store, server, .. } = &mut **boundary;
    let Some(member) = server.log.member_mut() else { return };
    // A read-only leader's last entry may end inside a transaction. It can still save and transfer the
    // lead, but it cannot take a snapshot that stands for that entry.
    let is_at_entry = member.is_at_entry();
    if !is_at_entry && !member.leader.as_ref().is_some_and(Leader::is_read_only) {
        return;
    }
    for take in member.snapshot_takers.extract_if(.., |_| is_at_entry) {
        store.now = server.clock.now();
        let mut snapshot = Snapshot::of(store, server.settings.rdbcompression);
        snapshot.aux_fields.push(("repl-stream-db", member.db.to_string()));
        snapshot.shard_record = store.shard_record().clone();
        server.disk.history.add_marks_to(&mut snapshot);
        take(snapshot, member.applied);
    }
    // A shard holds new reads during a transfer, so it can first answer all that have run. A plain group
    // goes on reading, so it waits only for the replies that a save holds back.
    let awaits_replies = server.outbox.has_waiting()
        && (server.cluster.is_some() || server.disk.saves.holds_replies());
    if let Some(transfer) = &mut member.lead_transfer
        && !transfer.is_ordered
        && !awaits_replies
    {
        transfer.is_ordered = true;
        let change = GroupChange::Transfer(transfer.target.clone());
        server.outbox.order(GroupOrder::Change(transfer.client, change));
    }
    if member.leader.as_mut().and_then(|leader| leader.save_round.take()).is_some() {
        server.save_and_answer(store);
    }
    server.with_log(store, |log, cx| log.release_committed(cx));
    server.with_disk(store, |disk| disk.bgsave_if_scheduled());
}

/// Tells this member's replicas their place in its log, if that is due and every write is committed.
#[inline]
fn send_log_mark(boundary: &mut Boundary) {
    let Engine { store, server, .. } = &mut **boundary;
    let Server { log, replication, disk, settings, clients, .. } = server;
    if replication.is_log_mark_due(clients)
        && let Some(member) =
            log.member().filter(|member| member.is_at_entry() && member.lag() == 0)
        && let Some(group) = member.status.group
        && let Some(mark) = Mark::in_log(group, member.applied.term, member.applied.index)
    {
        disk.history.reach(replication.id.as_bytes(), replication.offset);
        replication.send_log_mark(store, mark, settings, clients);
        boundary.end_round();
    }
}
