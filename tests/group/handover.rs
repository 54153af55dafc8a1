//! The lead changes hands: by GROUP TRANSFER, at a clean stop, and by election.

use nix::sys::signal::Signal;

use crate::load::Load;
use crate::support::group::{Group, Member};
use crate::{PATIENT, QUICK, assert_has};

#[test]
fn the_lead_goes_to_the_named_member_under_load() {
    let group = Group::start(3, PATIENT);
    let load = Load::on(&group);
    for _ in 0..6 {
        let next = (group.settle() + 1) % 3;
        let order = format!("GROUP TRANSFER {}", group[next].group_address);
        assert_eq!(group.client().run(&order), "+OK");
        assert_eq!(group.leader(), next);
        load.wait_for_progress();
    }
    load.finish(&group);
}

#[test]
fn a_transfer_to_the_leader_itself_changes_nothing() {
    let group = Group::start(3, QUICK);
    let leader = &group[group.leader()];
    let (term, mut client) = (leader.status().int("term"), leader.client());
    assert_eq!(client.run(&format!("GROUP TRANSFER {}", leader.group_address)), "+OK");
    assert_eq!(client.run("SET a 1"), "+OK");
    assert_eq!(leader.status().int("term"), term);
}

#[test]
fn a_transfer_to_a_dead_member_fails_and_writes_go_on() {
    let mut group = Group::start(3, QUICK);
    let (leader, mut client) = (group.leader(), group.client());
    let dead = group.others(leader)[0];
    group[dead].kill();
    let order = format!("SET a 1\nGROUP TRANSFER {}", group[dead].group_address);
    assert_has(&client.run(&order), "is down, or has not caught up");
    assert_eq!(client.run("SET a 2"), "+OK");
}

#[test]
fn a_leader_that_steps_down_closes_its_connections() {
    let group = Group::start(3, PATIENT);
    let (mut idle, mut blocked) = (group.client(), group.client());
    blocked.send("BLPOP list 0");
    idle.wait_for_info("blocked_clients", "1");
    assert_eq!(group.client().run("GROUP TRANSFER"), "+OK");
    assert!(idle.is_closed());
    assert!(blocked.is_closed());
}

fn hands_over_when(stop: impl Fn(&Member)) {
    let mut group = Group::start(3, PATIENT);
    let (load, leader) = (Load::on(&group), group.leader());
    let term = group[leader].status().int("term");
    stop(&group[leader]);
    assert!(group[leader].wait().success());
    let log = group[leader].log();
    assert_has(&log, "handing the lead to");
    assert!(!log.contains("not handed over"), "{log}");
    assert!(group.started().any(|member| member.status().int("term") > term));
    load.wait_for_progress();
    group.start_all();
    load.finish(&group);
}

#[test]
fn sigterm_makes_the_leader_hand_over_first() {
    hands_over_when(|leader| leader.signal(Signal::SIGTERM));
}

#[test]
fn shutdown_makes_the_leader_hand_over_first() {
    hands_over_when(|leader| assert_eq!(leader.client().try_run("SHUTDOWN"), None));
}

#[test]
fn a_group_of_five_elects_a_leader_after_each_of_two_deaths() {
    let mut group = Group::start(5, QUICK);
    let load = Load::on(&group);
    for _ in 0..2 {
        let leader = group.leader();
        group[leader].kill();
        load.wait_for_progress();
    }
    group.start_all();
    load.finish(&group);
}
