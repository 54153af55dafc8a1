//! A group of three, beside Redis 8 with two replicas that all fsync.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use tempfile::TempDir;

use crate::load::{self, Exchange, fill};
use crate::servers::{Kind, Running, resident_bytes, scratch};
use crate::support::group::{Group, Member, Probe};
use crate::support::{Client, Reply};
use crate::workloads::{GET, KEYS, TRANSFER, VALUE, Workload, key};
use crate::{Plan, median, print_table};

const CONNECTIONS: usize = 50;
const TURN: Duration = Duration::from_millis(500);

/// A rate, and its p99.
type Turn = (f64, f64);

/// It has the default settings, and the directories come second so that they outlive it.
fn start_group() -> (Group, [TempDir; 3]) {
    let dirs = [(); 3].map(|()| scratch());
    let member = |dir: &TempDir| Member::new(&["--dir", dir.path().to_str().unwrap()]);
    (Group::found(dirs.iter().map(member).collect()), dirs)
}

/// The primary comes first.
fn start_redis() -> [Running; 3] {
    let args =
        ["--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0"];
    let primary = Kind::Redis(8).start(&args);
    let port = primary.process.address.port().to_string();
    let replica =
        || Kind::Redis(8).start(&[&args[..], &["--replicaof", "127.0.0.1", &port]].concat());
    [primary, replica(), replica()]
}

/// Waits for background work that would take CPU time from the group's turn.
fn settle_redis(servers: &[Running; 3]) {
    assert_eq!(servers[0].process.client().run("SET settled 1\nWAITAOF 1 2 0"), "*2 :1 :2");
    servers.iter().for_each(|it| it.process.client().wait_for_info("aof_rewrite_in_progress", "0"));
}

fn compare_throughput(plan: &Plan, workload: Workload, depth: usize) -> String {
    let ((group, _dirs), redis) = (start_group(), start_redis());
    let (leader, primary) = (group[group.leader()].address, redis[0].process.address);
    let prepare = |mut client: Client| workload.prepare(&mut client, CONNECTIONS, depth);
    let (ours, mut theirs) = (prepare(group.client()), prepare(redis[0].process.client()));
    let writes = workload.operation.ends_with("EXEC");
    let exchanges = theirs.iter_mut().flatten().filter(|_| writes);
    exchanges.for_each(|exchange| exchange.add("WAITAOF 1 1 0"));
    // WAITAOF answers with an array, as an EXEC does.
    let share = if writes { depth as f64 / (depth + 1) as f64 } else { 1.0 };
    let turn = |address, scripts: &[Vec<Exchange>]| {
        settle_redis(&redis);
        group.settle();
        let measured = load::drive(address, scripts, TURN);
        (workload.rate(&measured), measured.p99)
    };
    let rounds = plan.repeat(|| [turn(leader, &ours), turn(primary, &theirs)]);
    let of = |figure: &dyn Fn(&[Turn; 2]) -> f64| median(rounds.iter().map(figure));
    let (ratio, p99) = (of(&|[a, b]| a.0 / (b.0 * share)), of(&|[a, b]| a.1 / b.1));
    let (own, peer) = (of(&|[a, _]| a.0 / 1000.0), of(&|[_, b]| b.0 * share / 1000.0));
    format!("**{ratio:.2}** | {own:.0} | {peer:.0} | {p99:.2}")
}

/// The longest time without a commit while `disturb` runs, in milliseconds. One client writes all the
/// time, and after any failure tries the next member.
fn longest_gap(group: &mut Group, disturb: impl FnOnce(&mut Group)) -> f64 {
    let addresses: Vec<_> = group.members.iter().map(|member| member.address).collect();
    let is_done = AtomicBool::new(false);
    let write = || {
        let (mut last, mut longest) = (Instant::now(), Duration::ZERO);
        for address in addresses.iter().cycle() {
            let mut probe = Probe::connect(*address, Duration::from_secs(5));
            while let Some(Reply::Int(_)) = probe.as_mut().and_then(|it| it.run("INCR n")) {
                (longest, last) = (longest.max(last.elapsed()), Instant::now());
                if is_done.load(Relaxed) {
                    return longest.as_secs_f64() * 1000.0;
                }
            }
            thread::sleep(Duration::from_millis(1));
        }
        unreachable!("the group has members");
    };
    thread::scope(|scope| {
        let writer = scope.spawn(write);
        thread::sleep(Duration::from_millis(200 + fastrand::u64(..200)));
        disturb(group);
        is_done.store(true, Relaxed);
        writer.join().unwrap()
    })
}

