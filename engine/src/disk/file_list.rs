//! A small text file in which a server remembers which files are its own.
//!
//! After the header, each line has `#`, a key and some words. The key of a snapshot is its file name,
//! and any other key starts with `/`. A tool that takes the list for an AOF file finds only comments.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use tuttidb_proto::{quote_word, split_words};

use super::storage::{Storage, optional, replace_file};

const HEADER: &str = "# tuttidb-snapshots 1";
/// The fingerprint of a file that does not exist.
pub const NO_FILE: &str = "none";

pub struct FileList {
    pub path: PathBuf,
}

impl FileList {
    pub fn get(&self, storage: &dyn Storage, key: &str) -> Option<Vec<String>> {
        let line = self.read_lines(storage).into_iter().find(|line| line[0] == key);
        line.map(|mut line| line.split_off(1))
    }

    pub fn has(&self, storage: &dyn Storage, key: &str, word: &str) -> bool {
        self.get(storage, key).is_some_and(|words| words.iter().any(|listed| listed == word))
    }

    /// Whether there is a list that this release can read.
    pub fn exists(&self, storage: &dyn Storage) -> bool {
        !self.read_lines(storage).is_empty()
    }

    /// Replaces the lines with these keys, atomically. The words of each are joined by spaces.
    pub fn set(&self, storage: &dyn Storage, lines: &[(&str, &str)]) -> io::Result<()> {
        /// Only this many other names are remembered, for those who name each snapshot anew.
        const MAX_NAMES: usize = 64;
        let mut text = format!("{HEADER}\n");
        let mut add = |key: &str, words: &str| {
            text += &format!("# {} {words}\n", quote_word(key.as_bytes()));
        };
        lines.iter().for_each(|(key, words)| add(key, words));
        let mut others = self.read_lines(storage);
        others.retain(|line| lines.iter().all(|(key, _)| line[0] != *key));
        others.sort_by_key(|line| !line[0].starts_with('/'));
        others.iter().take(MAX_NAMES).for_each(|line| add(&line[0], &line[1..].join(" ")));
        replace_file(storage, &self.path, text.as_bytes())
    }

    /// The words of each line. A list that is missing, damaged or of another version has none.
    fn read_lines(&self, storage: &dyn Storage) -> Vec<Vec<String>> {
        const MAX_BYTES: u64 = 1 << 20;
        let mut text = String::new();
        let _ = storage.read(&self.path).and_then(|f| f.take(MAX_BYTES).read_to_string(&mut text));
        let Some((HEADER, lines)) = text.split_once('\n') else { return Vec::new() };
        let words = |line: &str| -> Option<Vec<String>> {
            split_words(line.strip_prefix('#')?.as_bytes())?
                .into_iter()
                .map(|w| String::from_utf8(w).ok())
                .collect()
        };
        lines.lines().filter_map(words).filter(|words| words.len() > 1).collect()
    }
}

/// A file's length, and a checksum of its two ends. A snapshot starts with the time at which it was
/// taken, and ends with the checksum of all its data.
pub fn fingerprint(storage: &dyn Storage, path: &Path) -> io::Result<String> {
    const END: u64 = 4096;
    let Some(mut file) = optional(storage.read(path))? else { return Ok(NO_FILE.into()) };
    let (len, mut ends) = (file.seek(SeekFrom::End(0))?, Vec::new());
    for start in [0, len.saturating_sub(END)] {
        file.seek(SeekFrom::Start(start))?;
        file.by_ref().take(END).read_to_end(&mut ends)?;
    }
    Ok(format!("{len}:{:08x}", crc32fast::hash(&ends)))
}
