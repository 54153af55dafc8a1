//! What a leader does once its majority has gone, and the way back from a majority lost for good.

use tempfile::TempDir;

use crate::membership::add;
use crate::support::group::{Group, Member};
use crate::support::{Process, wait_until};
use crate::{PATIENT, QUICK, agreed_contents, assert_has};

/// Kills every follower, and returns the leader. It goes on for four election timeouts.
pub fn strand_leader(group: &mut Group) -> usize {
    let leader = group.settle();
    group.others(leader).into_iter().for_each(|follower| group[follower].kill());
    leader
}

/// Has the others elect a leader and commit an entry while `old` is paused.
fn depose(group: &mut Group, old: usize) {
    use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

    let paused = group.members.remove(old);
    paused.signal(SIGSTOP);
    group.start_all();
    assert_eq!(group.client().run("SET later 1"), "+OK");
    paused.signal(SIGCONT);
    group.members.insert(old, paused);
}

#[test]
fn without_a_majority_clients_get_a_clear_error_until_it_is_back() {
    let mut group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    let leader = strand_leader(&mut group);
    group[leader].wait_for("it knows of no leader", |status| {
        status.text("role") != "leader" && status.text("leader").is_empty()
    });
    let mut client = group[leader].client();
    for (command, code) in [("SET a 2", "-READONLY"), ("GET a", "-MASTERDOWN")] {
        let error = client.run(command);
        assert!(error.starts_with(code) && error.contains("needs a majority"), "{error}");
    }
    assert_has(&client.run("GROUP TRANSFER"), "knows of none");
    assert_eq!(client.run("PING"), "+PONG");

    let follower = group.others(leader)[0];
    group[follower].start();
    assert_eq!(group[group.settle()].client().int("INCR a"), 2);
}

#[test]
fn a_leader_without_a_majority_answers_no_read() {
    let mut group = Group::start(3, PATIENT);
    let mut client = group.client();
    client.run("SET a 1");
    strand_leader(&mut group);
    assert_eq!(client.try_run("GET a"), None);
}

#[test]
fn nobody_hears_of_an_uncommitted_write_and_a_deposed_leader_undoes_it() {
    let mut group = Group::start(3, PATIENT);
    let [mut writer, mut subscriber, mut waiter] = [(); 3].map(|()| group.client());
    subscriber.run("SUBSCRIBE news");
    waiter.send("BLPOP list 0");
    writer.wait_for_info("blocked_clients", "1");
    writer.run("SET a 1\nSET later 1\nSELECT 1\nHSET hash f v\nSELECT 0");
    let before = agreed_contents(&group);

    let leader = strand_leader(&mut group);
    writer.send("INCR a\nPUBLISH news hello\nRPUSH list x y\nSWAPDB 0 1\nFLUSHALL\nSET b 1");
    for mut client in [writer, subscriber, waiter] {
        assert_eq!(client.try_read(), None);
    }
    depose(&mut group, leader);
    before.assert_same(&agreed_contents(&group), "after the leader was deposed");
}

#[test]
fn a_write_with_an_unknown_outcome_runs_once_if_it_is_sent_again() {
    let mut group = Group::start(3, PATIENT);
    let (mut client, lines) = (group.client(), "TX.ONCE receipt 3600\nINCR n\nEXEC");
    client.run("MULTI");
    let leader = strand_leader(&mut group);
    assert_eq!(client.try_run(lines), None);
    // The old leader has the longer log, so it is elected and commits what it had undone.
    let follower = group.others(leader)[0];
    group[follower].start();
    let reply = group[group.settle()].client().run(&format!("MULTI\n{lines}"));
    assert!(reply.ends_with(" :1"), "{reply}");
    assert_eq!(group.client().int("GET n"), 1);
    agreed_contents(&group);
}

#[test]
fn a_plain_replica_gets_committed_writes_only() {
    let mut group = Group::start(3, PATIENT);
    let (mut client, port) = (group.client(), group[group.leader()].address.port().to_string());
    client.run("SET a 1");
    let dirs = [(); 2].map(|()| TempDir::new().unwrap());
    let follow = |dir: &TempDir| Process::tuttidb(dir.path(), &["--replicaof", "127.0.0.1", &port]);
    let early = follow(&dirs[0]);
    early.client().wait_for_info("master_link_status", "up");
    client.run("SET a 2");
    wait_until("the replica has the write", || early.client().int("GET a") == 2);

    strand_leader(&mut group);
    client.send("SET a 3");
    // This one asks for a full sync while the write is uncommitted.
    let late = follow(&dirs[1]);
    assert!(client.is_closed());
    early.client().wait_for_info("master_link_status", "down");
    assert_eq!(early.client().int("GET a"), 2);
    assert_ne!(late.client().run("GET a"), "$1 3");
}

#[test]
fn group_recover_makes_a_new_group_of_the_survivor() {
    let mut group = Group::start(3, QUICK);
    group.client().run("SET a 1\nSELECT 1\nSADD set a b");
    let (data, old_id) = (agreed_contents(&group), group[0].status().text("group-id"));
    group.members.iter_mut().for_each(Member::kill);
    let mut lost = group.members.split_off(1);
    group[0].set("group-recover", &[&old_id]);
    group.start_all();
    data.assert_same(&agreed_contents(&group), "after the recovery");
    let new_id = group[0].status().text("group-id");
    assert_ne!(new_id, old_id);

    // An old member is refused until it has been emptied.
    lost[0].start();
    let order = format!("GROUP ADD {}", lost[0].group_address);
    assert_has(&group.client().run(&order), "different groups");
    lost.iter_mut().for_each(Member::wipe);
    lost.into_iter().for_each(|member| add(&mut group, member));

    // The setting does no harm if it is left in place.
    group[0].kill();
    group.start_all();
    assert_has(&group[0].log(), "group-recover has no effect");
    data.assert_same(&agreed_contents(&group), "after a restart");
    assert_eq!(group[0].status().text("group-id"), new_id);
}

#[test]
#[cfg(feature = "lua")]
fn a_library_that_is_not_committed_is_not_shown() {
    for command in ["FUNCTION LIST", "FUNCTION DUMP"] {
        let mut group = Group::start(3, PATIENT);
        let [mut writer, mut reader] = [(); 2].map(|()| group.client());
        strand_leader(&mut group);
        writer.send(
            "FUNCTION LOAD \"#!lua name=lib\\nredis.register_function('f', function() end)\"",
        );
        wait_until("it has run", || reader.run("INFO commandstats").contains("function|load"));
        assert_eq!(reader.try_run(command), None);
    }
}
