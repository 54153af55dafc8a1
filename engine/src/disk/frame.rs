//! The header line that precedes each write to the AOF. Redis reads it as a comment.
//!
//! `#tuttidb:1 LLLLLLLLLLLL CCCCCCCC HHHHHHHH\r\n` gives the format's version, then in hexadecimal
//! the length of the records that follow, their CRC-32, and the CRC-32 of the line so far. That
//! last checksum distinguishes a damaged length from a truncated file.

use tuttidb_store::rdb::ReadError;

pub const TAG: &[u8] = b"#tuttidb:";
/// Starts Redis's comment that gives the time of the writes after it, in seconds since 1970.
pub const TIME_COMMENT: &str = "#TS:";
pub const HEADER_LEN: usize = 43;
const TEMPLATE: &[u8; HEADER_LEN] = b"#tuttidb:1 LLLLLLLLLLLL CCCCCCCC HHHHHHHH\r\n";
const LEN: std::ops::Range<usize> = 11..23;
const CHECKSUM: std::ops::Range<usize> = 24..32;
const OWN_CHECKSUM: std::ops::Range<usize> = 33..41;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub len: u64,
    checksum: u32,
}

impl Header {
    pub fn of(records: &[u8]) -> Self {
        Self { len: records.len() as u64, checksum: crc32fast::hash(records) }
    }

    pub fn line(self) -> [u8; HEADER_LEN] {
        let mut line = *TEMPLATE;
        write_hex(&mut line[LEN], self.len);
        write_hex(&mut line[CHECKSUM], self.checksum.into());
        let own = crc32fast::hash(&line[..OWN_CHECKSUM.start]);
        write_hex(&mut line[OWN_CHECKSUM], own.into());
        line
    }

    /// Returns true if `bytes` starts with a header line, even a partly damaged one.
    pub fn starts(bytes: &[u8]) -> bool {
        let has_shape = |line: &[u8; HEADER_LEN]| {
            [LEN, CHECKSUM, OWN_CHECKSUM].into_iter().all(|field| {
                line[field.start - 1] == b' ' && line[field].iter().all(u8::is_ascii_hexdigit)
            })
        };
        bytes.starts_with(TAG) || bytes.first_chunk().is_some_and(has_shape)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ReadError> {
        if bytes.starts_with(TAG) && matches!(bytes.get(TAG.len()), Some(b'2'..=b'9')) {
            return Err(ReadError::Unsupported("a later version of tuttidb wrote it".into()));
        }
        let line: &[u8; HEADER_LEN] = bytes.first_chunk().ok_or(ReadError::Truncated)?;
        let hex = |field: &[u8]| u64::from_str_radix(str::from_utf8(field).ok()?, 16).ok();
        let fields = hex(&line[LEN]).zip(hex(&line[CHECKSUM]));
        let header = fields.map(|(len, checksum)| Self { len, checksum: checksum as u32 });
        let header = header.filter(|header| header.line() == *line);
        header.ok_or(ReadError::Damaged("a checksum's line is damaged"))
    }
}

fn write_hex(digits: &mut [u8], value: u64) {
    for (place, digit) in digits.iter_mut().rev().enumerate() {
        *digit = b"0123456789abcdef"[(value >> (4 * place)) as usize & 0xf];
    }
}
