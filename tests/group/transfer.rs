//! The lead changes hands: by GROUP TRANSFER, at a clean stop, and by election.

use std::fs;

use nix::sys::signal::Signal;

use crate::load::Load;
use crate::support::group::{Group, Member};
use crate::support::{Process, wait_until};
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

#[test]
fn the_client_that_hands_the_lead_over_is_closed_after_its_reply() {
    let group = Group::start(3, PATIENT);
    let mut client = group.client();
    assert_eq!(client.run("GROUP TRANSFER"), "+OK");
    assert!(client.is_closed());
}

#[test]
#[cfg(feature = "lua")]
fn a_member_that_is_stuck_in_a_script_passes_the_lead_on() {
    let group = Group::start(3, &[QUICK, &["--busy-reply-threshold", "10"]].concat());
    let busy = &group[group.others(group.settle())[0]];
    let mut stuck = busy.client();
    stuck.send("EVAL_RO 'while true do end' 0");
    wait_until("it is busy", || busy.client().run("PING").starts_with("-BUSY"));
    group.client().run(&format!("GROUP TRANSFER {}", busy.group_address));
    busy.wait_for_log("too busy to lead");
    assert_eq!(group.client().run("SET a 1"), "+OK");
}

#[test]
fn a_leader_that_hands_over_as_it_stops_still_saves() {
    let mut group = Group::start(3, PATIENT);
    let leader = group.settle();
    assert_eq!(group[leader].client().run("SET a 1\nSAVE\nSET a 2"), "+OK");
    group[leader].client().send("SHUTDOWN SAVE");
    assert!(group[leader].wait().success());
    fs::remove_dir_all(group[leader].dir().join("group")).unwrap();
    assert_eq!(Process::tuttidb(&group[leader].dir(), &[]).client().int("GET a"), 2);
}
