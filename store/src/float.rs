//! Parses and adds floating-point numbers the way C does, because Redis clients rely on the
//! results.

use std::ops::{Add, Sub};

use num_bigint::BigUint;
use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

use crate::error::{self, Result};

/// Text of this length or more is rejected, as in Redis.
const MAX_TEXT: usize = 5 * 1024;
/// The exponent field of a long double in which the mantissa's last bit is worth 1.
const EXPONENT_OF_ONES: u32 = 16383 + 63;

/// A number of at most 19 digits, with no exponent or plus sign. Most numbers are written so.
struct PlainDecimal {
    is_negative: bool,
    /// The number's magnitude is `digits / divisor`, and the divisor is a power of ten.
    digits: u64,
    divisor: u64,
}

impl PlainDecimal {
    #[inline]
    fn parse(text: &[u8]) -> Option<Self> {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        if unsigned.len() > 19 || !unsigned.first()?.is_ascii_digit() {
            return None;
        }
        let mut number = Self { is_negative: unsigned.len() < text.len(), digits: 0, divisor: 1 };
        let mut bytes = unsigned.iter();
        for byte in bytes.by_ref().take_while(|byte| **byte != b'.') {
            number.append(*byte)?;
        }
        for byte in bytes {
            number.append(*byte)?;
            number.divisor *= 10;
        }
        Some(number)
    }

    #[inline]
    fn append(&mut self, digit: u8) -> Option<()> {
        digit.is_ascii_digit().then(|| self.digits = self.digits * 10 + u64::from(digit - b'0'))
    }

    /// Returns `None` unless both operands of the division are exact, so that it rounds only once.
    #[inline]
    fn to_double(&self) -> Option<f64> {
        let magnitude = match self.divisor {
            1 => self.digits as f64,
            _ if self.digits >> f64::MANTISSA_DIGITS != 0 => return None,
            divisor => self.digits as i64 as f64 / divisor as i64 as f64,
        };
        Some(if self.is_negative { -magnitude } else { magnitude })
    }

    fn to_long_double(&self) -> X87DoubleExtended {
        let sign = u128::from(self.is_negative) << 79;
        if self.digits == 0 {
            return X87DoubleExtended::from_bits(sign);
        }
        // Scale both so that the quotient has exactly 64 bits.
        let (left, right) = (self.digits.leading_zeros(), self.divisor.leading_zeros());
        let (digits, divisor) =
            (u128::from(self.digits << left), u128::from(self.divisor << right));
        let shift = if digits < divisor { 64 } else { 63 };
        let (floor, rest) = ((digits << shift) / divisor, (digits << shift) % divisor);
        let mantissa = floor + u128::from(rounds_up(floor, 2 * rest, divisor));
        let exponent = EXPONENT_OF_ONES + right - left - shift;
        X87DoubleExtended::from_bits(sign | u128::from(exponent) << 64 | mantissa)
    }
}

/// Rounds to the nearest, and a tie to the even neighbour.
#[inline]
fn rounds_up(floor: u128, rest: u128, half: u128) -> bool {
    rest > half || (rest == half && floor % 2 == 1)
}

/// Parses the forms of a double that are common and quick to read, such as `-12.5`. Any other text
/// gives `None`, whether or not it is a number.
#[inline]
pub fn parse_plain_double(text: &[u8]) -> Option<f64> {
    PlainDecimal::parse(text)?.to_double()
}

/// Parses a double. Rejects NaN, and numbers too large or too small to represent.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    parse_plain_double(text).or_else(|| parse_any_double(text))
}

fn parse_any_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    match text.parse::<f64>() {
        Ok(value) if value.is_normal() || matches!(text, "inf" | "+inf" | "-inf") => Some(value),
        _ => parse::<Double>(text).map(|value| f64::from_bits(value.to_bits() as u64)),
    }
}

