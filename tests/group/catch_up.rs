//! Members that were away get what they have missed, and the log does not grow for ever.

use crate::load::Load;
use crate::support::group::{Group, Member};
use crate::support::{Client, wait_until};
use crate::{PATIENT, QUICK, agreed_contents};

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
