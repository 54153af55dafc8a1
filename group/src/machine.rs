//! openraft's state machine. The engine holds the data, so this only passes committed entries to
//! the engine, and asks the engine for snapshots.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::{FutureExt, Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use tokio::sync::{Semaphore, oneshot, watch};
use tuttidb_engine::disk::LoadedSnapshot;
use tuttidb_engine::disk::Source;
use tuttidb_engine::disk::storage::write_file;
use tuttidb_engine::{Committed, GroupEvent};

use crate::environment::Environment;
use crate::files::{snapshot, space};
use crate::runtime::{blocking, sleep};
use crate::types::{LogId, SnapshotMeta, StoredMembership, Types, log_id};

// In election timeouts.
const FREE_SPACE_POLL_DELAY: f64 = 2.0;

/// How many events with entries may wait for the engine. Each has about one entry's worth of bytes
/// at most.
const MAX_UNAPPLIED: usize = 16;

pub type RaftSnapshot = openraft::alias::SnapshotOf<Types, SnapshotData>;

pub enum SnapshotData {
    /// The snapshot file, or the error from opening it. That error is not returned to openraft,
    /// which would stop the node.
    Stored(io::Result<Box<dyn Source>>),
    /// The size and the loaded data of the file `snapshot::RECEIVED`.
    Received(u64, Box<LoadedSnapshot>),
}

#[derive(Clone)]
pub struct Machine(Arc<MachineInner>);

struct MachineInner {
    env: Arc<Environment>,
    applied: watch::Sender<Option<LogId>>,
    /// The snapshot's membership, and each membership that was applied after it.
    memberships: Mutex<Vec<StoredMembership>>,
    /// What the snapshot file covers. The lock is held while that file is replaced or opened.
    current: tokio::sync::Mutex<Option<SnapshotMeta>>,
    snapshot_bytes: watch::Sender<u64>,
    /// Why the snapshot that is due could not be written.
    error: watch::Sender<Option<String>>,
    /// One permit for each event with entries that the engine has yet to apply.
    room: Arc<Semaphore>,
    /// The group may have taken a write since it was founded.
    has_writes: AtomicBool,
}

fn for_engine(id: Option<LogId>) -> tuttidb_engine::LogId {
    id.map_or_else(Default::default, |id| tuttidb_engine::LogId {
        term: id.leader_id.term,
        index: id.index,
    })
}

impl Machine {
    /// Gives the engine the snapshot that the member has, if any.
    pub fn new(
        env: Arc<Environment>,
        snapshot: Option<(SnapshotMeta, u64, LoadedSnapshot)>,
    ) -> Self {
        let machine = Self(Arc::new(MachineInner {
            env,
            applied: watch::Sender::default(),
            memberships: Mutex::new(vec![StoredMembership::default()]),
            current: snapshot.as_ref().map(|(meta, ..)| meta.clone()).into(),
            snapshot_bytes: watch::Sender::default(),
            error: watch::Sender::default(),
            room: Arc::new(Semaphore::new(MAX_UNAPPLIED)),
            has_writes: AtomicBool::default(),
        }));
        if let Some((meta, len, data)) = snapshot {
            machine.restore(&meta, len, data);
        }
        machine
    }

    pub fn snapshot_bytes(&self) -> u64 {
        *self.0.snapshot_bytes.borrow()
    }

    /// The last entry that the engine has been given.
    pub fn applied(&self) -> Option<LogId> {
        *self.0.applied.borrow()
    }

    pub fn error(&self) -> Option<String> {
        self.0.error.borrow().clone()
    }

    /// Waits before a failed snapshot is tried again, and longer if the disk was full. The wait
    /// ends early if space is freed.
    async fn wait_before_retry(&self, error: &io::Error) {
        let free = || {
            let env = Arc::clone(&self.0.env);
            blocking(move || Ok(space::free(&env))).map(|free| free.unwrap_or(0))
        };
        let enough = free().await.saturating_add(self.0.env.limits.spare);
        for _ in 0..if error.kind() == io::ErrorKind::StorageFull { 60 } else { 5 } {
            sleep(self.0.env.timeouts(FREE_SPACE_POLL_DELAY)).await;
            if free().await > enough {
                break;
            }
        }
    }

    /// Whether the whole log, which ends at `last`, is applied and has changed no data.
    pub fn is_unwritten(&self, last: Option<LogId>) -> bool {
        !self.0.has_writes.load(Relaxed) && *self.0.applied.borrow() == last
    }

    fn memberships(&self) -> MutexGuard<'_, Vec<StoredMembership>> {
        self.0.memberships.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn membership_at(&self, last: Option<LogId>) -> Option<StoredMembership> {
        self.memberships().iter().rfind(|membership| *membership.log_id() <= last).cloned()
    }

