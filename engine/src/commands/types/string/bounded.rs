//! INCREX: a counter with bounds and an expiry.

use tuttidb_proto::{ReplyWriter, parse_int};
use tuttidb_store::db::{Event, Expiry};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::float::LongDouble;
use tuttidb_store::value::{Blob, Str};

use super::whole::{ExpiryOption, propagate_set};
use crate::commands::keys;
use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::Context;

/// The arithmetic of BYINT or of BYFLOAT.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: Event;
    /// How the error for an option that is not such a number ends.
    const INVALID: &str;

    /// The default bounds.
    fn limits() -> (Self, Self);
    fn parse(text: &[u8]) -> Option<Self>;
    fn parse_stored(text: &[u8]) -> Result<Self>;
    /// The sum may lie outside the limits.
    fn plus(self, increment: Self) -> Self;
    /// Fails if the difference lies outside the limits.
    fn minus(self, old: Self) -> Result<Self>;
    fn to_blob(self) -> Blob;
    fn reply(out: &mut ReplyWriter, text: &[u8]);

    fn parse_option(text: &[u8], name: &str) -> Result<Self> {
        Self::parse(text).ok_or_else(|| format!("ERR {name} {}", Self::INVALID).into())
    }
}

/// Values have 64 bits. The wider type holds any sum or difference of two.
impl Number for i128 {
    const ZERO: Self = 0;
    const EVENT: Event = Event::Incrby;
    const INVALID: &str = "is not an integer or out of range";

    fn limits() -> (Self, Self) {
        (i64::MIN.into(), i64::MAX.into())
    }

    fn parse(text: &[u8]) -> Option<Self> {
        parse_int(text).map(Self::from)
    }

    fn parse_stored(text: &[u8]) -> Result<Self> {
        Self::parse(text).ok_or(error::NOT_INTEGER)
    }

    fn plus(self, increment: Self) -> Self {
        self + increment
    }

    fn minus(self, old: Self) -> Result<Self> {
        let difference = i64::try_from(self - old).map(Self::from);
        difference.map_err(|_| Error::new("ERR applied increment would overflow"))
    }

    fn to_blob(self) -> Blob {
        Blob::from_int(self as i64)
    }

    fn reply(out: &mut ReplyWriter, text: &[u8]) {
        out.int_text(text);
    }
}

impl Number for LongDouble {
    const ZERO: Self = Self::ZERO;
    const EVENT: Event = Event::Incrbyfloat;
    const INVALID: &str = "is not a valid float";

    fn limits() -> (Self, Self) {
        (Self::ZERO - Self::largest(), Self::largest())
    }

    fn parse(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn parse_stored(text: &[u8]) -> Result<Self> {
        finite(Self::parse(text).ok_or(error::NOT_FLOAT)?, "ERR value cannot be Infinity")
    }

    fn plus(self, increment: Self) -> Self {
        self + increment
    }

    fn minus(self, old: Self) -> Result<Self> {
        finite(self - old, "ERR applied increment would be Infinity")
    }

    fn to_blob(self) -> Blob {
        Blob::new(self.text().as_bytes())
    }

    fn reply(out: &mut ReplyWriter, text: &[u8]) {
        out.double_text(text);
    }
}

fn finite(number: LongDouble, error: &'static str) -> Result<LongDouble> {
    if number.is_finite() { Ok(number) } else { Err(Error::new(error)) }
}

#[derive(Clone, Copy)]
enum Increment {
    Int(i128),
    Float(LongDouble),
}

/// The options. The bounds stay text until the increment has given their type.
#[derive(Default)]
struct Request<'a> {
    increment: Option<Increment>,
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    expiry: Option<ExpiryOption<'a>>,
    /// ENX: a key that has an expiry keeps it.
    keeps_expiry: bool,
}

