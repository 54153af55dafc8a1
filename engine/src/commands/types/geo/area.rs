//! The area that a search covers, and the places in it.

use tuttidb_store::error::{Error, Result};
use tuttidb_store::float::parse_double;
use tuttidb_store::value::Zset;

use super::grid::{self, Cell};
use super::point::{EARTH_RADIUS, Point, Sieve, Unit};

/// Half the width of the Web Mercator map, in meters.
const HALF_MAP: f64 = 20_037_726.37;

/// The offsets (east, north) of a cell and its eight neighbours. Redis returns unsorted results in
/// this order.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// The shape of a search. Lengths are in meters.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
}

fn length(arg: &[u8], name: &str) -> Result<f64> {
    parse_double(arg).ok_or_else(|| format!("ERR need numeric {name}").into())
}

impl Shape {
    pub fn parse_circle(radius: &[u8], unit: &[u8]) -> Result<(Self, Unit)> {
        let radius = length(radius, "radius")?;
        if radius < 0.0 {
            return Err(Error::new("ERR radius cannot be negative"));
        }
        let unit = Unit::parse(unit)?;
        Ok((Self::Circle { radius: radius * unit.meters }, unit))
    }

    pub fn parse_box(width: &[u8], height: &[u8], unit: &[u8]) -> Result<(Self, Unit)> {
        let (width, height) = (length(width, "width")?, length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::new("ERR height or width cannot be negative"));
        }
        let unit = Unit::parse(unit)?;
        let half = |length: f64| length * unit.meters / 2.0;
        Ok((Self::Box { half_width: half(width), half_height: half(height) }, unit))
    }
}

pub struct Area {
    pub center: Point,
    pub shape: Shape,
}

pub struct Place<'a> {
    pub member: &'a [u8],
    pub score: f64,
    /// The distance from the center of the search.
    pub meters: f64,
}

impl Area {
    pub fn search<'a>(&self, places: &'a Zset) -> impl Iterator<Item = Place<'a>> {
        let sieve = Sieve::new(
            self.center,
            match self.shape {
                Shape::Circle { radius } => radius,
                // On a sphere, a corner may be farther than the diagonal of a flat box.
                Shape::Box { half_width, half_height } => half_width + half_height,
            },
        );
        places_in(places, self.cells(), move |point| {
            if sieve.may_reach(point) { self.distance_if_inside(point) } else { None }
        })
    }

    fn distance_if_inside(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius } => Some(self.center.distance(point)).filter(|d| *d <= radius),
            Shape::Box { half_width, half_height } => {
                let corner = Point { longitude: self.center.longitude, ..point };
                (corner.distance(self.center) <= half_height
                    && point.distance(corner) <= half_width)
                    .then(|| self.center.distance(point))
            }
        }
    }

    /// Returns up to nine cells that together cover the area.
    fn cells(&self) -> Vec<Cell> {
        let (low, high) = self.corners();
        let depth = depth_for(self.reach(), self.center, low, high);
        neighbourhood(self.center, depth, low, high)
    }

    /// Returns the distance from the center to the farthest point.
    fn reach(&self) -> f64 {
        match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { half_width, half_height } => half_width.hypot(half_height),
        }
    }

    /// Returns the south-west and north-east corners of the area's bounding box.
    fn corners(&self) -> (Point, Point) {
        let (half_width, half_height) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { half_width, half_height } => (half_width, half_height),
        };
        let Point { longitude, latitude } = self.center;
        let up = (half_height / EARTH_RADIUS).to_degrees();
        // The box spans the most degrees of longitude at the edge nearer to a pole.
        let across = half_width / EARTH_RADIUS / (latitude.abs() + up).to_radians().cos();
        let across = across.to_degrees();
        (
            Point { longitude: longitude - across, latitude: latitude - up },
            Point { longitude: longitude + across, latitude: latitude + up },
        )
    }
}

/// Returns the places in `cells` for which `distance_if_inside` gives a distance.
pub fn places_in<'a>(
    places: &'a Zset,
    cells: Vec<Cell>,
    distance_if_inside: impl Fn(Point) -> Option<f64>,
) -> impl Iterator<Item = Place<'a>> {
    let rank = |score: f64| places.score_partition_point(|held| held < score);
    let scores = cells.into_iter().map(Cell::scores);
    let nearby = scores.flat_map(move |cell| places.range(rank(cell.start)..rank(cell.end)));
    nearby.filter_map(move |(member, score)| {
        Some(Place { member, score, meters: distance_if_inside(grid::point_of(score))? })
    })
}

/// Returns the grid depth at which a cell is about as large as an area that reaches that many meters
/// from `center`, and has the bounding box from `low` to `high`. Cells get narrower towards the poles.
pub fn depth_for(reach: f64, center: Point, low: Point, high: Point) -> u32 {
    let doublings = (0..32).take_while(|n| reach * f64::from(1u32 << n) < HALF_MAP).count();
    let narrowings = [66.0, 80.0].iter().filter(|l| center.latitude.abs() > **l).count();
    let depth = (doublings.saturating_sub(1 + narrowings) as u32).clamp(1, grid::FINEST);
    let guess = Cell::around(center, depth);
    let (south_west, north_east) = (guess.moved(-1, -1), guess.moved(1, 1));
    let falls_short = south_west.longitudes().start > low.longitude
        || south_west.latitudes().start > low.latitude
        || north_east.longitudes().end < high.longitude
        || north_east.latitudes().end < high.latitude;
    if falls_short && depth > 1 { depth - 1 } else { depth }
}

/// Returns the cell of `center`, and those of its neighbours that the box from `low` to `high` may
/// reach.
pub fn neighbourhood(center: Point, depth: u32, low: Point, high: Point) -> Vec<Cell> {
    let middle = Cell::around(center, depth);
    let (longitudes, latitudes) = (middle.longitudes(), middle.latitudes());
    let is_beyond = |east: i32, north: i32| {
        (east < 0 && longitudes.start < low.longitude)
            || (east > 0 && longitudes.end > high.longitude)
            || (north < 0 && latitudes.start < low.latitude)
            || (north > 0 && latitudes.end > high.latitude)
    };
    let mut cells = Vec::with_capacity(NEIGHBOURHOOD.len());
    for (east, north) in NEIGHBOURHOOD {
        let cell = middle.moved(east, north);
        if (depth == 1 || !is_beyond(east, north)) && !cells.contains(&cell) {
            cells.push(cell);
        }
    }
    cells
}
