//! Gaining the lead, and giving it up.

use super::apply::{apply_deferred, replay_tail};
use crate::clients::{BlockState, Session, Wait};
use crate::disk::unknown_outcome;
use crate::log::{Freshness, Leader};
use crate::message::{Batch, BatchKind, Leadership};
use crate::server::Server;
use crate::slots::Lead;
use crate::transaction::{Boundary, Engine};

/// Starts to serve as the leader. Every entry of the log has been applied.
pub fn begin(engine: &mut Engine, leadership: Leadership, is_alone: bool) {
    step_down(engine);
    let Engine { store, server, .. } = &mut *engine.boundary();
    let Some(member) = server.log.member_mut() else { return };
    tracing::info!("this member leads the group, in term {}", leadership.term);
    member.leader = Some(Leader::new(leadership, is_alone, store.effects.position()));
    member.freshness = Freshness::Current;
    store.effects.restart();
    reset_cluster(server);
}

/// Stops leading, if this member leads, and undoes all that is not committed. The next leader may yet
/// commit that, so the clients that wait for it are closed without a reply.
pub fn step_down(engine: &mut Engine) {
    let boundary = &mut engine.boundary();
    if take_leader(boundary).is_none() {
        return;
    }
    tracing::info!("this member no longer leads the group");
    let Engine { store, server, .. } = &mut **boundary;
    if let Some(member) = server.log.member_mut() {
        member.freshness = Freshness::Behind;
    }
    for client in server.outbox.drop_waiting() {
        server.kill(store, client);
    }
    close_sockets(boundary);
    let Engine { store, server, .. } = &mut **boundary;
    server.clients.interrupt_all(Wait::is_open_ended, BlockState::Demoted);
    server.commit(store, None);
    server.update_drain(store);
    server.refresh(store);
    replay_tail(engine);
    apply_deferred(engine);
}

/// Goes on leading, but only for reads, because the uncommitted entries wait for a disk. It undoes them,
/// so that reads need not wait too. They may yet be committed, so their clients are told that the outcome
/// is unknown.
pub fn turn_read_only(engine: &mut Engine, leadership: Leadership, cause: String) {
    let boundary = &mut engine.boundary();
    if boundary.server.log.leader().is_none_or(|leader| leader.leadership != leadership) {
        return;
    }
    let Some(mut leader) = take_leader(boundary) else { return };
    let Engine { store, server, .. } = &mut **boundary;
    let error = unknown_outcome(&cause);
    server.outbox.drop_waiting_stream();
    server.outbox.answer_saves(Some(&error));
    server.outbox.fail_waiting(&error);
    server.commit(store, None);
    server.refresh(store);
    // These effects are committed already, so they run as on a follower, and are not proposed again.
    replay_tail(engine);
    let Engine { store, server, .. } = &mut *engine.boundary();
    leader.set_read_only(cause);
    if let Some(member) = server.log.member_mut() {
        member.leader = Some(leader);
    }
    server.update_drain(store);
}

/// Takes the leader out of the member, and revokes its uncommitted rounds. The committed part of such a
/// round is left in the member's tail, for [`replay_tail`].
fn take_leader(boundary: &mut Boundary) -> Option<Leader> {
    let Engine { store, server, .. } = &mut **boundary;
    let member = server.log.member_mut()?;
    let mut leader = member.leader.take()?;
    member.tail.extend_from_slice(&leader.revoke_rounds(store));
    server.disk.saves.must_wait = false;
    reset_cluster(server);
    // The replicas' stream has had the revoked effects.
    server.restart_stream(store);
    boundary.forget_pops();
    Some(leader)
}

fn reset_cluster(server: &mut Server) {
    let Server { cluster, clients, settings, clock, .. } = server;
    if let Some(cluster) = cluster {
        cluster.reset_leader_state(&mut clients.pause, settings, clock.uptime());
    }
}

/// Closes each socket once it has its earlier replies, so that its client looks for the new leader
/// instead of reading stale data here. A shard that has transferred the lead redirects its clients
/// instead, and closes only the blocked ones.
fn close_sockets(engine: &mut Engine) {
    let Engine { store, server, .. } = engine;
    let redirects =
        server.cluster.as_ref().is_some_and(|cluster| cluster.lead == Lead::Transferring);
    let stays = |session: &Session| match session.blocked.as_ref().map(|blocked| &blocked.wait) {
        Some(Wait::Group(_) | Wait::Shutdown) => true,
        Some(wait) if wait.is_open_ended() => false,
        _ => redirects,
    };
    let sessions = server.clients.sessions.values();
    let closed = sessions.filter(|session| session.peer.is_socket() && !stays(session));
    for client in closed.map(|session| session.id).collect::<Vec<_>>() {
        server.end_session(store, client);
        let mut last = Batch::new(client, BatchKind::Replies);
        last.closes = true;
        server.outbox.hold(last);
    }
}
