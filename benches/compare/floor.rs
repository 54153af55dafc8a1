//! Unpipelined transfers beside the floor: a server that only reads, and writes a canned reply.

use std::io::{ErrorKind, Read, Write};
use std::net::Ipv4Addr;
use std::time::Duration;

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};

use crate::servers::{self, NEWEST, Running};
use crate::support::Process;
use crate::workloads::TRANSFER;
use crate::{Plan, in_random_order, load, median, print_table};

/// The first argument that makes this executable the floor's server.
pub const FLAG: &str = "--serve-floor";

const CONNECTIONS: usize = 50;
const TURN: Duration = Duration::from_millis(125);
const TURNS_PER_ROUND: usize = 4;

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const TRANSFERRED: &[u8] = b"+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n:999999993\r\n:1000000007\r\n";

/// Answers each read as one transfer. The port is the last argument.
pub fn serve() -> ! {
    const LISTENER: Token = Token(usize::MAX);
    let port: u16 = std::env::args().next_back().and_then(|it| it.parse().ok()).expect("a port");
    let mut listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port).into()).unwrap();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(1024));
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE).unwrap();
    println!("Ready to accept connections");
    let (mut streams, mut buffer) = (Vec::new(), [0; 4096]);
    loop {
        poll.poll(&mut events, None).unwrap();
        for token in events.iter().map(|event| event.token()) {
            if token == LISTENER {
                while let Ok((mut stream, _)) = listener.accept() {
                    stream.set_nodelay(true).unwrap();
                    let token = Token(streams.len());
                    poll.registry().register(&mut stream, token, Interest::READABLE).unwrap();
                    streams.push(Some(stream));
                }
            } else if let Some(stream) = &mut streams[token.0] {
                let is_open = match stream.read(&mut buffer) {
                    Ok(0) => false,
                    Ok(len) if buffer[..len] == *PING => stream.write_all(b"+PONG\r\n").is_ok(),
                    Ok(_) => stream.write_all(TRANSFERRED).is_ok(),
                    Err(error) => error.kind() == ErrorKind::WouldBlock,
                };
                if !is_open {
                    streams[token.0] = None;
                }
            }
        }
    }
}

fn start() -> Running {
    let dir = servers::scratch();
    let process = Process::start(std::env::current_exe().unwrap(), dir.path(), &[FLAG]).unwrap();
    Running { process, dir }
}

#[derive(Clone, Copy)]
struct Turn {
    rate: f64,
    /// The server's processor time for a transfer.
    micros: f64,
}

pub fn run(plan: &Plan) {
    if !plan.wants("floor: transfer, depth 1;") {
        return;
    }
    let peers = NEWEST.map(|kind| kind.start(&[]));
    // Each server gets its keys, and the scripts come out the same for all.
    let [scripts, ..] =
        peers.each_ref().map(|it| TRANSFER.prepare(&mut it.process.client(), CONNECTIONS, 1));
    let [own, redis, valkey] = peers;
    let servers = [start(), own, redis, valkey];
    let turn = |index: usize| {
        let (server, before) = (&servers[index], servers[index].busy_seconds());
        let rate = TRANSFER.rate(&load::drive(server.process.address, &scripts, TURN));
        Turn { rate, micros: (server.busy_seconds() - before) * 1e6 / (rate * TURN.as_secs_f64()) }
    };
    let mut rng = fastrand::Rng::with_seed(0);
    let turns: Vec<[Turn; 4]> =
        plan.repeat(|| [(); TURNS_PER_ROUND].map(|()| in_random_order(&mut rng, turn))).concat();
    let row = |(index, name): (usize, &str)| {
        let share = median(turns.iter().map(|all| all[index].rate / all[0].rate));
        let rate = median(turns.iter().map(|all| all[index].rate / 1000.0));
        let micros = median(turns.iter().map(|all| all[index].micros));
        format!("{name} | **{share:.2}** | {rate:.0} | {micros:.2}")
    };
    let names = ["the floor", "tuttidb", "Redis 8", "Valkey 9"];
    print_table(
        "Transfer, depth 1 | Share of the floor | k/s | Processor time, µs",
        &names.into_iter().enumerate().map(row).collect::<Vec<_>>(),
    );
}
