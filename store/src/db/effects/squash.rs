//! Drops the effects of a transaction that its later ones make pointless.

use std::ops::Range;

use tuttidb_proto::{Request, RequestCodec};

use super::Effects;
use crate::hash::HashMap;
use crate::value::Blob;

/// Shorter effects are never dropped, so that a replica's subscribers hear of them.
const MIN_SQUASHED_LEN: usize = 1024;

/// The latest effects that change one key alone, and whose result nothing has used.
#[derive(Default)]
struct Unused {
    effects: Vec<Range<usize>>,
    /// What the last of them has replaced, if that is a part of the key.
    last_part: Option<Part>,
}

impl Effects {
    /// Drops the effects of the open transaction, from offset `start` on, whose result a later one
    /// replaces unused. Nobody sees the middle of a transaction, so the outcome is the same.
    pub(in crate::db) fn squash(&mut self, start: usize) {
        let start = start.max(self.transaction_start);
        let (mut codec, mut end) = (RequestCodec::new(usize::MAX >> 1), start);
        let (mut unused, mut replaced) = (HashMap::<Blob, Unused>::default(), Vec::new());
        while let Ok(Some((effect, len))) = codec.parse(&self.bytes[end..]) {
            match Use::of(effect) {
                Use::Changes(key, change) => {
                    let Unused { effects, last_part } = unused.entry(Blob::new(key)).or_default();
                    let first = match &change {
                        Change::Whole => 0,
                        Change::Part(part) if last_part.as_ref() == Some(part) => effects.len() - 1,
                        Change::Part(_) | Change::Edit => effects.len(),
                    };
                    let bytes: usize = effects[first..].iter().map(Range::len).sum();
                    if bytes >= MIN_SQUASHED_LEN {
                        replaced.extend(effects.drain(first..));
                    } else if first == 0 {
                        effects.clear();
                    }
                    effects.push(end..end + len);
                    *last_part = if let Change::Part(part) = change { Some(part) } else { None };
                }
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
    /// At most this key, which is also the only one that it changes.
    Changes(&'a [u8], Change),
    /// At most those among its words.
    Named,
    /// It may read keys that it does not name, or changes which key a name means.
    Any,
}

enum Change {
    /// It replaces or removes the key, with its expiry.
    Whole,
    /// It replaces this part, and keeps the rest.
    Part(Part),
    Edit,
}

#[derive(PartialEq)]
enum Part {
    /// A string without its expiry.
    Value,
    Field(Blob),
}

impl<'a> Use<'a> {
    fn of(effect: Request<'a>) -> Self {
        let word = |index| effect.get(index).unwrap_or_default();
        let is = |index, name: &str| word(index).eq_ignore_ascii_case(name.as_bytes());
        let is_any = |names: &[&str]| names.iter().any(|name| is(0, name));
        let change = match effect.len() {
            2 if is_any(&["del", "unlink"]) => Change::Whole,
            3 if is_any(&["set", "mset"]) => Change::Whole,
            5 if is(0, "set") && is(3, "pxat") => Change::Whole,
            4 if is(0, "set") && is(3, "keepttl") => Change::Part(Part::Value),
            4 if is(0, "hset") => Change::Part(Part::Field(Blob::new(word(2)))),
            _ if is_any(&[
                "pexpireat",
                "persist",
                "append",
                "setrange",
                "hset",
                "lpush",
                "rpush",
            ]) =>
            {
                Change::Edit
            }
            _ if is_any(&["sort", "select", "swapdb"]) => return Self::Any,
            _ => return Self::Named,
        };
        Self::Changes(word(1), change)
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
    fn a_large_write_is_dropped_only_if_a_later_one_replaces_it_unused() {
        for (commands, kept) in [
            ("SET k 1big, SET k 2big, set k 3big", Some("set k 3big")),
            ("SET k 1big, INCR n, SET k 2 PXAT 9", Some("INCR n, SET k 2 PXAT 9")),
            ("SET a 1big, SET b 2big, SET b 3, DEL c, SET a 4", Some("SET b 3, DEL c, SET a 4")),
            ("SET k 1big, PEXPIREAT k 9, APPEND k 1, MSET k 2big", Some("MSET k 2big")),
            ("RPUSH k big, DEL k, HSET k f big, UNLINK k", Some("UNLINK k")),
            ("SET k 1big KEEPTTL, SET k 2 KEEPTTL", Some("SET k 2 KEEPTTL")),
            ("HSET k g 1, HSET k f 1big, HSET k f 2", Some("HSET k g 1, HSET k f 2")),
            ("SET k 1big, COPY k c, APPEND k big, DEL k", Some("SET k 1big, COPY k c, DEL k")),
            ("HSET k f 1big, HSET k g 1, HSET k f 2", None),
            ("HSET k f 1big g 1, HSET k f 2", None),
            ("MSET k 1big j 1, SET k 2", None),
            ("SET k 1big, DEL k j, SET j 1", None),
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