/// Parses a double where Redis is more lenient. Leading whitespace is skipped, empty text is zero,
/// and a decimal too large or too small to represent becomes infinity or zero.
pub fn parse_double_loosely(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        return Some(0.0);
    }
    if let Some(value) = parse_plain_double(text) {
        return Some(value);
    }
    let text = text.trim_ascii_start();
    let decimal = str::from_utf8(text).ok()?.parse::<f64>().ok();
    decimal.filter(|value| !value.is_nan()).or_else(|| parse_double(text))
}

fn parse<F: Float>(text: &str) -> Option<F> {
    if text.len() >= MAX_TEXT {
        return None;
    }
    let mut text = text.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if matches!(unsigned, "inf" | "infinity") {
        return Some(if text.starts_with('-') { -F::INFINITY } else { F::INFINITY });
    }
    if unsigned.starts_with("0x") {
        if !text.contains('p') {
            text.push_str("p0");
        }
    } else {
        // Check the syntax with the standard library, which is stricter than `rustc_apfloat`.
        text.parse::<f64>().ok().filter(|value| !value.is_nan())?;
    }
    let parsed = F::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let underflowed = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (!underflowed && parsed.value.is_finite()).then_some(parsed.value)
}

/// C's 80-bit `long double`, which INCRBYFLOAT and HINCRBYFLOAT compute in.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let plain = PlainDecimal::parse(text).map(|number| number.to_long_double());
        plain.or_else(|| parse(str::from_utf8(text).ok()?)).map(Self)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// Adds `other` and formats the sum, which must be finite.
    pub fn sum_text(self, other: Self) -> Result<String> {
        let sum = self + other;
        if sum.is_finite() { Ok(sum.text()) } else { Err(error::NOT_FINITE) }
    }

    /// Formats a finite number, with up to 17 decimals and no exponent.
    pub fn text(self) -> String {
        const SCALE: u64 = 10u64.pow(17);
        let sign = if self.0.is_negative() { "-" } else { "" };
        let bits = self.0.to_bits();
        let mantissa = u128::from(bits as u64);
        let exponent = ((bits >> 64) as i32 & 0x7fff) - EXPONENT_OF_ONES as i32;
        if exponent >= 0 {
            return format!("{sign}{}", BigUint::from(mantissa) << exponent);
        }
        // The product is below 2^121, so any longer shift gives zero.
        let shift = exponent.unsigned_abs().min(127);
        let split = |number: u128| (number >> shift, number & ((1 << shift) - 1));
        let (whole, fraction) = split(mantissa);
        let (floor, rest) = split(fraction * u128::from(SCALE));
        let decimals = floor as u64 + u64::from(rounds_up(floor, rest, 1 << (shift - 1)));
        let (whole, decimals) = (whole as u64 + decimals / SCALE, decimals % SCALE);
        if (whole, decimals) == (0, 0) {
            return "0".into();
        }
        let (mut text, mut buffer) = (String::with_capacity(40), itoa::Buffer::new());
        text += sign;
        text += buffer.format(whole);
        if decimals > 0 {
            text += ".";
            // A leading 1, which is cut off, makes the leading zeros show.
            text += buffer.format(SCALE + decimals)[1..].trim_end_matches('0');
        }
        text
    }
}

impl From<f64> for LongDouble {
    fn from(value: f64) -> Self {
        Self(Double::from_bits(value.to_bits().into()).convert(&mut false).value)
    }
}

