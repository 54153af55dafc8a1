//! Commands that a log has recorded, parsed and ready to run again.

use bytes::Bytes;
use smallvec::SmallVec;
use tuttidb_proto::{Request, RequestBuffer};
use tuttidb_store::log_privacy::{show_error, show_key};
use tuttidb_store::rdb::ReadError;

use crate::message::{Call, Queue};
use crate::spec::{Command, Control, Renames, foreign};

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
            _ if command.is_replayable() => self.queue.push_in_source(command, request, input),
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

    /// The calls of each whole transaction.
    pub fn transactions(&self) -> impl Iterator<Item = &[Call]> {
        let starts = [0].iter().chain(&self.ends);
        starts.zip(&self.ends).map(|(start, end)| &self.queue.calls()[*start..*end])
    }

    #[inline]
    pub fn words(&self, call: &Call) -> SmallVec<[&[u8]; 8]> {
        self.queue.words(call)
    }

    /// Drops everything, and returns how many whole transactions there were.
    pub fn clear(&mut self) -> usize {
        self.queue.clear();
        self.ends.drain(..).len()
    }
}

/// The error for a recorded command that cannot run.
pub fn cannot_apply<'a>(mut words: impl Iterator<Item = &'a [u8]>, cause: &str) -> ReadError {
    let name = words.next().map(|name| name[..name.len().min(256)].escape_ascii().to_string());
    let shown = name.into_iter().chain(words.next().map(show_key)).collect::<Vec<_>>().join(" ");
    ReadError::Unsupported(format!("cannot apply '{shown}': {}", show_error(cause)))
}
