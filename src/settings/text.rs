//! Reads a settings file as text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const MAX_BYTES: u64 = 16 << 20;
const NOT_UTF8: &str = "is not UTF-8, nor UTF-16 with a byte-order mark; save the file as UTF-8";

/// The text with `\n` line ends. Bytes of another encoding become U+FFFD, which does no harm in a
/// comment; [`check_decoded`] refuses it anywhere else.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read {}: {error}", path.display()))? as u64 > MAX_BYTES
    {
        return Err(format!("{} is too large to be a settings file", path.display()));
    }
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    if text.contains('\0') {
        return Err(format!("{} has NUL bytes, so it {NOT_UTF8}", path.display()));
    }
    // Concatenated files have a byte-order mark in the middle.
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n"))
}

pub fn check_decoded(text: &str) -> Result<(), String> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(format!("this text {NOT_UTF8}"));
    }
    Ok(())
}
