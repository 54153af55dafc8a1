//! Removals in bulk: how long they take, and how much memory the server keeps afterwards.

use std::thread;
use std::time::{Duration, Instant};

use crate::Plan;
use crate::large::{compare, print_comparisons};
use crate::load::{Exchange, fill};
use crate::servers::{self, Kind, Running};
use crate::support::Client;
use crate::workloads::{VALUE, key};

const KEYS: usize = 2_000_000;
const ITEMS: usize = 1_000_000;

/// A name, and how the keys are removed.
type Purge = (&'static str, fn(&mut Client));

const PURGES: &[Purge] = &[
    ("FLUSHALL of 2 million keys", |client| assert_eq!(client.run("FLUSHALL"), "+OK")),
    ("DEL of 95% of 2 million keys", |client| {
        fill(client, KEYS / 20 * 19, |index| format!("DEL {}", skip_each_twentieth(index)));
    }),
    ("expiry of 95% of 2 million keys", |client| {
        fill(client, KEYS / 20 * 19, |index| format!("PEXPIRE {} 500", skip_each_twentieth(index)));
    }),
    ("expiry of 2 million keys", |client| {
        fill(client, KEYS, |index| format!("PEXPIRE {} 500", key(index)));
    }),
];

/// The keys that stay are spread evenly, which leaves an allocator the fewest empty pages.
fn skip_each_twentieth(index: usize) -> String {
    key(index + index / 19 + 1)
}

fn megabytes_after(kind: Kind, purge: fn(&mut Client)) -> f64 {
    let (server, value) = (kind.start(&[]), "v".repeat(100));
    let mut client = server.process.client();
    fill(&mut client, KEYS, |index| format!("SET {} {value}", key(index)));
    purge(&mut client);
    thread::sleep(Duration::from_secs(12));
    server.resident_bytes() / f64::from(1 << 20)
}

/// A name, the command that adds each of a million items, and the command that removes many.
type Removal = (&'static str, fn(usize) -> String, fn() -> String);

const REMOVALS: &[Removal] = &[
    ("ZREMRANGEBYRANK of 500,000", zadd, || "ZREMRANGEBYRANK k 250000 749999".into()),
    ("ZREMRANGEBYSCORE of 10,000", zadd, || "ZREMRANGEBYSCORE k 500000 509999".into()),
    ("ZPOPMIN of 100,000", zadd, || "ZPOPMIN k 100000".into()),
    ("ZREM of 100,000", zadd, || with_each_tenth("ZREM k")),
    ("SPOP of 100,000", sadd, || "SPOP k 100000".into()),
    ("SREM of 100,000", sadd, || with_each_tenth("SREM k")),
    (
        "HDEL of 100,000",
        |index| format!("HSET k {} {VALUE}", key(index)),
        || with_each_tenth("HDEL k"),
    ),
    ("LTRIM of 500,000", rpush, || "LTRIM k 250000 749999".into()),
    ("LREM of 100,000", rpush, || format!("LREM k 0 {}", key(3))),
    ("XTRIM of 500,000", |_| format!("XADD k * field {VALUE}"), || "XTRIM k MAXLEN 500000".into()),
];

fn zadd(index: usize) -> String {
    format!("ZADD k {} {}", index * 7919 % 1_000_003, key(index))
}

fn sadd(index: usize) -> String {
    format!("SADD k {}", key(index))
}

fn rpush(index: usize) -> String {
    format!("RPUSH k {}", key(index % 10))
}

fn with_each_tenth(command: &str) -> String {
    (0..ITEMS).step_by(10).fold(command.into(), |command, index| command + " " + &key(index))
}

fn milliseconds(server: &Running, add: fn(usize) -> String, removal: &Exchange) -> f64 {
    let mut client = server.process.client();
    fill(&mut client, ITEMS, add);
    let start = Instant::now();
    removal.run(&mut client);
    start.elapsed().as_secs_f64() * 1000.0
}

/// Reads of the hash `k`, whose fields have all expired but one, and of a database of such keys.
const READS_AMONG_EXPIRED: &[&str] = &["HRANDFIELD k", "HGETALL k", "RANDOMKEY"];

/// How long each of those reads takes on a replica whose primary removes nothing.
fn microseconds_on_a_replica() -> Vec<f64> {
    const READS: usize = 1000;
    let primary = Kind::Tuttidb.start(&["--enable-debug-command", "yes"]);
    let mut client = primary.process.client();
    client.run("DEBUG SET-ACTIVE-EXPIRE 0\nHSET k live 1");
    fill(&mut client, ITEMS, |index| format!("HSETEX k PX 1 FIELDS 1 {} 1", key(index)));
    fill(&mut client, ITEMS, |index| format!("SET {} 1 PX 1", key(index)));
    let port = primary.process.address.port().to_string();
    let replica = Kind::Tuttidb.start(&["--replicaof", "127.0.0.1", &port]);
    let mut reader = replica.process.client();
    reader.wait_for_info("master_link_status", "up");
    let time = |read: &&str| {
        let start = Instant::now();
        reader.run(&format!("{read}\n").repeat(READS));
        start.elapsed().as_secs_f64() * 1e6 / READS as f64
    };
    READS_AMONG_EXPIRED.iter().map(time).collect()
}

pub fn run(plan: &Plan) {
    let mut rows = Vec::new();
    for &(name, purge) in PURGES.iter().filter(|it| plan.wants(&format!("memory: after {};", it.0)))
    {
        // The servers run side by side, because most of the time is spent waiting.
        let round = || {
            thread::scope(|scope| {
                let threads =
                    servers::ALL.map(|it| scope.spawn(move || megabytes_after(it, purge)));
                threads.map(|thread| thread.join().unwrap())
            })
        };
        compare(&mut rows, &format!("resident MB 12 s after {name}"), &plan.repeat(round));
    }
    for &(name, add, command) in
        REMOVALS.iter().filter(|it| plan.wants(&format!("pause: removal, {};", it.0)))
    {
        let mut removal = Exchange::default();
        removal.add(&command());
        let round = || servers::ALL.map(|kind| milliseconds(&kind.start(&[]), add, &removal));
        compare(&mut rows, &format!("{name} of a million, ms"), &plan.repeat(round));
    }
    print_comparisons(&rows);
    if plan.wants("pause: reads among expired;") {
        for (read, micros) in READS_AMONG_EXPIRED.iter().zip(microseconds_on_a_replica()) {
            println!("{read} on a replica, among a million that have expired: {micros:.1} µs");
        }
    }
}
