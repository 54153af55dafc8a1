//! Drops the effects of a transaction that its later ones make pointless.

use std::ops::Range;

use tuttidb_proto::{Request, RequestCodec};

use super::Effects;
use crate::hash::HashMap;
use crate::value::Blob;

/// A shorter effect is never dropped, so that a replica's subscribers hear of it.
const MIN_SQUASHED_LEN: usize = 1024;

impl Effects {
    /// Drops each SET of the open transaction, from offset `start` on, whose value a later SET
    /// replaces unused. Nobody sees the middle of a transaction, so the outcome is the same.
    pub(in crate::db) fn squash(&mut self, start: usize) {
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
