//! Operations a second with 50 connections.

use std::array;
use std::time::{Duration, Instant};

use crate::chart::Bar;
use crate::load::{self, Exchange};
use crate::servers::{self, COUNT, Kind, Running};
use crate::workloads::*;
use crate::{Plan, cell, in_random_order, median, print_table};

const CONNECTIONS: usize = 50;
/// A machine's speed drifts, so a round is many short turns.
const TURN: Duration = Duration::from_millis(125);
const TURNS_PER_ROUND: usize = 4;

#[derive(Clone, Copy)]
enum Mode {
    Memory,
    Aof(&'static str),
    Replica,
}

/// A name, the pipeline depth, tuttidb's workload, Redis's workload, and how the servers run.
type Scenario = (&'static str, usize, Workload, Workload, Mode);

const fn same(name: &'static str, depth: usize, workload: Workload) -> Scenario {
    (name, depth, workload, workload, Mode::Memory)
}

const SCENARIOS: &[Scenario] = &[
    same("GET", 16, GET),
    same("SET", 16, SET),
    same("transfer", 16, TRANSFER),
    same("WATCH loop", 16, WATCH),
    ("TX.ATOMIC transfer vs plain", 16, ATOMIC, TRANSFER, Mode::Memory),
    ("TX.ONCE transfer vs plain", 16, ONCE, TRANSFER, Mode::Memory),
    ("TX.ONCE transfer vs Lua", 16, ONCE, ONCE_IN_LUA, Mode::Memory),
    ("transfer, everysec", 16, TRANSFER, TRANSFER, Mode::Aof("everysec")),
    ("transfer, always", 16, TRANSFER, TRANSFER, Mode::Aof("always")),
    ("transfer, one replica", 16, TRANSFER, TRANSFER, Mode::Replica),
    same("EVALSHA transfer", 16, EVALSHA),
    same("HSET", 16, HSET),
    same("HSETEX", 16, HSETEX),
    same("HEXPIRE", 16, HEXPIRE),
    same("HSETEX on a large hash", 16, LARGE_HSETEX),
    same("HEXPIRE on a large hash", 16, LARGE_HEXPIRE),
    same("LPUSH with RPOP", 16, LIST),
    same("SADD", 16, SADD),
    same("ZADD", 16, ZADD),
    same("ZRANGE", 16, ZRANGE),
    same("XADD", 16, XADD),
    same("GET", 1, GET),
    same("SET", 1, SET),
    same("transfer", 1, TRANSFER),
    same("WATCH loop", 1, WATCH),
    ("guarded debit vs WATCH loop", 1, HOT_GUARD, HOT_WATCH, Mode::Memory),
];

struct ServerUnderLoad {
    server: Running,
    replica: Option<Running>,
    workload: Workload,
    scripts: Vec<Vec<Exchange>>,
}

struct Turn {
    rate: f64,
    p99: f64,
    /// The processor time of the server and of the generator, each as a share of one core.
    busy: f64,
    generator_busy: f64,
}

impl ServerUnderLoad {
    fn new(kind: Kind, depth: usize, workload: Workload, mode: Mode) -> Self {
        let server = kind.start(&match mode {
            Mode::Aof(policy) => vec!["--appendonly", "yes", "--appendfsync", policy],
            _ => vec!["--repl-diskless-sync-delay", "0"],
        });
        let scripts = workload.prepare(&mut server.process.client(), CONNECTIONS, depth);
        let port = server.process.address.port().to_string();
        let replica =
            matches!(mode, Mode::Replica).then(|| kind.start(&["--replicaof", "127.0.0.1", &port]));
        let contender = Self { server, replica, workload, scripts };
        contender.turn(3 * TURN);
        contender
    }

    fn turn(&self, duration: Duration) -> Turn {
        self.settle();
        let own_seconds = || servers::busy_seconds(std::process::id());
        let (start, before, own_before) =
            (Instant::now(), self.server.busy_seconds(), own_seconds());
        let measured = load::drive(self.server.process.address, &self.scripts, duration);
        let (seconds, busy) = (start.elapsed().as_secs_f64(), self.server.busy_seconds() - before);
        let generator_busy = (own_seconds() - own_before) / seconds;
        // What a replica has yet to apply is part of the work.
        let lag = Instant::now();
        self.settle();
        let share = if self.replica.is_some() {
            seconds / (seconds + lag.elapsed().as_secs_f64())
        } else {
            1.0
        };
        Turn {
            rate: self.workload.rate(&measured) * share,
            p99: measured.p99,
            busy: busy / seconds,
            generator_busy,
        }
    }

    /// Waits for background work that would take CPU time from the next server's turn.
    fn settle(&self) {
        let mut client = self.server.process.client();
        if self.replica.is_some() {
            assert_eq!(client.run("SET settled 1\nWAIT 1 0"), ":1");
        }
        client.wait_for_info("aof_rewrite_in_progress", "0");
    }
}

impl Drop for ServerUnderLoad {
    fn drop(&mut self) {
        // A primary that stops would wait for its replica.
        self.replica = None;
        if !std::thread::panicking() {
            self.server.stop();
        }
    }
}

fn take_turns(
    contenders: &[Option<ServerUnderLoad>; COUNT],
    rng: &mut fastrand::Rng,
) -> [Turn; COUNT] {
    let absent = || Turn { rate: f64::NAN, p99: f64::NAN, busy: 0.0, generator_busy: 0.0 };
    in_random_order(rng, |index| contenders[index].as_ref().map_or_else(absent, |it| it.turn(TURN)))
}

/// Returns the bars for the chart, if all scenarios were measured.
pub fn run(plan: &Plan) -> Option<Vec<Bar>> {
    let (mut rows, mut bars) = (Vec::new(), Vec::new());
    for &(name, depth, ours, theirs, mode) in SCENARIOS {
        let name = format!("{name}, depth {depth}");
        if !plan.wants(&format!("throughput: {name};")) {
            continue;
        }
        let contenders = servers::ALL.map(|kind| {
            let workload = if kind == Kind::Tuttidb { ours } else { theirs };
            kind.can_run(workload.is_recent())
                .then(|| ServerUnderLoad::new(kind, depth, workload, mode))
        });
        let mut rng = fastrand::Rng::with_seed(0);
        let rounds = plan.repeat(|| {
            let turns = [(); TURNS_PER_ROUND].map(|()| take_turns(&contenders, &mut rng));
            array::from_fn(|index| {
                let mean = |figure: fn(&Turn) -> f64| {
                    turns.iter().map(|all| figure(&all[index])).sum::<f64>()
                        / TURNS_PER_ROUND as f64
                };
                Turn {
                    rate: mean(|it| it.rate),
                    p99: mean(|it| it.p99),
                    busy: mean(|it| it.busy),
                    generator_busy: mean(|it| it.generator_busy),
                }
            })
        });
        let of = |figure: &dyn Fn(&[Turn; COUNT]) -> f64| median(rounds.iter().map(figure));
        let rates: [f64; COUNT] = array::from_fn(|index| of(&|turns| turns[index].rate));
        let peers = (1..COUNT).filter(|index| contenders[*index].is_some());
        let best = peers.max_by(|a, b| rates[*a].total_cmp(&rates[*b])).unwrap();
        let ratio = of(&|turns| turns[0].rate / turns[best].rate);
        let [own, seven, eight, valkey] = rates.map(|rate| cell(rate / 1000.0, 0));
        let p99 = of(&|turns| turns[0].p99 / turns[best].p99);
        let (busy, generator) =
            (of(&|turns| turns[0].busy) * 100.0, of(&|turns| turns[0].generator_busy) * 100.0);
        rows.push(format!("{name} | **{ratio:.2}** | {own} | {seven} | {eight} | {valkey} | {p99:.2} | {busy:.0}% / {generator:.0}%"));
        bars.push((name, ratio));
    }
    print_table(
        "Work | Ratio | tuttidb, k/s | Redis 7, k/s | Redis 8, k/s | Valkey 9, k/s | p99 ratio | Busy: tuttidb / generator",
        &rows,
    );
    if plan.wants("throughput: cost of TX.ATOMIC") {
        let [atomic, plain] = [ATOMIC, TRANSFER]
            .map(|workload| ServerUnderLoad::new(Kind::Tuttidb, 16, workload, Mode::Memory));
        let ratio = || {
            median((0..=TURNS_PER_ROUND).map(|_| atomic.turn(TURN).rate / plain.turn(TURN).rate))
        };
        println!(
            "\nAtomic transfers at depth 16 run at {:.2} of our plain ones.",
            median(plan.repeat(ratio))
        );
    }
    (bars.len() == SCENARIOS.len()).then_some(bars)
}
