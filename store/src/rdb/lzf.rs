//! LZF, the compression of strings in RDB.
//!
//! We implement it here because the only crate for it, `lzf`, panics on some input that barely
//! compresses.
//!
//! The packed form is a series of items. The top three bits of an item's first byte give its kind:
//!
//! ```text
//! 000LLLLL bytes...            L + 1 bytes, as they are
//! LLLDDDDD DDDDDDDD            L + 2 bytes, copied from D + 1 bytes back
//! 111DDDDD LLLLLLLL DDDDDDDD   L + 9 bytes, copied from D + 1 bytes back
//! ```

const MAX_LITERALS: usize = 32;
const MIN_COPY: usize = 3;
/// A copy of this many bytes or more has a byte of its own for its length.
const LONG_COPY: usize = 9;
const MAX_COPY: usize = LONG_COPY + 255;
const MAX_DISTANCE: usize = 1 << 13;
/// The longest copy takes three bytes.
const MAX_RATIO: usize = MAX_COPY / 3;

const HASH_BITS: u32 = 14;
/// After each run of this many positions without a match, the search's step grows by one byte. This
/// skips quickly over data that does not compress.
const MISSES_PER_STEP: usize = 64;
const MAX_STEP: usize = 16;
/// Each byte that a copy saves makes up for this many misses. So chance matches, as in base64, do not
/// slow the search down.
const MISSES_PER_BYTE: usize = 16;
/// A compressed string needs a marker byte and a second length, which cancel out a smaller saving.
const MIN_SAVING: usize = 7;

/// Returns `None` if `input` would not get shorter.
pub fn compress(input: &[u8]) -> Option<Vec<u8>> {
    let max_len = input.len().checked_sub(MIN_SAVING)?;
    let mut out = Vec::new();
    // The low 16 bits of the last offset at which each hash was seen. `MAX_DISTANCE` fits in them.
    let mut seen = [0u16; 1 << HASH_BITS];
    let (mut at, mut written, mut misses) = (0, 0, 0);
    while let Some(start) = prefix(input, at) {
        let last = std::mem::replace(&mut seen[hash(start)], at as u16);
        let distance = usize::from((at as u16).wrapping_sub(last));
        if !(1..=MAX_DISTANCE).contains(&distance) || prefix(input, at - distance) != Some(start) {
            at += (1 + misses / MISSES_PER_STEP).min(MAX_STEP);
            misses += 1;
            continue;
        }
        let rest = &input[at + MIN_COPY..input.len().min(at + MAX_COPY)];
        let len = MIN_COPY + common_len(rest, &input[at + MIN_COPY - distance..]);
        if out.is_empty() {
            out.reserve(max_len);
        }
        push_literals(&mut out, &input[written..at]);
        push_copy(&mut out, len, distance);
        if out.len() > max_len {
            return None;
        }
        at += len;
        written = at;
        misses = misses.min(MAX_STEP * MISSES_PER_STEP).saturating_sub((len - 2) * MISSES_PER_BYTE);
        for offset in at - 2..at {
            if let Some(start) = prefix(input, offset) {
                seen[hash(start)] = offset as u16;
            }
        }
    }
    let tail = &input[written..];
    (out.len() + tail.len() + tail.len().div_ceil(MAX_LITERALS) <= max_len).then(|| {
        push_literals(&mut out, tail);
        out
    })
}

/// Like [`compress`], for the parts joined. Each is packed by itself: an item never refers to a later
/// one, so packed forms can simply follow each other.
pub fn compress_parts(parts: &[impl AsRef<[u8]>]) -> Option<Vec<Vec<u8>>> {
    let parts = parts.iter().map(AsRef::as_ref);
    let packed: Vec<_> = parts.clone().map(|part| (part, compress(part))).collect();
    let packed_len = |(part, packed): &(&[u8], Option<Vec<u8>>)| {
        packed.as_ref().map_or(part.len() + part.len().div_ceil(MAX_LITERALS), Vec::len)
    };
    let len: usize = packed.iter().map(packed_len).sum();
    let or_literals = |(part, packed): (&[u8], Option<Vec<u8>>)| {
        packed.unwrap_or_else(|| {
            let mut out = Vec::with_capacity(packed_len(&(part, None)));
            push_literals(&mut out, part);
            out
        })
    };
    let is_shorter = len + MIN_SAVING <= parts.map(<[u8]>::len).sum();
    is_shorter.then(|| packed.into_iter().map(or_literals).collect())
}

/// Returns the three bytes at `at` as one number, or `None` if fewer than four bytes remain.
#[inline]
fn prefix(input: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*input.get(at..)?.first_chunk()?) & 0xff_ffff)
}

#[inline]
fn hash(prefix: u32) -> usize {
    (prefix.wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS)) as usize
}

/// Returns the length of the common prefix of `a` and `b`. `b` must be at least as long as `a`.
#[inline]
fn common_len(a: &[u8], b: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        match u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b) {
            0 => len += 8,
            difference => return len + difference.trailing_zeros() as usize / 8,
        }
    }
    len + a[len..].iter().zip(&b[len..]).take_while(|(a, b)| a == b).count()
}

