//! What a replica gets from its primary: a snapshot, and then a stream. The stream is cut into whole
//! transactions here, so that the DB never sees part of one.

use std::io::Read;
use std::mem;

use bytes::Bytes;
use tuttidb_proto::RequestCodec;
use tuttidb_store::rdb::ReadError;

use super::replay::ReplayQueue;
use super::{LoadedSnapshot, load_snapshot};
use crate::disk::history::{Mark, POSITION_PING};
use crate::message::Attempt;
use crate::replication::Ack;
use crate::spec::{Flags, Renames};

/// News from the connection to the primary, for `Engine::link_event`.
pub enum LinkEvent {
    /// The primary has this `run_id`.
    Identified(String),
    /// The primary has begun a full sync, for the stream with this id.
    Syncing(String),
    /// Its snapshot is loaded. The stream with this id goes on from this offset.
    Loaded {
        id: String,
        offset: u64,
        snapshot: Box<LoadedSnapshot>,
    },
    /// The stream goes on where it was, under this id if one is given.
    Resumed(Option<String>),
    Delivered(Box<Delivery>),
    Lost(String),
    /// The primary has data that tuttidb cannot hold.
    Refused(String),
}

/// Reads the primary's snapshot into data of its own, so that the replica goes on serving what it has
/// until the snapshot is whole. It takes as long as `source` does, so call it on another thread.
pub fn load_primary_snapshot(
    attempt: &Attempt,
    mut source: impl Read + Send,
    id: String,
    offset: u64,
) -> LinkEvent {
    let load = |source: &mut (dyn Read + Send)| {
        let snapshot = load_snapshot(source, attempt.settings.clone(), attempt.now)?;
        let len = snapshot.len;
        Ok((snapshot, len))
    };
    let loaded = match &attempt.download {
        Some(download) => download.copy_while(&mut source, load),
        None => load(&mut source).map(|(snapshot, _)| (snapshot, None)),
    };
    match loaded {
        Ok((mut snapshot, copy)) => {
            if snapshot.history.is_empty() {
                snapshot.history.reach(id.as_bytes(), offset);
            }
            LinkEvent::Loaded {
                id,
                offset,
                snapshot: Box::new(LoadedSnapshot { copy, ..snapshot }),
            }
        }
        Err(ReadError::Unsupported(cause)) => LinkEvent::Refused(cause),
        Err(error) => LinkEvent::Lost(format!("cannot read the primary's snapshot: {error}")),
    }
}

/// A part of the stream that holds only whole transactions.
pub struct Delivery {
    /// As they came, for the backlog and for this replica's own replicas.
    pub(crate) bytes: Bytes,
    pub(crate) transactions: ReplayQueue,
    /// Where the last transaction that writes ends in `bytes`, or 0.
    pub(crate) written: usize,
    /// The place in a group's log that the primary has given after the last write.
    pub(crate) position: Option<Mark>,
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
    position: Option<Mark>,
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
            position: None,
        }
    }

    /// Takes the whole transactions from the start of `input`. After `None`, call it again with more.
    pub fn read(&mut self, input: &mut Vec<u8>) -> Option<Box<Delivery>> {
        let error = self.parse(input).err();
        if self.whole == 0 && error.is_none() {
            return None;
        }
        let rest = input.split_off(self.whole);
        Some(self.deliver(mem::replace(input, rest).into(), error))
    }

    /// Reads input that is complete. Returns `None` unless all of it is whole transactions.
    pub fn read_all(mut self, input: Bytes) -> Option<Box<Delivery>> {
        self.parse(&input).ok()?;
        (self.whole == input.len()).then(|| self.deliver(input, None))
    }

    /// `bytes` are the whole transactions that have been parsed.
    fn deliver(&mut self, bytes: Bytes, error: Option<String>) -> Box<Delivery> {
        // An open transaction is parsed again from its start. That happens to each at most once.
        let fresh = Self::new(self.transactions.renames().clone());
        let Self { mut transactions, wanted_ack, written, position, .. } =
            mem::replace(self, fresh);
        transactions.set_source(bytes.clone());
        Box::new(Delivery { bytes, transactions, written, position, wanted_ack, error })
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
                && let Some(position) = message.strip_prefix(POSITION_PING)
            {
                self.position = Mark::parse(position);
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
                    self.position = None;
                }
            }
        }
        Ok(())
    }
}
