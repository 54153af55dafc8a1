//! Intervals of a sorted set by rank, by score or by member. Each resolves to a range of ranks.

use std::ops::Range;

use tuttidb_store::error::{Error, Result};
use tuttidb_store::float::parse_double_loosely;
use tuttidb_store::value::Zset;

use crate::spec::args;

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

pub enum Interval<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<Lex<'a>>, Bound<Lex<'a>>),
}

pub struct Bound<T> {
    value: T,
    is_included: bool,
}

/// An endpoint of a lexicographic range.
#[derive(PartialEq, PartialOrd)]
pub enum Lex<'a> {
    BeforeAll,
    At(&'a [u8]),
    AfterAll,
}

impl<T: PartialOrd> Bound<T> {
    fn starts_after(&self, value: T) -> bool {
        if self.is_included { value < self.value } else { value <= self.value }
    }

    fn reaches(&self, value: T) -> bool {
        if self.is_included { value <= self.value } else { value < self.value }
    }
}

fn score_bound(arg: &[u8]) -> Result<Bound<f64>> {
    let (text, is_included) = arg.strip_prefix(b"(").map_or((arg, true), |text| (text, false));
    let value = parse_double_loosely(text).ok_or(Error::new("ERR min or max is not a float"))?;
    Ok(Bound { value, is_included })
}

fn lex_bound(arg: &[u8]) -> Result<Bound<Lex<'_>>> {
    let (value, is_included) = match arg {
        b"-" => (Lex::BeforeAll, false),
        b"+" => (Lex::AfterAll, false),
        [b'(', member @ ..] => (Lex::At(member), false),
        [b'[', member @ ..] => (Lex::At(member), true),
        _ => return Err(Error::new("ERR min or max not valid string range item")),
    };
    Ok(Bound { value, is_included })
}

impl<'a> Interval<'a> {
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(args::int(min)?, args::int(max)?),
            By::Score => Self::Scores(score_bound(min)?, score_bound(max)?),
            By::Lex => Self::Members(lex_bound(min)?, lex_bound(max)?),
        })
    }

    pub fn ranks(&self, zset: &Zset) -> Range<usize> {
        let (start, end) = match self {
            Self::Ranks(start, stop) => return args::index_range(*start, *stop, zset.len()),
            Self::Scores(min, max) => (
                zset.score_partition_point(|score| min.starts_after(score)),
                zset.score_partition_point(|score| max.reaches(score)),
            ),
            Self::Members(min, max) => (
                zset.partition_point(|member, _| min.starts_after(Lex::At(member))),
                zset.partition_point(|member, _| max.reaches(Lex::At(member))),
            ),
        };
        start..end.max(start)
    }
}
