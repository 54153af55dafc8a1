//! Turns a connection's input into batches for the DB, and the batches that come back into its output.
//! It does no I/O, and is the same for a socket and an in-process connection.

use std::sync::Arc;
use std::{io, mem};

use bytes::{Buf, BytesMut};
use tuttidb_engine::{
    Abort, Admission, AuthState, Batch, BatchKind, Buffers, ClientId, DbKey, MultiState, Peer,
    PopGuard, Step,
};
use tuttidb_proto::{Protocol, ReplyWriter, RequestBuffer, RequestCodec};

use super::output::OutputBuffer;
use super::trace;

/// The most requests in one batch, so that no client keeps the others waiting for long.
const MAX_BATCH_STEPS: usize = 1024;
/// A buffer that has grown past this gives its memory back when it empties.
pub(super) const KEPT_BUFFER: usize = 64 * 1024;
/// The input grows by at most this many times its length at once.
const MAX_GROWTH: usize = 8;

/// What a pipeline has to tell the DB.
pub enum ToDb {
    Run(Box<Batch>),
    /// Its buffers have grown or shrunk by much since its last batch.
    Resized(Buffers),
    /// Nobody waits for its blocking command any longer.
    Cancel,
    Disconnect,
    /// Run this on another thread. If it succeeds, tell the DB that the replica has its snapshot.
    SendSnapshot(Box<dyn FnOnce() -> io::Result<()> + Send>),
}

/// Where the connection's own batch is.
enum BatchState {
    /// It is empty, or unfinished because the DB stopped early.
    Here(Box<Batch>),
    Sent,
    /// The DB keeps it until a blocking command is served or a pause ends.
    Blocked,
}

pub struct Pipeline {
    pub(super) id: ClientId,
    send: Box<dyn Fn(ToDb)>,
    pub(super) admission: Arc<Admission>,
    auth: AuthState,
    codec: RequestCodec,
    pub(super) multi: MultiState,
    batch: BatchState,
    pub(super) input: BytesMut,
    pub(super) output: OutputBuffer,
    /// Why the last EXEC did not commit, until an in-process connection takes it.
    pub(super) abort: Option<Arc<Abort>>,
    /// Whether the next batches ask for a guard on what they pop, and the guard that came back.
    pub(super) wants_pop_guard: bool,
    pub(super) pop_guard: Option<PopGuard>,
    /// The sizes of the buffers as the DB knows them.
    reported: Buffers,
    /// The connection ends once `output` is sent.
    pub(super) is_closing: bool,
    /// A protocol error that ends the connection, until it is in a batch.
    fatal: Option<String>,
    /// The key of a dirty notification that may have to be pushed.
    dirty_key: Option<DbKey>,
}

/// However the client actor ends, by close, kill or panic, the DB releases what it holds for it.
impl Drop for Pipeline {
    fn drop(&mut self) {
        trace::gone(self.id, self.multi.queue());
        (self.send)(ToDb::Disconnect);
    }
}

impl Pipeline {
    pub fn new(
        id: ClientId,
        peer: &Peer,
        admission: Arc<Admission>,
        send: Box<dyn Fn(ToDb)>,
    ) -> Self {
        Self {
            id,
            send,
            auth: admission.initial_auth(peer.is_remote),
            codec: RequestCodec::new(admission.max_bulk_len()),
            admission,
            multi: MultiState::new(!peer.is_socket()),
            batch: BatchState::Here(Batch::new(id, BatchKind::Own)),
            input: BytesMut::new(),
            output: OutputBuffer::default(),
            abort: None,
            wants_pop_guard: false,
            pop_guard: None,
            reported: Buffers::default(),
            is_closing: false,
            fatal: None,
            dirty_key: None,
        }
    }

    /// Sends the DB a batch, unless one is with it already or there is nothing to run.
    pub(super) fn submit(&mut self) {
        let mut batch = match mem::replace(&mut self.batch, BatchState::Sent) {
            BatchState::Here(batch) if !self.is_closing => batch,
            other => return self.batch = other,
        };
        if batch.steps.is_empty() {
            self.parse_into(&mut batch);
        }
        if batch.steps.is_empty() {
            self.batch = BatchState::Here(batch);
            return;
        }
        self.reported = self.buffers();
        batch.buffers = self.reported;
        batch.wants_pop_guard = self.wants_pop_guard;
        trace::batch(&batch, self.multi.queue());
        (self.send)(ToDb::Run(batch));
    }

    fn parse_into(&mut self, batch: &mut Batch) {
        self.codec.set_max_bulk_len(self.admission.max_bulk_len());
        self.codec.is_guest = self.admission.needs_login(&self.auth);
        let (mut parsed, limit) = (0, self.admission.query_buffer_limit(self.codec.is_guest));
        let mut is_shared = false;
        while batch.steps.len() < MAX_BATCH_STEPS && self.fatal.is_none() {
            let (request, len) = match self.codec.parse(&self.input[parsed..]) {
                Ok(Some(found)) => found,
                Ok(None) => break,
                Err(error) => {
                    self.fatal = Some(error.to_string());
                    break;
                }
            };
            if len + self.multi.queue().size() > limit {
                self.overflow();
                parsed = 0;
                break;
            }
            if batch.may_block && !MultiState::may_follow_blocking(request, &self.admission) {
                break;
            }
            let taken;
            // A transaction's queue may last long, so it does not keep the whole buffer alive.
            let request = if len >= RequestBuffer::SHARES_FROM && !self.multi.is_open() {
                self.input.advance(mem::take(&mut parsed));
                (taken, is_shared) = (self.input.split_to(len).freeze(), true);
                let request = self.codec.last(&taken);
                // A blank line makes no step, and a batch with no steps is never cleared.
                if !request.is_empty() {
                    batch.direct.share(taken.clone());
                }
                request
            } else {
                parsed += len;
                request
            };
            if !request.is_empty() && self.multi.accept(request, &self.admission, &self.auth, batch)
            {
                break;
            }
        }
        self.input.advance(parsed);
        if self.input.is_empty()
            && (is_shared || parsed > KEPT_BUFFER || self.input.try_reclaim(4 * KEPT_BUFFER))
        {
            self.input = BytesMut::new();
        }
        if let Some(cause) = self.fatal.take() {
            tracing::debug!("closing client {}: {cause}", self.id);
            batch.steps.push(Step::Fatal(Some(format!("ERR {cause}").into())));
        }
    }

