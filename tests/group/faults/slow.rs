//! Three members that are far apart, on narrow links, with the default settings.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::network::Network;
use crate::support::group::{Group, text};
use crate::support::wait_until;

const ARGS: &[&str] = &["--group-secret", "faults", "--protected-mode", "no"];
const MEGABYTE: usize = 1_000_000;

#[test]
#[ignore = "needs root and network namespaces; see .ci/faults"]
fn members_70_ms_apart_at_40_megabits_elect_a_leader_and_commit_20_megabytes() {
    if std::env::var_os("FAULT_SECONDS").is_none() {
        return println!("skipped: only .ci/faults runs this");
    }
    let network = Network::new(3);
    let _delays = network.slow_down("40mbit", 70);
    let mut group = Group::found((0..3).map(|host| network.member(host, ARGS)).collect());
    let (leader, mut client) = (group.leader(), group.client());
    let term = group[leader].status().int("term");
    let started = Instant::now();
    assert_eq!(client.run("SET small 1"), "+OK");
    assert!(started.elapsed() >= Duration::from_millis(140), "the links have no delay");

    // The leader sends it twice, which takes 8 s of its link.
    let (value, started) = (vec![b'x'; 20 * MEGABYTE], Instant::now());
    assert_eq!(text(&client.call(&[b"SET".as_slice(), b"large", &value])), "OK");
    let time = started.elapsed();
    println!("20 MB were committed in {time:.1?}");
    assert!((4..15).contains(&time.as_secs()), "it took {time:?}");

    // A follower that is 30 MB behind catches up, and costs the leader nothing.
    let away = group.others(leader)[0];
    group[away].kill();
    for _ in 0..3 {
        client.call(&[b"APPEND".as_slice(), b"large", &value[..10 * MEGABYTE]]);
    }
    group[away].start();
    let has_caught_up = || group[away].probe()?.run("STRLEN large").map(|len| text(&len));
    wait_until("it has caught up", || has_caught_up() == Some((50 * MEGABYTE).to_string()));
    assert_eq!(group[leader].status().int("term"), term);
    assert_eq!(client.int("INCR small"), 2);

    group[leader].kill();
    assert_eq!(group.client().int("INCR small"), 3);
}

#[test]
#[ignore = "needs root and network namespaces; see .ci/faults"]
fn a_large_write_that_crowds_the_heartbeats_out_does_not_cost_the_lead() {
    if std::env::var_os("FAULT_SECONDS").is_none() {
        return println!("skipped: only .ci/faults runs this");
    }
    let network = Network::new(3);
    let group = Group::found((0..3).map(|host| network.member(host, ARGS)).collect());
    let (leader, mut client) = (group.leader(), group.client());
    let term = group[leader].status().int("term");
    network.narrow("1mbit");
    // It takes 16 s to reach both followers.
    client.send_words(&[b"SET".as_slice(), b"large", &vec![b'x'; MEGABYTE]]);
    sleep(Duration::from_secs(2));
    network.drop_short_messages(leader);
    sleep(Duration::from_secs(4));
    network.heal();
    assert_eq!(client.read_text(), "+OK");
    assert_eq!(group[leader].status().int("term"), term);
}
