//! What a client actor sends the DB and gets back: the requests of one socket read, then their replies.

use std::io::{self, Write};
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::{ClientId, Keyspace, Store};
use tuttidb_store::error::Error;

use super::{Abort, Clauses, HeldReply, PopGuard, Queue, QueueOutcome};
use crate::access::{AuthState, Refusal};
use crate::settings::ClientKind;
use crate::spec::{Command, Flags, Route};

/// Writes a snapshot for a replica. The client actor runs it on another thread, holds the stream back
/// meanwhile, and calls `Engine::snapshot_sent` if it succeeds.
pub type SnapshotWriter = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()> + Send>;

/// One request, with what the client actor has decided to do with it. Each gets one reply, in order.
pub enum Step {
    /// Run this call of [`Batch::direct`].
    Run(usize),
    /// Run this call, which is a WATCH. Dirty notifications for its keys are to carry `epoch`.
    Watch { call: usize, epoch: u64 },
    /// Answer with an error.
    Refused { command: Option<&'static Command>, refusal: Refusal },
    /// The input cannot be parsed any further. End the connection, after this error if there is one.
    Fatal(Option<Error>),
    /// Answer MULTI.
    Multi(&'static Command),
    /// Answer QUEUED. The client actor keeps the command. Only a cluster has routes.
    Queued(&'static Command, Route),
    /// Drop the watches, and answer DISCARD.
    Discard(&'static Command),
    /// Run these calls of [`Batch::queued`] as one transaction. `flags` is the union of theirs.
    Exec {
        command: &'static Command,
        calls: Range<usize>,
        flags: Flags,
        route: Route,
        outcome: QueueOutcome,
        clauses: Option<Box<Clauses>>,
    },
}

/// The sizes of a client actor's buffers, for CLIENT LIST and `maxmemory`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Buffers {
    pub input: usize,
    pub queue: usize,
    pub output: usize,
}

impl Buffers {
    pub fn total(self) -> usize {
        self.input + self.queue + self.output
    }
}

/// What a batch from the DB is. A client has one batch of its own; the others only carry bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum BatchKind {
    /// The batch that the client sent. Once it is back, the client may send the next.
    #[default]
    Own,
    /// Replies that go ahead of the client's own batch, which is still with the DB.
    Replies,
    /// The same, and that batch now waits on a blocking command or for a pause to end.
    RepliesBeforeBlocking,
    /// Pushes, which count against the output limit of this kind of client.
    Pushes(ClientKind),
    /// The answer to PSYNC, with the bytes that a replica has missed. They count against no limit,
    /// because a replica that was dropped for them would only ask for them again.
    CatchUp,
}

#[derive(Default)]
pub struct Batch {
    pub client: ClientId,
    pub kind: BatchKind,

    // The requests.
    pub steps: Vec<Step>,
    /// The calls that run on their own.
    pub direct: Queue,
    /// The calls of the transactions that this batch ends with EXEC.
    pub queued: Queue,
    pub buffers: Buffers,
    /// It is one command from inside the process. If that pops items, its reply gets a `pop_guard`.
    pub wants_pop_guard: bool,
    /// One of `direct` is a blocking command, so the steps after it may run much later.
    pub may_block: bool,
    /// How many steps have run. The DB stops early if the replies grow large or its turn is over.
    pub(crate) done: usize,
    /// The database that was selected when the batch last came back. Only prefetching uses it.
    pub(crate) db: usize,

    // The answer.
    pub replies: ReplyWriter,
    pub(crate) held: Vec<HeldReply>,
    /// Where the `+OK` of each SAVE is, while the save is yet to be made.
    pub(crate) save_replies: Vec<Range<usize>>,
    /// Why its last EXEC did not commit, if that is what the reply says.
    pub abort: Option<Arc<Abort>>,
    pub pop_guard: Option<PopGuard>,
    /// It took the DB long enough that other clients should go first now.
    pub was_slow: bool,
    /// The connection ends after these replies.
    pub closes: bool,
    /// The client has sent TX.NOTIFY ON, and wants dirty notifications as pushes.
    pub pushes_dirty: bool,
    /// Set if it has changed.
    pub auth: Option<AuthState>,
    /// A snapshot to send after these replies, ahead of any later ones.
    pub transfer: Option<SnapshotWriter>,
}

impl Batch {
    pub fn new(client: ClientId, kind: BatchKind) -> Box<Self> {
        Box::new(Self { client, kind, ..Self::default() })
    }

    pub fn is_finished(&self) -> bool {
        self.done == self.steps.len()
    }

    /// Whether it has only a few commands, and all of them take constant time.
    #[inline]
    pub(crate) fn is_small(&self) -> bool {
        let mut calls = self.direct.calls().iter().chain(self.queued.calls());
        self.direct.calls().len() + self.queued.calls().len() <= 4
            && calls.all(|call| call.command.is(Flags::CONSTANT_TIME))
    }

    #[inline]
    fn to_prefetch<'a>(&self, store: &'a Store) -> Option<&'a Keyspace> {
        Some(&store.dbs()[self.db]).filter(|keyspace| keyspace.is_worth_prefetching())
    }