impl<'a> Request<'a> {
    fn parse(mut options: Options<'a>) -> Result<Self> {
        let mut request = Self::default();
        while let Some(word) = options.keyword() {
            match word.lower() {
                b"byint" if request.increment.is_none() => {
                    let increment = Number::parse_option(options.value()?, "Increment")?;
                    request.increment = Some(Increment::Int(increment));
                }
                b"byfloat" if request.increment.is_none() => {
                    let increment = Number::parse_option(options.value()?, "Increment")?;
                    let increment = finite(increment, "ERR BYFLOAT increment cannot be Infinity")?;
                    request.increment = Some(Increment::Float(increment));
                }
                b"lbound" if request.lower.is_none() => request.lower = Some(options.value()?),
                b"ubound" if request.upper.is_none() => request.upper = Some(options.value()?),
                b"saturate" if !request.saturates => request.saturates = true,
                b"enx" if !request.keeps_expiry => request.keeps_expiry = true,
                _ if request.expiry.is_none() => {
                    request.expiry =
                        Some(ExpiryOption::parse(&word, b"persist", &mut options, None)?);
                }
                _ => return Err(error::SYNTAX),
            }
            if request.keeps_expiry && matches!(request.expiry, Some(ExpiryOption::Flag)) {
                return Err(error::SYNTAX);
            }
        }
        Ok(request)
    }

    fn bounds<N: Number>(&self) -> Result<(N, N)> {
        let (min, max) = N::limits();
        let lower = self.lower.map_or(Ok(min), |text| N::parse_option(text, "LBOUND"))?;
        let upper = self.upper.map_or(Ok(max), |text| N::parse_option(text, "UBOUND"))?;
        if lower > upper {
            return Err(Error::new("ERR LBOUND can't be greater than UBOUND"));
        }
        Ok((lower, upper))
    }

    fn expiry(&self, now: i64) -> Result<Expiry> {
        match self.expiry {
            None if self.keeps_expiry => Err(Error::new("ERR ENX flag requires an expiration")),
            None => Ok(Expiry::Keep),
            Some(ExpiryOption::Flag) => Ok(Expiry::Never),
            Some(ExpiryOption::Until(unit, amount)) => {
                unit.parse_positive(amount, now, "increx").map(Expiry::At)
            }
        }
    }
}

pub fn increx(cx: &mut Context, args: Args) -> Result {
    let request = Request::parse(Options(&args[2..]))?;
    match request.increment.unwrap_or(Increment::Int(1)) {
        Increment::Int(increment) => add(cx, args[1], increment, &request),
        Increment::Float(increment) => add(cx, args[1], increment, &request),
    }
}

fn add<N: Number>(cx: &mut Context, key: &[u8], increment: N, request: &Request) -> Result {
    let ((lower, upper), expiry) = (request.bounds::<N>()?, request.expiry(cx.store.now)?);
    let old =
        cx.store.get::<Str>(key)?.map_or(Ok(N::ZERO), |text| N::parse_stored(text.first_page()))?;
    let new = match old.plus(increment) {
        sum if sum < lower => request.saturates.then_some(lower),
        sum if sum > upper => request.saturates.then_some(upper),
        sum => Some(sum),
    };
    // An infinite bound fails here, so only finite numbers are formatted.
    let added = new.map_or(Ok(N::ZERO), |new| new.minus(old))?;
    let text = new.unwrap_or(old).to_blob();
    cx.out.array(2);
    N::reply(cx.out, &text);
    N::reply(cx.out, &added.to_blob());
    if new.is_none() {
        return Ok(());
    }

    let is_volatile = expiry != Expiry::Keep && matches!(cx.store.peek(key), Some((_, Some(_))));
    let expiry = if request.keeps_expiry && is_volatile { Expiry::Keep } else { expiry };
    if matches!(expiry, Expiry::At(at) if cx.store.has_passed(at)) {
        keys::delete(cx, key);
        return Ok(());
    }
    cx.store.put(key, Str::new(&text), Expiry::Keep, N::EVENT);
    match expiry {
        Expiry::At(at) => cx.store.set_expiry(key, Some(at)),
        Expiry::Never if is_volatile => cx.store.set_expiry(key, None),
        _ => {}
    }
    propagate_set(cx, key, &text, expiry);
    Ok(())
}
