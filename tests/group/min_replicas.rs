//! Followers count for `min-replicas-to-write`.

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::PATIENT;
use crate::support::group::Group;
use crate::support::{Process, wait_until};

const TOO_FEW: &str = "-NOREPLICAS Not enough good replicas to write.";

#[test]
fn each_new_leader_of_a_healthy_group_takes_its_first_write() {
    let group = Group::start(3, &[PATIENT, &["--min-replicas-to-write", "2"]].concat());
    for _ in 0..4 {
        let mut client = group.client();
        assert_eq!(client.run("SET a 1"), "+OK");
        assert_eq!(client.info("min_slaves_good_slaves"), "2");
        group.settle();
        assert_eq!(client.run("GROUP TRANSFER"), "+OK");
    }
}

#[test]
fn a_follower_that_is_down_does_not_count_but_a_plain_replica_does() {
    let mut group = Group::start(3, &[PATIENT, &["--min-replicas-to-write", "2"]].concat());
    let (leader, mut client) = (group.leader(), group.client());
    let follower = group.others(leader)[0];
    group[follower].kill();
    client.wait_for_info("min_slaves_good_slaves", "1");
    assert_eq!([client.run("SET a 1"), client.run("GET a")], [TOO_FEW, "$-1"]);

    let (dir, port) = (TempDir::new().unwrap(), group[leader].address.port().to_string());
    let _replica = Process::tuttidb(dir.path(), &["--replicaof", "127.0.0.1", &port]);
    client.wait_for_info("min_slaves_good_slaves", "2");
    wait_until("it writes", || client.run("SET a 1") == "+OK");
    group[follower].start();
    client.wait_for_info("min_slaves_good_slaves", "3");
}

#[test]
fn a_follower_that_syncs_nothing_stops_counting_after_the_lag() {
    let limits = ["--min-replicas-to-write", "2", "--min-replicas-max-lag", "1"];
    let group = Group::start(3, &[&["--group-election-timeout", "2000"], &limits[..]].concat());
    let (leader, mut client) = (group.leader(), group.client());
    let frozen = &group[group.others(leader)[0]];
    frozen.signal(Signal::SIGSTOP);
    wait_until("writes are refused", || client.run("INCR n") == TOO_FEW);
    // It is the lag that has ruled it out, long before its link counts as down.
    assert_eq!(client.info("connected_slaves"), "2");
    let lags = ["slave0", "slave1"].map(|field| client.info(field).ends_with("lag=0"));
    assert!(lags.contains(&false));
    assert_eq!(client.run("CONFIG SET min-replicas-max-lag 0\nSET a 1"), "+OK");
    frozen.signal(Signal::SIGCONT);
    client.run("CONFIG SET min-replicas-max-lag 1");
    client.wait_for_info("min_slaves_good_slaves", "2");
}
