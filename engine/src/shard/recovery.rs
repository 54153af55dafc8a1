//! The steps of a shard whose group has been recovered from one survivor.
//!
//! That member's log may lack any of the shard's last steps. So it serves nothing until it has the
//! current map, and knows how a move that the map lists for it has ended.

use super::{Duty, LocalShard};
use crate::cluster::{ShardState, Stage};

impl LocalShard<'_> {
    pub(super) fn recover(&mut self, state: ShardState, group: u64) -> Duty {
        let (ShardState { id, map, .. }, tenure) = (&state, &mut self.cluster().tenure);
        let is_current = if map.keeper == *id {
            map.shards
                .iter()
                .all(|shard| shard.id == *id || tenure.has_reported.contains(&shard.id))
        } else {
            map.shard(*id).is_none_or(|own| own.roster.group == group)
        };
        if !is_current {
            tenure.trouble = Some("it has been recovered, and waits for the current map".into());
            return Duty::Wait;
        }
        match state.current_move() {
            Some((it, None)) if it.from == *id => {
                return Duty::Settle { id: it.id, target: state.destination(it.to) };
            }
            // Its copy of the keys may lack some.
            Some((it, None | Some(Stage::Importing))) => self.take_step(it.id, Stage::Abandoned),
            _ => {
                let state = ShardState { group, ..state };
                self.write(|server, store| server.set_shard_state(store, &state));
            }
        }
        Duty::Again
    }

    /// Takes the target's answer to `Request::Settle`.
    pub fn settle_export(&mut self, id: u64, is_accepted: bool) {
        if self.is_listed_move(id) {
            self.take_step(id, if is_accepted { Stage::Done } else { Stage::Abandoned });
        }
    }
}
