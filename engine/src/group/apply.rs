//! Applies what the group has committed: entries, and snapshots.

use std::mem;

use super::lead::step_down;
use crate::disk::LoadedSnapshot;
use crate::log::{Committed, Freshness, Leader, LogId, Member, StreamParser};
use crate::recovery::Origin;
use crate::server::Phase;
use crate::transaction::Engine;

/// Replaces the data with a snapshot that covers the log through `at`.
pub fn restore(engine: &mut Engine, at: LogId, snapshot: LoadedSnapshot) {
    step_down(engine);
    engine.boundary().replace_data(snapshot.dataset);
    let Engine { store, server, .. } = engine;
    let Some(member) = server.log.member_mut() else { return };
    drop_tail(member);
    member.applied = at;
    member.db = snapshot.stream_db;
    server.disk.history.inherit(snapshot.history.marks());
    // The snapshot that a member starts from is no change that `save` rules should count.
    if member.freshness == Freshness::Loading {
        server.disk.saves.saved_changes = store.changes();
    }
}

pub fn apply_entry(engine: &mut Engine, at: LogId, entry: Committed) {
    if engine.server.log.leader().is_some_and(|leader| leader.leadership.term != at.term) {
        step_down(engine);
    }
    let Engine { store, server, .. } = engine;
    let Some(member) = server.log.member_mut() else { return };
    if member.leader.as_ref().is_some_and(Leader::is_read_only) {
        return member.deferred_entries.push((at, entry));
    }
    member.applied = at;
    match (entry, &mut member.leader) {
        // Within a leadership, the log has no effects but the leader's own, in their order.
        (Committed::Effects(effects), Some(leader)) => {
            leader.commit(at.index, effects.len());
            server.with_log(store, |log, cx| log.release_committed(cx));
        }
        (Committed::Effects(effects), None) => {
            member.tail.extend_from_slice(&effects);
            replay_tail(engine);
        }
        (Committed::Blank, None) => drop_tail(member),
        (Committed::Blank, Some(_)) | (Committed::Membership, _) => {}
    }
}

/// Applies the entries that were committed while this member led read-only.
pub fn apply_deferred(engine: &mut Engine) {
    let deferred =
        engine.server.log.member_mut().map(|member| mem::take(&mut member.deferred_entries));
    for (at, entry) in deferred.unwrap_or_default() {
        apply_entry(engine, at, entry);
    }
}

fn drop_tail(member: &mut Member) {
    member.tail = Vec::new();
    member.tail_parser = None;
}

/// Runs the whole transactions among the committed effects. A member that cannot must stop.
pub fn replay_tail(engine: &mut Engine) {
    let server = &mut engine.server;
    let (Some(member), Phase::Serving) = (server.log.member_mut(), &server.phase) else { return };
    let renames = &server.admission.renames;
    let parser = member.tail_parser.get_or_insert_with(|| StreamParser::new(renames.clone()));
    let Some(part) = parser.read(&mut member.tail) else { return };
    let origin = Origin::Raft { is_repeated: member.freshness <= Freshness::Started };
    let (mut db, index) = (member.db, member.applied.index);

    let replayed = engine.replay(origin, &mut db, &part.transactions);
    if let Some(member) = engine.server.log.member_mut() {
        member.db = db;
    }
    if let Some(cause) = replayed.err().map(|error| error.to_string()).or(part.error) {
        let cause = format!("this member cannot follow entry {index} of the log: {cause}");
        engine.server.phase = Phase::Failed(cause);
    }
}
