//! Buffers effects: the commands that are propagated to the AOF and replicas to repeat each change.

use std::mem;
use std::ops::Range;

use bytes::Bytes;
use tuttidb_proto::{
    Request, RequestCodec, write_bulk, write_bulk_with, write_header, write_request,
};

use crate::hash::HashMap;
use crate::value::{Blob, Str};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// A larger buffer is not used again, so it is handed to the effects' readers instead of copied.
const KEPT_BYTES: usize = 1 << 20;
/// A string of this length is copied into its effect only when the round ends.
const MIN_DEFERRED_LEN: usize = 32 << 20;
/// A shorter effect is never dropped, so that a replica's subscribers hear of it.
const MIN_SQUASHED_LEN: usize = 1024;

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
    /// Such a string, and the offset of the gap that is left for it in `bytes`. The gap takes no memory
    /// until it is filled, and by then the request has been freed.
    deferred: Option<(usize, Str)>,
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
        assert!(self.deferred.is_none(), "effects are read only at the end of a round");
        if self.shared.is_empty() { &self.bytes[..self.transaction_start] } else { &self.shared }
    }

    #[inline]
    pub fn pending_len(&self) -> usize {
        self.transaction_start
    }

    /// Notes the string that the running command stores, or with `None` that the command has ended.
    #[inline]
    pub(super) fn note_stored(&mut self, value: Option<&Str>) {
        let long = value.filter(|value| self.enabled && value.len() >= MIN_DEFERRED_LEN);
        if long.is_some() || self.long_value.is_some() {
            self.long_value = long.cloned();
        }
    }

    /// Completes the effects. Call it before they are read.
    #[inline]
    pub fn fill_gap(&mut self) {
        if let Some((start, value)) = self.deferred.take() {
            let gap = self.bytes[start..][..value.len()].chunks_mut(Str::PAGE);
            gap.zip(value.pages()).for_each(|(part, page)| part.copy_from_slice(page));
        }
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

    /// Writes an effect, with a gap for the word that is `long_value`.
    #[cold]
    fn write_with_gap<W: AsRef<[u8]>>(&mut self, words: &[W]) {
        write_header(&mut self.bytes, b'*', words.len());
        for word in words.iter().map(W::as_ref) {
            let may_defer = self.deferred.is_none() && self.bytes.len() <= KEPT_BYTES;
            let Some(value) = self.long_value.take_if(|value| may_defer && *value == *word) else {
                write_bulk(&mut self.bytes, word);
                continue;
            };
            write_header(&mut self.bytes, b'$', word.len());
            // Zeros that come fresh from the system are not resident.
            let (start, mut zeros) = (self.bytes.len(), vec![0; word.len() + 2 * KEPT_BYTES]);
            zeros[..start].copy_from_slice(&self.bytes);
            zeros.truncate(start + word.len());
            zeros.extend_from_slice(b"\r\n");
            self.bytes = zeros;
            self.deferred = Some((start, value));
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

    /// Drops each SET of the open transaction, from offset `start` on, whose value a later SET
    /// replaces unused. Nobody sees the middle of a transaction, so the outcome is the same.
    pub(super) fn squash(&mut self, start: usize) {
        let start = start.max(self.transaction_start);
        let (mut codec, mut end) = (RequestCodec::new(usize::MAX >> 1), start);
        // The latest SET of each key that nothing has used since.
        let mut unused: HashMap<Blob, Range<usize>> = HashMap::default();
        let mut replaced = Vec::new();
        while let Ok(Some((effect, len))) = codec.parse(&self.bytes[end..]) {
            match Use::of(effect) {
                Use::Replaces(key) if len >= MIN_SQUASHED_LEN => {
                    replaced.extend(unused.insert(Blob::new(key), end..end + len))
                }
                Use::Replaces(key) => replaced.extend(unused.remove(key)),
                Use::Named => effect.iter().for_each(|word| _ = unused.remove(word)),
                Use::Any => unused.clear(),
            }
            end += len;
        }
        self.transaction_len -= replaced.len();
        replaced.sort_unstable_by_key(|range| range.start);
        let Some(mut len) = replaced.first().map(|range| range.start) else { return };
        self.fill_gap();
        let next_starts = replaced[1..].iter().map(|range| range.start).chain([self.bytes.len()]);
        for (range, next_start) in replaced.iter().zip(next_starts) {
            self.bytes.copy_within(range.end..next_start, len);
            len += next_start - range.end;
        }
        self.bytes.truncate(len);
    }

    pub(super) fn roll_back(&mut self, mark: EffectMark) {
        self.bytes.truncate(mark.len);
        self.deferred.take_if(|(at, _)| *at > mark.len);
        self.features.truncate(mark.features);
        (self.db, self.transaction_len) = (mark.db, mark.transaction_len);
    }
}

/// Which keys an effect depends on.
enum Use<'a> {
    /// None. It replaces this key, with its expiry.
    Replaces(&'a [u8]),
    /// At most those among its words.
    Named,
    /// It may read keys that it does not name, or changes which key a name means.
    Any,
}

impl<'a> Use<'a> {
    fn of(effect: Request<'a>) -> Self {
        let is = |index, name: &str| {
            effect.get(index).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
        };
        let is_plain = effect.len() == 3 || effect.len() == 5 && is(3, "pxat");
        match effect.get(1) {
            Some(key) if is(0, "set") && is_plain => Self::Replaces(key),
            _ if is(0, "sort") || is(0, "select") || is(0, "swapdb") => Self::Any,
            _ => Self::Named,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The effects of one transaction, in which `big` stands for a long value.
    fn effects(commands: &str) -> Effects {
        let (mut effects, big) = (Effects::default(), "x".repeat(MIN_SQUASHED_LEN));
        effects.enabled = true;
        for command in commands.split(", ") {
            effects.push(0, &command.replace("big", &big).split(' ').collect::<Vec<_>>());
        }
        effects
    }

    #[test]
    fn a_long_value_that_is_written_late_ends_up_where_it_would_have_been() {
        let long: Vec<u8> = b"0123456".repeat(MIN_DEFERRED_LEN / 7 + 1);
        let value = Str::new(&long);
        // `L` sets the long value, `s` writes a little, `;` commits, and `<` rolls back to the last `>`.
        for steps in ["L;", "s;L;s;", "sLs;", "L;ss;", "LL;", ">L<s;", "L>s<;", "LsLq;"] {
            let [mut late, mut plain] = [true, false].map(|defers| {
                let mut effects = Effects { enabled: true, ..Effects::default() };
                let mut mark = effects.mark();
                for step in steps.chars() {
                    effects.note_stored(Some(&value).filter(|_| defers && step == 'L'));
                    match step {
                        'L' => effects.push(0, &[b"SET", &b"k"[..], &long, b"PXAT", b"9"]),
                        's' => effects.push(0, &["INCR", "n"]),
                        '>' => mark = effects.mark(),
                        '<' => effects.roll_back(mark),
                        'q' => effects.squash(0),
                        _ => effects.end_transaction(),
                    }
                }
                effects
            });
            assert_eq!(late.deferred.is_some(), !matches!(steps, ">L<s;" | "LsLq;"), "{steps}");
            late.fill_gap();
            assert!(late.pending_to_keep() == plain.pending_to_keep(), "{steps}");
        }
    }

    #[test]
    fn a_large_set_is_dropped_only_if_a_later_one_replaces_it_unused() {
        for (commands, kept) in [
            ("SET k 1big, SET k 2big, set k 3big", Some("set k 3big")),
            ("SET k 1big, INCR n, SET k 2 PXAT 9", Some("INCR n, SET k 2 PXAT 9")),
            ("SET a 1big, SET b 2big, SET b 3, DEL c, SET a 4", Some("SET b 3, DEL c, SET a 4")),
            ("SET k 1, SET k 2", None),
            ("SET k 1big, COPY k other, SET k 2big", None),
            ("SET k 1big, SORT list GET * STORE other, SET k 2big", None),
            ("SET k 1big, SELECT 1, SET k 2big", None),
            ("SET k 1big, SWAPDB 0 1, SET k 2big", None),
            ("SET k 1big PXAT 9, SET k 2big KEEPTTL", None),
            ("SET k 1big, SET k 2big XX", None),
        ] {
            let (mut squashed, mut expected) =
                (effects(commands), effects(kept.unwrap_or(commands)));
            squashed.squash(0);
            squashed.end_transaction();
            expected.end_transaction();
            assert!(squashed.pending() == expected.pending(), "{commands}");
        }
    }
}
