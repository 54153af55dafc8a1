//! Points on a spherical Earth, and the distances between them.

use std::f64::consts::FRAC_PI_2;

use tuttidb_store::error::{Error, Result};

use crate::spec::args::{self, Keyword};

/// In meters.
pub const EARTH_RADIUS: f64 = 6_372_797.560_856;
pub const MAX_LONGITUDE: f64 = 180.0;
/// The latitude at which the Web Mercator map ends.
pub const MAX_LATITUDE: f64 = 85.051_128_78;

/// In degrees.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn parse(longitude: &[u8], latitude: &[u8]) -> Result<Self> {
        let (longitude, latitude) = (args::double(longitude)?, args::double(latitude)?);
        if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
            let pair = format!("{longitude:.6},{latitude:.6}");
            return Err(format!("ERR invalid longitude,latitude pair {pair}").into());
        }
        Ok(Self { longitude, latitude })
    }

    /// Returns the great-circle distance in meters, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS * haversine.min(1.0).sqrt().asin()
    }
}

/// Rules out most points that lie beyond some distance from a center, without the cost of
/// trigonometry. It never rules out a point within that distance.
pub struct Sieve {
    center: Point,
    /// The least product of the cosines of the center's latitude and that of a point within reach.
    cosines: f64,
    /// The haversine of the reach, with a margin for rounding.
    limit: f64,
}

impl Sieve {
    pub fn new(center: Point, meters: f64) -> Self {
        let (latitude, angle) = (center.latitude.to_radians(), (meters + 0.001) / EARTH_RADIUS);
        let cosines = latitude.cos() * (latitude.abs() + angle).min(FRAC_PI_2).cos();
        Self { center, cosines, limit: (angle / 2.0).min(FRAC_PI_2).sin().powi(2) * 1.000_001 }
    }

    #[inline]
    pub fn may_reach(&self, point: Point) -> bool {
        // Two terms of the sine's series are never more than the sine.
        let least_haversine = |degrees: f64| {
            let half = degrees.abs().to_radians() / 2.0;
            (half - half.powi(3) * (1.0 / 6.0)).max(0.0).powi(2)
        };
        let along = least_haversine(point.latitude - self.center.latitude);
        let across = least_haversine(point.longitude - self.center.longitude);
        along + self.cosines * across <= self.limit
    }
}

#[derive(Clone, Copy)]
pub struct Unit {
    pub meters: f64,
}

impl Unit {
    pub const METER: Self = Self { meters: 1.0 };

    pub fn parse(name: &[u8]) -> Result<Self> {
        let meters = match Keyword::new(name).lower() {
            b"m" => 1.0,
            b"km" => 1000.0,
            b"ft" => 0.3048,
            b"mi" => 1609.34,
            _ => return Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")),
        };
        Ok(Self { meters })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sieve_keeps_a_point_at_exactly_its_reach() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut near = |degrees: f64, limit: f64| {
            let offset = (rng.f64() - 0.5) * 4.0 * limit * 0.5f64.powi(rng.i32(0..30));
            (degrees + offset).clamp(-limit, limit)
        };
        let mut point = Point::default();
        for _ in 0..100_000 {
            let center = point;
            point.longitude = near(center.longitude, MAX_LONGITUDE);
            point.latitude = near(center.latitude, MAX_LATITUDE);
            assert!(Sieve::new(center, center.distance(point)).may_reach(point));
        }
    }
}
