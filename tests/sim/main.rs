//! A deterministic simulator. From one seed, it runs a primary and its replicas, a group, or a cluster,
//! and their clients on one thread, injects faults, and checks what the clients were told.
//! `CONTRIBUTING.md` shows how to run it.

#[path = "../support/checker.rs"]
mod checker;
mod clients;
mod cluster;
mod connection;
#[allow(dead_code)]
#[path = "../support/disk.rs"]
mod disk;
mod faults;
mod group;
mod history;
mod link;
mod machine;
mod network;
mod operator;
mod process;
mod raft;
#[cfg(feature = "lua")]
mod scripts;
mod slow;
mod time;
mod workload;
mod world;

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{env, panic, thread};

use time::Counts;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use world::{Task, World};

/// A run is mostly small allocations, and long runs are limited by processor time.
#[cfg(feature = "server")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy)]
enum Setup {
    Replicas,
    Group,
    Cluster,
    #[cfg(feature = "lua")]
    PausedScript,
}

/// Runs one seed, and panics if a guarantee is broken. Returns a hash of every packet and its time.
fn simulate(setup: Setup, seed: u64, is_verbose: bool) -> (u64, Counts) {
    tuttidb_engine::hash::use_fixed_key();
    let log = tracing_subscriber::fmt().without_time().with_target(false).with_test_writer();
    let log = log.finish().with(filter_fn(|it| !it.target().starts_with("openraft")));
    let _server_log = is_verbose.then(|| tracing::subscriber::set_default(log));
    time::begin(seed, is_verbose);
    cluster::ledger::begin(Vec::new());
    match setup {
        Setup::Replicas => check_one_database(World::with_replicas()),
        Setup::Group => check_one_database(group::world()),
        Setup::Cluster => cluster::simulate(),
        #[cfg(feature = "lua")]
        Setup::PausedScript => scripts::simulate(),
    }
    time::end()
}

fn check_one_database(world: World) {
    let clients = (0..3).map(|_| Box::pin(clients::run(&world)) as Task).collect();
    let script = async {
        if world.is_group() {
            return group::run(&world).await;
        }
        faults::inject_all(&world).await;
        world.is_storm.set(false);
        operator::check_recovery(&world, operator::replicas(&world)).await;
    };
    world.run(Box::pin(script), clients);
    let history = world.history.take();
    let is_one = if world.is_group() { history.check_one_history() } else { Ok(()) };
    history.check().and(is_one).unwrap_or_else(|violation| panic!("{violation}"));
}

/// Runs the seeds on all cores, until one fails. Returns how often each event happened.
fn simulate_all(setup: Setup, seeds: Range<u64>) -> Counts {
    let (next, failed) = (AtomicU64::new(seeds.start), AtomicU64::new(u64::MAX));
    let (total, counts) = (seeds.end - seeds.start, Mutex::new(Counts::new()));
    let work = || {
        while failed.load(Relaxed) == u64::MAX
            && let seed = next.fetch_add(1, Relaxed)
            && seed < seeds.end
        {
            let Ok((_, events)) = panic::catch_unwind(|| simulate(setup, seed, total == 1)) else {
                failed.fetch_min(seed, Relaxed);
                return;
            };
            let mut counts = counts.lock().unwrap();
            events.iter().for_each(|(event, count)| *counts.entry(event).or_default() += count);
            if counts["settings"] % 1000 == 0 {
                // The test harness would hold back what `eprintln!` prints.
                #[allow(clippy::explicit_write)]
                writeln!(io::stderr(), "{} of {total} seeds pass", counts["settings"]).unwrap();
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| _ = scope.spawn(work));
    });
    let failed = failed.into_inner();
    assert!(failed == u64::MAX, "replay it with SIM_SEEDS={failed}");
    counts.into_inner().unwrap()
}

#[test]
fn every_seed_of_a_primary_keeps_the_guarantees() {
    check_seeds(Setup::Replicas, 300, &[&EVENTS[..], &EVENTS_OF_REPLICAS].concat());
}

#[test]
fn every_seed_of_a_group_keeps_the_guarantees() {
    check_seeds(Setup::Group, 150, &[&EVENTS[..], &EVENTS_OF_GROUPS].concat());
}

#[test]
fn every_seed_of_a_cluster_keeps_the_guarantees() {
    check_seeds(Setup::Cluster, 60, &EVENTS_OF_CLUSTERS);
}

#[cfg(feature = "lua")]
#[test]
fn every_seed_of_a_paused_script_lets_it_be_killed() {
    check_seeds(Setup::PausedScript, 20, &["pause ran out", "pause lifted"]);
}

/// `sample` is how many seeds run unless SIM_SEEDS says otherwise. They must show all the events.
fn check_seeds(setup: Setup, sample: u64, events: &[&str]) {
    let seeds = env::var("SIM_SEEDS").map_or(0..sample, |text| {
        let number = |text: &str| text.parse::<u64>().expect("SIM_SEEDS is N or N..M");
        text.split_once("..")
            .map_or_else(|| number(&text)..number(&text) + 1, |(a, b)| number(a)..number(b))
    });
    let is_sample = seeds.end - seeds.start >= sample;
    let counts = simulate_all(setup, seeds);
    println!("{counts:#?}");
    // A change that stops a fault or an outcome from happening must not pass unnoticed.
    for event in events.iter().filter(|_| is_sample) {
        assert!(counts.contains_key(event), "no seed had the event '{event}'");
    }
}

const EVENTS_OF_REPLICAS: [&str; 6] =
    ["failover", "full sync", "partial sync", "promotion", "unknown outcome", "write undone"];

const EVENTS_OF_GROUPS: [&str; 20] = [
    "compaction",
    "disk filled",
    "disk replaced",
    "file damaged",
    "large value",
    "leader's disk stalled",
    "member added",
    "member removed",
    "members parted",
    "new identity",
    "one-way partition",
    "read of a full group",
    "read of a paused leader",
    "read-only leader",
    "slow links",
    "snapshot restored",
    "stalled disk",
    "step down",
    "leadership",
    "write without room",
];

const EVENTS_OF_CLUSTERS: [&str; 19] = [
    "commit",
    "compaction",
    "conflict",
    "fault of a source",
    "fault of a target",
    "fault of the keeper",
    "job taken",
    "kill",
    "members parted",
    "move abandoned",
    "new keeper",
    "power loss",
    "redirect",
    "redirected EXEC",
    "replay",
    "shard removed",
    "slots accepted",
    "slow links",
    "write during a move",
];

const EVENTS: [&str; 23] = [
    "actors killed",
    "clean stop",
    "client killed in MULTI",
    "clock step",
    "commit",
    "conflict",
    "connections reset",
    "crash in a disk operation",
    "failed I/O",
    "failed fsync",
    "false condition",
    "full disk",
    "job taken",
    "kill",
    "lost packets",
    "lost reply",
    "partition",
    "power loss",
    "read of a replica",
    "refusal",
    "replay",
    "rollback",
    "stall",
];

#[test]
fn a_seed_replays_exactly_and_differs_from_the_next() {
    for setup in [Setup::Replicas, Setup::Group, Setup::Cluster] {
        let run = move || (0..10).map(|seed| simulate(setup, seed, false)).collect::<Vec<_>>();
        let (first, again) = (run(), thread::spawn(run).join().unwrap());
        assert_eq!(first, again);
        assert!(first.windows(2).all(|pair| pair[0].0 != pair[1].0));
    }
}
