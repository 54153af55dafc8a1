//! A blocking client that shows replies as they are on the wire.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use tuttidb_proto::{Reply, split_words, write_request};

pub struct Client {
    pub stream: TcpStream,
    unread: Vec<u8>,
}

/// A reply's bytes with each CRLF as a space, which is how golden cases write replies.
pub fn show(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace("\r\n", " ").trim_end().into()
}

impl Client {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        Self::over(TcpStream::connect(address)?)
    }

    pub fn over(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(super::TIMEOUT))?;
        Ok(Self { stream, unread: Vec::new() })
    }

    /// Sends commands in one write. They are on separate lines, with quotes as in redis-cli.
    pub fn try_send(&mut self, lines: &str) -> io::Result<usize> {
        let mut bytes = Vec::new();
        for line in lines.lines() {
            write_request(&mut bytes, &split_words(line.as_bytes()).expect("balanced quotes"));
        }
        self.stream.write_all(&bytes).map(|()| lines.lines().count())
    }

    pub fn send(&mut self, lines: &str) -> usize {
        self.try_send(lines).expect("the connection is open")
    }

    pub fn send_words<W: AsRef<[u8]>>(&mut self, words: &[W]) {
        let mut bytes = Vec::new();
        write_request(&mut bytes, words);
        self.stream.write_all(&bytes).expect("the connection is open");
    }

    /// The next reply and its bytes, or `None` if the connection has ended.
    pub fn try_read(&mut self) -> Option<(Reply, Vec<u8>)> {
        loop {
            if let Some((reply, len)) = Reply::parse(&self.unread).expect("well-formed RESP") {
                return Some((reply, self.unread.drain(..len).collect()));
            }
            match read_more(&mut self.stream, &mut self.unread) {
                Ok(1..) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => panic!("no reply came"),
                _ => return None,
            }
        }
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("the connection is open").0
    }

    #[track_caller]
    pub fn read_text(&mut self) -> String {
        show(&self.try_read().expect("the connection is open").1)
    }

    /// Runs the commands, and returns the last reply as text. `None` means that the connection
    /// ended.
    pub fn try_run(&mut self, lines: &str) -> Option<String> {
        let count = self.try_send(lines).ok()?;
        (0..count).try_fold(String::new(), |_, _| Some(show(&self.try_read()?.1)))
    }

    #[track_caller]
    pub fn run(&mut self, lines: &str) -> String {
        self.try_run(lines).expect("the connection is open")
    }

    #[track_caller]
    pub fn call<W: AsRef<[u8]>>(&mut self, words: &[W]) -> Reply {
        self.send_words(words);
        self.read()
    }

    /// Runs a command whose reply is a string, a number or null, and returns that as text.
    #[track_caller]
    pub fn text(&mut self, line: &str) -> Option<String> {
        self.send(line);
        match self.read() {
            Reply::Bulk(bytes) | Reply::Verbatim(bytes) => {
                Some(String::from_utf8_lossy(&bytes).into())
            }
            Reply::Int(number) => Some(number.to_string()),
            Reply::Null => None,
            other => panic!("{line} gave {other:?}"),
        }
    }

    /// Like `text`, for an integer. Null counts as zero.
    #[track_caller]
    pub fn int(&mut self, line: &str) -> i64 {
        self.text(line).map_or(0, |text| text.parse().expect("an integer"))
    }

    /// A field of INFO.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.text("INFO everything").unwrap();
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("INFO has no {field}")).into()
    }

    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: &str) {
        super::wait_until(&format!("{field} is {value}"), || self.info(field) == value);
    }

    /// Whether anything has arrived that has not been read.
    pub fn has_input(&self) -> bool {
        self.stream.set_nonblocking(true).unwrap();
        let has_input = !self.unread.is_empty() || self.stream.peek(&mut [0]).is_ok();
        self.stream.set_nonblocking(false).unwrap();
        has_input
    }

    pub fn is_closed(&mut self) -> bool {
        self.try_read().is_none()
    }
}

/// Appends what arrives next, and returns its length. A read that has a timeout is interrupted now and
/// then, when a child process of another test ends.
pub fn read_more(stream: &mut impl Read, unread: &mut Vec<u8>) -> io::Result<usize> {
    let mut chunk = vec![0; unread.len().max(4096)];
    loop {
        match stream.read(&mut chunk) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            read => return read.inspect(|len| unread.extend(&chunk[..*len])),
        }
    }
}
