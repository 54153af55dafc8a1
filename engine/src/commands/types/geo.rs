//! Geospatial commands. Places are stored in a sorted set, with a 52-bit geohash as the score.

mod area;
mod grid;
mod point;
mod polygon;
mod search;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{self, Result};
use tuttidb_store::float::LongDouble;
use tuttidb_store::value::Zset;

use super::zset::AddOptions;
use crate::spec::Args;
use crate::spec::args::Keyword;
use crate::transaction::{Context, commands};
use point::{Point, Unit};

commands! { GEO;
    "geoadd" -5 geoadd [WRITE DENYOOM] [at(1) => RW UPDATE]
        "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]"
        "Adds places, or moves them.";
    "geopos" -2 geopos [READONLY] [at(1) => RO ACCESS] "key [member [member ...]]"
        "Returns the longitude and latitude of places.";
    "geohash" -2 geohash [READONLY] [at(1) => RO ACCESS] "key [member [member ...]]"
        "Returns the standard geohash of places.";
    "geodist" -4 geodist [READONLY] [at(1) => RO ACCESS] "key member1 member2 [M | KM | FT | MI]"
        "Returns the distance between two places.";
    "geosearch" -7 search::geosearch [READONLY] [at(1) => RO ACCESS]
        "key <<FROMMEMBER member | FROMLONLAT longitude latitude> \
         <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> | \
         BYPOLYGON vertices longitude latitude [longitude latitude ...]> \
         [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]"
        "Returns the places in a circle, a box or a polygon.";
    "geosearchstore" -8 search::geosearchstore [WRITE READS DENYOOM]
        [at(1) => OW UPDATE, at(2) => RO ACCESS]
        "destination source <<FROMMEMBER member | FROMLONLAT longitude latitude> \
         <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> | \
         BYPOLYGON vertices longitude latitude [longitude latitude ...]> \
         [ASC | DESC] [COUNT count [ANY]] [STOREDIST]"
        "Stores the places in a circle, a box or a polygon.";
    "georadius" -6 search::georadius [WRITE READS DENYOOM]
        [at(1) => RO ACCESS, found(|args| search::destination(args, 6, b"store")) => OW UPDATE,
         found(|args| search::destination(args, 6, b"storedist")) => OW UPDATE]
        "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]"
        "Returns or stores the places around a point.";
    "georadius_ro" -6 search::georadius_ro [READONLY] [at(1) => RO ACCESS]
        "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC | DESC]"
        "Returns the places around a point.";
    "georadiusbymember" -5 search::georadiusbymember [WRITE READS DENYOOM]
        [at(1) => RO ACCESS, found(|args| search::destination(args, 5, b"store")) => OW UPDATE,
         found(|args| search::destination(args, 5, b"storedist")) => OW UPDATE]
        "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]"
        "Returns or stores the places around another.";
    "georadiusbymember_ro" -5 search::georadiusbymember_ro [READONLY] [at(1) => RO ACCESS]
        "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC | DESC]"
        "Returns the places around another.";
}

fn locate(places: Option<&Zset>, member: &[u8]) -> Option<Point> {
    places?.score(member).map(grid::point_of)
}

/// Coordinates are printed with up to 17 decimals, which is more than scores get.
fn reply_point(out: &mut ReplyWriter, point: Point) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        out.double_text(LongDouble::from(degrees).text().as_bytes());
    }
}

/// Distances are printed with four decimals.
fn reply_distance(out: &mut ReplyWriter, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    let mut buffer = itoa::Buffer::new();
    let (whole, mut text) = (buffer.format(scaled / 10_000).as_bytes(), [b'.'; 25]);
    let decimals = [1000, 100, 10, 1].map(|unit| b'0' + (scaled / unit % 10) as u8);
    text[..whole.len()].copy_from_slice(whole);
    text[whole.len() + 1..][..4].copy_from_slice(&decimals);
    out.bulk(&text[..whole.len() + 5]);
}

fn geoadd(cx: &mut Context, args: Args) -> Result {
    let (mut options, mut rest) = (AddOptions::default(), &args[2..]);
    while let [word, after @ ..] = rest {
        match Keyword::new(word).lower() {
            b"nx" => options.only_new = true,
            b"xx" => options.only_existing = true,
            b"ch" => options.counts_changed = true,
            _ => break,
        }
        rest = after;
    }
    let (places @ [_, ..], []) = rest.as_chunks() else { return Err(error::SYNTAX) };
    if options.only_new && options.only_existing {
        return Err(error::SYNTAX);
    }
    let items = places.iter().map(|[longitude, latitude, member]| {
        Ok((*member, grid::score_of(Point::parse(longitude, latitude)?)))
    });
    options.add(cx, args[1], &items.collect::<Result<Vec<_>>>()?)
}

fn geopos(cx: &mut Context, args: Args) -> Result {
    let places = cx.store.get::<Zset>(args[1])?;
    cx.out.array(args.len() - 2);
    for member in &args[2..] {
        match locate(places, member) {
            Some(point) => reply_point(cx.out, point),
            None => cx.out.null_array(),
        }
    }
    Ok(())
}

fn geohash(cx: &mut Context, args: Args) -> Result {
    let places = cx.store.get::<Zset>(args[1])?;
    cx.out.array(args.len() - 2);
    for member in &args[2..] {
        cx.out.bulk_or_null(locate(places, member).map(grid::geohash));
    }
    Ok(())
}

fn geodist(cx: &mut Context, args: Args) -> Result {
    let unit = match args[4..] {
        [] => Unit::METER,
        [unit] => Unit::parse(unit)?,
        _ => return Err(error::SYNTAX),
    };
    let places = cx.store.get::<Zset>(args[1])?;
    match locate(places, args[2]).zip(locate(places, args[3])) {
        Some((from, to)) => reply_distance(cx.out, from.distance(to) / unit.meters),
        None => cx.out.null(),
    }
    Ok(())
}
