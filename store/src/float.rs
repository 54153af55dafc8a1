//! Parses and adds floating-point numbers the way C does, because Redis clients rely on the
//! results.

use std::ops::{Add, Sub};

use num_bigint::BigUint;
use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, Round, Status};

use crate::error::{self, Result};

/// Text of this length or more is rejected, as in Redis.
const MAX_TEXT: usize = 5 * 1024;

/// Parses a double. Rejects NaN, and numbers too large or too small to represent.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    match text.parse::<f64>() {
        Ok(value) if value.is_normal() || text == "0" => Some(value),
        _ => parse::<Double>(text).map(|value| f64::from_bits(value.to_bits() as u64)),
    }
}

/// Parses a double where Redis is more lenient. Leading whitespace is skipped, empty text is zero,
/// and a decimal too large or too small to represent becomes infinity or zero.
pub fn parse_double_loosely(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        return Some(0.0);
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
        parse(str::from_utf8(text).ok()?).map(Self)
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
        const SCALE: u128 = 10u128.pow(17);
        let sign = if self.0.is_negative() { "-" } else { "" };
        let mantissa = self.0.to_bits() as u64;
        let exponent = ((self.0.to_bits() >> 64) as i32 & 0x7fff) - 16383 - 63;
        if exponent >= 0 {
            return format!("{sign}{}", BigUint::from(mantissa) << exponent);
        }
        // The product is below 2^121, so any longer shift gives zero.
        let (exact, shift) = (u128::from(mantissa) * SCALE, exponent.unsigned_abs().min(127));
        let (floor, rest, half) = (exact >> shift, exact & ((1 << shift) - 1), 1 << (shift - 1));
        let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
        if rounded == 0 {
            return "0".into();
        }
        let text = format!("{sign}{}.{:017}", rounded / SCALE, rounded % SCALE);
        text.trim_end_matches('0').trim_end_matches('.').into()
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