fn measure_failover(plan: &Plan) {
    let (mut group, _dirs) = start_group();
    let rounds = plan.repeat(|| {
        let leader = group.settle();
        let killed = longest_gap(&mut group, |group| {
            group[leader].kill();
            group.leader();
        });
        group.start_all();
        group.settle();
        let transfer = |group: &mut Group| assert_eq!(group.client().run("GROUP TRANSFER"), "+OK");
        (killed, longest_gap(&mut group, transfer))
    });
    let (killed, planned) =
        (median(rounds.iter().map(|it| it.0)), median(rounds.iter().map(|it| it.1)));
    println!(
        "\nWrites resume {killed:.0} ms after kill -9 of the leader, and {planned:.0} ms after GROUP TRANSFER."
    );
}

fn measure_burst() {
    let (group, _dirs) = start_group();
    let (leader, scripts) =
        (&group[group.leader()], TRANSFER.prepare(&mut group.client(), CONNECTIONS, 16));
    let term = leader.status().int("term");
    let rate = load::drive(leader.address, &scripts, Duration::from_secs(10)).arrays / 1000.0;
    let elections = group[group.leader()].status().int("term") - term;
    println!("\nTen seconds at {rate:.0} k transfers a second cause {elections} elections.");
}

fn size_of(dir: &Path) -> f64 {
    let files = fs::read_dir(dir.join("group")).unwrap();
    files.filter_map(|file| file.ok()?.metadata().ok()).map(|file| file.len() as f64).sum()
}

fn measure_absence() {
    const MILLION: usize = 1_000_000;
    let (mut group, dirs) = start_group();
    let leader = group.leader();
    let absent = group.others(leader)[0];
    group[absent].kill();
    let (mut client, mut rows) = (group.client(), Vec::new());
    for half in ["first", "second"] {
        let (mut memory, mut disk) = (0.0, 0.0);
        for step in 0..50 {
            fill(&mut client, MILLION / 10, |index| {
                format!("SET {} {VALUE}{step}", key(index % KEYS))
            });
            memory = resident_bytes(group[leader].pid()).max(memory);
            disk = size_of(dirs[leader].path()).max(disk);
        }
        rows.push(format!("the {half} five million | {:.0} | {:.0}", memory / 1e6, disk / 1e6));
    }
    print_table(
        "Writes while a member is down | The leader's most resident MB | Its most MB on disk",
        &rows,
    );
    let start = Instant::now();
    group.start_all();
    group.settle();
    assert_eq!(group[absent].client().text(&format!("GET {}", key(0))), Some(format!("{VALUE}49")));
    println!("\nThe member then starts and catches up in {:.1} s.", start.elapsed().as_secs_f64());
}

pub fn run(plan: &Plan) {
    let mut rows = Vec::new();
    for (name, workload, depth) in
        [("transfer", TRANSFER, 16), ("transfer", TRANSFER, 1), ("GET", GET, 16), ("GET", GET, 1)]
    {
        let name = format!("{name}, depth {depth}");
        if plan.wants(&format!("group: {name};")) {
            rows.push(format!("{name} | {}", compare_throughput(plan, workload, depth)));
        }
    }
    print_table("Work | Ratio | A group, k/s | Redis 8, k/s | p99 ratio", &rows);
    if plan.wants("group: failover") {
        measure_failover(plan);
    }
    if plan.wants("group: burst") {
        measure_burst();
    }
    if plan.wants("group: absence") {
        measure_absence();
    }
}
