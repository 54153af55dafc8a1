//! What the Raft node reports, and what the engine does about each report.

use std::mem;

use tuttidb_store::db::ClientId;

use super::exclusion::dismiss_clients_if_excluded;
use super::{apply, commands, lead};
use crate::disk::LoadedSnapshot;
use crate::disk::history::{Author, Mark};
use crate::log::{Committed, Freshness, GroupStatus, LogId, SnapshotTaker};
use crate::message::{GroupOrder, Leadership, Output, RoundId};
use crate::server::{Phase, Server};
use crate::transaction::Engine;

/// News from the Raft node, for [`Engine::group_event`]. Their order matters. The engine drops an
/// event's `done` once it has acted on the event, which is how the node waits for that.
pub enum GroupEvent {
    /// Replace the data with this snapshot, which covers the log through this entry.
    Restored(LogId, Box<LoadedSnapshot>),
    /// The member has read its files, and serves.
    Opened,
    /// The next entries of the log are committed.
    Committed {
        entries: Vec<(LogId, Committed)>,
        done: Box<dyn Send>,
    },
    /// This member leads, and the engine has been given every entry of the log.
    Lead {
        leadership: Leadership,
        /// The group has no other member, not even one without a vote.
        is_alone: bool,
        done: Box<dyn Send>,
    },
    /// The node takes no more proposals of the last leadership.
    StepDown,
    /// Shows whether the engine takes events.
    Ping {
        done: Box<dyn Send>,
    },
    /// The leader may propose this many bytes after the committed ones. With a `refusal`, which is the
    /// cause, that room is for the server's own writes, and clients may not write.
    Room {
        bytes: u64,
        refusal: Option<String>,
    },
    /// The uncommitted entries must wait for a disk, and the node takes no more proposals of this
    /// leadership.
    Stuck {
        leadership: Leadership,
        cause: String,
    },
    /// The answer to [`GroupOrder::Confirm`].
    Confirmed {
        leadership: Leadership,
        round: RoundId,
    },
    /// The group's time, in microseconds.
    Time {
        /// From the monotonic clock. It is `None` if this member's clock is the only one.
        offset: Option<i64>,
        /// How much later it may really be, while the clocks disagree.
        doubt: i64,
    },
    TakeSnapshot(SnapshotTaker),
    Status(Box<GroupStatus>),
    /// The answer to [`GroupOrder::Change`].
    Changed(ClientId, Result<(), String>),
    /// The group is about to have a second member, so reads need a confirmation from now on.
    Growing,
    /// Work for a feature that is built on groups. `crate::cluster` makes these.
    Work(EngineWork),
    /// The member cannot go on.
    Failed(String),
}

pub struct EngineWork(pub(crate) Box<dyn FnOnce(&mut Engine) + Send>);

impl GroupEvent {
    pub(crate) fn work(work: impl FnOnce(&mut Engine) + Send + 'static) -> Self {
        Self::Work(EngineWork(Box::new(work)))
    }
}

impl Engine {
    pub fn group_event(&mut self, event: GroupEvent) {
        let server = &mut self.server;
        if !server.is_serving() {
            return;
        }
        server.clock.sync();
        let Some(member) = server.log.member_mut() else { return };
        match event {
            GroupEvent::Restored(at, snapshot) => apply::restore(self, at, *snapshot),
            GroupEvent::Opened => {
                member.freshness = member.freshness.max(Freshness::Started);
                server.outbox.outputs.push(Output::Loaded);
            }
            GroupEvent::Committed { entries, done: _done } => {
                for (at, entry) in entries {
                    apply::apply_entry(self, at, entry);
                }
                self.server.clients.blocked.signal_acks();
            }
            GroupEvent::Lead { leadership, is_alone, .. } => {
                // An entry of a later term may have overtaken this event.
                if leadership.term == member.applied.term {
                    lead::begin(self, leadership, is_alone);
                }
            }
            GroupEvent::StepDown => lead::step_down(self),
            GroupEvent::Ping { .. } => {}
            GroupEvent::Room { bytes, refusal } => {
                if let Some(leader) = &mut member.leader {
                    leader.set_room(bytes, refusal);
                }
            }
            GroupEvent::Stuck { leadership, cause } => {
                lead::turn_read_only(self, leadership, cause)
            }
            GroupEvent::Confirmed { leadership, round } => {
                if let Some(leader) = &mut member.leader
                    && leader.leadership == leadership
                {
                    leader.confirm(round);
                }
            }
            GroupEvent::Time { offset, doubt } => {
                server.clock.group_offset = offset;
                server.clock.doubt = doubt;
                server.clock.sync();
            }
            GroupEvent::TakeSnapshot(taker) => member.snapshot_takers.push(taker),
            GroupEvent::Status(status) => take_status(server, *status),
            GroupEvent::Changed(client, outcome) => commands::answer_change(self, client, outcome),
            GroupEvent::Growing => {
                if let Some(leader) = &mut member.leader {
                    leader.is_alone = false;
                }
            }
            GroupEvent::Work(work) => work.0(self),
            GroupEvent::Failed(cause) => server.phase = Phase::Failed(cause),
        }
        let Self { store, server, .. } = self;
        if let Some(member) = server.log.member_mut() {
            member.update_freshness();
        }
        server.with_log(store, |log, cx| log.release_committed(cx));
        dismiss_clients_if_excluded(self);
        self.finish_input();
    }
}

fn take_status(server: &mut Server, status: GroupStatus) {
    let Server { log, disk, settings, outbox, clients, clock, .. } = server;
    let Some(member) = log.member_mut() else { return };
    let earlier = mem::replace(&mut member.status, status);
    let status = &member.status;
    if let Some(group) = status.group {
        disk.history.author = Author::Group(group);
    }
    if status.ancestors != earlier.ancestors {
        let ancestors = status.ancestors.iter();
        disk.history.inherit(
            ancestors.filter_map(|(group, end)| Mark::in_log(*group, end.term, end.index)),
        );
    }
    if !status.members.is_empty() {
        member.last_index_at_start.get_or_insert(status.last_index);
    }
    // The log is compacted by the rules that rewrite an AOF.
    let size = status.snapshot_bytes + status.log_bytes;
    let is_due = settings.calls_for_rewrite(status.snapshot_bytes, size)
        || status.is_short_of_space && settings.auto_aof_rewrite_percentage > 0;
    if is_due && status.log_bytes != earlier.log_bytes {
        outbox.order(GroupOrder::Compact);
    }
    member.note_followers(clock.uptime());
    clients.blocked.signal_acks();
}
