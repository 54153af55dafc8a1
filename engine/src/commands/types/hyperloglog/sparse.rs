//! The sparse encoding: the registers as runs of equal rank.
//!
//! | Bits                | Run                             |
//! |---------------------|---------------------------------|
//! | `00nnnnnn`          | n + 1 zeros                     |
//! | `01nnnnnn nnnnnnnn` | n + 1 zeros                     |
//! | `1rrrrrnn`          | n + 1 registers of rank r + 1   |

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;
use tuttidb_store::error::Result;

use super::CORRUPT;
use super::estimate::{Observation, REGISTERS, RankCounts, Registers};

/// One run of zeros that covers every register.
pub const EMPTY: &[u8] = &[0x7f, 0xff];

const MAX_RANK: u8 = 32;
const MAX_RANKED_RUN: usize = 4;
const MAX_SHORT_RUN: usize = 64;
/// How many runs are examined for merging after a change. This must match Redis, or the bytes would
/// differ.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// Decodes the run at offset `at`, and returns it with the offset of the next run.
    #[inline]
    fn read(body: &[u8], at: usize) -> Option<(Self, usize)> {
        let first = *body.get(at)?;
        let low = usize::from(first & 0x3f);
        let (rank, len, size) = match first >> 6 {
            0 => (0, low, 1),
            1 => (0, low << 8 | usize::from(*body.get(at + 1)?), 2),
            _ => ((first >> 2 & 0x1f) + 1, low & 3, 1),
        };
        Some((Self { rank, len: len + 1 }, at + size))
    }

    fn encode(self) -> SmallVec<[u8; 2]> {
        let Some(n) = self.len.checked_sub(1) else { return SmallVec::new() };
        match self.rank {
            0 if self.len <= MAX_SHORT_RUN => SmallVec::from_slice(&[n as u8]),
            0 => (0x4000 | n as u16).to_be_bytes().into(),
            rank => SmallVec::from_slice(&[0x80 | (rank - 1) << 2 | n as u8]),
        }
    }
}

/// Visits each run with its first register. It fails unless the runs cover each register once.
#[inline]
fn for_each_run(body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result {
    let (mut at, mut register) = (0, 0);
    while at < body.len() {
        let (run, end) = Run::read(body, at).ok_or(CORRUPT)?;
        if register + run.len > REGISTERS {
            return Err(CORRUPT);
        }
        visit(register, run);
        (at, register) = (end, register + run.len);
    }
    if register == REGISTERS { Ok(()) } else { Err(CORRUPT) }
}

pub fn merge_into(body: &[u8], registers: &mut Registers) -> Result {
    for_each_run(body, |first, run| {
        if run.rank > 0 {
            registers[first..][..run.len].iter_mut().for_each(|held| *held = run.rank.max(*held));
        }
    })
}

pub fn histogram(body: &[u8]) -> Result<RankCounts> {
    let mut histogram = [0; 64];
    for_each_run(body, |_, run| histogram[usize::from(run.rank)] += run.len as u32)?;
    Ok(histogram)
}

/// Lists the runs as PFDEBUG DECODE does: `z:len` or `Z:len` for zeros in one byte or in two, and
/// `v:rank,len`.
pub fn describe(body: &[u8]) -> Result<String> {
    // This bounds the number of runs.
    for_each_run(body, |_, _| {})?;
    let (mut at, mut runs) = (0, Vec::new());
    while let Some((Run { rank, len }, end)) = Run::read(body, at) {
        runs.push(match (rank, end - at) {
            (0, 1) => format!("z:{len}"),
            (0, _) => format!("Z:{len}"),
            _ => format!("v:{rank},{len}"),
        });
        at = end;
    }
    Ok(runs.join(" "))
}

/// The location of a register among the runs.
struct Location {
    run: Run,
    bytes: Range<usize>,
    /// How many registers of the run come before this one.
    skipped: usize,
    /// The offset of the previous run, or 0 if there is none.
    previous: usize,
}

fn locate(body: &[u8], register: usize) -> Option<Location> {
    let (mut previous, mut at, mut skipped) = (0, 0, register);
    loop {
        let (run, end) = Run::read(body, at)?;
        if skipped < run.len {
            return Some(Location { run, bytes: at..end, skipped, previous });
        }
        (previous, at, skipped) = (at, end, skipped - run.len);
    }
}

pub enum Outcome {
    Unchanged,
    Raised,
    /// Nothing was changed, because only the dense encoding can hold the result.
    DoesNotFit,
}

/// Raises a register to the observed rank, unless `body` would grow beyond `max_len`.
pub fn raise(body: &mut Cow<[u8]>, seen: Observation, max_len: usize) -> Result<Outcome> {
    if seen.rank > MAX_RANK {
        return Ok(Outcome::DoesNotFit);
    }
    let Location { run, bytes, skipped, previous } = locate(body, seen.register).ok_or(CORRUPT)?;
    if run.rank >= seen.rank {
        return Ok(Outcome::Unchanged);
    }
    let parts = [
        Run { len: skipped, ..run },
        Run { len: 1, rank: seen.rank },
        Run { len: run.len - skipped - 1, ..run },
    ];
    let parts: SmallVec<[u8; 5]> = parts.into_iter().flat_map(Run::encode).collect();
    if parts.len() > bytes.len() && body.len() + parts.len() - bytes.len() > max_len {
        return Ok(Outcome::DoesNotFit);
    }
    let body = body.to_mut();
    body.splice(bytes, parts);
    join_runs(body, previous);
    Ok(Outcome::Raised)
}

/// Merges adjacent runs of equal rank, starting at offset `at`.
fn join_runs(body: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some((run, end)) = Run::read(body, at) else { return };
        let joins = |next: &Run| next.rank == run.rank && run.len + next.len <= MAX_RANKED_RUN;
        match Run::read(body, end).filter(|(next, _)| run.rank > 0 && joins(next)) {
            Some((next, end)) => {
                body.splice(at..end, Run { len: run.len + next.len, ..run }.encode());
            }
            None => at = end,
        }
    }
}
