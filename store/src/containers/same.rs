//! Compares keys and members. Most are short, and a call of `memcmp` then takes longer than the
//! comparison itself.

#[inline(always)]
pub fn is_same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len()
        && match a.len() {
            0..4 => a.iter().eq(b),
            4..8 => have_same_ends::<4>(a, b),
            8..16 => have_same_ends::<8>(a, b),
            16..=32 => have_same_ends::<16>(a, b),
            _ => have_same_ends::<8>(a, b) && a == b,
        }
}

/// The end comes first, because names such as `user:1` and `user:2` differ only there.
#[inline(always)]
fn have_same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
    a.last_chunk::<N>() == b.last_chunk() && a.first_chunk::<N>() == b.first_chunk()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_in_any_byte_or_in_the_length_counts() {
        for len in 0..70 {
            let a = vec![7; len];
            assert!(is_same(&a, &a.clone()) && !is_same(&a, &vec![7; len + 1]));
            for index in 0..len {
                let mut b = a.clone();
                b[index] = 8;
                assert!(!is_same(&a, &b), "byte {index} of {len}");
            }
        }
    }
}
