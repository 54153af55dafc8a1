//! MessagePack as Redis's cmsgpack supports it, without the binary and extension types.

use super::{Builder, Fault, MAX_DEPTH, Scalar};

#[inline]
pub fn encode(scalar: Scalar, out: &mut Vec<u8>) {
    match scalar {
        Scalar::Null => out.push(0xc0),
        Scalar::Bool(value) => out.push(0xc2 + u8::from(value)),
        Scalar::Number(number) => encode_number(number, out),
        Scalar::Text(text) => {
            match text.len() {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ ..256 => out.extend([0xd9, len as u8]),
                len => encode_long_len(0xda, len, out),
            }
            out.extend_from_slice(text);
        }
    }
}

/// The items come next.
pub fn start_array(len: usize, out: &mut Vec<u8>) {
    encode_count(0x90, 0xdc, len, out);
}

/// The keys and values come next, in turns.
pub fn start_map(len: usize, out: &mut Vec<u8>) {
    encode_count(0x80, 0xde, len, out);
}

fn encode_tagged(tag: u8, bits: u64, width: usize, out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
}

fn encode_count(short_tag: u8, long_tag: u8, len: usize, out: &mut Vec<u8>) {
    if len < 16 { out.push(short_tag | len as u8) } else { encode_long_len(long_tag, len, out) }
}

/// `tag` marks a 16-bit length, and `tag + 1` a 32-bit length.
fn encode_long_len(tag: u8, len: usize, out: &mut Vec<u8>) {
    let is_wide = len > 0xffff;
    encode_tagged(tag + u8::from(is_wide), len as u64, 2 << u8::from(is_wide), out);
}

fn encode_number(number: f64, out: &mut Vec<u8>) {
    let int = number as i64;
    if int as f64 != number || int == i64::MAX {
        return match number as f32 {
            narrow if f64::from(narrow) == number => {
                encode_tagged(0xca, narrow.to_bits().into(), 4, out)
            }
            _ => encode_tagged(0xcb, number.to_bits(), 8, out),
        };
    }
    let (tag, width) = match int {
        -32..128 => return out.push(int as u8),
        128..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    encode_tagged(tag, int as u64, width, out);
}

/// Reads the value at the start of `input`, and moves past it.
pub fn decode<B: Builder>(input: &mut &[u8], builder: &mut B) -> Result<(), B::Error> {
    decode_at(0, input, builder)
}

#[inline]
fn take<'a>(input: &mut &'a [u8], len: u64) -> Result<&'a [u8], Fault> {
    let taken = usize::try_from(len).ok().and_then(|len| input.split_off(..len));
    taken.ok_or_else(|| "Missing bytes in input.".into())
}

#[inline]
fn unsigned(input: &mut &[u8], width: u8) -> Result<u64, Fault> {
    Ok(take(input, width.into())?.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)))
}

fn decode_at<B: Builder>(depth: usize, input: &mut &[u8], builder: &mut B) -> Result<(), B::Error> {
    if depth > MAX_DEPTH {
        return Err(Fault::from("Input is nested too deeply.").into());
    }
    let tag = take(input, 1)?[0];
    let len = match tag {
        0x80..0xa0 => u64::from(tag & 0x0f),
        0xa0..0xc0 => u64::from(tag & 0x1f),
        0xd9..=0xdb => unsigned(input, 1 << (tag - 0xd9))?,
        0xdc..=0xdf => unsigned(input, 2 << (tag & 1))?,
        _ => return builder.push_scalar(decode_scalar(tag, input)?),
    };
    match tag {
        0x90..0xa0 | 0xdc | 0xdd => {
            builder.push_array()?;
            (0..len as usize).try_for_each(|index| {
                decode_at(depth + 1, input, builder)?;
                builder.pop_item(index)
            })
        }
        0x80..0x90 | 0xde | 0xdf => {
            builder.push_map()?;
            (0..len as usize).try_for_each(|index| {
                decode_at(depth + 1, input, builder)?;
                decode_at(depth + 1, input, builder)?;
                builder.pop_field(index)
            })
        }
        _ => builder.push_scalar(Scalar::Text(take(input, len)?)),
    }
}

#[inline]
fn decode_scalar(tag: u8, input: &mut &[u8]) -> Result<Scalar<'static>, Fault> {
    Ok(Scalar::Number(match tag {
        0xc0 => return Ok(Scalar::Null),
        0xc2 | 0xc3 => return Ok(Scalar::Bool(tag == 0xc3)),
        ..0x80 | 0xe0.. => (tag as i8).into(),
        0xca => f32::from_bits(unsigned(input, 4)? as u32).into(),
        0xcb => f64::from_bits(unsigned(input, 8)?),
        // Redis reads even the widest unsigned type as signed.
        0xcc..=0xcf => unsigned(input, 1 << (tag - 0xcc))? as i64 as f64,
        0xd0..=0xd3 => {
            let width = 1 << (tag - 0xd0);
            let unused = 64 - 8 * width;
            ((unsigned(input, width)? << unused) as i64 >> unused) as f64
        }
        _ => return Err("Bad data format in input.".into()),
    }))
}