impl Add for LongDouble {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

impl Sub for LongDouble {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self((self.0 - other.0).value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_parse_as_strtod_does() {
        for (text, value) in
            [("1e3", 1e3), ("+.5", 0.5), ("0x10", 16.0), ("-Inf", f64::NEG_INFINITY)]
        {
            assert_eq!(parse_double(text.as_bytes()), Some(value), "{text}");
        }
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "1e", "0x", ".", "--1"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
    }

    /// Generates valid and nearly valid numbers, with any number of digits and any exponent.
    fn near_number(rng: &mut fastrand::Rng) -> String {
        let radix = if rng.u8(..3) == 0 { 16 } else { 10 };
        let digits = |rng: &mut fastrand::Rng, most: usize| -> String {
            let (len, is_zeros) = (rng.usize(..most) >> rng.u32(..12), rng.u8(..5) == 0);
            (0..len).map(|_| if is_zeros { '0' } else { rng.digit(radix) }).collect()
        };
        let (lead, mark) = if radix == 16 { ("0x", "p") } else { ("", "e") };
        let edges = [0, 308, 324, 1024, 4932, 4951, 16_384, 32_768, 1 << 31, 1 << 32, 1i128 << 64];
        let exponent = edges[rng.usize(..edges.len())] + rng.i128(-70..70);
        let mut sign = || ["", "-", "+"][rng.usize(..3)];
        let (sign, exponent) = (sign(), format!("{mark}{}{}", sign(), exponent.abs()));
        let (whole, fraction) = (digits(rng, 2500), digits(rng, 2500));
        let mut text = format!("{sign}{lead}{whole}.{fraction}{exponent}");
        match rng.u8(..6) {
            0 => text.truncate(rng.usize(..=text.len())),
            1 => text.insert(rng.usize(..=text.len()), b".epx-+n( "[rng.usize(..9)].into()),
            2 => text = text.replace('.', ""),
            _ => {}
        }
        text
    }

    #[test]
    fn any_text_is_refused_or_read_as_the_standard_library_reads_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for text in (0..4000).map(|_| near_number(&mut rng)) {
            if let (Some(ours), Ok(theirs)) = (parse_double(text.as_bytes()), text.parse::<f64>()) {
                assert_eq!(ours, theirs, "{text}");
            }
            parse_double_loosely(text.as_bytes());
        }
    }

    #[test]
    fn plain_decimals_are_read_as_any_other_number_is() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let edge = [0, 1 << 53, 1 << 63, 10u64.pow(rng.u32(..20))][rng.usize(..4)];
            let digits = edge.wrapping_add_signed(rng.i64(..) >> rng.u32(..64));
            let mut text = format!("{digits:0width$}", width = rng.usize(..20));
            if rng.bool() {
                text.insert(rng.usize(..=text.len()), '.');
            }
            text.insert_str(0, ["", "-"][rng.usize(..2)]);
            let bits = |number: Option<f64>| number.map(f64::to_bits);
            assert_eq!(bits(parse_double(text.as_bytes())), bits(text.parse().ok()), "{text}");
            let long = LongDouble::parse(text.as_bytes()).map(|number| number.0.to_bits());
            assert_eq!(long, parse::<X87DoubleExtended>(&text).map(Float::to_bits), "{text}");
        }
    }

    #[test]
    fn long_doubles_are_rounded_to_seventeen_decimals() {
        let mut rng = fastrand::Rng::with_seed(4);
        for value in (0..20_000).map(|_| rng.f64() * 2f64.powi(rng.i32(-70..70))) {
            let text = format!("{value:.17}");
            let text = text.trim_end_matches('0').trim_end_matches('.');
            assert_eq!(LongDouble::from(value).text(), text);
        }
        assert_eq!(LongDouble::parse(b"-1.9999999999999999999").unwrap().text(), "-2");
    }

    #[test]
    fn every_sum_can_be_added_to_again() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut numbers =
            (0..3000).filter_map(|_| LongDouble::parse(near_number(&mut rng).as_bytes()));
        while let (Some(a), Some(b)) = (numbers.next(), numbers.next()) {
            if let Ok(text) = a.sum_text(b) {
                assert!(LongDouble::parse(text.as_bytes()).is_some(), "{text}");
            }
        }
    }

    #[test]
    fn sums_have_eighty_bit_precision() {
        let sum = |a: &str, b: &str| {
            let parse = |text: &str| LongDouble::parse(text.as_bytes()).unwrap();
            parse(a).sum_text(parse(b))
        };
        assert_eq!(sum("0.1", "0.2").unwrap(), "0.3");
        assert_eq!(sum("5.0e3", "2.0e2").unwrap(), "5200");
        assert_eq!(sum("1e20", "0").unwrap(), "100000000000000000000");
        assert_eq!(sum("-1e-30", "0").unwrap(), "0");
        assert_eq!(sum("1", "inf"), Err(error::NOT_FINITE));
    }
}
