//! Captures the writes to slots that are moving away, so that the source can send them after its copy
//! of the keys. It reads each round's effects. `crate::cluster::moves` has the protocol.

use std::collections::VecDeque;

use tuttidb_proto::RequestCodec;
use tuttidb_store::slots::SlotSet;

use crate::spec::{CommandTable, Flags, Route};

/// The least that is sent at a time, if there is that much. The target's other clients wait while it runs
/// what it is sent.
pub const CHUNK_BYTES: usize = 256 << 10;
/// Clients may write this much to the slots, and then one byte for each two that the target has taken.
/// So the backlog runs out at any rate of writes, and no write waits for longer than one call.
const FIRST_CREDIT: i64 = 16 << 20;

pub struct Export {
    pub id: u64,
    pub slots: SlotSet,
    /// Whole commands, oldest first.
    chunks: VecDeque<Vec<u8>>,
    backlog: usize,
    /// How many more bytes clients may write to the slots for now.
    credit: i64,
    /// True once the last writes have been taken. New ones are held until the move has ended.
    pub is_ending: bool,
    /// There has been a write that the target cannot repeat, such as FLUSHALL.
    pub is_broken: bool,
}

impl Export {
    pub fn new(id: u64, slots: SlotSet) -> Self {
        let (chunks, credit) = (VecDeque::new(), FIRST_CREDIT);
        Self { id, slots, chunks, backlog: 0, credit, is_ending: false, is_broken: false }
    }

    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.is_ending || self.credit < 0
    }

    /// A script may write to keys that it has not declared. That matters only for the handover, or if
    /// such scripts have run far past the credit.
    #[inline]
    pub fn holds_scripts(&self) -> bool {
        self.is_ending || self.credit < -FIRST_CREDIT
    }

    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// The target has committed this many more bytes.
    pub fn count_sent(&mut self, len: usize) {
        self.credit += len as i64 / 2;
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
                Route::Anywhere if !command.is(Flags::WHOLE_DATABASE) => {}
                Route::Anywhere | Route::CrossSlot => break,
            }
            effects = &effects[len..];
        }
        self.is_broken |= !effects.is_empty();
    }

    fn push(&mut self, effect: &[u8]) {
        self.backlog += effect.len();
        self.credit -= effect.len() as i64;
        match self.chunks.back_mut().filter(|last| last.len() < CHUNK_BYTES) {
            Some(last) => last.extend_from_slice(effect),
            None => self.chunks.push_back(effect.into()),
        }
    }

    /// Takes about `len` bytes of the oldest commands, and says whether they are the last. If they are,
    /// the slots' writes are held from then on.
    pub fn take(&mut self, len: usize) -> (Vec<u8>, bool) {
        let mut taken = self.chunks.pop_front().unwrap_or_default();
        while taken.len() < len
            && let Some(chunk) = self.chunks.pop_front()
        {
            taken.extend(chunk);
        }
        self.backlog -= taken.len();
        // Writes need not wait while a large value is sent, unless they do already.
        let is_last = self.backlog == 0 && (taken.len() < 2 * len || self.holds_writes());
        self.is_ending |= is_last;
        (taken, is_last)
    }
}
