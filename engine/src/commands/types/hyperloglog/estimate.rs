//! Hashes elements to registers, and estimates a count from the registers.
//!
//! The count uses Otmar Ertl's improved estimator, and keeps his names `sigma` and `tau`. Redis
//! uses the same estimator, so equal registers give equal counts.

use std::f64::consts::LN_2;

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// The number of hash bits left for the rank, after those that select the register.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// The highest rank that each register has seen, which is below 64.
pub type Registers = [u8; REGISTERS];

/// How many registers have each rank.
pub type RankCounts = [u32; 64];

/// The register that an element hashes to, and the element's rank.
#[derive(Clone, Copy)]
pub struct Observation {
    pub register: usize,
    /// The position of the lowest set bit in the rest of the hash, counted from one.
    pub rank: u8,
}

impl Observation {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur_hash_64a(element);
        let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1;
        Self { register: hash as usize % REGISTERS, rank }
    }
}

/// Austin Appleby's MurmurHash64A. Redis's format dictates both the function and its seed.
fn murmur_hash_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let multiply = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;

    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ multiply(bytes.len() as u64);
    for word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))));
    }
    if !tail.is_empty() {
        hash =
            multiply(hash ^ tail.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)));
    }
    fold(multiply(fold(hash)))
}

/// Counts the registers of each rank. Neighbours often have the same rank, so they are counted in
/// separate histograms: an increment would otherwise wait for the one before it.
fn histogram(registers: &Registers) -> RankCounts {
    let mut histograms = [[0; 64]; 8];
    for ranks in registers.as_chunks::<8>().0 {
        histograms
            .iter_mut()
            .zip(ranks)
            .for_each(|(counts, rank)| counts[usize::from(rank % 64)] += 1);
    }
    std::array::from_fn(|rank| histograms.iter().map(|counts| counts[rank]).sum())
}

pub fn count(registers: &Registers) -> i64 {
    count_from(&histogram(registers))
}

pub fn count_from(histogram: &RankCounts) -> i64 {
    let (m, with_rank) = (REGISTERS as f64, |rank: usize| f64::from(histogram[rank]));

    let saturated = m * tau(1.0 - with_rank(RANK_BITS + 1) / m);
    let ranked = (1..=RANK_BITS).rev().fold(saturated, |sum, rank| (sum + with_rank(rank)) / 2.0);
    let sum = ranked + m * sigma(with_rank(0) / m);
    (0.5 / LN_2 * m * m / sum).round() as i64
}

/// Corrects for empty registers. `x` is the fraction of registers that are empty.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    sum_series(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Corrects for registers at the highest rank. `x` is the fraction of registers below it.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = sum_series(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Adds terms to `sum` until one is too small to change it.
fn sum_series(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
