//! Reads one AOF file or snapshot, and finds where its valid data ends.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use tuttidb_proto::{Request, RequestCodec, write_request};
use tuttidb_store::rdb::{Input, Item, ReadError, Reader};
use tuttidb_store::value::Limits;

use crate::disk::frame::{self, HEADER_LEN, Header};
use crate::disk::storage::{Source, Storage};
use crate::log::ReplayQueue;
use crate::spec::Renames;

const MALFORMED: ReadError = ReadError::Damaged("a record is malformed");

/// Receives the contents of a file as it is scanned.
pub trait Visitor {
    /// Announces the next items, so that their keys can be prefetched.
    fn prefetch(&mut self, _items: &[Item]) {}
    fn item(&mut self, item: Item) -> Result<(), ReadError>;
    /// Consumes every complete transaction in `queue`.
    fn transactions(&mut self, queue: &mut ReplayQueue) -> Result<(), ReadError>;
    /// Takes a comment that starts at `offset`, between two transactions.
    fn comment(&mut self, offset: u64, line: &[u8]);
    /// Called often, with the offset that has been reached.
    fn progress(&mut self, offset: u64) -> io::Result<()>;
}

pub struct Scan {
    pub len: u64,
    /// Why the scan stopped before the end of the file. `Truncated` with a `cut` is a torn tail.
    pub error: Option<ReadError>,
    /// The offset of the error.
    pub offset: u64,
    /// Where to truncate to keep the data before the error. `None` for a damaged snapshot, which
    /// truncation cannot repair.
    pub cut: Option<Cut>,
}

/// A point at which to truncate an AOF file.
#[derive(Clone, Copy)]
pub struct Cut {
    /// The end of the last complete transaction.
    pub at: u64,
    /// The offset of the frame's header, if `at` lies inside a frame.
    frame: Option<u64>,
}

impl Scan {
    pub fn torn_tail(&self) -> Option<Cut> {
        self.cut.filter(|_| matches!(self.error, Some(ReadError::Truncated)))
    }
}

/// A file named `*.rdb` is treated as a snapshot, even if its magic bytes are damaged.
pub fn is_named_as_snapshot(path: &Path) -> bool {
    path.extension().is_some_and(|end| end == "rdb")
}

/// Reads a file into `visitor`. With `is_snapshot` the file is read only as a snapshot. Otherwise
/// it is an AOF file, which may start with a snapshot. Its commands may have their original names, or
/// those of `renames`.
pub fn scan(
    mut source: Box<dyn Source>,
    is_snapshot: bool,
    limits: Limits,
    renames: Renames,
    visitor: &mut dyn Visitor,
) -> io::Result<Scan> {
    let len = source.seek(SeekFrom::End(0))?;
    let end = len_without_trailing_zeros(&mut source, len)?;
    source.rewind()?;
    let mut input = Input::new(source);
    if (is_snapshot || Reader::is_snapshot(&mut input)?)
        && let Err(error) = read_snapshot(&mut input, limits, visitor)
    {
        let (error, offset) = (Some(error), input.offset());
        return Ok(Scan { len, error, offset, cut: None });
    }
    input.take_checksum();
    let cut = Cut { at: input.offset(), frame: None };
    let (end, queue) = (end.max(cut.at), ReplayQueue::new(renames));
    let mut reader = CommandReader { input, end, cut, queue, visitor };
    let result = if is_snapshot { Ok(()) } else { reader.read(len) };
    let cut = Some(reader.cut)
        .filter(|_| matches!(result, Err(ReadError::Truncated | ReadError::Damaged(_))));
    Ok(Scan { len, error: result.err(), offset: reader.cut.at, cut })
}

