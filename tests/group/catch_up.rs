//! Members that were away get what they have missed, and the log does not grow for ever.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::load::Load;
use crate::membership::add;
use crate::support::group::{Group, Member};
use crate::support::{Client, wait_until};
use crate::{PATIENT, QUICK, agreed_contents, assert_has};

const SNAPSHOT_SENT: &str = "gets a snapshot";
/// More than the log that a member keeps behind its snapshot.
const MEGABYTES: usize = 36;

fn overwrite_one_key(client: &mut Client) {
    for round in 0..MEGABYTES * 4 {
        client.call(&[b"SET".as_slice(), b"big", &vec![b'a' + round as u8 % 26; 1 << 18]]);
    }
    assert_eq!(client.run("SET big done"), "+OK");
}

fn log_bytes(member: &Member) -> usize {
    let files = std::fs::read_dir(member.dir().join("group")).unwrap().flatten();
    let segments = files.filter(|file| file.file_name().to_string_lossy().starts_with("log-"));
    segments.filter_map(|file| file.metadata().ok()).map(|it| it.len() as usize).sum()
}

fn wait_for_purge(member: &Member) {
    wait_until("the log has shrunk", || log_bytes(member) < (MEGABYTES - 4) << 20);
}

#[test]
fn a_member_that_was_down_catches_up_by_the_log() {
    let mut group = Group::start(3, QUICK);
    let (load, away) = (Load::on(&group), group.others(group.leader())[0]);
    let id = group[away].status().text("id");
    group[away].kill();
    load.wait_for_progress();
    let before = group[group.leader()].log().len();
    group.start_all();
    load.finish(&group);
    assert_eq!(group[away].status().text("id"), id);
    assert!(!group[group.leader()].log().get(before..).unwrap_or("").contains(SNAPSHOT_SENT));
}

#[test]
fn a_member_that_is_behind_a_compacted_log_catches_up_by_snapshot() {
    let mut group = Group::start(3, PATIENT);
    let (leader, mut client) = (group.leader(), group.client());
    let away = group.others(leader)[0];
    client.run("SET doomed 1");
    group.settle();
    group[away].kill();
    client.run("DEL doomed\nSELECT 1\nRPUSH list a");
    overwrite_one_key(&mut client);
    assert!(client.run("BGREWRITEAOF").starts_with('+'));
    wait_for_purge(&group[leader]);
    // This entry relies on the database that was selected before the snapshot.
    client.run("RPUSH list b");
    let before = group[leader].log().len();
    group.start_all();
    let expected = agreed_contents(&group);
    assert!(group[leader].log()[before..].contains(SNAPSHOT_SENT));

    group.members.iter_mut().for_each(Member::kill);
    group.start_all();
    expected.assert_same(&agreed_contents(&group), "after a restart");
}

/// Zeroes 512 bytes in the middle of a file, in place.
fn zero_a_sector(path: &Path) {
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(&[0; 512], file.metadata().unwrap().len() / 2).unwrap();
}

#[test]
fn a_leader_whose_snapshot_is_damaged_or_lost_writes_it_anew_and_sends_only_that() {
    let remove: fn(&Path) = |path| std::fs::remove_file(path).unwrap();
    for damage in [zero_a_sector, remove] {
        let mut group = Group::start(1, &[PATIENT, &["--enable-debug-command", "yes"]].concat());
        let (mut client, snapshot) = (group.client(), group[0].dir().join("group/snapshot"));
        client.run("DEBUG POPULATE 1000\nBGREWRITEAOF");
        wait_until("it has compacted", || client.info("group_log_bytes") == "0");
        damage(&snapshot);
        add(&mut group, Member::new(PATIENT));
        agreed_contents(&group);
        assert_has(&group[0].log(), "this member's snapshot cannot be read");
        assert_eq!(group[0].log().matches(SNAPSHOT_SENT).count(), 1);
        assert_eq!(group[1].client().int("DBSIZE"), 1000);
    }
}

#[test]
fn a_leader_whose_log_is_damaged_sends_a_snapshot_in_its_place_and_starts_again() {
    let mut group = Group::start(1, PATIENT);
    group.client().run("RPUSH list a");
    overwrite_one_key(&mut group.client());
    zero_a_sector(&group[0].dir().join("group/log-00000001"));
    add(&mut group, Member::new(PATIENT));
    let data = agreed_contents(&group);
    assert_has(&group[0].log(), "this member cannot read its log");
    group[0].kill();
    group.start_all();
    data.assert_same(&agreed_contents(&group), "after a restart");
    assert!(!group[0].log().contains("damaged"));
}

#[test]
fn a_member_that_cannot_load_the_snapshot_says_why_and_so_does_its_leader() {
    let group = Group::start(1, PATIENT);
    let mut client = group.client();
    client.run("SELECT 9\nSET a 1\nBGREWRITEAOF");
    wait_until("it has compacted", || client.info("group_log_bytes") == "0");
    let mut small = Member::new(&[PATIENT, &["--databases", "2"]].concat());
    small.start();
    let refusal = client.run(&format!("GROUP ADD {}", small.group_address));
    assert_has(&refusal, "cannot catch up: it cannot take the leader's snapshot");
    assert_has(&small.status().problems()[0], "database");
    group[0].wait_for_log("has a problem: it cannot take the leader's snapshot");
    assert_eq!(client.run(&format!("GROUP REMOVE {}", small.group_address)), "+OK");
    group[0].wait_for("it has no problem", |status| status.problems().is_empty());
    assert_eq!(client.int("INCR a"), 2);
}

#[test]
fn every_member_compacts_its_log_by_itself_even_while_one_is_down() {
    let mut group = Group::start(3, &[PATIENT, &["--auto-aof-rewrite-min-size", "2mb"]].concat());
    let away = group.others(group.leader())[0];
    group[away].kill();
    overwrite_one_key(&mut group.client());
    group.settle();
    group.started().for_each(wait_for_purge);
    group.start_all();
    agreed_contents(&group);
}

#[test]
fn acknowledged_writes_outlive_the_death_of_all_members() {
    for size in [1, 3, 5] {
        let mut group = Group::start(size, QUICK);
        let load = Load::on(&group);
        group.client().run("BGREWRITEAOF");
        load.wait_for_progress();
        group.members.iter_mut().for_each(Member::kill);
        group.start_all();
        load.finish(&group);
    }
}

#[test]
fn a_clean_restart_of_all_members_keeps_the_data_and_their_ids() {
    let mut group = Group::start(3, QUICK);
    let ids = |group: &Group| group.started().map(|it| it.status().text("id")).collect::<Vec<_>>();
    group.client().run("SET a 1 EX 1000\nSELECT 1\nSADD set a b");
    let (before, old_ids) = (agreed_contents(&group), ids(&group));
    group.members.iter_mut().for_each(|member| assert!(member.stop().success()));
    group.start_all();
    before.assert_same(&agreed_contents(&group), "after a restart");
    assert_eq!(ids(&group), old_ids);
}
