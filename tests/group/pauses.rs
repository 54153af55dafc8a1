//! A pause that is shorter than an election takes costs nothing.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use crate::support::group::Group;

const TIMEOUT: Duration = Duration::from_millis(2500);

#[test]
fn a_pause_that_outlasts_the_lease_costs_neither_the_lead_nor_a_connection() {
    let group = Group::start(3, &["--group-election-timeout", &TIMEOUT.as_millis().to_string()]);
    let (leader, mut client) = (group.leader(), group.client());
    let term = group[leader].status().int("term");
    for (count, paused) in (1..).zip([vec![leader], group.others(leader)]) {
        paused.iter().for_each(|place| group[*place].signal(SIGSTOP));
        client.send("INCR count");
        // The lease is 1.6 timeouts, and nobody stands for election within 2.2 of a pause's start.
        sleep(TIMEOUT.mul_f64(1.7));
        paused.iter().for_each(|place| group[*place].signal(SIGCONT));
        assert_eq!(client.read_text(), format!(":{count}"));
    }
    assert_eq!(group[leader].status().int("term"), term);
}
