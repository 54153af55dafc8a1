//! Buffers effects: the commands that are propagated to the AOF and replicas to repeat each change.

mod gap;
mod position;
mod squash;

use std::mem;

use bytes::Bytes;
use tuttidb_proto::{write_bulk, write_bulk_with, write_header, write_request};

use crate::value::Str;

pub use position::Position;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// A larger buffer is not used again, so it is handed to the effects' readers instead of copied.
const KEPT_BYTES: usize = 1 << 20;

/// Commands that effects may use although Redis 7.0 lacks them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// HPEXPIREAT.
    FieldExpiry,
    /// XTRIM with ACKED.
    AckedTrim,
    /// XADD with IDMP, XIDMPRECORD and XCFGSET.
    Idempotency,
    /// XNACK.
    Release,
}

impl Feature {
    pub const ALL: [Self; 4] =
        [Self::FieldExpiry, Self::AckedTrim, Self::Idempotency, Self::Release];

    /// The first RDB version of which every reader has this feature.
    pub fn rdb_version(self) -> u16 {
        match self {
            Self::FieldExpiry => 12,
            Self::AckedTrim | Self::Idempotency => 13,
            Self::Release => 14,
        }
    }
}

#[derive(Default)]
pub struct Effects {
    pub enabled: bool,
    bytes: Vec<u8>,
    /// What `bytes` held, from [`Self::share_if_large`] to the end of the round.
    shared: Bytes,
    /// A very long string that the running command has stored.
    long_value: Option<Str>,
    /// Such a string, and the offset of the gap that is left for it in `bytes`.
    deferred: Option<(usize, Str)>,
    /// The position at which `bytes` starts. The earlier effects are in the log.
    finalized: Position,
    /// The database that the last propagated SELECT chose.
    db: Option<usize>,
    /// Where the open transaction starts in `bytes`, and how many commands it has propagated.
    transaction_start: usize,
    transaction_len: usize,
    /// The features that `bytes` uses, each with the position of the first transaction that does.
    features: Vec<(Feature, Position)>,
}

#[derive(Clone, Copy)]
pub struct EffectMark {
    features: usize,
    len: usize,
    db: Option<usize>,
    transaction_len: usize,
}

impl Effects {
    /// Returns the effects that are committed in memory, but are not yet in the log.
    #[inline]
    pub fn pending(&self) -> &[u8] {
        assert!(self.deferred.is_none(), "effects are read only at the end of a round");
        if self.shared.is_empty() { &self.bytes[..self.transaction_start] } else { &self.shared }
    }

    #[inline]
    pub fn pending_len(&self) -> usize {
        self.transaction_start
    }

    /// Returns the position at which the pending effects start.
    #[inline]
    pub fn round_start(&self) -> Position {
        self.finalized
    }

    /// For code that is right only between two rounds, when the log has every effect so far.
    #[inline]
    #[track_caller]
    pub fn debug_assert_none_pending(&self) {
        debug_assert_eq!(self.pending_len(), 0, "effects are pending: end the round first");
    }

    /// Moves the pending effects to [`Self::shared`] if they are large. The round must end next.
    #[inline]
    pub fn share_if_large(&mut self) {
        if self.transaction_start > KEPT_BYTES && self.shared.is_empty() {
            self.shared = Bytes::from(mem::take(&mut self.bytes)).slice(..self.transaction_start);
        }
    }

    /// Returns the pending effects if they are shared, and else nothing.
    #[inline]
    pub fn shared(&self) -> &Bytes {
        &self.shared
    }

    /// Returns the pending effects for a reader that outlasts the round, which must end next.
    pub fn pending_to_keep(&mut self) -> Bytes {
        self.share_if_large();
        if self.shared.is_empty() {
            Bytes::copy_from_slice(self.pending())
        } else {
            self.shared.clone()
        }
    }

