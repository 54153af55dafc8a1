//! The writes to slots that are being moved away, which follow the copy of their keys.

use std::collections::VecDeque;

use tuttidb_proto::RequestCodec;
use tuttidb_store::slots::SlotSet;

use crate::spec::{CommandTable, Flags, Route};

/// About how much the target runs at a time, and so how long its other clients wait.
pub const CHUNK_BYTES: usize = 256 << 10;
/// Once this much waits to be sent, the slots' writes are held until it is less.
const MAX_BACKLOG: usize = 64 << 20;

pub struct Export {
    pub id: u64,
    pub slots: SlotSet,
    /// Whole commands, oldest first.
    chunks: VecDeque<Vec<u8>>,
    backlog: usize,
    /// The slots' writes are held until the move has ended.
    pub is_ending: bool,
    /// There has been a write that the target cannot repeat, such as FLUSHALL.
    pub is_broken: bool,
}

impl Export {
    pub fn new(id: u64, slots: SlotSet) -> Self {
        Self { id, slots, chunks: VecDeque::new(), backlog: 0, is_ending: false, is_broken: false }
    }

    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.is_ending || self.backlog > MAX_BACKLOG
    }

    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// Keeps those of a round's effects that change the slots.
    pub fn capture(&mut self, commands: &CommandTable, mut effects: &[u8]) {
        let mut codec = RequestCodec::new(u32::MAX as usize);
        while let Ok(Some((request, len))) = codec.parse(effects) {
            let Ok(command) = commands.resolve(request.iter()) else { break };
            match commands.route_request(command, request) {
                _ if command.is(Flags::PUBSUB) => {}
                Route::Slot(slot) if self.slots.contains(slot) => self.push(&effects[..len]),
                Route::Slot(_) => {}
                Route::Anywhere if !command.name.starts_with("flush") => {}
                Route::Anywhere | Route::CrossSlot => break,
            }
            effects = &effects[len..];
        }
        self.is_broken |= !effects.is_empty();
    }

    fn push(&mut self, effect: &[u8]) {
        self.backlog += effect.len();
        match self.chunks.back_mut().filter(|last| last.len() < CHUNK_BYTES) {
            Some(last) => last.extend_from_slice(effect),
            None => self.chunks.push_back(effect.into()),
        }
    }

    pub fn take_chunk(&mut self) -> Vec<u8> {
        let chunk = self.chunks.pop_front().unwrap_or_default();
        self.backlog -= chunk.len();
        chunk
    }
}
