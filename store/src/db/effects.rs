//! Buffers effects: the commands that are propagated to the AOF and replicas to repeat each change.

use tuttidb_proto::write_request;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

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
    /// The total size of the effects that were confirmed and dropped from `bytes`.
    confirmed: u64,
    /// The database that the last propagated SELECT chose.
    db: Option<usize>,
    /// Where the open transaction starts in `bytes`, and how many commands it has propagated.
    transaction_start: usize,
    transaction_len: usize,
    /// The features that `bytes` uses, each with the position of the first transaction that does.
    features: Vec<(Feature, u64)>,
}

#[derive(Clone, Copy)]
pub struct EffectMark {
    features: usize,
    len: usize,
    db: Option<usize>,
    transaction_len: usize,
}

impl Effects {
    /// Returns the effects that are committed but not yet confirmed as written.
    #[inline]
    pub fn pending(&self) -> &[u8] {
        &self.bytes[..self.transaction_start]
    }

    /// Returns the total size of all effects committed so far.
    #[inline]
    pub fn position(&self) -> u64 {
        self.confirmed + self.transaction_start as u64
    }

    /// Notes that the open transaction uses `feature`.
    #[inline]
    pub fn require(&mut self, feature: Feature) {
        if self.features.iter().all(|(known, _)| *known != feature) {
            self.features.push((feature, self.position()));
        }
    }

    /// Returns the features that the unconfirmed effects use, each with the position of its first use.
    #[inline]
    pub fn features(&self) -> &[(Feature, u64)] {
        &self.features
    }

    #[inline]
    pub(super) fn confirm(&mut self) {
        self.confirmed = self.position();
        self.clear();
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.features.clear();
        self.bytes.shrink_to(1 << 20);
        (self.transaction_start, self.transaction_len) = (0, 0);
    }

    /// Makes the next effect start with a SELECT, for an AOF file or replica that begins there.
    pub fn restart(&mut self) {
        self.db = None;
    }

    #[inline]
    pub(super) fn push<W: AsRef<[u8]>>(&mut self, db: usize, words: &[W]) {
        if !self.enabled {
            return;
        }
        if self.db.replace(db) != Some(db) {
            write_request(&mut self.bytes, &["SELECT", itoa::Buffer::new().format(db)]);
        }
        write_request(&mut self.bytes, words);
        self.transaction_len += 1;
    }

    #[inline]
    pub(super) fn end_transaction(&mut self) {
        if self.transaction_len > 1 {
            let (start, end) = (self.transaction_start, self.bytes.len());
            self.bytes.extend_from_slice(MULTI);
            self.bytes.copy_within(start..end, start + MULTI.len());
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
        self.features.truncate(mark.features);
        (self.db, self.transaction_len) = (mark.db, mark.transaction_len);
    }
}
