//! How a shard catches up with its moves after its group has been recovered from one survivor.
//!
//! That member's log may lack any of the shard's last stages. So it serves nothing until it has the
//! current map, and knows how a move that the map lists for it has ended.

use super::source::MoveAction;
use crate::cluster::LocalShard;
use crate::cluster::record::write_state;
use crate::slots::{ShardState, Stage};

impl LocalShard<'_> {
    /// Does the next part of the recovery. `group` is the new id of this shard's group. The recovery
    /// ends when that id is written into the state.
    pub(super) fn recover(&mut self, state: ShardState, group: u64) -> MoveAction {
        let (ShardState { id, map, .. }, leader_state) = (&state, &mut self.cluster().leader_state);
        // A keeper has the latest map once every shard has reported to it. Any other shard has, once
        // the map shows its new group.
        let has_latest_map = if map.keeper == *id {
            let mut others = map.shards.iter().filter(|shard| shard.id != *id);
            others.all(|shard| leader_state.has_reported.contains(&shard.id))
        } else {
            map.shard(*id).is_none_or(|own| own.roster.group == group)
        };
        if !has_latest_map {
            leader_state.last_error =
                Some("it has been recovered, and waits for the current map".into());
            return MoveAction::AskLater;
        }
        match state.current_move() {
            // As the source, it may have handed the slots over and forgotten that.
            Some((listed, None)) if listed.from == *id => {
                return MoveAction::Settle { id: listed.id, target: state.destination(listed.to) };
            }
            // As the target, it may have lost some of the keys that it was sent.
            Some((listed, None | Some(Stage::Importing))) => {
                self.record_stage(listed.id, Stage::Abandoned)
            }
            _ => {
                let state = ShardState { group, ..state };
                self.write(|server, store| write_state(server, store, &state));
            }
        }
        MoveAction::AskAgain
    }

    /// Takes the target's answer to `ShardRequest::Settle`.
    pub(super) fn settle_export(&mut self, id: u64, is_accepted: bool) {
        if self.is_listed_move(id) {
            self.record_stage(id, if is_accepted { Stage::Done } else { Stage::Abandoned });
        }
    }
}
