//! GEOSEARCH, and the older GEORADIUS commands, which run the same search with another syntax.

use tuttidb_proto::ReplyWriter;
use tuttidb_store::db::Event;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Zset;

use super::area::{Area, Place, Shape};
use super::point::{Point, Unit};
use super::polygon::Polygon;
use super::{grid, locate, reply_distance, reply_point};
use crate::commands::types::zset;
use crate::spec::args::Options;
use crate::spec::{Access, Args, FoundKeys};
use crate::transaction::Context;

/// Where a command's arguments specify the search area.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    AroundPoint,
    AroundMember,
    InOptions,
}

#[derive(Clone, Copy)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

impl Order {
    /// Sorts the first `count` places, stably, and may drop the others.
    fn sort_first(self, places: &mut Vec<Place>, count: usize) {
        let key = |place: &Place| match self {
            Self::NearestFirst => place.meters,
            Self::FarthestFirst => -place.meters,
        };
        if count < places.len() / 2 {
            let mut keys: Vec<f64> = places.iter().map(key).collect();
            let (_, last, _) = keys.select_nth_unstable_by(count - 1, f64::total_cmp);
            places.retain(|place| key(place) <= *last);
        }
        places.sort_by(|a, b| key(a).total_cmp(&key(b)));
    }
}

#[derive(Default)]
struct Query<'a> {
    /// The center, and whether it was given as a member.
    center: Option<(Point, bool)>,
    shape: Option<(Shape, Unit)>,
    /// It takes the place of `center` and `shape`.
    polygon: Option<Polygon>,
    order: Option<Order>,
    count: Option<usize>,
    /// The ANY option: stop at the first `count` matches, even if they are not the nearest.
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_coordinates: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

/// Locates the member at the center of a search. If the key does not exist the search finds
/// nothing, so any point will do.
fn locate_center(places: Option<&Zset>, member: &[u8]) -> Result<Point> {
    let point = if places.is_some() { locate(places, member) } else { Some(Point::default()) };
    point.ok_or(Error::new("ERR could not decode requested zset member"))
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>, places: Option<&Zset>, form: Form, may_store: bool) -> Result<Self> {
        let mut query = Self::default();
        let options = match form {
            Form::AroundPoint => {
                query.center = Some((Point::parse(args[2], args[3])?, false));
                query.shape = Some(Shape::parse_circle(args[4], args[5])?);
                &args[6..]
            }
            Form::AroundMember => {
                query.center = Some((locate_center(places, args[2])?, true));
                query.shape = places.map(|_| Shape::parse_circle(args[3], args[4])).transpose()?;
                &args[5..]
            }
            Form::InOptions if may_store => {
                query.destination = Some(args[1]);
                &args[3..]
            }
            Form::InOptions => &args[2..],
        };
        query.read_options(Options(options), places, form, may_store)?;
        query.check(args[0], form)?;
        Ok(query)
    }

    fn read_options(
        &mut self,
        mut options: Options<'a>,
        places: Option<&Zset>,
        form: Form,
        may_store: bool,
    ) -> Result {
        let takes_area = form == Form::InOptions;
        while let Some(word) = options.keyword() {
            let from_member = self.center.map(|(_, from_member)| from_member);
            let is_box = self.shape.map(|(shape, _)| matches!(shape, Shape::Box { .. }));
            match word.lower() {
                b"frommember" | b"fromlonlat" | b"byradius" | b"bybox"
                    if self.polygon.is_some() =>
                {
                    return Err(error::SYNTAX);
                }
                b"bypolygon" if takes_area && self.center.is_none() && self.shape.is_none() => {
                    self.polygon = Some(Polygon::parse(&mut options)?);
                }
                b"withdist" => self.with_distance = true,
                b"withhash" => self.with_hash = true,
                b"withcoord" => self.with_coordinates = true,
                b"any" => self.any = true,
                b"asc" => self.order = Some(Order::NearestFirst),
                b"desc" => self.order = Some(Order::FarthestFirst),
                b"count" => match options.int()? {
                    count @ 1.. => self.count = Some(count as usize),
                    _ => return Err(Error::new("ERR COUNT must be > 0")),
                },
                b"storedist" if may_store && takes_area => self.stores_distance = true,
                name @ (b"store" | b"storedist") if may_store && !takes_area => {
                    self.destination = Some(options.value()?);
                    self.stores_distance = name == b"storedist";
                }
                b"frommember" if takes_area && from_member != Some(false) => {
                    self.center = Some((locate_center(places, options.value()?)?, true));
                }
                b"fromlonlat" if takes_area && from_member != Some(true) => {
                    self.center = Some((Point::parse(options.value()?, options.value()?)?, false));
                }
                b"byradius" if takes_area && is_box != Some(true) => {
                    self.shape = Some(Shape::parse_circle(options.value()?, options.value()?)?);
                }
                b"bybox" if takes_area && is_box != Some(false) => {
                    let (width, height) = (options.value()?, options.value()?);
                    self.shape = Some(Shape::parse_box(width, height, options.value()?)?);
                }
                _ => return Err(error::SYNTAX),
            }
        }
        Ok(())
    }

    fn check(&self, name: &[u8], form: Form) -> Result {
        let takes_area = form == Form::InOptions;
        let needs_one_of = |choices: &str| {
            Error::quoting(&format!("ERR exactly one of {choices} can be specified for "), name, "")
        };
        if self.destination.is_some() && self.details() > 0 {
            let store = if takes_area { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            let details = "WITHDIST, WITHHASH and WITHCOORD options";
            Err(format!("ERR {store} is not compatible with {details}").into())
        } else if self.center.is_none() && self.polygon.is_none() {
            Err(needs_one_of("FROMMEMBER or FROMLONLAT"))
        } else if takes_area && self.shape.is_none() && self.polygon.is_none() {
            Err(needs_one_of("BYRADIUS and BYBOX"))
        } else if self.any && self.count.is_none() {
            Err(Error::new("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    /// Counts the WITH options, each of which adds an element to every place in the reply.
    fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_coordinates].map(usize::from).iter().sum()
    }

    fn find<'p>(&self, places: Option<&'p Zset>) -> Vec<Place<'p>> {
        let count = self.count.unwrap_or(usize::MAX);
        let enough = if self.any { count } else { usize::MAX };
        let mut found = Vec::with_capacity(64);
        let add = |place| found.push(place);
        match (places, &self.polygon, self.center.zip(self.shape)) {
            (Some(places), Some(polygon), _) => polygon.search(places).take(enough).for_each(add),
            (Some(places), _, Some(((center, _), (shape, _)))) => {
                Area { center, shape }.search(places).take(enough).for_each(add);
            }
            _ => {}
        }
        let implied = (self.count.is_some() && !self.any).then_some(Order::NearestFirst);
        if let Some(order) = self.order.or(implied) {
            order.sort_first(&mut found, count);
        }
        found.truncate(count);
        found
    }

    /// Returns the distance in the unit that the search was given in.
    fn distance(&self, place: &Place) -> f64 {
        place.meters / self.shape.map_or(Unit::METER, |(_, unit)| unit).meters
    }

    fn reply(&self, out: &mut ReplyWriter, place: &Place) {
        if self.details() > 0 {
            out.array(1 + self.details());
        }
        out.bulk(place.member);
        if self.with_distance {
            reply_distance(out, self.distance(place));
        }
        if self.with_hash {
            out.int(place.score as i64);
        }
        if self.with_coordinates {
            reply_point(out, grid::point_of(place.score));
        }
    }
}

