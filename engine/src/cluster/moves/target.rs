//! The stages of a move on its target, the shard that is given slots.

use bytes::Bytes;

use crate::cluster::{LocalShard, ShardResponse};
use crate::log::StreamParser;
use crate::recovery::Origin;
use crate::slots::{Import, Map, Stage};
use crate::spec::{Flags, Route};
use crate::transaction::Engine;

impl LocalShard<'_> {
    pub(in crate::cluster) fn begin_import(&mut self, id: u64, map: Map) -> ShardResponse {
        self.adopt(map);
        let current = self.state().and_then(|state| Some((state.id, state.current_move()?)));
        let slots = match current {
            Some((own, (listed, None))) if listed.id == id && listed.to == own => &listed.slots,
            _ => {
                return ShardResponse::Refused(
                    "the move has begun already, or has been called off".into(),
                );
            }
        };
        // An earlier move has left keys here, which are being deleted.
        if slots.iter().any(|slot| self.engine.store.dbs()[0].slot_len(slot) > 0) {
            return ShardResponse::Busy;
        }
        self.record_stage(id, Stage::Importing);
        self.cluster().leader_state.import = Import::Copying;
        ShardResponse::Done
    }

    /// Runs the commands of one Data. Only the leader that began an import takes its data, because a
    /// later leader could have missed some.
    pub(in crate::cluster) fn import(
        &mut self,
        id: u64,
        effects: Bytes,
        is_last: bool,
    ) -> Result<(), String> {
        let cluster = self.cluster();
        let is_current = !cluster.importing.is_empty()
            && cluster.state.as_ref().is_some_and(|state| state.last_move.0 == id);
        if !is_current || !matches!(cluster.leader_state.import, Import::Copying | Import::Ending) {
            return Err("the target has changed its leader, or was flushed".into());
        }
        // The import stays broken unless all of this data is run.
        cluster.leader_state.import = Import::Broken;
        if !effects.is_empty() {
            self.check_room_for_data(effects.len())?;
            self.run_effects(effects)?;
        }
        let server = &mut self.engine.server;
        if let Some(cluster) = &mut server.cluster {
            cluster.leader_state.import = if is_last { Import::Ending } else { Import::Copying };
            cluster.await_import(&server.settings, server.clock.uptime());
        }
        Ok(())
    }

    fn run_effects(&mut self, effects: Bytes) -> Result<(), String> {
        let slots = self.cluster().importing.clone();
        let Engine { store, server, .. } = &mut *self.engine;
        server.make_room(store, None);
        let admitted = server.admission.admit_flags(Flags::DENYOOM);
        admitted.map_err(|_| "the target has reached its maxmemory")?;

        let parsed = StreamParser::new(server.admission.renames.clone()).read_all(effects);
        let queue = &parsed.ok_or("the source has sent malformed commands")?.transactions;
        let is_imported = |route| matches!(route, Route::Slot(slot) if slots.contains(slot));
        if !queue
            .calls()
            .all(|(command, words)| is_imported(server.commands().route(command, &words)))
        {
            return Err("the source has sent a command for another slot".into());
        }
        self.engine.replay(Origin::Import, &mut 0, queue).map_err(|error| error.to_string())
    }

    pub(in crate::cluster) fn accept(&mut self, id: u64) -> ShardResponse {
        if self.state().is_some_and(|state| state.last_move == (id, Stage::Importing)) {
            self.record_stage(id, Stage::Done);
        }
        self.settle_import(id)
    }

    /// Tells whether this shard has accepted the slots of a move. If it has not, it never will.
    pub(in crate::cluster) fn settle_import(&mut self, id: u64) -> ShardResponse {
        match self.state().map(|state| state.last_move) {
            // A later move can have begun only after this one was finished.
            Some((last, stage)) if last > id || (last, stage) == (id, Stage::Done) => {
                ShardResponse::Done
            }
            _ if self.is_listed_move(id) => {
                self.record_stage(id, Stage::Abandoned);
                ShardResponse::Abandoned
            }
            _ => ShardResponse::Busy,
        }
    }
}
