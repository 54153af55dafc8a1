//! Cuts a stream of effects into whole transactions, so that the DB never runs part of one. The stream
//! is a primary's, a group's committed entries, or the data of a slot move.

use std::mem;

use bytes::Bytes;
use tuttidb_proto::RequestCodec;

use super::ReplayQueue;
use super::psync::Ack;
use crate::disk::history::{LOG_MARK_PING, Mark};
use crate::spec::{Flags, Renames};

/// A part of the stream that holds only whole transactions.
pub struct StreamPart {
    /// As they came, for the backlog and for this replica's own replicas.
    pub(crate) bytes: Bytes,
    pub(crate) transactions: ReplayQueue,
    /// Where the last transaction that writes ends in `bytes`, or 0.
    pub(crate) written: usize,
    /// The place in a group's log that the primary has given after the last write.
    pub(crate) log_mark: Option<Mark>,
    /// What the primary has asked for with REPLCONF GETACK.
    pub(crate) wanted_ack: Ack,
    /// Why the command after these cannot be applied.
    pub(crate) error: Option<String>,
}

pub struct StreamParser {
    codec: RequestCodec,
    transactions: ReplayQueue,
    wanted_ack: Ack,
    /// How many bytes of the input have been parsed, and how many of those are whole transactions.
    parsed: usize,
    whole: usize,
    /// Where the last whole transaction that writes ends, and whether the open one writes.
    written: usize,
    is_writing: bool,
    log_mark: Option<Mark>,
}

impl StreamParser {
    pub fn new(renames: Renames) -> Self {
        let (codec, transactions) =
            (RequestCodec::new(u32::MAX as usize), ReplayQueue::new(renames));
        Self {
            codec,
            transactions,
            wanted_ack: Ack::None,
            parsed: 0,
            whole: 0,
            written: 0,
            is_writing: false,
            log_mark: None,
        }
    }

    /// Takes the whole transactions from the start of `input`. After `None`, call it again with more.
    pub fn read(&mut self, input: &mut Vec<u8>) -> Option<Box<StreamPart>> {
        let error = self.parse(input).err();
        if self.whole == 0 && error.is_none() {
            return None;
        }
        let rest = input.split_off(self.whole);
        Some(self.take_part(mem::replace(input, rest).into(), error))
    }

    /// Reads input that is complete. Returns `None` unless all of it is whole transactions.
    pub fn read_all(mut self, input: Bytes) -> Option<Box<StreamPart>> {
        self.parse(&input).ok()?;
        (self.whole == input.len()).then(|| self.take_part(input, None))
    }

    /// `bytes` are the whole transactions that have been parsed.
    fn take_part(&mut self, bytes: Bytes, error: Option<String>) -> Box<StreamPart> {
        // An open transaction is parsed again from its start. That happens to each at most once.
        let fresh = Self::new(self.transactions.renames().clone());
        let Self { mut transactions, wanted_ack, written, log_mark, .. } =
            mem::replace(self, fresh);
        transactions.set_source(bytes.clone());
        Box::new(StreamPart { bytes, transactions, written, log_mark, wanted_ack, error })
    }

    fn parse(&mut self, input: &[u8]) -> Result<(), String> {
        let is = |word: Option<&[u8]>, name: &str| {
            word.is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
        };
        while let Some((request, len)) =
            self.codec.parse(&input[self.parsed..]).map_err(|error| error.to_string())?
        {
            if is(request.get(0), "replconf") && is(request.get(1), "getack") {
                let ack = if is(request.get(2), "fsync") { Ack::Synced } else { Ack::Applied };
                self.wanted_ack = self.wanted_ack.max(ack);
            } else if is(request.get(0), "ping")
                && let Some(Ok(message)) = request.get(1).map(str::from_utf8)
                && let Some(log_mark) = message.strip_prefix(LOG_MARK_PING)
            {
                self.log_mark = Mark::parse(log_mark);
            } else if !request.is_empty() {
                let pushed = self.transactions.push_in_source(request, input);
                let command = pushed.map_err(|error| error.to_string())?;
                self.is_writing |= command.is(Flags::WRITE);
            }
            self.parsed += len;
            if !self.transactions.is_open() {
                self.whole = self.parsed;
                if mem::take(&mut self.is_writing) {
                    self.written = self.whole;
                    self.log_mark = None;
                }
            }
        }
        Ok(())
    }
}
