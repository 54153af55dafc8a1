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

/// A member sends its replicas a PING with this and a [`Mark`], to tell them their place in its log.
pub const LOG_MARK_PING: &str = "tuttidb-position:";

/// The comment with the whole history, and those that give only the latest offset or the place in a group's log.
const HISTORY_COMMENT: &str = "#history:";
const OFFSET_COMMENT: &str = "#offset:";
const LOG_MARK_COMMENT: &str = "#position:";
/// So many fit into the longest comment that Redis reads.
const MAX_MARKS: usize = 24;

/// The kind of server that takes the writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Author {
    /// One that keeps no history, such as Redis.
    #[default]
    Unknown,
    /// The same, with a checksum of its `run_id`, which lasts until it restarts.
    Process(u32),
    Standalone,
    Group(u64),
}

impl Author {
    pub fn keeps_history(self) -> bool {
        matches!(self, Self::Standalone | Self::Group(_))
    }
}

/// The data has the writes of a stream, or of a group's log, through this offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    /// A checksum of the replication id, or of the group's id.
    stream: u32,
    offset: u64,
    /// Any later writes of the stream have been given up on purpose.
    is_final: bool,
}

impl Mark {
    /// The offset orders entries by term and then by index. As in a Raft election, a log whose end
    /// is not before a committed entry has that entry. Returns `None` if the two do not fit.
    pub fn in_log(group: u64, term: u64, index: u64) -> Option<Self> {
        const INDEX_BITS: u32 = 42;
        let offset = term.checked_mul(1 << INDEX_BITS)? | index;
        let stream = crc32fast::hash(&group.to_le_bytes());
        (index < 1 << INDEX_BITS).then_some(Self { stream, offset, is_final: false })
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (stream, offset) = text.split_once('@')?;
        let (stream, is_final) = (u32::from_str_radix(stream, 16).ok()?, offset.ends_with('!'));
        Some(Self { stream, offset: offset.trim_end_matches('!').parse().ok()?, is_final })
    }
}

/// What one history has of the writes of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    All,
    /// It lacks some, which a promotion or an operator has given up.
    Superseded,
    Lacking,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    pub author: Author,
    /// The oldest comes first.
    marks: Vec<Mark>,
    /// On a replica of a group: its place in the group's log, unless it has had a write since it was told.
    pub log_mark: Option<Mark>,
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.marks.is_empty()
    }

    /// Whether the data is a standalone server's own, and has never been replicated.
    pub fn is_unreplicated(&self) -> bool {
        self.is_empty() && self.author == Author::Standalone
    }

    /// Notes that the data has the stream with this replication id through `offset`.
    pub fn reach(&mut self, id: &[u8], offset: u64) {
        self.push(Mark { stream: crc32fast::hash(id), offset, is_final: false });
        self.log_mark = None;
    }

    fn push(&mut self, mark: Mark) {
        self.marks.retain(|earlier| earlier.stream != mark.stream);
        self.marks.push(mark);
        self.marks.drain(..self.marks.len().saturating_sub(MAX_MARKS));
    }

    fn find(&self, stream: u32) -> Option<Mark> {
        self.marks.iter().copied().find(|mark| mark.stream == stream)
    }

    /// Notes that this server's own writes go into the stream `id`, which has reached `offset`.
    pub fn start_stream(&mut self, id: &[u8], offset: u64) {
        if self.marks.last().is_none_or(|mark| mark.stream != crc32fast::hash(id)) {
            self.reach(id, offset);
        }
    }

    /// Notes the stream that this server followed until its promotion. If that brought no write, it has
    /// left no mark here, although its primary has one. Call it after [`Self::start_stream`].
    pub fn note_former(&mut self, id: &[u8], end: u64) {
        let stream = crc32fast::hash(id);
        if self.find(stream).is_none()
            && let Some(own) = self.marks.pop()
        {
            self.push(Mark { stream, offset: end, is_final: true });
            self.push(own);
        }
    }

    /// Notes the `run_id` of the primary, if the history cannot tell whether that has restarted.
    pub fn note_process(&mut self, run_id: &str) {
        if !self.author.keeps_history() {
            self.author = Author::Process(crc32fast::hash(run_id.as_bytes()));
        }
    }

    /// Notes a promotion, which gives up the writes of the old primary that this server lacks.
    pub fn supersede_latest(&mut self) {
        self.log_mark = None;
        if let Some(mark) = self.marks.last_mut() {
            mark.is_final = true;
        }
    }

    pub fn marks(&self) -> impl Iterator<Item = Mark> {
        self.marks.iter().copied()
    }

    /// Notes that a member's data goes on from data with these marks.
    pub fn inherit(&mut self, marks: impl IntoIterator<Item = Mark>) {
        for mark in marks {
            if self.find(mark.stream).is_none_or(|own| own.offset < mark.offset) {
                self.push(mark);
            }
        }
    }

    /// Notes that the data was given up for data with the history `next`. The writes which that lacks
    /// count as superseded, so that this server's own replicas give them up too.
    pub fn continue_with(&mut self, next: &Self) {
        let earlier = self.clone();
        for mark in &mut self.marks {
            *mark = Mark { stream: mark.stream, offset: 0, is_final: true };
        }
        for mark in next.marks() {
            let was_ahead = earlier.find(mark.stream).is_some_and(|own| own.offset > mark.offset);
            self.push(Mark { is_final: mark.is_final || was_ahead, ..mark });
        }
        self.author = next.author;
        self.log_mark = next.log_mark;
    }

    /// What this data has of the writes that `other` has.
    pub fn overlap(&self, other: &Self) -> Overlap {
        let has = |mark: Mark| self.find(mark.stream).is_some_and(|own| own.offset >= mark.offset);
        let latest = other.marks.last().copied();
        // A group serves only what it has committed, and never loses that.
        let is_same_group = matches!(self.author, Author::Group(_)) && self.author == other.author;
        if is_same_group || latest.is_some_and(has) || other.log_mark.is_some_and(has) {
            Overlap::All
        } else if latest.and_then(|mark| self.find(mark.stream)).is_some_and(|own| own.is_final) {
            Overlap::Superseded
        } else {
            Overlap::Lacking
        }
    }

    pub fn add_to(&self, snapshot: &mut Snapshot) {
        if let Author::Group(id) = self.author {
            snapshot.aux_fields.push((MEMBER_NOTE, format!("{id:016x}")));
        }
        self.add_marks_to(snapshot);
    }

    /// For a group's own snapshot, which is no copy of the group's data.
    pub fn add_marks_to(&self, snapshot: &mut Snapshot) {
        if !self.is_empty() || self.is_unreplicated() {
            snapshot.aux_fields.push((HISTORY_NOTE, self.to_string()));
        }
    }

    /// The AOF comments that turn `earlier` into this history. There are none if they are the same.
    #[inline]
    pub(super) fn comment_after(&self, earlier: &Self) -> String {
        match (self.marks.split_last(), earlier.marks.split_last()) {
            _ if self == earlier => String::new(),
            (Some((latest, rest)), Some((old, old_rest)))
                if (self.author, rest, latest.stream) == (earlier.author, old_rest, old.stream)
                    && !latest.is_final =>
            {
                let log_mark = self.log_mark.map(|mark| format!("{LOG_MARK_COMMENT}{mark}\r\n"));
                format!("{OFFSET_COMMENT}{}\r\n{}", latest.offset, log_mark.unwrap_or_default())
            }
            _ => format!("{HISTORY_COMMENT}{self}\r\n"),
        }
    }

    /// Takes a line of the AOF that starts with `#`. Most say nothing of the history.
    pub fn read_comment(&mut self, line: &[u8]) {
        let line = str::from_utf8(line).unwrap_or_default().trim_end();
        if let Some(history) = line.strip_prefix(HISTORY_COMMENT).and_then(Self::parse) {
            *self = history;
        } else if let Some(log_mark) = line.strip_prefix(LOG_MARK_COMMENT) {
            self.log_mark = Mark::parse(log_mark);
        } else if let Some(Ok(offset)) = line.strip_prefix(OFFSET_COMMENT).map(str::parse)
            && let Some(mark) = self.marks.last_mut()
        {
            *mark = Mark { offset, is_final: false, ..*mark };
            self.log_mark = None;
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (text, log_mark) = text.split_once(" =").unwrap_or((text, ""));
        let mut words = text.split(' ');
        let author = match words.next()? {
            "unknown" => Author::Unknown,
            "standalone" => Author::Standalone,
            word => match word.strip_prefix("process-") {
                Some(process) => Author::Process(u32::from_str_radix(process, 16).ok()?),
                None => Author::Group(u64::from_str_radix(word, 16).ok()?),
            },
        };
        let marks = words.take(MAX_MARKS).map(Mark::parse).collect::<Option<_>>()?;
        Some(Self { author, marks, log_mark: Mark::parse(log_mark) })
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:08x}@{}{}", self.stream, self.offset, if self.is_final { "!" } else { "" })
    }
}

impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.author {
            Author::Unknown => write!(out, "unknown")?,
            Author::Process(process) => write!(out, "process-{process:08x}")?,
            Author::Standalone => write!(out, "standalone")?,
            Author::Group(id) => write!(out, "{id:016x}")?,
        }
        self.marks.iter().try_for_each(|mark| write!(out, " {mark}"))?;
        self.log_mark.map_or(Ok(()), |log_mark| write!(out, " ={log_mark}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_comments_of_version_1_are_written_and_read() {
        let lines = ["#history:standalone 352441c2@7 0cc4e161@0\r\n", "#offset:90\r\n"];
        let mut history = History { author: Author::Standalone, ..History::default() };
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
    fn a_process_a_final_mark_and_a_log_mark_are_written_and_read() {
        let steps = [
            ("process-0000002a 352441c2@7", "#history:process-0000002a 352441c2@7\r\n"),
            ("process-0000002a 352441c2@7!", "#history:process-0000002a 352441c2@7!\r\n"),
            ("process-0000002a 352441c2@8 =00000001@2", "#offset:8\r\n#position:00000001@2\r\n"),
            ("process-0000002a 352441c2@9", "#offset:9\r\n"),
        ];
        let mut read = History::default();
        for (text, comments) in steps {
            let history = History::parse(text).unwrap();
            assert_eq!(history.comment_after(&read), comments);
            comments.lines().for_each(|line| read.read_comment(line.as_bytes()));
            assert_eq!(read.to_string(), text);
        }
    }

    #[test]
    fn the_longest_history_fits_into_a_comment() {
        let mut history = History { author: Author::Group(1), ..History::default() };
        for id in 0..=u8::MAX {
            history.reach(&[id], u64::MAX);
            history.supersede_latest();
        }
        history.log_mark = history.marks.first().copied();
        assert!(history.comment_after(&History::default()).len() < 1024);
        assert_eq!(History::parse(&history.to_string()), Some(history));
    }

    #[test]
    fn a_promoted_replica_has_all_of_a_primary_that_took_no_write() {
        let mut old = History::default();
        old.reach(b"first", 10);
        let mut promoted = old.clone();
        old.start_stream(b"idle", 20);
        promoted.start_stream(b"own", 30);
        promoted.note_former(b"idle", 30);
        assert_eq!(promoted.overlap(&old), Overlap::All);
        assert_eq!(old.overlap(&promoted), Overlap::Lacking);
    }
}
