//! The text of numbers on the wire.

use std::ops::Deref;

/// All that fit a `u64`.
const POWERS_OF_TEN: [u64; 20] = {
    let (mut powers, mut exponent) = ([1; 20], 1);
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// Parses an integer in canonical form only: no plus sign, padding or `-0`.
#[inline]
pub fn parse_int(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // Nineteen digits cannot overflow a u64.
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit - b'0');
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// The shortest text that reads back as the same double, laid out as Redis 7.2 prints scores.
pub struct DoubleText {
    bytes: [u8; 40],
    len: usize,
}

impl DoubleText {
    pub fn new(value: f64) -> Self {
        Self::with_signed_nan(if value.is_nan() { value.abs() } else { value })
    }

    /// Like [`Self::new`], but a NaN may be `-nan`, as C prints it.
    pub fn with_signed_nan(value: f64) -> Self {
        let mut text = Self { bytes: [0; 40], len: 0 };
        if value.is_sign_negative() {
            text.push(b"-");
        }
        let magnitude = value.abs();
        if magnitude.is_nan() {
            text.push(b"nan");
        } else if magnitude.is_infinite() {
            text.push(b"inf");
        } else if magnitude <= (1u64 << 62) as f64 && magnitude == (magnitude as i64) as f64 {
            text.push(itoa::Buffer::new().format(magnitude as i64).as_bytes());
        } else {
            text.push_fraction(magnitude);
        }
        text
    }

    /// Formats a finite number as C's `%.*g` does, with 1 to 17 significant digits.
    pub fn general(value: f64, precision: usize) -> Self {
        let precision = precision.clamp(1, 17);
        let mut text = Self { bytes: [0; 40], len: 0 };
        if value.is_sign_negative() {
            text.push(b"-");
        }
        let (magnitude, mut buffer) = (value.abs(), itoa::Buffer::new());
        let whole = magnitude as i64;
        if whole as f64 == magnitude && (whole as u64) < POWERS_OF_TEN[precision] {
            text.push(buffer.format(whole).as_bytes());
            return text;
        }
        let (digits, scale) = rounded_digits(magnitude, precision);
        let digits = buffer.format(digits).as_bytes();
        let exponent = digits.len() as i32 + scale - 1;
        if (-4..precision as i32).contains(&exponent) {
            text.push_plain(digits, scale);
        } else {
            text.push_scientific(digits, exponent, 2);
        }
        text
    }

    fn push_fraction(&mut self, magnitude: f64) {
        let mut buffer = zmij::Buffer::new();
        let shortest = buffer.format_finite(magnitude).as_bytes();
        // In this range the crate writes no exponent, and neither does Redis.
        if (1e-3..1e4).contains(&magnitude) {
            return self.push(shortest);
        }
        let (digits, scale) = split_decimal(shortest);
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(digits).as_bytes();
        let exponent = digits.len() as i32 + scale - 1;
        if (-6..8).contains(&scale) || (scale < 0 && exponent.abs() < 4) {
            self.push_plain(digits, scale);
        } else {
            self.push_scientific(digits, exponent, 1);
        }
    }

    /// Writes `digits × 10^scale` without an exponent.
    fn push_plain(&mut self, digits: &[u8], scale: i32) {
        if scale >= 0 {
            self.push(digits);
            return self.push_zeros(scale);
        }
        let point = digits.len() as i32 + scale;
        let (whole, fraction) = digits.split_at(point.max(0) as usize);
        self.push(if whole.is_empty() { b"0" } else { whole });
        self.push(b".");
        self.push_zeros(-point);
        self.push(fraction);
    }

    /// The exponent is padded with zeros to `width` digits.
    fn push_scientific(&mut self, digits: &[u8], exponent: i32, width: i32) {
        self.push(&digits[..1]);
        if digits.len() > 1 {
            self.push(b".");
            self.push(&digits[1..]);
        }
        self.push(if exponent < 0 { b"e-" } else { b"e+" });
        let mut buffer = itoa::Buffer::new();
        let exponent = buffer.format(exponent.abs()).as_bytes();
        self.push_zeros(width - exponent.len() as i32);
        self.push(exponent);
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push(b"0"));
    }

    #[inline]
    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}

