//! The AOF directory's layout, and the manifest that lists its files in order.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use tuttidb_proto::{quote_word, split_words};

use super::file_list::{NO_FILE, fingerprint};
use super::storage::{Storage, optional};
use crate::settings::Settings;

const MAX_BYTES: u64 = 1 << 20;
const BASE: &str = "base.rdb";
const INCREMENT: &str = "incr.aof";

#[derive(Default)]
pub struct Manifest {
    pub base: Option<String>,
    pub increments: Vec<String>,
    /// Obsolete files that Redis had not deleted yet.
    history: Vec<String>,
}

impl Manifest {
    pub fn read(storage: &dyn Storage, path: &Path) -> io::Result<Self> {
        let mut text = Vec::new();
        storage.read(path)?.take(MAX_BYTES + 1).read_to_end(&mut text)?;
        Self::parse(&text).map_err(io::Error::other)
    }

    fn parse(text: &[u8]) -> Result<Self, String> {
        // Require the final newline, because a truncated manifest could list too few files.
        if text.len() as u64 > MAX_BYTES || !text.ends_with(b"\n") {
            return Err("it is empty, cut short or too large".into());
        }
        let (mut manifest, mut last_sequence) = (Self::default(), None);
        for (line, number) in text.split(|byte| *byte == b'\n').zip(1..) {
            if !line.trim_ascii().is_empty() && !line.starts_with(b"#") {
                let added = manifest.add(line, &mut last_sequence);
                added.ok_or_else(|| format!("line {number} is not valid"))?;
            }
        }
        if manifest.files().next().is_none() {
            Err("it names no file".into())
        } else {
            Ok(manifest)
        }
    }

    fn add(&mut self, line: &[u8], last_sequence: &mut Option<u64>) -> Option<()> {
        let words = split_words(line)?;
        let (pairs, []) = words.as_chunks() else { return None };
        let field = |name: &str| {
            let [_, value] =
                pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes()))?;
            str::from_utf8(value).ok()
        };
        let name = field("file").filter(|name| !name.contains(['/', '\\']))?.to_owned();
        let sequence = Some(field("seq")?.parse().ok()?);
        match field("type")? {
            _ if self.files().any(|known| *known == name) => return None,
            "b" if self.base.is_none() => self.base = Some(name),
            "h" => self.history.push(name),
            "i" if sequence > *last_sequence => {
                *last_sequence = sequence;
                self.increments.push(name);
            }
            _ => return None,
        }
        Some(())
    }

    /// Returns the file names in the order in which they are loaded.
    pub fn files(&self) -> impl Iterator<Item = &String> {
        self.base.iter().chain(&self.increments)
    }

    pub fn into_all_files(self) -> impl Iterator<Item = String> {
        self.base.into_iter().chain(self.increments).chain(self.history)
    }
}

/// The paths of the AOF's files.
#[derive(Clone)]
pub struct Layout {
    pub dir: PathBuf,
    stem: String,
}

impl Layout {
    pub fn of(settings: &Settings) -> Self {
        let dir = Path::new(&settings.dir).join(&settings.appenddirname);
        Self { dir, stem: settings.appendfilename.clone() }
    }

    pub fn manifest(&self) -> PathBuf {
        self.dir.join(format!("{}.manifest", self.stem))
    }

    /// The path of the manifest of an unfinished rewrite. `is_first` means that there is no
    /// manifest yet, and selects a different name.
    pub fn next_manifest(&self, is_first: bool) -> PathBuf {
        let prefix = if is_first { "temp-first" } else { "temp" };
        self.dir.join(format!("{prefix}-{}.manifest", self.stem))
    }

    /// The path of the file that lists the snapshots whose data the AOF fully contains.
    pub fn snapshot_list(&self) -> PathBuf {
        self.dir.join(format!("{}.snapshots", self.stem))
    }

    /// The path of an AOF in one file, as Redis 6 and earlier keep it.
    pub fn single_file(&self) -> PathBuf {
        self.dir.with_file_name(&self.stem)
    }

    /// Every file that exists and may hold a part of the AOF.
    pub fn files(&self, storage: &dyn Storage) -> io::Result<Vec<PathBuf>> {
        let mut names = optional(storage.list(&self.dir))?.unwrap_or_default();
        let manifest = Manifest::read(storage, &self.manifest()).unwrap_or_default();
        names.retain(|name| {
            self.sequence_of(name).is_some() || manifest.files().any(|file| file == name)
        });
        names.sort_unstable();
        let others = [self.manifest(), self.single_file()];
        let others = others.into_iter().filter(|path| storage.read(path).is_ok());
        Ok(names.iter().map(|name| self.dir.join(name)).chain(others).collect())
    }

    /// What to move away to be rid of these files.
    pub fn place<'a>(&'a self, files: &'a [PathBuf]) -> &'a Path {
        files.first().filter(|first| !first.starts_with(&self.dir)).unwrap_or(&self.dir)
    }

    /// A fingerprint of all its files.
    pub fn fingerprint(&self, storage: &dyn Storage) -> io::Result<String> {
        let files = self.files(storage)?;
        let all =
            files.iter().map(|path| fingerprint(storage, path)).collect::<io::Result<String>>()?;
        Ok(if files.is_empty() {
            NO_FILE.into()
        } else {
            format!("{:08x}", crc32fast::hash(all.as_bytes()))
        })
    }

    pub fn base(&self, sequence: u64) -> PathBuf {
        self.dir.join(self.name(sequence, BASE))
    }

    pub fn increment(&self, sequence: u64) -> PathBuf {
        self.dir.join(self.name(sequence, INCREMENT))
    }

    fn name(&self, sequence: u64, kind: &str) -> String {
        format!("{}.{sequence}.{kind}", self.stem)
    }

    /// Returns the sequence number in the name of a base or incremental file.
    pub fn sequence_of(&self, name: &str) -> Option<u64> {
        let (sequence, kind) = name.strip_prefix(&self.stem)?.strip_prefix('.')?.split_once('.')?;
        let sequence: i64 = sequence.parse().ok().filter(|sequence| *sequence < i64::MAX)?;
        sequence.try_into().ok().filter(|_| matches!(kind, BASE | INCREMENT | "base.aof"))
    }

    pub fn manifest_text(&self, sequence: u64) -> String {
        let line = |kind, letter| {
            let name = quote_word(self.name(sequence, kind).as_bytes());
            format!("file {name} seq {sequence} type {letter}\n")
        };
        line(BASE, 'b') + &line(INCREMENT, 'i')
    }
}
