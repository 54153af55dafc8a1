//! Simulated TCP. A lost packet is sent again, so it arrives late and holds up those behind it. Bytes
//! are lost for good only with their connection.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::time::{
    Delayed, MILLISECOND, SECOND, Time, below, latency, now, one_in, random, trace, wake_in,
};

/// The speed of each connection between two members. Clients' connections have no limit.
#[derive(Clone, Copy, Debug)]
pub struct Speed {
    /// One way.
    pub delay: Time,
    pub bytes_per_second: i64,
    /// How many bytes the system takes from a sender before they have left.
    pub send_buffer: i64,
}

/// The most bytes in a packet of a slow link.
const PACKET_LEN: usize = 1500;

/// A machine's place on the network.
#[derive(Default)]
pub struct Interface {
    /// No packet gets in or out until then.
    pub is_cut_until: Cell<Time>,
    /// Many packets are lost until then.
    pub is_lossy_until: Cell<Time>,
    pub speed: Cell<Option<Speed>>,
    /// No packet gets from here to each of these until its time.
    cut_links: RefCell<Vec<(Weak<Interface>, Time)>>,
    /// The connections to `group-address` that wait to be accepted, while a server listens there.
    pub backlog: RefCell<Option<VecDeque<Stream>>>,
    connections: RefCell<Vec<Weak<Connection>>>,
}

impl Interface {
    fn delay(&self) -> Time {
        let is_lost = now() < self.is_lossy_until.get() && one_in(4);
        let resend = if is_lost { random(20 * MILLISECOND..400 * MILLISECOND) } else { 0 };
        (self.is_cut_until.get() - now()).max(0) + resend
    }

    /// Cuts one direction of one link.
    pub fn cut_link(&self, to: &Rc<Interface>, until: Time) {
        self.cut_links.borrow_mut().push((Rc::downgrade(to), until));
    }

    fn delay_to(&self, to: &Rc<Interface>) -> Time {
        let cuts = self.cut_links.borrow();
        let ends = cuts.iter().filter(|(cut, _)| cut.as_ptr() == Rc::as_ptr(to));
        ends.map(|(_, until)| until - now()).fold(0, Time::max)
    }

    /// Resets each open connection with a chance of one in `odds`. Packets in flight are lost.
    pub fn reset_connections(&self, odds: usize) {
        self.break_connections(State::Reset, odds);
        wake_in(0);
    }

    /// The machine loses power: its peers hear nothing more, not even that it has gone.
    pub fn go_silent(&self) {
        self.break_connections(State::Silent, 1);
    }

    fn break_connections(&self, state: State, odds: usize) {
        let mut connections = self.connections.borrow_mut();
        connections.retain(|connection| connection.strong_count() > 0);
        let chosen = connections.iter().filter(|_| one_in(odds)).filter_map(Weak::upgrade);
        chosen.for_each(|connection| connection.state.set(state));
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Reset,
    Silent,
}

/// One direction of a connection.
#[derive(Default)]
struct Pipe {
    /// An empty packet is a FIN.
    in_flight: Delayed<Vec<u8>>,
    arrived: Vec<u8>,
    has_ended: bool,
    /// When the last byte so far will have left its sender.
    is_busy_until: Time,
}

struct Connection {
    state: Cell<State>,
    /// By the side that reads it.
    pipes: [RefCell<Pipe>; 2],
    interfaces: [Rc<Interface>; 2],
}

/// One end of a connection. Dropping it sends a FIN.
pub struct Stream {
    connection: Rc<Connection>,
    side: usize,
}

pub fn connect(from: &Rc<Interface>, to: &Rc<Interface>) -> [Stream; 2] {
    let interfaces = [from.clone(), to.clone()];
    let connection =
        Rc::new(Connection { state: State::Open.into(), pipes: Default::default(), interfaces });
    for interface in [from, to] {
        interface.connections.borrow_mut().push(Rc::downgrade(&connection));
    }
    [0, 1].map(|side| Stream { connection: connection.clone(), side })
}

impl Stream {
    fn send_packet(&self, packet: &[u8]) {
        trace(packet);
        let ends = &self.connection.interfaces;
        let faults = ends.iter().map(|it| it.delay()).sum::<Time>()
            + ends[self.side].delay_to(&ends[1 - self.side]);
        let mut pipe = self.connection.pipes[1 - self.side].borrow_mut();
        let travel = self.speed().map_or(0, |speed| {
            let duration = packet.len() as i64 * SECOND / speed.bytes_per_second;
            pipe.is_busy_until = pipe.is_busy_until.max(now()) + duration;
            pipe.is_busy_until - now() + speed.delay
        });
        pipe.in_flight.push(latency(300) + faults + travel, packet.into());
    }

    fn speed(&self) -> Option<Speed> {
        let [near, far] = &self.connection.interfaces;
        near.speed.get().and(far.speed.get())
    }

    /// As on Linux, a sender is woken only once a good part of its buffer is free.
    pub fn writable_at(&self) -> Time {
        let is_busy_until = self.connection.pipes[1 - self.side].borrow().is_busy_until;
        let speed = self.speed().filter(|_| self.connection.state.get() != State::Reset);
        speed.map_or(0, |speed| {
            is_busy_until - speed.send_buffer / 2 * SECOND / speed.bytes_per_second
        })
    }

    /// Sends the bytes in one packet or several.
    pub fn send(&self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let len = if one_in(4) { 1 + below(bytes.len()) } else { bytes.len() };
            self.send_packet(&bytes[..len]);
            bytes = &bytes[len..];
        }
    }

    /// Whether `receive` would be ready.
    pub fn is_readable(&self) -> bool {
        let pipe = self.connection.pipes[self.side].borrow();
        match self.connection.state.get() {
            State::Open => pipe.in_flight.is_due() || !pipe.arrived.is_empty() || pipe.has_ended,
            state => state == State::Reset,
        }
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        if self.connection.state.get() == State::Reset {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let Some(speed) = self.speed() else {
            self.send(bytes);
            return Ok(bytes.len());
        };
        let taken = &bytes[..bytes.len().min(speed.send_buffer as usize / 2)];
        taken.chunks(PACKET_LEN).for_each(|packet| self.send(packet));
        Ok(taken.len())
    }

    /// Takes up to `limit` of the bytes that have arrived. It gives none at the end of the stream.
    pub fn receive(&self, limit: usize) -> Poll<io::Result<Vec<u8>>> {
        match self.connection.state.get() {
            State::Open => {}
            State::Reset => return Poll::Ready(Err(ErrorKind::ConnectionReset.into())),
            State::Silent => return Poll::Pending,
        }
        let mut pipe = self.connection.pipes[self.side].borrow_mut();
        while let Some(packet) = pipe.in_flight.pop() {
            pipe.has_ended |= packet.is_empty();
            pipe.arrived.extend(packet);
        }
        if pipe.arrived.is_empty() && !pipe.has_ended {
            return Poll::Pending;
        }
        let len = limit.min(pipe.arrived.len());
        Poll::Ready(Ok(pipe.arrived.drain(..len).collect()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.send_packet(&[]);
    }
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context, to: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.receive(to.remaining()).map_ok(|bytes| to.put_slice(&bytes))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(self.write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
