//! The area of BYPOLYGON. As in Valkey, its edges are straight in longitude and latitude, so none
//! crosses the 180th meridian.

use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Zset;

use super::area::{self, Place};
use super::grid::Cell;
use super::point::{MAX_LATITUDE, MAX_LONGITUDE, Point};
use crate::spec::args::{self, Options};

pub struct Polygon {
    vertices: Vec<Point>,
    /// The south-west and north-east corners of the bounding box.
    low: Point,
    high: Point,
    /// Distances are measured from here.
    center: Point,
}

impl Polygon {
    /// Consumes the number of vertices and their coordinates.
    pub fn parse(options: &mut Options) -> Result<Self> {
        if options.0.len() < 2 {
            return Err(error::SYNTAX);
        }
        let count = args::int32(options.value()?);
        let count = count.map_err(|_| Error::new("ERR invalid number of vertices"))?;
        let words = if count < 3 { None } else { options.0.split_off(..2 * count as usize) };
        let words =
            words.ok_or(Error::new("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"))?;
        let vertices = words.as_chunks().0.iter().map(|[x, y]| Point::parse(x, y));
        let vertices: Vec<Point> = vertices.collect::<Result<_>>()?;
        let corner = |pick: fn(f64, f64) -> f64| {
            vertices.iter().fold(vertices[0], |a, b| Point {
                longitude: pick(a.longitude, b.longitude),
                latitude: pick(a.latitude, b.latitude),
            })
        };
        let (low, high) = (corner(f64::min), corner(f64::max));
        Ok(Self { low, high, center: mean(&vertices), vertices })
    }

    pub fn search<'a>(&self, places: &'a Zset) -> impl Iterator<Item = Place<'a>> {
        area::places_in(places, self.cells(), |point| {
            self.contains(point).then(|| self.center.distance(point))
        })
    }

    /// A point is inside if the line from it to the east crosses an odd number of edges.
    fn contains(&self, Point { longitude, latitude }: Point) -> bool {
        let is_crossed = |(a, b): &(&Point, &Point)| {
            (a.latitude > latitude) != (b.latitude > latitude) && {
                let east = (b.longitude - a.longitude) * (latitude - a.latitude);
                longitude < east / (b.latitude - a.latitude) + a.longitude
            }
        };
        let edges = self.vertices.iter().zip(self.vertices.iter().cycle().skip(1));
        (self.low.longitude..=self.high.longitude).contains(&longitude)
            && (self.low.latitude..=self.high.latitude).contains(&latitude)
            && edges.filter(is_crossed).count() % 2 == 1
    }

    /// Returns up to nine cells that together cover the bounding box.
    fn cells(&self) -> Vec<Cell> {
        let Self { low, high, center, .. } = *self;
        // The center of a large polygon can lie outside its box, and even off the grid.
        let anchor = Point {
            longitude: center
                .longitude
                .clamp(low.longitude, high.longitude)
                .min(MAX_LONGITUDE - 1e-9),
            latitude: center.latitude.clamp(low.latitude, high.latitude).min(MAX_LATITUDE - 1e-9),
        };
        let corners = [
            low,
            high,
            Point { latitude: high.latitude, ..low },
            Point { latitude: low.latitude, ..high },
        ];
        let reach = corners.map(|corner| center.distance(corner)).into_iter().fold(0.0, f64::max);
        let covers = |depth: &u32| {
            let middle = Cell::around(anchor, *depth);
            let (across, up) = (middle.longitudes(), middle.latitudes());
            let (width, height) = (across.end - across.start, up.end - up.start);
            across.start - width <= low.longitude
                && across.end + width >= high.longitude
                && up.start - height <= low.latitude
                && up.end + height >= high.latitude
        };
        let depth = (2..=area::depth_for(reach, anchor, low, high)).rev().find(covers).unwrap_or(1);
        area::neighbourhood(anchor, depth, low, high)
    }
}

/// Returns the point on the surface above the mean of `points` in space.
fn mean(points: &[Point]) -> Point {
    let (mut x, mut y, mut z) = (0.0, 0.0, 0.0);
    for point in points {
        let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
        x += latitude.cos() * longitude.cos();
        y += latitude.cos() * longitude.sin();
        z += latitude.sin();
    }
    Point {
        longitude: f64::atan2(y, x).to_degrees(),
        latitude: f64::atan2(z, x.hypot(y)).to_degrees(),
    }
}