    /// Returns the size of the pending effects and those of the open transaction.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(super) fn open_len(&self) -> usize {
        self.bytes.len() - self.transaction_start
    }

    /// Returns the position after the last committed transaction.
    #[inline]
    pub fn position(&self) -> Position {
        self.finalized + self.transaction_start as u64
    }

    /// Notes that the open transaction uses `feature`.
    #[inline]
    pub fn require(&mut self, feature: Feature) {
        if self.features.iter().all(|(known, _)| *known != feature) {
            self.features.push((feature, self.position()));
        }
    }

    /// Returns the features that the pending effects use, each with the position of its first use.
    #[inline]
    pub fn features(&self) -> &[(Feature, Position)] {
        &self.features
    }

    #[inline]
    pub(super) fn finalize(&mut self) {
        self.finalized = self.position();
        self.clear();
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.features.clear();
        self.deferred = None;
        if self.bytes.capacity() > KEPT_BYTES {
            self.bytes = Vec::with_capacity(KEPT_BYTES);
        }
        if !self.shared.is_empty() {
            self.shared = Bytes::new();
        }
        (self.transaction_start, self.transaction_len) = (0, 0);
    }

    /// Makes the next effect start with a SELECT, for an AOF file or replica that begins there.
    pub fn restart(&mut self) {
        self.db = None;
    }

    #[inline]
    pub(super) fn push<W: AsRef<[u8]>>(&mut self, db: usize, words: &[W]) {
        if self.enabled {
            self.begin_effect(db);
            match self.long_value {
                None => write_request(&mut self.bytes, words),
                Some(_) => self.write_with_gap(words),
            }
        }
    }

    /// Like [`Self::push`], with a long word between `before` and `after` that `append` writes
    /// straight into the buffer.
    pub(super) fn push_around(
        &mut self,
        db: usize,
        before: &[&[u8]],
        append: impl FnOnce(&mut Vec<u8>),
        after: &[&[u8]],
    ) {
        if !self.enabled {
            return;
        }
        self.begin_effect(db);
        write_header(&mut self.bytes, b'*', before.len() + 1 + after.len());
        before.iter().for_each(|word| write_bulk(&mut self.bytes, word));
        write_bulk_with(&mut self.bytes, append);
        after.iter().for_each(|word| write_bulk(&mut self.bytes, word));
    }

    #[inline]
    fn begin_effect(&mut self, db: usize) {
        debug_assert!(self.shared.is_empty(), "the round has ended since its effects were shared");
        if self.db.replace(db) != Some(db) {
            write_request(&mut self.bytes, &["SELECT", itoa::Buffer::new().format(db)]);
        }
        self.transaction_len += 1;
    }

    #[inline]
    pub(super) fn end_transaction(&mut self) {
        if self.transaction_len > 1 {
            let (start, end) = (self.transaction_start, self.bytes.len());
            self.bytes.extend_from_slice(MULTI);
            let mut gap = end..end;
            if let Some((at, value)) = self.deferred.as_mut().filter(|(at, _)| *at > start) {
                gap = *at..*at + value.len();
                *at += MULTI.len();
            }
            self.bytes.copy_within(gap.end..end, gap.end + MULTI.len());
            self.bytes.copy_within(start..gap.start, start + MULTI.len());
            self.bytes[start..][..MULTI.len()].copy_from_slice(MULTI);
            self.bytes.extend_from_slice(EXEC);
        }
        (self.transaction_start, self.transaction_len) = (self.bytes.len(), 0);
    }

    #[inline]
    pub(super) fn mark(&self) -> EffectMark {
        EffectMark {
            features: self.features.len(),
            len: self.bytes.len(),
            db: self.db,
            transaction_len: self.transaction_len,
        }
    }

    pub(super) fn roll_back(&mut self, mark: EffectMark) {
        self.bytes.truncate(mark.len);
        self.deferred.take_if(|(at, _)| *at > mark.len);
        self.features.truncate(mark.features);
        (self.db, self.transaction_len) = (mark.db, mark.transaction_len);
    }
}
