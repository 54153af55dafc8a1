//! A member whose files are lost or damaged says so, and comes back only as a new member.

use std::fs;
use std::path::{Path, PathBuf};

use crate::copies::assert_no_election;
use crate::support::group::{Group, Member};
use crate::{QUICK, agreed_contents, assert_has};

const LOG: &str = "log-00000001";

fn file(member: &Member, name: &str) -> PathBuf {
    member.dir().join("group").join(name)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn lose(path: &Path) {
    fs::remove_file(path).unwrap();
}

fn truncate(path: &Path) {
    edit(path, |bytes| bytes.truncate(bytes.len() * 3 / 4));
}

fn flip_a_bit(path: &Path) {
    edit(path, |bytes| {
        let at = bytes.len() * 3 / 4;
        bytes[at] ^= 4;
    });
}

fn write_some(group: &Group) {
    let mut client = group.client();
    (0..20).for_each(|item| assert!(client.int(&format!("RPUSH list {item}")) > 0));
}

fn rejoins_after_damage_to(name: &str) {
    let mut group = Group::start(3, QUICK);
    for (place, damage) in [lose, truncate, flip_a_bit].into_iter().enumerate() {
        write_some(&group);
        let (data, id) = (agreed_contents(&group), group[place].status().text("id"));
        group[place].kill();
        damage(&file(&group[place], name));
        group.start_all();
        assert_has(&group[place].log(), "files are damaged");
        data.assert_same(&agreed_contents(&group), "after it has rejoined");
        assert_ne!(group[place].status().text("id"), id);
        assert!(file(&group[place], "damaged-log-synced").exists());
    }
}

#[test]
fn a_member_with_a_damaged_identity_rejoins_as_a_new_one() {
    rejoins_after_damage_to("identity");
}

#[test]
fn a_member_with_a_damaged_log_rejoins_as_a_new_one() {
    rejoins_after_damage_to(LOG);
}

#[test]
fn a_member_with_a_damaged_snapshot_rejoins_as_a_new_one() {
    rejoins_after_damage_to("snapshot");
}

#[test]
fn each_founder_in_turn_loses_its_directory_and_rejoins() {
    let mut group = Group::start(3, QUICK);
    write_some(&group);
    let data = agreed_contents(&group);
    for place in 0..3 {
        let id = group[place].status().text("id");
        group[place].wipe();
        group.start_all();
        group[place].wait_for_log("files are lost");
        data.assert_same(&agreed_contents(&group), "after it has rejoined");
        assert_ne!(group[place].status().text("id"), id);
    }
}

#[test]
fn a_member_that_has_forgotten_a_write_does_not_help_to_elect_one_that_lacks_it() {
    let wipe: fn(&mut Member) = Member::wipe;
    for forget in [wipe, |member| truncate(&file(member, LOG))] {
        let mut group = Group::start(3, QUICK);
        let leader = group.leader();
        let [behind, forgetful] = group.others(leader)[..] else { unreachable!() };
        group[behind].kill();
        write_some(&group);
        [leader, forgetful].into_iter().for_each(|place| group[place].kill());
        forget(&mut group[forgetful]);
        [behind, forgetful].into_iter().for_each(|place| group[place].start());

        assert_no_election(&group);

        group.start_all();
        agreed_contents(&group);
        assert_eq!(group.client().int("LLEN list"), 20);
    }
}

#[test]
fn a_torn_write_at_the_end_of_the_log_is_not_damage() {
    let mut group = Group::start(3, QUICK);
    write_some(&group);
    let (data, id) = (agreed_contents(&group), group[0].status().text("id"));
    group[0].kill();
    edit(&file(&group[0], LOG), |bytes| bytes.extend([40, 0, 0, 0, 1, 2, 3, 4, 5]));
    group.start_all();
    data.assert_same(&agreed_contents(&group), "after a torn write");
    assert_eq!(group[0].status().text("id"), id);
}

#[test]
fn the_only_member_refuses_to_start_on_damaged_files_and_changes_none() {
    let mut group = Group::start(1, QUICK);
    write_some(&group);
    for name in ["identity", LOG, "snapshot"] {
        for damage in [lose, truncate, flip_a_bit] {
            group[0].kill();
            let path = file(&group[0], name);
            let whole = fs::read(&path).unwrap();
            damage(&path);
            assert_has(&group[0].try_start().unwrap_err(), "nothing was changed");
            fs::write(&path, whole).unwrap();
        }
    }
    group.start_all();
    assert_eq!(group.client().int("LLEN list"), 20);
}