    /// Loads the index entry of each call's first key into the CPU cache.
    pub(crate) fn prefetch_index(&mut self, store: &Store) {
        if let Some(keyspace) = self.to_prefetch(store).filter(|_| self.done == 0) {
            self.direct.prefetch_index(keyspace, 0);
            self.queued.prefetch_index(keyspace, 0);
        }
    }

    /// Loads the keys themselves. Call it a little after [`Self::prefetch_index`].
    pub(crate) fn prefetch_entries(&mut self, store: &Store) {
        if let Some(keyspace) = self.to_prefetch(store) {
            self.direct.prefetch_entries(keyspace);
            self.queued.prefetch_entries(keyspace);
        }
    }

    /// Loads the start of their values. Call it a little after [`Self::prefetch_entries`].
    pub(crate) fn prefetch_contents(&self, store: &Store) {
        if let Some(keyspace) = self.to_prefetch(store) {
            self.direct.prefetch_contents(keyspace);
            self.queued.prefetch_contents(keyspace);
        }
    }

    /// Prefetches the keys of the next steps, if the batch is too long to have been prefetched whole.
    #[inline]
    pub(crate) fn prefetch_more(&mut self, store: &Store, db: usize) {
        match &self.steps[self.done] {
            Step::Run(call) => self.direct.prefetch_more(&store.dbs()[db], *call),
            Step::Exec { calls, .. } => self.queued.prefetch_more(&store.dbs()[db], calls.start),
            _ => {}
        }
    }

    #[inline]
    pub fn may_run_script(&self) -> bool {
        let mut calls = self.direct.calls().iter().chain(self.queued.calls());
        calls.any(|call| call.command.is(Flags::SCRIPT | Flags::GUARD))
    }

    /// Frees long requests once they have run. The replies may have to wait for long.
    #[inline]
    pub(crate) fn free_long_requests(&mut self) {
        if self.is_finished() && self.direct.size() + self.queued.size() > 1 << 20 {
            (self.direct, self.queued) = Default::default();
        }
    }

    /// Makes a finished batch ready for the next requests.
    pub fn clear(&mut self) {
        self.steps.clear();
        self.direct.clear();
        self.queued.clear();
        self.done = 0;
        self.may_block = false;
    }

    /// Moves the replies so far into a batch of their own.
    pub(crate) fn split_replies(&mut self, kind: BatchKind) -> Box<Self> {
        let replies = self.replies.split();
        let (client, held, abort) = (self.client, mem::take(&mut self.held), self.abort.take());
        Box::new(Self { client, kind, replies, held, abort, ..Self::default() })
    }
}