#[inline]
fn push_literals(out: &mut Vec<u8>, bytes: &[u8]) {
    for run in bytes.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

#[inline]
fn push_copy(out: &mut Vec<u8>, len: usize, distance: usize) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len.checked_sub(LONG_COPY) {
        None => out.extend_from_slice(&[(len as u8 - 2) << 5 | high, low]),
        Some(more) => out.extend_from_slice(&[7 << 5 | high, more as u8, low]),
    }
}

/// Returns `None` unless `packed` decompresses to exactly `len` bytes.
pub fn decompress(mut packed: &[u8], len: usize) -> Option<Vec<u8>> {
    if len > packed.len().saturating_mul(MAX_RATIO) {
        return None;
    }
    let mut out = Vec::new();
    out.try_reserve_exact(len).ok()?;
    let byte = |packed: &mut &[u8]| packed.split_off_first().map(|byte| usize::from(*byte));
    while let Some(first) = byte(&mut packed) {
        let count = match first >> 5 {
            0 => {
                let run = packed.split_off(..first + 1)?;
                (run.len() <= len - out.len()).then(|| out.extend_from_slice(run))?;
                continue;
            }
            7 => LONG_COPY + byte(&mut packed)?,
            short => short + 2,
        };
        let distance = ((first & 0x1f) << 8 | byte(&mut packed)?) + 1;
        let from = out.len().checked_sub(distance)?;
        let end = Some(out.len() + count).filter(|end| *end <= len)?;
        // A copy may overlap its own output, in which case it repeats the bytes it started with.
        while out.len() < end {
            out.extend_from_within(from..out.len().min(from + end - out.len()));
        }
    }
    (out.len() == len).then_some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns whether it compressed.
    fn reads_back(input: &[u8]) -> bool {
        let Some(packed) = compress(input) else { return false };
        assert!(packed.len() + MIN_SAVING <= input.len());
        assert!(decompress(&packed, input.len()).is_some_and(|bytes| bytes == input));
        true
    }

    fn noise(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        bytes
    }

    #[test]
    fn each_kind_of_item_means_what_the_format_says() {
        let packed = b"\x02abc\x20\x02\xe0\x03\x01\x00z";
        assert_eq!(decompress(packed, 19).unwrap(), b"abcabcbcbcbcbcbcbcz");
        assert_eq!(decompress(packed, 18), None);
        assert_eq!(decompress(packed, 20), None);
        assert_eq!(decompress(b"\x00a\x20\x01", 4), None, "a copy from before the start");
    }

    #[test]
    fn noise_that_ends_with_a_piece_of_itself_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (len, piece) in (0..700).flat_map(|len| [3, 15, 16, 30, 40].map(|piece| (len, piece))) {
            let mut input = noise(&mut rng, len);
            input.extend_from_within(len.min(10)..len.min(10 + piece));
            reads_back(&input);
        }
    }

    #[test]
    fn copies_of_every_length_and_at_the_longest_distance_read_back() {
        let mut rng = fastrand::Rng::with_seed(2);
        for len in 30..3 * MAX_COPY {
            assert!(reads_back(&vec![7; len]));
        }
        for period in [2, 7, 8, 9, MAX_DISTANCE - 1, MAX_DISTANCE, MAX_DISTANCE + 1, 1 << 16] {
            let text: Vec<u8> = (0..period).map(|_| rng.u8(..6)).collect();
            assert!(reads_back(&text.repeat(3 + 100 / period)));
        }
    }

    #[test]
    fn half_compressible_input_of_any_size_reads_back() {
        let mut rng = fastrand::Rng::with_seed(3);
        let compressed = (0..600).filter(|_| {
            let (len, mut input) = (rng.usize(..1 << 18) >> rng.u32(..14), Vec::new());
            let longest = 1 << rng.u32(2..11);
            while input.len() < len {
                let run = rng.usize(1..longest);
                input.extend(noise(&mut rng, run));
                let from = input.len() - rng.usize(1..=input.len().min(10_000));
                input.extend_from_within(from..input.len().min(from + rng.usize(..longest)));
            }
            reads_back(&input)
        });
        assert!(compressed.count() > 300);
    }

    #[test]
    fn damaged_input_is_refused_or_has_the_stated_length() {
        let mut rng = fastrand::Rng::with_seed(4);
        let input: Vec<u8> = (0..300).map(|_| rng.u8(..3)).collect();
        let packed = compress(&input).unwrap();
        assert!((0..packed.len()).all(|cut| decompress(&packed[..cut], 300).is_none()));
        for _ in 0..10_000 {
            let mut damaged = packed.clone();
            damaged[rng.usize(..packed.len())] = rng.u8(..);
            assert!(decompress(&damaged, 300).is_none_or(|bytes| bytes.len() == 300));
        }
    }

    #[test]
    fn parts_decompress_to_their_concatenation() {
        let mut rng = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..1000).map(|_| rng.u8(..)).collect();
        let parts = [&[0; 1000][..], &noise, &[1; 500], b"end"];
        assert_eq!(
            decompress(&compress_parts(&parts).unwrap().concat(), 2503),
            Some(parts.concat())
        );
        assert_eq!(compress_parts(&[&noise, &noise]), None);
    }
}
