//! The grids that turn a point into a score.
//!
//! The grid of depth `d` has `2^d` columns and as many rows. A cell's number interleaves the bits
//! of its column and row, so the finer cells inside it have consecutive numbers.

use std::ops::Range;

use super::point::{MAX_LATITUDE, MAX_LONGITUDE, Point};

/// The depth of the grid whose cell numbers are the scores. Their 52 bits fit a double exactly.
pub const FINEST: u32 = 26;

/// An axis that runs from `-limit` to `limit` degrees.
#[derive(Clone, Copy)]
struct Axis {
    limit: f64,
}

const LONGITUDE: Axis = Axis { limit: MAX_LONGITUDE };
const LATITUDE: Axis = Axis { limit: MAX_LATITUDE };

impl Axis {
    fn index(self, degrees: f64, depth: u32) -> u32 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1 << depth)) as u32
    }

    fn extent(self, index: u32, depth: u32) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << depth) * (2.0 * self.limit) - self.limit;
        edge(f64::from(index))..edge(f64::from(index) + 1.0)
    }

    fn middle(self, index: u32) -> f64 {
        let extent = self.extent(index, FINEST);
        ((extent.start + extent.end) / 2.0).clamp(-self.limit, self.limit)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

impl Cell {
    pub fn around(point: Point, depth: u32) -> Self {
        let column = LONGITUDE.index(point.longitude, depth);
        Self { column, row: LATITUDE.index(point.latitude, depth), depth }
    }

    /// Returns the cell `east` columns and `north` rows away. The grid wraps around.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by: i32| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.depth),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDE.extent(self.column, self.depth)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDE.extent(self.row, self.depth)
    }

    /// Returns the range of scores of the points in this cell.
    pub fn scores(self) -> Range<f64> {
        let (number, shift) = (self.number(), 2 * (FINEST - self.depth));
        (number << shift) as f64..((number + 1) << shift) as f64
    }

    fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }
}

/// `MASKS[i]` alternates runs of `2^i` ones and zeros.
const MASKS: [u64; 6] = [
    u64::MAX / 0x3,
    u64::MAX / 0x5,
    u64::MAX / 0x11,
    u64::MAX / 0x101,
    u64::MAX / 0x1_0001,
    u64::MAX / 0x1_0000_0001,
];

/// Moves each bit to twice its position.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits, i| (bits | bits << (1 << i)) & MASKS[i])
}

/// The reverse of [`spread`]. Bits in odd positions are dropped.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & MASKS[0], |bits, i| (bits | bits >> (1 << i)) & MASKS[i + 1]) as u32
}

pub fn score_of(point: Point) -> f64 {
    Cell::around(point, FINEST).number() as f64
}

/// Returns the center of the cell whose number is `score`. Every score gives a valid point.
pub fn point_of(score: f64) -> Point {
    // The wider conversion is slow, and only a score that GEOADD did not make can need it.
    let number =
        if score.abs() < i64::MAX as f64 { score as i64 } else { score as i128 as i64 } as u64;
    Point {
        longitude: LONGITUDE.middle(gather(number >> 1)),
        latitude: LATITUDE.middle(gather(number)),
    }
}

/// Encodes a standard geohash, whose latitudes reach the poles. A score has too few bits for the
/// eleventh digit, so that is always `0`.
pub fn geohash(point: Point) -> [u8; 11] {
    const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let row = Axis { limit: 90.0 }.index(point.latitude, FINEST);
    let number = Cell { row, ..Cell::around(point, FINEST) }.number();
    std::array::from_fn(
        |i| if i < 10 { DIGITS[(number >> (47 - 5 * i)) as usize % 32] } else { b'0' },
    )
}
