//! Where the data has come from: the replication streams whose writes it holds, and how far.
//!
//! A replica compares its history with that of a snapshot before it gives up its data for it. The
//! history is kept with the data, as an aux field of each snapshot and as comments in the AOF.

use std::fmt;

use tuttidb_store::rdb::Snapshot;

/// The name of the aux field.
pub const HISTORY_NOTE: &str = "tuttidb-history";
/// The name of an aux field that marks a snapshot as a copy of a group's data. It holds the group's id.
pub const MEMBER_NOTE: &str = "tuttidb-member";

/// The comment with the whole history, and the one that only moves the latest offset.
const HISTORY_COMMENT: &str = "#history:";
const OFFSET_COMMENT: &str = "#offset:";
/// So many fit into the longest comment that Redis reads.
const MAX_MARKS: usize = 24;

/// The kind of server that takes the writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Author {
    /// One that keeps no history, such as Redis.
    #[default]
    Unknown,
    Standalone,
    Group(u64),
}

/// The data has the writes of a stream through this offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Mark {
    /// A checksum of the replication id.
    stream: u32,
    offset: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    pub author: Author,
    /// The oldest comes first.
    marks: Vec<Mark>,
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.marks.is_empty()
    }

    /// Notes that the data has the stream with this replication id through `offset`.
    pub fn reach(&mut self, id: &[u8], offset: u64) {
        self.push(Mark { stream: crc32fast::hash(id), offset });
    }

    fn push(&mut self, mark: Mark) {
        self.marks.retain(|earlier| earlier.stream != mark.stream);
        self.marks.push(mark);
        self.marks.drain(..self.marks.len().saturating_sub(MAX_MARKS));
    }

    /// Notes that this server's own writes go into the stream `id`, which has reached `offset`.
    pub fn start_stream(&mut self, id: &[u8], offset: u64) {
        if self.marks.last().is_none_or(|mark| mark.stream != crc32fast::hash(id)) {
            self.reach(id, offset);
        }
    }

    /// Notes a promotion, which gives up the writes of the old primary that this server lacks.
    pub fn supersede_latest(&mut self) {
        if let Some(mark) = self.marks.last_mut() {
            mark.offset = u64::MAX;
        }
    }

    /// Notes that the data was given up for data with the history `next`.
    pub fn continue_with(&mut self, next: &Self) {
        self.author = next.author;
        for mark in &next.marks {
            self.push(*mark);
        }
    }

    /// Whether this data has every write that `other` has, or has replaced them on purpose.
    pub fn includes(&self, other: &Self) -> bool {
        let has = |latest: &Mark| {
            self.marks.iter().any(|own| own.stream == latest.stream && own.offset >= latest.offset)
        };
        // A group serves only what it has committed, and never loses that.
        matches!(self.author, Author::Group(_)) && self.author == other.author
            || other.marks.last().is_some_and(has)
    }

    pub fn add_to(&self, snapshot: &mut Snapshot) {
        if let Author::Group(id) = self.author {
            snapshot.aux_fields.push((MEMBER_NOTE, format!("{id:016x}")));
        }
        if !self.is_empty() {
            snapshot.aux_fields.push((HISTORY_NOTE, self.to_string()));
        }
    }

    /// The AOF comment that turns `earlier` into this history. It is empty if they are the same.
    #[inline]
    pub(super) fn comment_after(&self, earlier: &Self) -> String {
        match (self.marks.split_last(), earlier.marks.split_last()) {
            _ if self == earlier => String::new(),
            (Some((latest, rest)), Some((old, old_rest)))
                if (self.author, rest, latest.stream) == (earlier.author, old_rest, old.stream) =>
            {
                format!("{OFFSET_COMMENT}{}\r\n", latest.offset)
            }
            _ => format!("{HISTORY_COMMENT}{self}\r\n"),
        }
    }

    /// Takes a line of the AOF that starts with `#`. Most say nothing of the history.
    pub fn read_comment(&mut self, line: &[u8]) {
        let line = str::from_utf8(line).unwrap_or_default().trim_end();
        if let Some(history) = line.strip_prefix(HISTORY_COMMENT).and_then(Self::parse) {
            *self = history;
        } else if let Some(Ok(offset)) = line.strip_prefix(OFFSET_COMMENT).map(str::parse)
            && let Some(mark) = self.marks.last_mut()
        {
            mark.offset = offset;
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let author = match words.next()? {
            "unknown" => Author::Unknown,
            "standalone" => Author::Standalone,
            group => Author::Group(u64::from_str_radix(group, 16).ok()?),
        };
        let mark = |word: &str| {
            let (stream, offset) = word.split_once('@')?;
            let stream = u32::from_str_radix(stream, 16).ok()?;
            Some(Mark { stream, offset: offset.parse().ok()? })
        };
        Some(Self { author, marks: words.take(MAX_MARKS).map(mark).collect::<Option<_>>()? })
    }
}

impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.author {
            Author::Unknown => write!(out, "unknown")?,
            Author::Standalone => write!(out, "standalone")?,
            Author::Group(id) => write!(out, "{id:016x}")?,
        }
        self.marks.iter().try_for_each(|mark| write!(out, " {:08x}@{}", mark.stream, mark.offset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_comments_of_version_1_are_written_and_read() {
        let lines = ["#history:standalone 352441c2@7 0cc4e161@0\r\n", "#offset:90\r\n"];
        let mut history = History { author: Author::Standalone, marks: Vec::new() };
        history.reach(b"abc", 7);
        history.reach(b"def", 0);
        let mut read = History::default();
        for line in lines {
            assert_eq!(history.comment_after(&read), line);
            read.read_comment(line.as_bytes());
            assert_eq!(read, history);
            history.reach(b"def", 90);
        }
    }

    #[test]
    fn the_longest_history_fits_into_a_comment() {
        let mut history = History { author: Author::Group(1), marks: Vec::new() };
        (0..=u8::MAX).for_each(|id| history.reach(&[id], u64::MAX));
        assert!(history.comment_after(&History::default()).len() < 1024);
        assert_eq!(History::parse(&history.to_string()), Some(history));
    }
}