/// Splits the text of a positive number into `digits × 10^scale`, with no trailing zero in `digits`.
fn split_decimal(text: &[u8]) -> (u64, i32) {
    let read = |text: &[u8], start: u64| {
        let len = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (text[..len].iter().fold(start, |sum, digit| sum * 10 + u64::from(digit - b'0')), len)
    };
    let (whole, len) = read(text, 0);
    let rest = text[len..].strip_prefix(b".").unwrap_or(&text[len..]);
    let (digits, decimals) = read(rest, whole);
    let exponent = match &rest[decimals..] {
        [b'e', b'-', exponent @ ..] => -(read(exponent, 0).0 as i32),
        [b'e', b'+', exponent @ ..] | [b'e', exponent @ ..] => read(exponent, 0).0 as i32,
        _ => 0,
    };
    without_trailing_zeros(digits, exponent - decimals as i32)
}

fn without_trailing_zeros(mut digits: u64, mut scale: i32) -> (u64, i32) {
    while digits != 0 && digits.is_multiple_of(10) {
        digits /= 10;
        scale += 1;
    }
    (digits, scale)
}

/// Rounds a positive finite double to `precision` significant digits, split as by [`split_decimal`].
fn rounded_digits(magnitude: f64, precision: usize) -> (u64, i32) {
    // Up to 15 digits, the shortest text rounds as the exact value does, unless it ends in a tie.
    if precision <= f64::DIGITS as usize && magnitude.is_normal() {
        let (digits, scale) =
            split_decimal(zmij::Buffer::new().format_finite(magnitude).as_bytes());
        let excess = (digits.ilog10() as usize + 1).saturating_sub(precision);
        if excess == 0 {
            return (digits, scale);
        }
        let unit = POWERS_OF_TEN[excess];
        if digits % unit != unit / 2 {
            return without_trailing_zeros((digits + unit / 2) / unit, scale + excess as i32);
        }
    }
    split_decimal(format!("{magnitude:.*e}", precision - 1).as_bytes())
}

impl Deref for DoubleText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_integers_parse() {
        for n in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_int(n.to_string().as_bytes()), Some(n));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_int(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_switch_to_an_exponent_where_redis_does() {
        for text in [
            "0",
            "-0",
            "inf",
            "-inf",
            "3",
            "1.5",
            "0.1",
            "0.000001",
            "1e-7",
            "0.0012345678",
            "1.2345678e-4",
            "1000000000000000000",
            "1e+19",
            "12345678901234567000",
            "1.7976931348623157e+308",
        ] {
            assert_eq!(&*DoubleText::new(text.parse().unwrap()), text.as_bytes(), "{text}");
        }
    }

    /// Doubles of every size, and decimals with few digits, which often end in a tie.
    fn samples() -> impl Iterator<Item = f64> {
        let mut rng = fastrand::Rng::with_seed(1);
        let sample = move |index: u32| match index % 3 {
            0 => f64::from_bits(rng.u64(..)),
            1 => rng.f64() * 10f64.powi(rng.i32(-8..20)),
            _ => format!("{}e{}", rng.i64(..) >> rng.u32(..64), rng.i32(-24..4)).parse().unwrap(),
        };
        (0..60_000).map(sample).filter(|value| value.is_finite())
    }

    #[test]
    fn the_general_format_switches_to_an_exponent_where_c_does() {
        for (value, precision, text) in [
            (0.0, 14, "0"),
            (-0.0, 14, "-0"),
            (0.0001, 14, "0.0001"),
            (-0.00001, 14, "-1e-05"),
            (99_999_999_999_999.0, 14, "99999999999999"),
            (99_999_999_999_999.9, 14, "1e+14"),
            (1200.25, 4, "1200"),
            (2.5, 1, "2"),
            (0.35, 1, "0.3"),
            (0.1, 17, "0.10000000000000001"),
            (5e-324, 14, "4.9406564584125e-324"),
        ] {
            assert_eq!(&*DoubleText::general(value, precision), text.as_bytes(), "{text}");
        }
    }

    #[test]
    fn the_general_format_rounds_as_the_standard_library_does() {
        for (value, precision) in samples().zip((1..=17).cycle()) {
            let ours = DoubleText::general(value, precision);
            let theirs = format!("{value:.*e}", precision - 1);
            assert_eq!(str::from_utf8(&ours).unwrap().parse(), theirs.parse::<f64>(), "{theirs}");
        }
    }

    #[test]
    fn every_double_reads_back_exactly() {
        for value in samples() {
            let text = DoubleText::new(value);
            assert_eq!(str::from_utf8(&text).unwrap().parse(), Ok(value));
        }
    }
}
