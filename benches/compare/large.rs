//! Large data sets: memory per item, the worst latency while the server works on them, and the time
//! to restart.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::load::fill;
use crate::servers::{self, Kind, Running};
use crate::support::Client;
use crate::workloads::{VALUE, key, uses_field_expiry};
use crate::{Plan, cell, median, print_table};

const MANY: usize = 5_000_000;

fn set(index: usize) -> String {
    format!("SET {} {VALUE}", key(index))
}

/// A name, a number of items, and the command that adds each.
type Shape = (&'static str, usize, fn(usize) -> String);

const SHAPES: &[Shape] = &[
    ("key", 1_000_000, set),
    ("key with expiry", 1_000_000, |index| set(index) + " EX 9999"),
    ("hash of 8 fields", 300_000, |index| {
        (0..8).fold(format!("HSET {}", key(index)), |command, field| {
            format!("{command} field{field} value{field}")
        })
    }),
    ("hash of 8 fields with expiry", 300_000, |index| {
        (0..8).fold(format!("HSETEX {} EX 9999 FIELDS 8", key(index)), |command, field| {
            format!("{command} field{field} value{field}")
        })
    }),
    ("field of a large hash", 1_000_000, |index| format!("HSET h {} {VALUE}", key(index))),
    ("field of a large hash, with expiry", 1_000_000, |index| {
        format!("HSETEX h EX 9999 FIELDS 1 {} {VALUE}", key(index))
    }),
    ("member of a sorted set", 1_000_000, |index| {
        format!("ZADD z {} {}", index * 7919 % 1_000_003, key(index))
    }),
    ("element of a list", 1_000_000, |_| format!("RPUSH l {VALUE}")),
];

/// The longest that a PING waits while `work` runs, in milliseconds.
fn worst_wait(server: &Running, work: impl FnOnce(&mut Client)) -> f64 {
    let (is_done, mut prober) = (AtomicBool::new(false), server.process.client());
    thread::scope(|scope| {
        let probe = scope.spawn(|| {
            let mut worst = Duration::ZERO;
            while !is_done.load(Relaxed) {
                let start = Instant::now();
                prober.run("PING");
                worst = worst.max(start.elapsed());
                thread::sleep(Duration::from_millis(1));
            }
            worst.as_secs_f64() * 1000.0
        });
        work(&mut server.process.client());
        is_done.store(true, Relaxed);
        probe.join().unwrap()
    })
}

/// Takes a snapshot, and meanwhile runs commands for random numbers below `count`.
fn save_under_load(client: &mut Client, count: usize, command: fn(usize) -> String) {
    client.run("BGSAVE");
    while {
        fill(client, 10_000, |_| command(fastrand::usize(..count)));
        client.info("rdb_bgsave_in_progress") == "1"
    } {}
}

fn restart_seconds(kind: Kind, dir: &std::path::Path, args: &[&str]) -> f64 {
    let start = Instant::now();
    let process = kind.start_in(dir, args);
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!(process.client().int("DBSIZE"), MANY as i64);
    seconds
}

/// The worst wait while a million fields expire in the same millisecond.
fn wait_during_field_expiry(kind: Kind, hashes: usize) -> f64 {
    if !kind.can_run(true) {
        return f64::NAN;
    }
    let fill_until = |due: SystemTime| {
        let (server, at) = (kind.start(&[]), due.duration_since(UNIX_EPOCH).unwrap().as_millis());
        fill(&mut server.process.client(), 1_000_000, |index| {
            format!("HSETEX h{} PXAT {at} FIELDS 1 {} {VALUE}", index % hashes, key(index))
        });
        server
    };
    // A first run shows how long this server needs to take the fields.
    let start = Instant::now();
    fill_until(SystemTime::now() + Duration::from_secs(9999));
    let due = SystemTime::now() + start.elapsed().mul_f64(1.5) + Duration::from_secs(1);
    let server = fill_until(due);
    let left =
        due.duration_since(SystemTime::now()).expect("the fields are set before they expire");
    thread::sleep(left.saturating_sub(Duration::from_millis(50)));
    worst_wait(&server, |client| {
        while client.int("DBSIZE") > 0 {
            thread::sleep(Duration::from_millis(20));
        }
    })
}

/// In milliseconds.
fn worst_setbit_during_save(kind: Kind) -> f64 {
    const MEGABYTE: usize = 1 << 20;
    let server = kind.start(&[]);
    let mut client = server.process.client();
    // Zeros would be saved too quickly, and might never be given pages.
    let letters: String = std::iter::repeat_with(fastrand::alphanumeric).take(MEGABYTE).collect();
    for index in (0..256).rev() {
        client.call(&["SETRANGE", "bits", &(index * MEGABYTE).to_string(), &letters]);
    }
    client.run("BGSAVE");
    let mut worst = Duration::ZERO;
    while {
        // No letter has its first bit set, so each SETBIT changes the string.
        let (offset, start) = (fastrand::usize(..256 * MEGABYTE) * 8, Instant::now());
        client.int(&format!("SETBIT bits {offset} 1"));
        worst = worst.max(start.elapsed());
        thread::sleep(Duration::from_millis(1));
        client.info("rdb_bgsave_in_progress") == "1"
    } {}
    worst.as_secs_f64() * 1000.0
}

fn bytes_per_receipt() -> f64 {
    const COUNT: usize = 1_000_000;
    let server = Kind::Tuttidb.start(&[]);
    let mut client = server.process.client();
    client.run("MSET a 1000000000 b 1000000000");
    let before = server.resident_bytes();
    let transfer = |index| format!("MULTI;TX.ONCE pay:{index:012} 3600;DECRBY a 7;INCRBY b 7;EXEC");
    fill(&mut client, COUNT, transfer);
    thread::sleep(Duration::from_millis(1500));
    (server.resident_bytes() - before) / COUNT as f64
}

/// Adds a row of figures in which lower is better.
pub fn compare(rows: &mut Vec<String>, name: &str, rounds: &[[f64; servers::COUNT]]) {
    let [own, seven, eight, valkey] =
        std::array::from_fn(|index| median(rounds.iter().map(|round| round[index])));
    let cells = [own, seven, eight, valkey]
        .map(|figure| cell(figure, if figure < 1.0 { 2 } else { 1 }))
        .join(" | ");
    rows.push(format!("{name} | **{:.2}** | {cells}", own / seven.min(eight).min(valkey)));
}

pub fn print_comparisons(rows: &[String]) {
    print_table("Lower is better | Ratio | tuttidb | Redis 7 | Redis 8 | Valkey 9", rows);
}

pub fn run(plan: &Plan) {
    let mut rows = Vec::new();
    for (name, count, command) in
        SHAPES.iter().filter(|(name, ..)| plan.wants(&format!("memory: {name};")))
    {
        let bytes = |kind: Kind| {
            if !kind.can_run(uses_field_expiry(&command(0))) {
                return f64::NAN;
            }
            let server = kind.start(&[]);
            let before = server.resident_bytes();
            fill(&mut server.process.client(), *count, command);
            thread::sleep(Duration::from_millis(1500));
            (server.resident_bytes() - before) / *count as f64
        };
        let rounds = plan.repeat(|| servers::ALL.map(bytes));
        compare(&mut rows, &format!("resident bytes per {name}"), &rounds);
    }
    if plan.wants("memory: receipt of TX.ONCE") {
        let bytes = median(plan.repeat(bytes_per_receipt));
        println!("\nA transfer's receipt takes {bytes:.1} resident bytes, with a key of 16.");
    }
    if plan.wants("memory: maxmemory") {
        let megabytes = |kind: Kind| {
            let server = kind.start(&["--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru"]);
            let (mut client, text, mut most) = (server.process.client(), "v".repeat(2000), 0.0);
            for step in 0..100 {
                let write = |index| {
                    format!(
                        "SET {} {}",
                        key(step * 10_000 + index),
                        &text[..index * 7919 % 2000 + 1]
                    )
                };
                fill(&mut client, 10_000, write);
                most = server.resident_bytes().max(most);
            }
            most / f64::from(1 << 20)
        };
        compare(
            &mut rows,
            "resident MB under `maxmemory 100mb` and a gigabyte of writes",
            &plan.repeat(|| servers::ALL.map(megabytes)),
        );
    }
    if plan.wants("pause: 5 million keys") {
        let rounds = plan.repeat(|| {
            servers::ALL.map(|kind| {
                let server = kind.start(&[]);
                let wait = worst_wait(&server, |client| {
                    fill(client, MANY, set);
                    save_under_load(client, MANY, set);
                    client.run("FLUSHALL ASYNC");
                    thread::sleep(Duration::from_millis(500));
                });
                drop(server.process);
                (wait, restart_seconds(kind, server.dir.path(), &[]))
            })
        });
        let waits: Vec<_> = rounds.iter().map(|round| round.map(|(wait, _)| wait)).collect();
        compare(
            &mut rows,
            "worst wait while 5 million keys are written, saved and flushed, ms",
            &waits,
        );
        let restarts: Vec<_> =
            rounds.iter().map(|round| round.map(|(_, seconds)| seconds)).collect();
        compare(&mut rows, "restart from a snapshot of 5 million keys, s", &restarts);
    }
    for (name, hashes) in [("one hash", 1), ("100,000 hashes", 100_000)] {
        if plan.wants(&format!("pause: field expiry in {name}")) {
            let wait = |kind| wait_during_field_expiry(kind, hashes);
            let name = format!("worst wait while a million fields of {name} expire together, ms");
            compare(&mut rows, &name, &plan.repeat(|| servers::ALL.map(wait)));
        }
    }
    if plan.wants("restart: log") {
        let args = ["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"];
        let dirs = servers::ALL.map(|kind| {
            let Running { mut process, dir } = kind.start(&args);
            fill(&mut process.client(), MANY, set);
            process.client().send("SHUTDOWN");
            process.wait();
            (kind, dir)
        });
        let rounds = plan.repeat(|| {
            dirs.each_ref().map(|(kind, dir)| restart_seconds(*kind, dir.path(), &args))
        });
        compare(&mut rows, "restart from an AOF of 5 million keys, s", &rounds);
    }
    if plan.wants("pause: large key") {
        let add = |index| format!("ZADD z {} {}", fastrand::u32(..), key(index));
        let servers = servers::ALL.map(|kind| kind.start(&[]));
        servers.iter().for_each(|server| fill(&mut server.process.client(), 1_000_000, add));
        let rounds = plan.repeat(|| {
            servers
                .each_ref()
                .map(|server| worst_wait(server, |client| save_under_load(client, 1_000_000, add)))
        });
        compare(
            &mut rows,
            "worst wait while a sorted set of a million is written during a snapshot, ms",
            &rounds,
        );
    }
    if plan.wants("pause: SETBIT on a large string") {
        let rounds = plan.repeat(|| servers::ALL.map(worst_setbit_during_save));
        compare(&mut rows, "worst SETBIT on a string of 256 MB during a snapshot, ms", &rounds);
    }
    print_comparisons(&rows);
}
