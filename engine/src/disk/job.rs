//! Work that must not hold up the DB's thread, and the way its result comes back.

use std::io;
use std::sync::Arc;

use tuttidb_store::db::Position;

use super::old_data::OldDataCopy;
use super::rewrite::Plan;
use super::storage::{Cancel, Storage, catch_panic};
use super::{Disk, DiskEvent, Persister, Recovered};

/// The host runs it on another thread, and gives its result, if any, to `Engine::complete`.
pub type Job = Box<dyn FnOnce() -> Option<Completion> + Send>;

pub struct Completion(Box<Done>);

pub(super) enum Done {
    Recovered(io::Result<Recovered>),
    /// An fsync of the AOF through a position, and how many microseconds it took.
    Synced {
        through: Position,
        took: io::Result<u64>,
    },
    /// A snapshot of the store as it was at this count of changes.
    Saved {
        changes: u64,
        cancel: Cancel,
        result: io::Result<()>,
    },
    /// A member's list says that its snapshot lacks writes.
    NotedBehindLog,
    OldDataCopied(io::Result<()>),
    // The steps of a rewrite, in order.
    RewritePrepared(io::Result<Plan>),
    BaseWritten {
        plan: Plan,
        size: io::Result<u64>,
    },
    RewriteCommitted {
        plan: Plan,
        size: u64,
        through: Position,
        result: io::Result<io::Result<()>>,
    },
    RewriteEnded(io::Result<()>),
}

impl Disk {
    /// Queues `work` as a job. A panic in it counts as an error.
    pub(super) fn spawn<T>(
        &mut self,
        work: impl FnOnce(&dyn Storage) -> io::Result<T> + Send + 'static,
        done: impl FnOnce(io::Result<T>) -> Done + Send + 'static,
    ) {
        let storage = Arc::clone(&self.storage);
        self.running_jobs += 1;
        self.events.push(DiskEvent::Job(Box::new(move || {
            Some(Completion(Box::new(done(catch_panic(|| work(&*storage))))))
        })));
    }
}

impl Persister<'_> {
    /// Takes a job's result, and starts whatever follows it.
    pub fn complete(&mut self, Completion(done): Completion) {
        self.store.effects.debug_assert_none_pending();
        self.disk.running_jobs -= 1;
        match *done {
            Done::Recovered(recovered) => self.install_recovered(recovered),
            Done::Synced { through, took } => self.disk.end_sync(through, took),
            Done::Saved { changes, cancel, result } => self.end_bgsave(changes, &cancel, result),
            Done::NotedBehindLog => self.disk.saves.notes -= 1,
            Done::OldDataCopied(result) => self.disk.old_data = OldDataCopy::Ended(result),
            Done::RewritePrepared(Ok(plan)) => self.write_base(plan),
            Done::RewritePrepared(Err(error)) => self.end_rewrite(Err(error)),
            Done::BaseWritten { plan, size } => self.commit_rewrite(plan, size),
            Done::RewriteCommitted { plan, size, through, result } => {
                self.switch_files(plan, size, through, result);
            }
            Done::RewriteEnded(result) => self.end_rewrite(result),
        }
    }

    /// Ends the work on the files for a stop. Call it until it returns how the last fsync went.
    ///
    /// An AOF that has no files yet gets one chance at a rewrite, if memory `is_sound`.
    pub fn wind_down(&mut self, is_sound: bool) -> Option<Result<(), String>> {
        self.disk.saves.cancel();
        self.disk.old_data.cancel();
        let is_loading = self.disk.loading.as_ref().inspect(|loading| loading.cancel()).is_some();
        let aof = &mut self.disk.aof;
        aof.rewrite.is_requested = false;
        if !is_sound || is_loading || aof.has_files() || !aof.is_on {
            aof.rewrite.cancel_unless_committing();
        } else if aof.rewrite.take_last_chance() {
            self.start_rewrite();
        }
        let closes = self.disk.aof.is_on && !is_loading;
        (self.disk.running_jobs == 0).then(|| if closes { self.close_aof() } else { Ok(()) })
    }
}
