//! Floating-point numbers as C reads and adds them, which is what clients of Redis rely on.

use num_bigint::BigUint;
use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, Round, Status};

use crate::error::{self, Result};

/// Longer text is no number.
const MAX_TEXT: usize = 5 * 1024;

/// Reads a double. NaN, and text too large or too small to represent, are refused.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    match text.parse::<f64>() {
        Ok(value) if value.is_normal() || text == "0" => Some(value),
        _ => parse::<Double>(text).map(|value| f64::from_bits(value.to_bits() as u64)),
    }
}

/// Reads a double where Redis asks less of it. Leading space is skipped, no text at all is zero,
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
        // The standard library is the stricter judge of what a decimal looks like.
        text.parse::<f64>().ok().filter(|value| !value.is_nan())?;
    }
    let parsed = F::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (!vanished && parsed.value.is_finite()).then_some(parsed.value)
}

/// The 80-bit number in which INCRBYFLOAT and HINCRBYFLOAT count.
#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn parse(text: &[u8]) -> Option<Self> {
        parse(str::from_utf8(text).ok()?).map(Self)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum as text, with up to 17 decimals and no exponent.
    pub fn sum_text(self, other: Self) -> Result<String> {
        const SCALE: u128 = 10u128.pow(17);
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err(error::NOT_FINITE);
        }
        let sign = if sum.is_negative() { "-" } else { "" };
        let mantissa = sum.to_bits() as u64;
        let exponent = ((sum.to_bits() >> 64) as i32 & 0x7fff) - 16383 - 63;
        if exponent >= 0 {
            return Ok(format!("{sign}{}", BigUint::from(mantissa) << exponent));
        }
        // The product is below 2^121, so any longer shift gives zero.
        let (exact, shift) = (u128::from(mantissa) * SCALE, exponent.unsigned_abs().min(127));
        let (floor, rest, half) = (exact >> shift, exact & ((1 << shift) - 1), 1 << (shift - 1));
        let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
        if rounded == 0 {
            return Ok("0".into());
        }
        let text = format!("{sign}{}.{:017}", rounded / SCALE, rounded % SCALE);
        Ok(text.trim_end_matches('0').trim_end_matches('.').into())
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
