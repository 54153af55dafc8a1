//! Reads a settings file as text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const MAX_BYTES: u64 = 16 << 20;

/// The text with `\n` line ends. Bytes of another encoding become U+FFFD, which does no harm in a
/// comment; [`check_decoded`] refuses it anywhere else.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read {}: {error}", path.display()))? as u64 > MAX_BYTES
    {
        return Err(format!("{} is too large to be a settings file", path.display()));
    }
    let text = decode(&bytes);
    // Concatenated files have a byte-order mark in the middle, and DOS editors end a file with
    // control-Z.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']).into())
}

fn decode(bytes: &[u8]) -> String {
    // With no byte-order mark, UTF-16 shows in the zero byte of its first character.
    let unit = match bytes {
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        _ => return String::from_utf8_lossy(bytes).into(),
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::from_utf16_lossy(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    text.extend(odd_byte.first().map(|_| char::REPLACEMENT_CHARACTER));
    text
}

pub fn check_decoded(text: &str) -> Result<(), String> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err("this text is neither UTF-8 nor UTF-16; save the file as UTF-8".into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn broken_utf16_is_marked_and_the_rest_is_kept() {
        assert_eq!(decode(b"a\0\x3d\xd8\x00\xde"), "a\u{1f600}");
        assert_eq!(decode(b"\0a\xd8\x3d\0b"), "a\u{fffd}b");
        assert_eq!(decode(b"a\0b"), "a\u{fffd}");
    }
}
