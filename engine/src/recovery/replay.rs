//! Runs the commands that the AOF or a primary's stream has recorded.

use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;
use tuttidb_proto::{ReplyWriter, Request, RequestBuffer};
use tuttidb_store::db::ExpiryMode;
use tuttidb_store::log_privacy::{show_error, show_key};
use tuttidb_store::rdb::ReadError;

use crate::clients::Session;
use crate::message::Queue;
use crate::spec::{Command, Control, Flags, Renames, foreign};
use crate::transaction::{Context, Executor};

/// Recorded commands, grouped into transactions. The last may still lack its EXEC.
pub struct ReplayQueue {
    queue: Queue,
    /// Where each whole transaction ends among the calls.
    ends: Vec<usize>,
    is_open: bool,
    renames: Renames,
}

impl ReplayQueue {
    /// Redis records a renamed command under its new name, so those names are understood too.
    pub fn new(renames: Renames) -> Self {
        Self { queue: Queue::default(), ends: Vec::new(), is_open: false, renames }
    }

    pub fn renames(&self) -> &Renames {
        &self.renames
    }

    /// Whether a MULTI still lacks its EXEC.
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Copies a request into the queue, and returns its command.
    pub fn push(&mut self, request: Request<'_>) -> Result<&'static Command, ReadError> {
        self.push_in_source(request, &[])
    }

    /// Like [`Self::push`], but only notes where the request lies in `input`. Pass that to
    /// [`Self::set_source`] before the queue is read.
    pub fn push_in_source(
        &mut self,
        request: Request<'_>,
        input: &[u8],
    ) -> Result<&'static Command, ReadError> {
        // The original name comes first, because it is what tuttidb records.
        if let Ok(command) = self.renames.commands().resolve(request.iter()) {
            return self.push_call(command, request, input);
        }
        let mut buffer = RequestBuffer::default();
        let id = self.renames.restore(request.iter()).map(|words| buffer.push_words(words));
        let request = id.map_or(request, |id| buffer.get(&id));
        match self.renames.commands().resolve(request.iter()) {
            Ok(command) => self.push_call(command, request, input),
            Err(_) => {
                let cause = match foreign::data_type_of(request.get(0).unwrap_or_default()) {
                    Some(kind) => format!("the key is {kind}, which tuttidb does not support"),
                    None => "tuttidb has no such command".into(),
                };
                Err(cannot_apply(request.iter(), &cause))
            }
        }
    }

    /// `input` must hold at least the whole transactions.
    pub fn set_source(&mut self, input: Bytes) {
        self.queue.set_source(input);
    }

    #[inline]
    fn push_call(
        &mut self,
        command: &'static Command,
        request: Request<'_>,
        input: &[u8],
    ) -> Result<&'static Command, ReadError> {
        match (command.control, self.is_open) {
            (Some(Control::Multi), false) => self.is_open = true,
            (Some(Control::Exec), true) if request.len() == 1 => self.is_open = false,
            (Some(_), _) => return Err(ReadError::Damaged("MULTI and EXEC do not pair up")),
            _ if command.is(Flags::DATA) && !command.is(Flags::ADMIN | Flags::ONCE)
                || matches!(command.name, "select" | "ping" | "script|load" | "script|flush")
                || matches!(command.name, "pfdebug" | "cluster|record") =>
            {
                self.queue.push_in_source(command, request, input);
            }
            _ => return Err(cannot_apply(request.iter(), "it has no place here")),
        }
        if !self.is_open {
            self.ends.push(self.queue.calls().len());
        }
        Ok(command)
    }

    /// The commands of its whole transactions, each with its words.
    pub fn calls(&self) -> impl Iterator<Item = (&'static Command, SmallVec<[&[u8]; 8]>)> {
        let whole = &self.queue.calls()[..self.ends.last().copied().unwrap_or(0)];
        whole.iter().map(|call| (call.command, self.queue.words(call)))
    }

    fn transactions(&self) -> impl Iterator<Item = Range<usize>> {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(start, end)| *start..*end)
    }

    /// Drops everything, and returns how many whole transactions there were.
    pub fn clear(&mut self) -> usize {
        self.queue.clear();
        self.ends.drain(..).len()
    }
}

fn cannot_apply<'a>(mut words: impl Iterator<Item = &'a [u8]>, cause: &str) -> ReadError {
    let name = words.next().map(|name| name[..name.len().min(256)].escape_ascii().to_string());
    let shown = name.into_iter().chain(words.next().map(show_key)).collect::<Vec<_>>().join(" ");
    ReadError::Unsupported(format!("cannot apply '{shown}': {}", show_error(cause)))
}

/// Runs the whole transactions of `queue`. A command that fails ends the work there, and if
/// `is_atomic` its transaction is rolled back. Only a writable replica skips such a command.
pub fn replay(
    executor: &mut Executor,
    session: &mut Session,
    queue: &ReplayQueue,
    is_atomic: bool,
) -> Result<(), ReadError> {
    let Executor { store, server, commands, .. } = executor;
    let expiry_mode = std::mem::replace(&mut store.expiry_mode, ExpiryMode::Ignore);
    let mut out = ReplyWriter::default();
    let result = queue.transactions().try_for_each(|calls| {
        server.begin(store, Some(session));
        let mut cx = Context::new(store, server, session, &mut out, &commands.handlers);
        cx.nest(is_atomic);
        let start = cx.store.savepoint();
        for call in &queue.queue.calls()[calls] {
            let (words, changes) = (queue.queue.words(call), cx.store.changes());
            cx.out.truncate(0);
            // A command that changed something before it failed did the same when it first ran.
            if let Err(error) = cx.call(call.command, &words)
                && cx.store.changes() == changes
            {
                let error = cannot_apply(words.into_iter(), &error.to_string());
                // As in Redis: the clients of a writable replica may have put anything there.
                if cx.server.is_writable_replica() {
                    tracing::warn!("{error}");
                    continue;
                }
                if is_atomic {
                    cx.roll_back(start);
                }
                return Err(error);
            }
        }
        drop(cx);
        server.commit(store, Some(session));
        Ok(())
    });
    store.expiry_mode = expiry_mode;
    result
}