/// Finds the key after the last `option` (STORE or STOREDIST). The options begin at `args[start]`.
pub fn destination(args: Args, start: usize, option: &[u8]) -> FoundKeys {
    let (mut options, mut index) = (Options(args.get(start..).unwrap_or_default()), None);
    while let Some(word) = options.keyword() {
        if matches!(word.lower(), b"store" | b"storedist")
            && options.value().is_ok()
            && word.lower() == option
        {
            index = Some(args.len() - options.0.len() - 1);
        }
    }
    index.map(|index| (index, Access::OW | Access::UPDATE)).into_iter().collect()
}

pub fn geosearch(cx: &mut Context, args: Args) -> Result {
    search(cx, args, args[1], Form::InOptions, None)
}

pub fn geosearchstore(cx: &mut Context, args: Args) -> Result {
    search(cx, args, args[2], Form::InOptions, Some(Event::Geosearchstore))
}

pub fn georadius(cx: &mut Context, args: Args) -> Result {
    search(cx, args, args[1], Form::AroundPoint, Some(Event::Georadiusstore))
}

pub fn georadius_ro(cx: &mut Context, args: Args) -> Result {
    search(cx, args, args[1], Form::AroundPoint, None)
}

pub fn georadiusbymember(cx: &mut Context, args: Args) -> Result {
    search(cx, args, args[1], Form::AroundMember, Some(Event::Georadiusstore))
}

pub fn georadiusbymember_ro(cx: &mut Context, args: Args) -> Result {
    search(cx, args, args[1], Form::AroundMember, None)
}

/// `event` is `Some` only for the commands that may store their result.
fn search(cx: &mut Context, args: Args, source: &[u8], form: Form, event: Option<Event>) -> Result {
    let limits = cx.store.limits;
    let places = cx.store.get::<Zset>(source)?;
    let query = Query::parse(args, places, form, event.is_some())?;
    let found = query.find(places);
    if let Some((destination, event)) = query.destination.zip(event) {
        let items = found.iter().map(|place| {
            (place.member, if query.stores_distance { query.distance(place) } else { place.score })
        });
        let result = zset::build(limits, items);
        let store = if query.polygon.is_some() { zset::store_and_propagate } else { zset::store };
        store(cx, destination, result, event);
    } else {
        cx.out.array(found.len());
        found.iter().for_each(|place| query.reply(cx.out, place));
    }
    Ok(())
}
