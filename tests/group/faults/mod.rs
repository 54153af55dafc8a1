//! Clients run transactions on append-only lists while a nemesis harms the group. The history must be
//! strictly serializable, with no stale read and nothing done twice.
//!
//! It is checked in epochs, each with keys of its own, so a run of any length needs little memory.
//! `TEST_SEED` fixes the faults, but not the timing of the processes.

mod clients;
mod epoch;
mod nemesis;
mod network;
mod slow;

use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::checker::Lists;
use crate::support::group::{Group, Member};
use crate::support::seed;
use epoch::{Epoch, Tally};
use nemesis::{Fault, Nemesis};
use network::Network;

const ARGS: &[&str] = &["--group-election-timeout", "100", "--auto-aof-rewrite-min-size", "1mb"];
const WRITERS: usize = 4;
const FAULTS_PER_EPOCH: usize = 2;

#[test]
fn no_transaction_is_lost_doubled_or_reordered_by_faults_of_processes() {
    let mut group = Group::start(3, ARGS);
    // One of each kind.
    let epochs = Fault::OF_PROCESSES.len().div_ceil(FAULTS_PER_EPOCH);
    run(Nemesis::new(&mut group, None, Rng::with_seed(seed())), |epoch| epoch < epochs);
}

#[test]
#[ignore = "needs root and network namespaces; see .ci/faults"]
fn no_transaction_is_lost_doubled_or_reordered_by_partitions_and_other_faults() {
    // `cargo test -- --ignored` comes here too, outside the namespace that the script makes.
    let Ok(seconds) = std::env::var("FAULT_SECONDS") else {
        return println!("skipped: only .ci/faults runs this");
    };
    let time = Duration::from_secs(seconds.parse().expect("FAULT_SECONDS is a number"));
    let mut rng = Rng::with_seed(seed());
    for (size, share) in [(3, 0.7), (5, 0.3)] {
        println!("a group of {size}");
        let network = Network::new(size);
        let args = [ARGS, &["--group-secret", "faults", "--protected-mode", "no"]].concat();
        let members: Vec<Member> = (0..size).map(|host| network.member(host, &args)).collect();
        let (mut group, end) = (Group::found(members), Instant::now() + time.mul_f64(share));
        run(Nemesis::new(&mut group, Some(&network), rng.fork()), |_| Instant::now() < end);
    }
}

fn run(mut nemesis: Nemesis, goes_on: impl Fn(usize) -> bool) {
    let addresses: Vec<_> = nemesis.group.members.iter().map(|member| member.address).collect();
    let (start, mut tally) = (Instant::now(), Tally::default());
    let mut previous: Option<(Epoch, Lists)> = None;
    for number in (0..).take_while(|number| goes_on(*number)) {
        println!("epoch {number}, at {:.1?}", start.elapsed());
        let epoch = Epoch::new(number, addresses.clone());
        thread::scope(|scope| {
            let (epoch, _ending) = (&epoch, epoch.end_on_drop());
            for _ in 0..WRITERS {
                let rng = nemesis.rng.fork();
                scope.spawn(move || clients::write(epoch, rng));
            }
            for member in 0..addresses.len() {
                let rng = nemesis.rng.fork();
                scope.spawn(move || clients::read(epoch, member, rng));
            }
            (0..FAULTS_PER_EPOCH).for_each(|_| nemesis.strike(epoch));
            nemesis.group.settle();
            epoch.wait_for_commits(10);
        });
        let lists = epoch.agreed_lists(nemesis.group);
        if let Err(error) = epoch.check(&lists, &mut tally) {
            panic!("epoch {number}, at {:.1?}: {error}", start.elapsed());
        }
        if let Some((before, lists)) = previous.replace((epoch, lists)) {
            before.retire(nemesis.group, &lists);
        }
    }
    println!("passed after {} faults: {tally:?}", nemesis.strikes);
    assert!(tally.leader_reads > 0 && tally.follower_reads > 0 && tally.resent > 0, "{tally:?}");
}