    fn restore(&self, meta: &SnapshotMeta, len: u64, data: LoadedSnapshot) {
        (self.0.env.tell)(GroupEvent::Restored(for_engine(meta.last_log_id), Box::new(data)));
        self.0.has_writes.store(meta.last_log_id > Some(log_id(0, 0)), Relaxed);
        *self.memberships() = vec![meta.last_membership.clone()];
        self.0.applied.send_replace(meta.last_log_id);
        self.0.snapshot_bytes.send_replace(len);
    }

    /// Writes a snapshot of what the engine has applied, unless a later one is installed meanwhile.
    async fn take_snapshot(&self) -> io::Result<()> {
        let (sender, taken) = oneshot::channel();
        let taker = Box::new(move |data, at| drop(sender.send((data, at))));
        (self.0.env.tell)(GroupEvent::TakeSnapshot(taker));
        let (data, at) = taken.await.map_err(|_| io::Error::other("the server is stopping"))?;

        // openraft must know of the entries before it hears of a snapshot that covers them.
        let last = self.0.applied.borrow().map(|_| log_id(at.term, at.index));
        let _ = self.0.applied.subscribe().wait_for(|applied| *applied >= last).await;
        let Some(last_membership) = self.membership_at(last) else { return Ok(()) };
        let meta = SnapshotMeta { last_log_id: last, last_membership };
        let (env, written) = (Arc::clone(&self.0.env), meta.clone());
        let len = blocking(move || snapshot::write(&env, &written, data)).await?;

        let (mut current, env) = (self.0.current.lock().await, Arc::clone(&self.0.env));
        if current.as_ref().is_some_and(|current| current.last_log_id > last) {
            return blocking(move || env.storage.remove(&env.path(snapshot::BUILT))).await;
        }
        blocking(move || snapshot::install(&env, snapshot::BUILT)).await?;
        self.memberships()
            .retain(|membership| membership.log_id() >= meta.last_membership.log_id());
        self.0.snapshot_bytes.send_replace(len);
        *current = Some(meta);
        Ok(())
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    /// The log still has all the data, so a failure here need not stop the member.
    async fn build_snapshot(&mut self) -> io::Result<RaftSnapshot> {
        while let Err(error) = self.take_snapshot().await {
            if !self.0.env.cancel.is_set() {
                self.0.error.send_replace(Some(error.to_string()));
            }
            self.wait_before_retry(&error).await;
        }
        self.0.error.send_replace(None);
        self.get_current_snapshot().await?.ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((*self.0.applied.borrow(), self.memberships().last().cloned().unwrap_or_default()))
    }

    async fn apply<S>(&mut self, mut committed: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut last = *self.0.applied.borrow();
        while let Some(first) = committed.next().await {
            let done = Arc::clone(&self.0.room).acquire_owned().await.map_err(io::Error::other)?;
            let (mut entries, mut responders, mut bytes) = (Vec::new(), Vec::new(), 0);
            let mut next = Some(first);
            while let Some((entry, responder)) = next.transpose()? {
                last = Some(entry.log_id);
                responders.extend(responder);
                let payload = match entry.payload {
                    EntryPayload::Blank => Committed::Blank,
                    EntryPayload::Normal(effects) => {
                        bytes += effects.0.len();
                        self.0.has_writes.store(true, Relaxed);
                        Committed::Effects(effects.0)
                    }
                    EntryPayload::Membership(membership) => {
                        self.memberships().push(StoredMembership::new(last, membership));
                        Committed::Membership
                    }
                };
                entries.push((for_engine(last), payload));
                let has_room = bytes < self.0.env.limits.entry;
                next = if has_room { committed.next().now_or_never().flatten() } else { None };
            }
            (self.0.env.tell)(GroupEvent::Committed { entries, done: Box::new(done) });
            // Answer the proposers last, so that the engine gets each entry before anything that
            // its proposer sends next.
            responders.into_iter().for_each(|responder| responder.send(()));
        }
        self.0.applied.send_replace(last);
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        let (mut current, env) = (self.0.current.lock().await, Arc::clone(&self.0.env));
        let install = move || {
            let loaded = match data {
                SnapshotData::Received(len, data) => (len, *data),
                SnapshotData::Stored(file) => receive_copy(&env, file?)?,
            };
            snapshot::install(&env, snapshot::RECEIVED).map(|()| loaded)
        };
        let (len, data) = blocking(install).await?;
        *current = Some(meta.clone());
        self.restore(meta, len, data);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<RaftSnapshot>> {
        let (current, env) = (self.0.current.lock().await, Arc::clone(&self.0.env));
        let Some(meta) = current.clone() else { return Ok(None) };
        let file = blocking(move || env.storage.read(&env.path(snapshot::NAME))).await;
        Ok(Some(RaftSnapshot { meta, snapshot: SnapshotData::Stored(file) }))
    }
}

fn receive_copy(env: &Environment, mut file: impl Read) -> io::Result<(u64, LoadedSnapshot)> {
    let path = env.path(snapshot::RECEIVED);
    write_file(&*env.storage, &path, &env.cancel, |copy| io::copy(&mut file, copy).map(drop))?;
    snapshot::load(env, snapshot::RECEIVED).map(|(_, len, data)| (len, data))
}
