//! Leaves a gap in the effects for a very long string, and fills it when the round ends. By then the
//! request has been freed, so memory never holds the request, the value and its effect together.

use tuttidb_proto::{write_bulk, write_header};

use super::{Effects, KEPT_BYTES};
use crate::value::Str;

/// A string of this length is copied into its effect only when the round ends.
const MIN_DEFERRED_LEN: usize = 32 << 20;

impl Effects {
    /// Notes the string that the running command stores, or with `None` that the command has ended.
    #[inline]
    pub(in crate::db) fn note_stored(&mut self, value: Option<&Str>) {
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

    /// Writes an effect, with a gap for the word that is `long_value`.
    #[cold]
    pub(super) fn write_with_gap<W: AsRef<[u8]>>(&mut self, words: &[W]) {
        write_header(&mut self.bytes, b'*', words.len());
        for (index, word) in words.iter().map(W::as_ref).enumerate() {
            // `squash` reads the key.
            let may_defer = index > 1 && self.deferred.is_none() && self.bytes.len() <= KEPT_BYTES;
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
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
