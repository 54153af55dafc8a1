//! The dense encoding: six bits per register, lowest bit first, so four registers fill three bytes.
//!
//! The loops over all registers are compiled for several sets of instructions, and the CPU's best is
//! chosen at run time.

use multiversion::multiversion;

use super::estimate::{Observation, REGISTERS, Registers};

pub const LEN: usize = REGISTERS / 4 * 3;

type PackedRanks = [u8; 3];

#[inline(always)]
fn unpack([a, b, c]: PackedRanks) -> [u8; 4] {
    [a & 0x3f, (a >> 6 | b << 2) & 0x3f, (b >> 4 | c << 4) & 0x3f, c >> 2]
}

#[inline(always)]
fn pack([a, b, c, d]: [u8; 4]) -> PackedRanks {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
}

#[multiversion(targets(
    "x86_64+avx512f+avx512bw+avx512vl+avx512vbmi",
    "x86_64+avx2",
    "x86_64+ssse3"
))]
pub fn encode(registers: &Registers) -> Vec<u8> {
    let mut body = vec![0; LEN];
    for (group, ranks) in body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0) {
        *group = pack(*ranks);
    }
    body
}

#[multiversion(targets(
    "x86_64+avx512f+avx512bw+avx512vl+avx512vbmi",
    "x86_64+avx2",
    "x86_64+ssse3"
))]
pub fn merge_into(body: &[u8], registers: &mut Registers) {
    for (held, group) in registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0) {
        held.iter_mut().zip(unpack(*group)).for_each(|(held, rank)| *held = rank.max(*held));
    }
}

/// Returns an offset and the bytes to write there, or `None` if the register is already high
/// enough.
pub fn raise(body: &[u8], seen: Observation) -> Option<(usize, PackedRanks)> {
    let (group, place) = (seen.register / 4, seen.register % 4);
    let mut ranks = unpack(body.as_chunks().0[group]);
    (ranks[place] < seen.rank).then(|| {
        ranks[place] = seen.rank;
        (group * size_of::<PackedRanks>(), pack(ranks))
    })
}
