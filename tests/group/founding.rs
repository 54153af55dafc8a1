//! How a group begins: from founders, or from a standalone server's directory.

use crate::contents::{Contents, Detail};
use crate::membership::add;
use crate::support::group::{Group, Member};
use crate::support::{Process, TUTTIDB};
use crate::{QUICK, agreed_contents, assert_has};

/// A member whose directory a standalone server has written to, and what that server held.
fn with_standalone_data(args: &[&str], last_command: &str) -> (Member, Contents) {
    let member = Member::new(&[QUICK, args].concat());
    let server = Process::tuttidb(&member.dir(), args);
    server.client().run("SET a 1 EX 1000\nHSET hash f v\nSELECT 1\nRPUSH list a b");
    server.client().run(last_command);
    (member, Contents::of(server.client(), Detail::Persisted))
}

fn assert_still_standalone(member: &Member, data: &Contents) {
    let server = Process::tuttidb(&member.dir(), &[]);
    data.assert_same(&Contents::of(server.client(), Detail::Persisted), "after the refusal");
}

#[test]
fn a_standalone_directory_becomes_a_group_of_one_which_grows() {
    for (args, last) in [(["--appendfsync", "always"], "PING"), (["--appendonly", "no"], "SAVE")] {
        let (member, data) = with_standalone_data(&args, last);
        let mut group = Group::found(vec![member]);
        data.assert_same(&agreed_contents(&group), "in a group of one");
        (0..2).for_each(|_| add(&mut group, Member::new(QUICK)));
        group.settle();
        group[0].kill();
        data.assert_same(&agreed_contents(&group), "without the founder");
    }
}

#[test]
fn a_directory_with_data_is_refused_unless_it_is_the_only_founder() {
    let (mut member, data) = with_standalone_data(&["--appendfsync", "always"], "PING");
    assert_has(&member.try_start().unwrap_err(), "holds data, which a group would replace");
    let other = Member::new(QUICK);
    member.set("group-members", &[member.group_address.clone(), other.group_address.clone()]);
    assert_has(&member.try_start().unwrap_err(), "holds data, which a group would replace");
    assert_still_standalone(&member, &data);
}

#[test]
fn a_members_directory_is_not_opened_as_a_standalone_server() {
    let mut group = Group::start(1, QUICK);
    group.client().run("SET a 1");
    assert!(group[0].stop().success());
    let log = Process::start(TUTTIDB, &group[0].dir(), &[]).err().expect("it is refused");
    assert_has(&log, "group-address");
    group.start_all();
    assert_eq!(group.client().int("GET a"), 1);
}

#[test]
fn founders_wait_for_each_other() {
    let mut group = Group { members: (0..3).map(|_| Member::new(QUICK)).collect() };
    let founders: Vec<String> = group.members.iter().map(|it| it.group_address.clone()).collect();
    for member in &mut group.members {
        member.set("group-members", &founders);
    }
    for place in 0..2 {
        group[place].start();
        group[place].wait_for_log("for all 3 founders");
    }
    for member in group.started() {
        assert_eq!(member.status().text("role"), "waiting");
        assert_has(&member.client().run("SET a 1"), "-READONLY");
        assert_has(&member.client().run("GET a"), "-MASTERDOWN");
    }
    group.start_all();
    group.settle();
}

#[test]
fn settings_that_cannot_make_a_group_are_refused() {
    let (mut member, other) = (Member::new(&[]), Member::new(&[]));
    let (own, port) = (member.group_address.clone(), other.address.port().to_string());
    for (args, error) in [
        (vec!["--group-members", &other.group_address], "must include this member's own"),
        (vec!["--group-members", &own, &own], "names a member twice"),
        (vec!["--group-members", &own, "nonsense"], "host:port"),
        (vec!["--group-name", "two words"], "one word"),
        (vec!["--replicaof", "127.0.0.1", &port], "cannot have replicaof"),
    ] {
        member.args = args.into_iter().map(String::from).collect();
        assert_has(&member.try_start().unwrap_err(), error);
    }
    let refusal = Process::start(TUTTIDB, &member.dir(), &["--group-members", &own]).err();
    assert_has(&refusal.unwrap(), "group-members needs group-address");
}

#[test]
fn founders_that_have_a_copy_of_a_groups_data_found_no_empty_group() {
    let mut group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    group.settle();
    // The leader can save only while it has its majority.
    group.started().for_each(|member| assert_eq!(member.client().run("SAVE"), "+OK"));
    for member in &mut group.members {
        member.kill();
        std::fs::remove_dir_all(member.dir().join("group")).unwrap();
    }
    group.start_all();
    for member in &mut group.members {
        member.wait_for_log("founds no empty group");
        member.wait_for_log("waits for a group to add it");
        assert!(member.stop().success());
    }
    let restored = Group::found(vec![group.members.remove(0)]);
    assert_eq!(restored.client().int("GET a"), 1);
}