/// Returns the file's length without trailing zero bytes. A file system may grow a file before it
/// writes the data, and no record ends in a zero, so such bytes are not data.
fn len_without_trailing_zeros(source: &mut dyn Source, mut end: u64) -> io::Result<u64> {
    let mut block = vec![0; 64 * 1024];
    while end > 0 {
        let start = end.saturating_sub(block.len() as u64);
        let block = &mut block[..(end - start) as usize];
        source.seek(SeekFrom::Start(start))?;
        source.read_exact(block)?;
        if let Some(last) = block.iter().rposition(|byte| *byte != 0) {
            return Ok(start + last as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}

pub fn read_snapshot(
    input: &mut Input,
    limits: Limits,
    visitor: &mut dyn Visitor,
) -> Result<(), ReadError> {
    let mut reader = Reader::new(input, limits)?;
    let mut items = Vec::new();
    loop {
        let next = reader.next(input)?;
        let has_ended = next.is_none();
        items.extend(next);
        if has_ended || items.len() == 32 {
            visitor.prefetch(&items);
            items.drain(..).try_for_each(|item| visitor.item(item))?;
        }
        visitor.progress(input.offset())?;
        if has_ended {
            return Ok(());
        }
    }
}

struct CommandReader<'a> {
    input: Input<'static>,
    /// Where the data ends.
    end: u64,
    cut: Cut,
    queue: ReplayQueue,
    visitor: &'a mut dyn Visitor,
}

impl CommandReader<'_> {
    fn read(&mut self, len: u64) -> Result<(), ReadError> {
        let mut codec = RequestCodec::new(usize::MAX >> 1);
        while self.input.offset() < self.end {
            match window(&mut self.input, self.end, HEADER_LEN)? {
                start @ [b'#', ..] if Header::starts(start) => self.read_frame(&mut codec)?,
                [b'#', ..] => self.read_comment()?,
                _ => self.read_unchecked(&mut codec)?,
            }
            if !self.queue.is_open() {
                self.visitor.transactions(&mut self.queue)?;
                self.cut = Cut { at: self.input.offset(), frame: None };
            }
            self.visitor.progress(self.input.offset())?;
        }
        if self.cut.at < len { Err(ReadError::Truncated) } else { Ok(()) }
    }

    fn read_frame(&mut self, codec: &mut RequestCodec) -> Result<(), ReadError> {
        let (start, header) =
            (self.input.offset(), Header::parse(window(&mut self.input, self.end, HEADER_LEN)?)?);
        if self.queue.is_open() {
            return Err(ReadError::Damaged("a transaction has no EXEC"));
        }
        self.input.take(HEADER_LEN)?;
        let present = header.len.min(self.end - self.input.offset());
        let (records, is_torn) = (self.input.take(present as usize)?, present < header.len);
        if !is_torn && Header::of(records) != header {
            return Err(ReadError::Damaged("a checksum is wrong"));
        }
        let (mut parsed, mut whole) = (0, 0);
        while let Some((request, len)) = parse(codec, &records[parsed..], is_torn)? {
            self.queue.push(request)?;
            parsed += len;
            if !self.queue.is_open() {
                whole = parsed;
            }
        }
        if is_torn && !contains_frame(records) {
            self.visitor.transactions(&mut self.queue)?;
            if whole > 0 {
                self.cut = Cut { at: start + (HEADER_LEN + whole) as u64, frame: Some(start) };
            }
            return Err(ReadError::Truncated);
        }
        if is_torn || whole < records.len() { Err(MALFORMED) } else { Ok(()) }
    }

    fn read_comment(&mut self) -> Result<(), ReadError> {
        const MAX_LEN: usize = 1024;
        let bytes = window(&mut self.input, self.end, MAX_LEN)?;
        match bytes.iter().take(MAX_LEN).position(|byte| *byte == b'\n') {
            Some(end) => {
                let (offset, line) = (self.input.offset(), self.input.take(end + 1)?);
                if !self.queue.is_open() {
                    self.visitor.comment(offset, line);
                }
                Ok(())
            }
            None if bytes.len() < MAX_LEN => Err(ReadError::Truncated),
            None => Err(MALFORMED),
        }
    }

    /// Reads a command that is not in a checksummed frame, as in an AOF that Redis wrote.
    fn read_unchecked(&mut self, codec: &mut RequestCodec) -> Result<(), ReadError> {
        let (left, mut wanted) = (self.end - self.input.offset(), 1);
        loop {
            let bytes = window(&mut self.input, self.end, wanted)?;
            if let Some((request, len)) = parse(codec, bytes, true)? {
                self.queue.push(request)?;
                return self.input.take(len).map(drop);
            }
            if bytes.len() as u64 == left || bytes.len() < wanted {
                return Err(if contains_frame(bytes) { MALFORMED } else { ReadError::Truncated });
            }
            wanted = bytes.len() * 2;
        }
    }
}

/// Peeks at the next `len` bytes or more. Returns fewer only if the data ends first.
fn window<'a>(input: &'a mut Input, end: u64, len: usize) -> io::Result<&'a [u8]> {
    let left = usize::try_from(end - input.offset()).unwrap_or(usize::MAX);
    input.peek(len.min(left)).map(|bytes| &bytes[..bytes.len().min(left)])
}

/// Parses one record. The codec is as lenient as Redis is with clients, so a record without a
/// checksum must also match its canonical encoding byte for byte.
fn parse<'a>(
    codec: &'a mut RequestCodec,
    bytes: &'a [u8],
    is_unchecked: bool,
) -> Result<Option<(Request<'a>, usize)>, ReadError> {
    if bytes.first().is_some_and(|first| *first != b'*') {
        return Err(MALFORMED);
    }
    let parsed = codec.parse(bytes).map_err(|_| MALFORMED)?;
    if let Some((request, len)) = parsed.as_ref().filter(|_| is_unchecked) {
        let mut exact = Vec::with_capacity(*len);
        write_request(&mut exact, &request.iter().collect::<smallvec::SmallVec<[_; 8]>>());
        if request.is_empty() || exact != bytes[..*len] {
            return Err(MALFORMED);
        }
    }
    Ok(parsed)
}

/// Returns true if `bytes` contains a valid frame header. A later write then follows, so this is
/// damage and not a torn tail.
fn contains_frame(bytes: &[u8]) -> bool {
    memchr::memmem::find_iter(bytes, frame::TAG).any(|at| Header::parse(&bytes[at..]).is_ok())
}

impl Cut {
    pub(super) fn between_writes(at: u64) -> Self {
        Self { at, frame: None }
    }

    /// Truncates the file. If the cut is inside a frame, the frame's complete transactions are
    /// written again under a new header.
    pub(super) fn apply(self, storage: &dyn Storage, path: &Path) -> io::Result<()> {
        let file = storage.open(path)?;
        let Some(start) = self.frame else {
            return file.truncate(self.at).and_then(|()| file.sync());
        };
        let (mut source, mut records) = (storage.read(path)?, Vec::new());
        let first = source.seek(SeekFrom::Start(start + HEADER_LEN as u64))?;
        source.take(self.at - first).read_to_end(&mut records)?;
        file.truncate(start)?;
        file.sync()?;
        file.append(&[&Header::of(&records).line(), &records])?;
        file.sync()
    }
}