    /// Takes a batch from the DB.
    pub fn receive(&mut self, mut batch: Box<Batch>) {
        trace::replies(&batch);
        self.output.append(&mut batch.replies, batch.kind);
        if let Some(transfer) = batch.transfer.take() {
            let sender = self.output.start_snapshot();
            (self.send)(ToDb::SendSnapshot(Box::new(|| sender.run(transfer))));
        }
        if let Some(auth) = batch.auth.take() {
            self.auth = auth;
        }
        if batch.abort.is_some() {
            self.abort = batch.abort.take();
        }
        if batch.pop_guard.is_some() {
            self.pop_guard = batch.pop_guard.take();
        }
        self.is_closing |= batch.closes;
        match batch.kind {
            BatchKind::Own => {
                if batch.is_finished() {
                    batch.clear();
                }
                self.batch = BatchState::Here(batch);
                self.push_dirty();
            }
            BatchKind::RepliesBeforeBlocking => self.batch = BatchState::Blocked,
            BatchKind::Replies | BatchKind::Pushes(_) | BatchKind::CatchUp => {}
        }
    }

    /// Takes a notification from the watch registry. Returns false if it is late or repeated.
    pub fn mark_dirty(&mut self, epoch: u64, key: &DbKey) -> bool {
        let is_news = self.multi.mark_dirty(epoch);
        if is_news {
            self.dirty_key = Some(key.clone());
            self.push_dirty();
        }
        is_news
    }

    /// Sends the push of TX.NOTIFY. It waits while the batch is away, so that it cannot overtake the
    /// reply to its WATCH.
    fn push_dirty(&mut self) {
        if let BatchState::Here(batch) = &self.batch
            && let Some(dirty) = self.dirty_key.take()
            && batch.pushes_dirty
            && self.multi.is_dirty()
        {
            let mut push = ReplyWriter::new(Protocol::Resp3);
            push.push(2);
            push.field("dirty").bulk(&dirty.key);
            self.output.append(&mut push, BatchKind::Replies);
        }
    }

    /// Runs no more requests.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    /// Has the DB end the blocking command that the batch waits on.
    pub(super) fn cancel(&mut self) {
        self.batch = BatchState::Sent;
        (self.send)(ToDb::Cancel);
    }

    /// Returns true once after a batch that was slow. Other clients should then go first.
    #[inline]
    pub(super) fn take_was_slow(&mut self) -> bool {
        let BatchState::Here(batch) = &mut self.batch else { return false };
        mem::take(&mut batch.was_slow)
    }

    /// Whether every request that has been parsed is answered.
    pub(super) fn is_idle(&self) -> bool {
        matches!(&self.batch, BatchState::Here(batch) if batch.steps.is_empty())
    }

    pub(super) fn is_blocked(&self) -> bool {
        matches!(self.batch, BatchState::Blocked)
    }

    /// Whether requests that arrive from now on will never run.
    pub(super) fn takes_no_more(&self) -> bool {
        self.is_closing || self.fatal.is_some()
    }

    /// Makes sure that about `read_size` bytes can be read, and returns how many can.
    #[inline]
    pub(super) fn make_room_for_input(&mut self, read_size: usize) -> usize {
        let (len, room) = (self.input.len(), self.input.capacity() - self.input.len());
        if room < read_size / 4 {
            // Growing copies the buffer, so it grows in long steps for a long word. A step is still
            // bounded by what has arrived, whatever length the client declares.
            let missing = self.codec.declared_len().saturating_sub(len);
            self.input.reserve(missing.min(MAX_GROWTH * len) + read_size);
        }
        self.input.capacity() - len
    }

    /// Ends the connection if it holds more than `client-query-buffer-limit`.
    pub(super) fn check_input_size(&mut self) {
        let held = self.input.len() + self.codec.pending_bytes() + self.multi.queue().size();
        if held > self.admission.query_buffer_limit(self.admission.needs_login(&self.auth)) {
            self.overflow();
        }
    }

    #[cold]
    fn overflow(&mut self) {
        tracing::warn!("closing client {}: it reached client-query-buffer-limit", self.id);
        self.fatal = Some("Protocol error: client-query-buffer-limit reached".into());
        (self.input, self.multi) = Default::default();
    }

    fn buffers(&self) -> Buffers {
        Buffers {
            input: self.input.len(),
            queue: self.multi.queue().size(),
            output: self.output.len(),
        }
    }

    #[inline]
    pub(super) fn report_buffers_if_changed(&mut self) {
        const NOTABLE: usize = 32 * 1024;
        let buffers = self.buffers();
        if buffers.total().abs_diff(self.reported.total()) > NOTABLE {
            self.reported = buffers;
            (self.send)(ToDb::Resized(buffers));
        }
    }
}
