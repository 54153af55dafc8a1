//! A cluster: what a shard costs beside a standalone server, and a move of slots beside Redis 8's.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

use tempfile::TempDir;

use crate::load::{self, fill};
use crate::servers::{Kind, Running, busy_seconds, resident_bytes, scratch};
use crate::support::cluster::{addresses, redirection, start_node, tags, tool};
use crate::support::group::{Member, Port, Probe};
use crate::support::{Client, Reply, TIMEOUT, wait_until};
use crate::workloads::{GET, SET, TAGGED_TRANSFER, VALUE, Workload, key};
use crate::{Plan, in_random_order, median, print_table};

const CONNECTIONS: usize = 50;
const TURN: Duration = Duration::from_millis(500);
/// A second shard takes half of them.
const KEYS: usize = 2_000_000;

/// Servers with the default settings. The directories come second so that they outlive them.
fn start_nodes(count: usize) -> (Vec<Member>, Vec<TempDir>) {
    let dirs: Vec<_> = (0..count).map(|_| scratch()).collect();
    let node = |dir: &TempDir| start_node(&["--dir", dir.path().to_str().unwrap(), "--save", ""]);
    (dirs.iter().map(node).collect(), dirs)
}

fn compare_shard(plan: &Plan, workload: Workload, depth: usize) -> String {
    let (shard, _dirs) = start_nodes(1);
    tool(&format!("create {}", shard[0].address)).unwrap();
    let alone = Kind::Tuttidb.start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let servers = [shard[0].address, alone.process.address].map(|address| {
        (address, workload.prepare(&mut Client::connect(address).unwrap(), CONNECTIONS, depth))
    });
    let rng = &mut fastrand::Rng::with_seed(1);
    let mut turns = || {
        in_random_order::<f64, 2>(rng, |index| {
            alone.process.client().wait_for_info("aof_rewrite_in_progress", "0");
            workload.rate(&load::drive(servers[index].0, &servers[index].1, TURN))
        })
    };
    let rounds = plan.repeat(|| [(); 3].map(|()| turns())).concat();
    let of = |figure: fn(&[f64; 2]) -> f64| median(rounds.iter().map(figure));
    let (ratio, own, peer) = (of(|[a, b]| a / b), of(|[a, _]| a / 1e3), of(|[_, b]| b / 1e3));
    format!("**{ratio:.2}** | {own:.0} | {peer:.0}")
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn fill_keys(mut client: Client, count: usize) {
    fill(&mut client, count, |index| format!("SET {} {VALUE}", key(index)));
}

fn assert_halved(mut target: Client, count: usize) {
    assert!((target.int("DBSIZE") as usize).abs_diff(count / 2) < count / 100);
}

/// Redis keeps no AOF here, and its tool has the default options.
fn time_redis() -> f64 {
    let buses = [Port::reserve(), Port::reserve()];
    let [source, target]: [Running; 2] = buses.each_ref().map(|bus| {
        Kind::Redis(8).start(&[
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &bus.number.to_string(),
        ])
    });
    let meet =
        format!("CLUSTER MEET 127.0.0.1 {} {}", target.process.address.port(), buses[1].number);
    assert_eq!(
        source.process.client().run(&format!("CLUSTER ADDSLOTSRANGE 0 16383\n{meet}")),
        "+OK"
    );
    for server in [&source, &target] {
        let is_ready = || server.process.client().run("CLUSTER INFO").contains("cluster_state:ok");
        wait_until("Redis's cluster is ready", is_ready);
    }
    fill_keys(source.process.client(), KEYS);
    let mut cli =
        Command::new(Path::new(&env::var("REDIS_8").unwrap()).with_file_name("redis-cli"));
    cli.args(["--cluster", "rebalance", &source.process.address.to_string()]);
    cli.arg("--cluster-use-empty-masters").stdout(Stdio::null());
    let taken = seconds(|| assert!(cli.status().unwrap().success()));
    assert_halved(target.process.client(), KEYS);
    taken
}

/// Has a second shard take half of `count` keys, and calls `watch` all the while. Returns the seconds
/// that the move takes, and the most that `watch` has returned.
fn time_move(
    count: usize,
    watch: impl FnOnce(&[Member]) -> Box<dyn FnMut() -> f64 + Send>,
) -> (f64, f64) {
    let (nodes, _dirs) = start_nodes(2);
    let first = nodes[0].address;
    tool(&format!("create {first}")).unwrap();
    fill_keys(nodes[0].client(), count);
    tool(&format!("add {first} {}", nodes[1].address)).unwrap();
    // The filling may have left a compaction running.
    wait_until("the source is idle", || processor_share(&nodes[0]) < 0.05);
    let (mut watch, is_done) = (watch(&nodes), AtomicBool::new(false));
    thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut most = 0f64;
            while !is_done.load(Relaxed) {
                most = most.max(watch());
                thread::sleep(Duration::from_millis(2));
            }
            most
        });
        let taken = seconds(|| drop(tool(&format!("rebalance {first}")).unwrap()));
        is_done.store(true, Relaxed);
        assert_halved(nodes[1].client(), count);
        (taken, watcher.join().unwrap())
    })
}

