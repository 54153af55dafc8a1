//! Scripts on a member. An endless one does not cost the group its leader.

#![cfg(feature = "lua")]

use nix::sys::signal::Signal;

use crate::support::group::Group;
use crate::support::scripts::{assert_killed, endless, load_endless};
use crate::support::wait_until;
use crate::{PATIENT, QUICK, agreed_contents, assert_has};

const SOON_BUSY: &[&str] = &["--busy-reply-threshold", "10"];

#[test]
fn a_kill_undoes_the_writes_of_a_leaders_script() {
    let group = Group::start(3, &[PATIENT, SOON_BUSY].concat());
    let leader = &group[group.leader()];
    let mut runner = leader.client();
    load_endless(&mut runner);
    for (requests, kill) in endless("write") {
        runner.send(&requests);
        leader.kill_script(kill);
        assert_killed(&mut runner, &requests);
        assert_eq!(runner.run("SET after 1\nEXISTS half"), ":0");
    }
    agreed_contents(&group);
}

#[test]
fn a_script_that_waited_for_a_leaders_save_can_be_killed() {
    let group = Group::start(3, &[&["--group-election-timeout", "2000"], SOON_BUSY].concat());
    let place = group.leader();
    let signal = |signal| group.others(place).iter().for_each(|other| group[*other].signal(signal));
    let [mut saver, mut runner, mut other] = [(); 3].map(|()| group[place].client());
    load_endless(&mut runner);
    for (round, (requests, kill)) in (1..).zip(endless("write")) {
        signal(Signal::SIGSTOP);
        saver.send("INCR n\nSAVE");
        wait_until("the SAVE has run", || {
            other
                .text("INFO commandstats")
                .unwrap()
                .contains(&format!("cmdstat_save:calls={round},"))
        });
        runner.send(&requests);
        other.wait_for_info("blocked_clients", "1");
        signal(Signal::SIGCONT);
        group[place].kill_script(kill);
        assert_killed(&mut runner, &requests);
        assert_eq!([saver.read_text(), saver.read_text()], [format!(":{round}"), "+OK".into()]);
    }
}

#[test]
fn a_member_kills_a_script_that_stays_busy() {
    let group = Group::start(3, &[PATIENT, SOON_BUSY, &["--group-busy-timeout", "50"]].concat());
    let leader = group.settle();
    let timed_out = "-ERR Script killed and rolled back: it was busy for longer than";
    let mut client = group[leader].client();
    assert_has(&client.run(&endless("write")[0].0), timed_out);
    assert_eq!(client.run("SET after 1\nEXISTS half"), ":0");
    group[leader].wait_for_log("busy for longer than group-busy-timeout");
    assert_has(&group[group.others(leader)[0]].client().run(&endless("")[0].0), timed_out);
    agreed_contents(&group);
}

#[test]
fn sigterm_ends_a_leaders_script_and_hands_over() {
    let mut group = Group::start(3, &[PATIENT, SOON_BUSY, &["--group-busy-timeout", "0"]].concat());
    let leader = group.settle();
    let mut runner = group[leader].client();
    runner.send(&endless("write")[0].0);
    group[leader].wait_for_log("is taking long");
    assert!(group[leader].stop().success());
    assert_has(&group[leader].log(), "handing the lead to");
    assert_eq!(group.client().run("SET after 1\nEXISTS half"), ":0");
}

#[test]
fn a_member_that_may_not_serve_stale_data_runs_only_the_scripts_that_allow_it() {
    let mut group = Group::start(3, &[QUICK, &["--replica-serve-stale-data", "no"]].concat());
    let leader = group.settle();
    let [survivor, other] = group.others(leader)[..] else { unreachable!() };
    let mut client = group[survivor].client();
    let mut run = |flags: &str| client.run(&format!(r##"EVAL "#!lua flags={flags}\nreturn 1" 0"##));
    assert_eq!(run("no-writes"), ":1");
    group[other].kill();
    group[leader].kill();
    wait_until("the survivor knows of no leader", || run("no-writes") != ":1");
    let refusal = run("no-writes");
    assert!(refusal.ends_with("'allow-stale' flag is not set on the script."), "{refusal}");
    assert_eq!(run("no-writes,allow-stale"), ":1");
}
