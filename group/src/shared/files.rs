//! Changes to a member's small files. They are written one at a time.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;
use tuttidb_engine::GroupEvent;
use tuttidb_engine::recovery::take_over_files;

use super::{CopyState, Shared};
use crate::environment::Environment;
use crate::files::identity::Identity;
use crate::files::{snapshot, space, stamp, start_log};
use crate::runtime::{blocking, spawn, timeout};

// In election timeouts.
const SAVE_NOTES_TIMEOUT: f64 = 1.0;

impl Shared {
    /// Records that this member's files are a copy. A catch-up that is under way starts over.
    pub async fn distrust_files(&self) -> io::Result<()> {
        self.copy.send_replace(CopyState::Unknown { vouched: None });
        let (_saving, env) = (self.saving.lock().await, Arc::clone(&self.env));
        blocking(move || stamp::mark_copy(&env)).await
    }

    /// Records that a copy has caught up. Returns false if it has been distrusted again meanwhile.
    pub async fn trust_files(&self) -> io::Result<bool> {
        let (_saving, env) = (self.saving.lock().await, Arc::clone(&self.env));
        let is_catching_up = || matches!(*self.copy.borrow(), CopyState::CatchingUp(_));
        if is_catching_up() {
            blocking(move || stamp::renew(&env)).await?;
        }
        // If `distrust_files` has run during that write, it will mark the stamp as a copy again.
        let is_trusted = is_catching_up();
        if is_trusted {
            self.copy.send_replace(CopyState::Trusted);
        }
        Ok(is_trusted)
    }

    pub async fn save_notes(&self) -> io::Result<()> {
        let (_saving, env) = (self.saving.lock().await, Arc::clone(&self.env));
        let notes = self.notes.borrow().clone();
        blocking(move || notes.save(&env)).await
    }

    /// Saves the notes, but does not wait for a disk that hangs. The node tries again after a failure.
    pub async fn try_to_save_notes(self: &Arc<Self>) {
        let (shared, (sender, saved)) = (Arc::clone(self), oneshot::channel());
        spawn(async move { drop(sender.send(shared.save_notes().await)) });
        let _ = timeout(self.env.timeouts(SAVE_NOTES_TIMEOUT), async { Ok(saved.await) }).await;
    }

    /// Fails if the disk has no room for a group's first files. Check this before [`Self::join`],
    /// where a failed write stops the member.
    pub async fn check_disk(&self) -> io::Result<()> {
        let (_saving, env) = (self.saving.lock().await, Arc::clone(&self.env));
        let checked = if self.group().is_some() {
            Ok(())
        } else {
            blocking(move || space::try_writing(&env)).await
        };
        checked.map_err(|error| {
            io::Error::other(format!("{} cannot write to its disk: {error}", self.address()))
        })
    }

    /// Makes this member part of a group, unless it has one already. `prepare` may write its first
    /// snapshot. Returns whether it has joined.
    pub async fn join(
        &self,
        group: u64,
        has_others: bool,
        prepare: impl FnOnce(&Environment) -> io::Result<()> + Send + 'static,
    ) -> io::Result<bool> {
        // Check before locking: every handshake calls this, and must not wait for a disk that
        // hangs.
        if self.group().is_some() {
            return Ok(false);
        }
        let mut is_saving = self.saving.lock().await;
        if self.group().is_some() {
            return Ok(false);
        } else if self.has_data.load(Relaxed) {
            return Err(io::Error::other("this server has data, so it joins no group"));
        } else if std::mem::replace(&mut is_saving, true) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let env = Arc::clone(&self.env);
        let identity = Identity { group: Some(group), has_others, ..Identity::new(self.id) };
        let write = move || {
            prepare(&env)?;
            start_log(&env)?;
            identity.save(&env)?;
            let has_founded = env.storage.read(&env.path(snapshot::NAME)).is_ok();
            take_over_files(&*env.storage, &env.settings, has_founded)
        };
        let fail = |error: &io::Error| {
            (self.env.tell)(GroupEvent::Failed(format!("cannot join the group: {error}")))
        };
        blocking(write).await.inspect_err(fail)?;
        *is_saving = false;
        self.identity.send_replace(identity);
        Ok(true)
    }

    /// Records that the group is about to have another member.
    pub async fn mark_has_others(&self) -> io::Result<()> {
        let _saving = self.saving.lock().await;
        let (identity, env) = (*self.identity.borrow(), Arc::clone(&self.env));
        if !identity.has_others {
            let identity = Identity { has_others: true, ..identity };
            self.identity.send_replace(blocking(move || identity.save(&env)).await?);
        }
        Ok(())
    }
}
