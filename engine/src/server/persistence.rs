//! Connects the disk to the clients that wait for it.

use tuttidb_store::db::Store;

use super::{Phase, Server};
use crate::disk::{DiskEvent, Persister, SaveRequest};
use crate::message::Output;

impl Server {
    /// Does some work on the disk, and then acts on what has come of it.
    #[inline]
    pub fn with_disk<R>(&mut self, store: &mut Store, work: impl FnOnce(&mut Persister) -> R) -> R {
        let Self { disk, settings, clock, .. } = self;
        let result = work(&mut Persister { disk, store, settings, clock });
        if !self.disk.events.is_empty() {
            self.handle_disk_events(store);
        }
        result
    }

    pub fn handle_disk_events(&mut self, store: &mut Store) {
        for event in self.disk.events.drain(..) {
            match event {
                DiskEvent::Job(job) => self.outbox.outputs.push(Output::Job(job)),
                DiskEvent::Synced(position) => {
                    self.log.release_synced(position, &mut self.outbox);
                    self.clients.blocked.signal_acks();
                }
                DiskEvent::SyncFailed(error) => self.outbox.fail_waiting(&error),
                DiskEvent::StateChanged => {}
                DiskEvent::Loaded => self.outbox.outputs.push(Output::Loaded),
                DiskEvent::LoadFailed(cause) => self.phase = Phase::Failed(cause),
            }
        }
        self.refresh(store);
    }

    /// Carries out the SAVE, BGSAVE or FLUSHALL of the round's last transaction. This comes after the
    /// log has taken the round, so that no snapshot holds half a transaction, or one that was revoked.
    #[cold]
    pub fn save_as_requested(&mut self, store: &mut Store, was_revoked: bool) {
        if was_revoked {
            self.disk.saves.request = None;
        }
        let has_save = self.take_save_request();
        if self.log.defer_saves(has_save, &self.outbox) {
            return;
        }
        if has_save {
            self.save_and_answer(store);
        }
        self.with_disk(store, |disk| disk.bgsave_if_scheduled());
    }

    /// Returns whether the round's last transaction needs a save, and marks the replies that it decides.
    fn take_save_request(&mut self) -> bool {
        let Some(request) = self.disk.saves.request.take() else { return false };
        let SaveRequest { replies, batch, is_muted, has_flushed } = request;
        // After FLUSHALL, a restart must not bring the data back.
        if has_flushed {
            self.disk.saves.cancel();
        }
        let saves = !replies.is_empty() || (has_flushed && !self.settings.save.is_empty());
        if let Some(batch) = batch.filter(|_| !is_muted).and_then(|at| self.outbox.held_at(at)) {
            batch.save_replies = replies;
        }
        saves
    }

    pub fn save_and_answer(&mut self, store: &mut Store) {
        let error = self.with_disk(store, |disk| disk.save()).err();
        self.outbox.answer_saves(error.map(|cause| format!("ERR {cause}").into()).as_ref());
    }
}
