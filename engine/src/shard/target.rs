//! The steps of a shard that is given slots.

use bytes::Bytes;
use tuttidb_store::db::ClientId;

use super::LocalShard;
use crate::clients::Session;
use crate::cluster::{Import, Map, Response, Stage};
use crate::message::Peer;
use crate::recovery::{StreamParser, replay};
use crate::spec::{Flags, Route};
use crate::transaction::Executor;

type Outcome = Result<Response, String>;

impl LocalShard<'_> {
    pub(super) fn begin_import(&mut self, id: u64, map: Map) -> Outcome {
        self.adopt(map);
        let Executor { store, server, .. } = &*self.0;
        let current = server.shard_state().and_then(|it| Some((it.id, it.current_move()?)));
        let slots = match current {
            Some((own, (it, None))) if it.id == id && it.to == own => &it.slots,
            _ => return Err("the move has begun already, or has been called off".into()),
        };
        // An earlier move has left keys here, which are being deleted.
        if slots.iter().any(|slot| store.dbs()[0].slot_len(slot) > 0) {
            return Ok(Response::Busy);
        }
        self.take_step(id, Stage::Importing);
        self.cluster().tenure.import = Import::Copying;
        Ok(Response::Done)
    }

    /// Only the leader that began an import takes its data. A later one could have missed some.
    pub(super) fn import(&mut self, id: u64, effects: Bytes, is_last: bool) -> Outcome {
        let cluster = self.cluster();
        let is_current = !cluster.importing.is_empty()
            && cluster.state.as_ref().is_some_and(|state| state.last_move.0 == id);
        if !is_current || !matches!(cluster.tenure.import, Import::Copying | Import::Ending) {
            return Err("the target has changed its leader, or was flushed".into());
        }
        cluster.tenure.import = Import::Broken;
        if !effects.is_empty() {
            self.check_room_for_data(effects.len())?;
        }
        self.run_effects(effects)?;
        self.cluster().tenure.import = if is_last { Import::Ending } else { Import::Copying };
        self.0.server.await_import();
        Ok(Response::Done)
    }

    fn run_effects(&mut self, effects: Bytes) -> Result<(), String> {
        let slots = self.cluster().importing.clone();
        let Executor { store, server, .. } = &mut *self.0;
        if effects.is_empty() {
            return Ok(());
        }
        server.make_room(store, None);
        let admitted = server.admission.admit_flags(Flags::DENYOOM);
        admitted.map_err(|_| "the target has reached its maxmemory")?;

        let delivery = StreamParser::new(server.admission.renames.clone()).read_all(effects);
        let calls = &delivery.ok_or("the source has sent malformed commands")?.transactions;
        let is_inside = |route| matches!(route, Route::Slot(slot) if slots.contains(slot));
        if !calls.calls().all(|(it, words)| is_inside(server.commands().route(it, &words))) {
            return Err("the source has sent a command for another slot".into());
        }
        let (id, peer, uptime) = (ClientId::default(), Peer::default(), server.clock.uptime());
        let mut session = Session::for_replay(id, peer, server.commands(), uptime);
        replay(self.0, &mut session, calls, false).map_err(|error| error.to_string())
    }

    pub(super) fn accept(&mut self, id: u64) -> Response {
        if self.0.server.shard_state().is_some_and(|it| it.last_move == (id, Stage::Importing)) {
            self.take_step(id, Stage::Done);
        }
        self.settle_import(id)
    }

    /// Tells whether this shard has accepted the slots of a move. If it has not, it never will.
    pub(super) fn settle_import(&mut self, id: u64) -> Response {
        match self.0.server.shard_state().map(|state| state.last_move) {
            // A later move can have begun only after this one was finished.
            Some((last, stage)) if last > id || (last, stage) == (id, Stage::Done) => {
                Response::Done
            }
            _ if self.is_listed_move(id) => {
                self.take_step(id, Stage::Abandoned);
                Response::Abandoned
            }
            _ => Response::Busy,
        }
    }
}
