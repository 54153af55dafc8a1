//! The load generator: one thread that sends prepared requests, and counts replies without decoding
//! them.

use std::borrow::Cow;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use tuttidb_proto::write_request;

use crate::support::Client;

/// Requests that go out in one write.
#[derive(Default)]
pub struct Exchange {
    bytes: Vec<u8>,
    replies: usize,
    /// Where the keys end that must be new each time it is sent.
    fresh_key_ends: Vec<usize>,
}

/// A key whose digits [`drive`] replaces with a number that it has not used before.
pub const FRESH_KEY: &str = "pay:000000000000";

impl Exchange {
    /// Adds a command whose words are separated by spaces.
    pub fn add(&mut self, command: &str) {
        let start = self.bytes.len();
        self.add_words(&command.split(' ').collect::<Vec<_>>());
        let fresh =
            self.bytes[start..].windows(FRESH_KEY.len()).position(|it| it == FRESH_KEY.as_bytes());
        self.fresh_key_ends.extend(fresh.map(|at| start + at + FRESH_KEY.len()));
    }

    /// Adds a command, in which no key is replaced.
    pub fn add_words(&mut self, words: &[&str]) {
        write_request(&mut self.bytes, words);
        self.replies += 1;
    }

    fn with_fresh_keys(&self) -> Cow<'_, [u8]> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let (mut bytes, mut digits) = (Cow::from(&self.bytes), itoa::Buffer::new());
        for &end in &self.fresh_key_ends {
            let number = digits.format(NEXT.fetch_add(1, Relaxed)).as_bytes();
            bytes.to_mut()[end - number.len()..end].copy_from_slice(number);
        }
        bytes
    }

    /// Sends the requests, and waits for all their replies, none of which may be an error.
    pub fn run(&self, client: &mut Client) {
        client.stream.write_all(&self.bytes).unwrap();
        let mut counter = ReplyCounter::default();
        while counter.replies < self.replies {
            counter.read(&mut client.stream);
        }
    }
}

/// A blocking connection that can send now, and wait for the replies later.
pub struct Pipeline {
    client: Client,
    counter: ReplyCounter,
    in_flight: usize,
    received: usize,
}

impl Pipeline {
    pub fn new(client: Client) -> Self {
        Self { client, counter: ReplyCounter::default(), in_flight: 0, received: 0 }
    }

    pub fn send(&mut self, exchange: &Exchange) {
        self.client.stream.write_all(&exchange.bytes).unwrap();
        self.in_flight += exchange.replies;
    }

    /// Waits for the replies to all that was sent, and returns how many they were.
    pub fn wait(&mut self) -> usize {
        let count = std::mem::take(&mut self.in_flight);
        self.receive(count);
        count
    }

    /// Waits for so many further replies or messages.
    pub fn receive(&mut self, count: usize) {
        self.received += count;
        while self.counter.replies < self.received {
            self.counter.read(&mut self.client.stream);
        }
    }
}

/// Runs the commands for 0 to `count`, a thousand at a time. A `;` sets several apart.
pub fn fill(client: &mut Client, count: usize, command: impl Fn(usize) -> String) {
    for start in (0..count).step_by(1000) {
        let mut exchange = Exchange::default();
        (start..count.min(start + 1000))
            .for_each(|index| command(index).split(';').for_each(|it| exchange.add(it)));
        exchange.run(client);
    }
}

#[derive(Default)]
struct ReplyCounter {
    buffer: Vec<u8>,
    len: usize,
    /// How many items the reply that is being read still has.
    open: usize,
    replies: usize,
    /// How many replies were arrays. An EXEC that commits replies with one.
    arrays: usize,
}

impl ReplyCounter {
    fn read(&mut self, stream: &mut impl Read) {
        self.buffer.resize(self.buffer.len().max(self.len + 64 * 1024), 0);
        match stream.read(&mut self.buffer[self.len..]) {
            Ok(len @ 1..) => self.len += len,
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => return,
            other => panic!("the server has gone: {other:?}"),
        }
        let mut rest = &self.buffer[..self.len];
        while let Some(end) = rest.iter().position(|byte| *byte == b'\n') {
            let (kind, text) = (rest[0], &rest[1..end - 1]);
            assert!(kind != b'-', "the server answered {}", text.escape_ascii());
            let size = matches!(kind, b'$' | b'*').then_some(text).filter(|text| text[0] != b'-');
            let size = size
                .map(|text| text.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0')));
            let Some(after) =
                rest.get(end + 1 + size.filter(|_| kind == b'$').map_or(0, |size| size + 2)..)
            else {
                break;
            };
            let items = size.filter(|_| kind == b'*');
            self.arrays += usize::from(self.open == 0 && items.is_some());
            self.open = self.open.saturating_sub(1) + items.unwrap_or(0);
            self.replies += usize::from(self.open == 0);
            rest = after;
        }
        let start = self.len - rest.len();
        self.buffer.copy_within(start..self.len, 0);
        self.len -= start;
    }
}

pub struct Measured {
    /// Replies per second, and array replies per second.
    pub replies: f64,
    pub arrays: f64,
    /// The 99th percentile of the latency of one exchange, in seconds.
    pub p99: f64,
}

/// Runs the load. Each connection loops over its own script from a random start, with one exchange
/// in flight at a time.
pub fn drive(address: SocketAddr, scripts: &[Vec<Exchange>], duration: Duration) -> Measured {
    struct Connection {
        stream: TcpStream,
        counter: ReplyCounter,
        sent: usize,
        expected: usize,
        since: Instant,
    }

    let send = |connection: &mut Connection, script: &[Exchange], now| {
        let exchange = &script[connection.sent % script.len()];
        connection.stream.write_all(&exchange.with_fresh_keys()).unwrap();
        connection.expected += exchange.replies;
        (connection.sent, connection.since) = (connection.sent + 1, now);
    };
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(1024));
    let connect = |index| {
        // Start at an even index, because one operation may take two exchanges.
        let sent = fastrand::usize(..1 << 20) * 2;
        let mut client = Client::connect(address).unwrap();
        client.run("PING");
        client.stream.set_nonblocking(true).unwrap();
        let mut stream = TcpStream::from_std(client.stream);
        poll.registry().register(&mut stream, Token(index), Interest::READABLE).unwrap();
        Connection {
            stream,
            counter: ReplyCounter::default(),
            sent,
            expected: 0,
            since: Instant::now(),
        }
    };
    let mut connections: Vec<Connection> = (0..scripts.len()).map(connect).collect();

    let (start, mut waits) = (Instant::now(), Vec::with_capacity(1 << 20));
    connections
        .iter_mut()
        .zip(scripts)
        .for_each(|(connection, script)| send(connection, script, start));
    while start.elapsed() < duration {
        poll.poll(&mut events, Some(duration)).unwrap();
        for Token(index) in events.iter().map(|event| event.token()) {
            let connection = &mut connections[index];
            connection.counter.read(&mut connection.stream);
            if connection.counter.replies == connection.expected {
                let now = Instant::now();
                waits.push(now - connection.since);
                send(connection, &scripts[index], now);
            }
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    let rate = |count: fn(&ReplyCounter) -> usize| {
        connections.iter().map(|it| count(&it.counter)).sum::<usize>() as f64 / seconds
    };
    waits.sort_unstable();
    let p99 = waits.get(waits.len() * 99 / 100).map_or(seconds, Duration::as_secs_f64);
    Measured { replies: rate(|it| it.replies), arrays: rate(|it| it.arrays), p99 }
}