/// How far the source's resident set has grown, in megabytes.
fn watch_memory(nodes: &[Member]) -> Box<dyn FnMut() -> f64 + Send> {
    let (source, before) = (nodes[0].pid(), resident_bytes(nodes[0].pid()));
    Box::new(move || (resident_bytes(source) - before) / 1e6)
}

/// The milliseconds that it takes to write to every 64th slot that moves, so to each move, and to
/// follow any redirections.
fn watch_writes(nodes: &[Member]) -> Box<dyn FnMut() -> f64 + Send> {
    let connect = |at: SocketAddr| Probe::connect(at, TIMEOUT).unwrap();
    let mut shards = [0, 1].map(|index| connect(nodes[index].address));
    let mut due: Vec<String> =
        tags()[8192..].iter().step_by(64).map(|it| format!("INCR {it}")).collect();
    Box::new(move || {
        let start = Instant::now();
        let (mut left, mut shard) = (due.clone(), 0);
        while !left.is_empty() {
            let count = shards[shard].send(&left.join("\n")).unwrap();
            let mut replies = shards[shard].receive(count).unwrap().into_iter();
            left.retain(|_| match replies.next().unwrap() {
                Reply::Int(_) => false,
                other => {
                    redirection(&other).map(|_| true).expect("a write succeeds or is redirected")
                }
            });
            // A slot that has moved is not held again.
            due.retain(|write| !left.contains(write));
            shard = 1 - shard;
        }
        start.elapsed().as_secs_f64() * 1e3
    })
}

fn compare_move(plan: &Plan) {
    let rounds = plan.repeat(|| {
        let ((own, memory), redis) = (time_move(KEYS, watch_memory), time_redis());
        let (wait, tenth) = (time_move(KEYS, watch_writes).1, time_move(KEYS / 10, watch_memory).1);
        [redis / own, own, redis, wait, memory, tenth]
    });
    let [ratio, own, redis, wait, memory, tenth] =
        std::array::from_fn(|index| median(rounds.iter().map(|round| round[index])));
    print_table(
        "Moving a million keys | Ratio | tuttidb, s | Redis 8, s",
        &[format!("to a second shard | **{ratio:.1}** | {own:.1} | {redis:.1}")],
    );
    println!("\nThe worst wait of a write to a moving slot is {wait:.0} ms.");
    println!(
        "The source grows by at most {memory:.0} MB, and by {tenth:.0} MB with a tenth of the keys."
    );
}

/// The share of a core that a member uses over a second.
fn processor_share(member: &Member) -> f64 {
    let before = busy_seconds(member.pid());
    let taken = seconds(|| thread::sleep(Duration::from_secs(1)));
    (busy_seconds(member.pid()) - before) / taken
}

/// The costs that grow with the number of shards.
fn measure_upkeep(plan: &Plan, shards: usize) -> String {
    const MESSAGES: usize = 2000;
    let (nodes, _dirs) = start_nodes(shards);
    tool(&format!("create {}", addresses(&nodes))).unwrap();
    let Reply::Bulk(state) = nodes[0].client().call(&["CLUSTER", "INSPECT"]) else {
        panic!("no state")
    };
    let idle = |node| median(plan.repeat(|| processor_share(node))) * 100.0;
    let (keeper, other) = (idle(&nodes[0]), idle(&nodes[1]));
    let mut listeners: Vec<_> = nodes.iter().map(Member::client).collect();
    listeners.iter_mut().for_each(|listener| drop(listener.run("SUBSCRIBE channel")));
    let (mut client, before) = (nodes[1].client(), busy_seconds(nodes[1].pid()));
    for _ in 0..MESSAGES {
        assert_eq!(client.run("PUBLISH channel message"), ":1");
        listeners.iter_mut().for_each(|listener| drop(listener.read()));
    }
    let publish = (busy_seconds(nodes[1].pid()) - before) * 1e6 / MESSAGES as f64;
    format!("{shards} | {} | {keeper:.2} | {other:.2} | {publish:.0}", state.len())
}

pub fn run(plan: &Plan) {
    let mut rows = Vec::new();
    for (name, workload) in [("transfer", TAGGED_TRANSFER), ("SET", SET), ("GET", GET)] {
        for (name, depth) in [16, 1].map(|depth| (format!("{name}, depth {depth}"), depth)) {
            if plan.wants(&format!("cluster: shard: {name};")) {
                rows.push(format!("{name} | {}", compare_shard(plan, workload, depth)));
            }
        }
    }
    print_table("Work | Ratio | A shard of one, k/s | Standalone, k/s", &rows);
    if plan.wants("cluster: move") {
        compare_move(plan);
    }
    if plan.wants("cluster: upkeep") {
        print_table(
            "Shards | A shard's state, bytes | Idle keeper, % of a core | Another idle shard, % | \
             PUBLISH on its sender, µs",
            &[2, 8, 32].map(|shards| measure_upkeep(plan, shards)),
        );
    }
}
