//! A member's directory may be restored from a copy, or moved, without the loss of an answered write.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::histories::assert_serves_nothing;
use crate::membership::{add, remove};
use crate::support::group::{Group, Member};
use crate::support::wait_until;
use crate::{QUICK, agreed_contents};

pub fn files_of(member: &Member) -> PathBuf {
    member.dir().join("group")
}

/// Copies what is in `from` into `to`, with these flags of `cp`.
fn copy(flags: &str, from: &Path, to: &Path) {
    assert!(Command::new("cp").arg(flags).args([&from.join("."), to]).status().unwrap().success());
}

pub fn back_up(member: &mut Member) -> TempDir {
    let backup = TempDir::new().unwrap();
    member.kill();
    copy("-Rp", &files_of(member), backup.path());
    backup
}

pub fn replace(backup: &Path, files: &Path) {
    fs::remove_dir_all(files).unwrap();
    copy("-Rp", backup, files);
}

/// Repeats a SET until it is answered, because the lead may change meanwhile.
#[track_caller]
pub fn write(group: &Group, set: &str) {
    wait_until("it takes a write", || {
        group.client().try_run(set).is_some_and(|reply| reply == "+OK")
    });
}

/// Nothing marks an election that does not happen. A whole other group is founded and elects twice
/// in the meantime.
#[track_caller]
pub fn assert_no_election(group: &Group) {
    let mut control = Group::start(3, QUICK);
    let first = control.leader();
    control[first].kill();
    control.settle();
    assert_eq!(group.try_leader(), None);
}

#[test]
fn a_restored_follower_does_not_help_to_elect_a_member_that_lacks_a_write() {
    let overwrite: fn(&Path, &Path) = |backup, files| copy("-R", backup, files);
    // As rsync does, which passes over the files that look the same.
    let overwrite_changed: fn(&Path, &Path) = |backup, files| {
        for name in ["identity", "stamp"] {
            fs::remove_file(backup.join(name)).unwrap();
        }
        copy("-Rp", backup, files);
    };
    let replace_by_unstamped: fn(&Path, &Path) = |backup, files| {
        fs::remove_file(backup.join("stamp")).unwrap();
        replace(backup, files);
    };
    for restore in [replace, overwrite, overwrite_changed, replace_by_unstamped] {
        let mut group = Group::start(3, QUICK);
        let leader = group.settle();
        let [behind, restored] = group.others(leader)[..] else { unreachable!() };
        // The member that lags sees nothing of the other after the backup.
        group[behind].kill();
        let backup = back_up(&mut group[restored]);
        group[restored].start();
        write(&group, "SET paid 0");
        assert_eq!(group.client().run("SET paid 1"), "+OK");
        [leader, restored].into_iter().for_each(|place| group[place].kill());
        restore(backup.path(), &files_of(&group[restored]));

        // A second start does not make it forget that it is a copy.
        group[restored].start();
        group[restored].kill();
        [behind, restored].into_iter().for_each(|place| group[place].start());
        assert_no_election(&group);
        assert_serves_nothing(&group[restored], "files are a copy");

        group.start_all();
        group[restored].wait_for_log("votes again");
        let leader = group.settle();
        group[leader].kill();
        assert_eq!(group.client().int("GET paid"), 1);
    }
}

#[test]
fn a_follower_that_goes_back_to_an_earlier_directory_is_found_out_by_a_member_that_knew_it() {
    let mut group = Group::start(3, QUICK);
    let leader = group.settle();
    let [behind, restored] = group.others(leader)[..] else { unreachable!() };
    // The files keep all their times, as they do in a snapshot of a disk.
    let (files, earlier) = (files_of(&group[restored]), group[restored].dir().join("earlier"));
    group[restored].kill();
    fs::rename(&files, &earlier).unwrap();
    copy("-Rp", &earlier, &files);
    group[restored].set("replica-priority", &["7"]);
    group.start_all();
    group[restored].wait_for_log("votes again");
    group[behind].wait_for("it has seen the other's new run", |status| {
        status.member(&group[restored].group_address).unwrap().text("priority") == "7"
    });

    group[behind].kill();
    assert_eq!(group.client().run("SET paid 1"), "+OK");
    [leader, restored].into_iter().for_each(|place| group[place].kill());
    fs::remove_dir_all(&files).unwrap();
    fs::rename(&earlier, &files).unwrap();
    [behind, restored].into_iter().for_each(|place| group[place].start());
    assert_no_election(&group);
    group.start_all();
    agreed_contents(&group);
    assert_eq!(group.client().int("GET paid"), 1);
}

#[test]
fn a_change_of_owner_or_mode_or_a_hard_link_does_not_cost_a_member_its_vote() {
    let mut group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    group.settle();
    group.members.iter_mut().for_each(Member::kill);
    let (files, links) = (files_of(&group[1]), group[1].dir().join("links"));
    fs::create_dir(&links).unwrap();
    for file in files.read_dir().unwrap().map(Result::unwrap) {
        fs::set_permissions(file.path(), fs::Permissions::from_mode(0o644)).unwrap();
        fs::hard_link(file.path(), links.join(file.file_name())).unwrap();
    }
    let has_birth_times = files.metadata().unwrap().created().is_ok();
    (0..if has_birth_times { 2 } else { 3 }).for_each(|place| group[place].start());
    assert_eq!(group.client().int("INCR a"), 2);
}

#[test]
fn every_member_can_be_moved_to_a_new_disk_at_once() {
    for size in [1, 3] {
        let mut group = Group::start(size, QUICK);
        group.client().run("SET a 1");
        let data = agreed_contents(&group);
        for member in &mut group.members {
            replace(back_up(member).path(), &files_of(member));
        }
        group.start_all();
        data.assert_same(&agreed_contents(&group), "on the new disks");
    }
}

#[test]
fn a_copy_rejoins_although_the_other_members_have_changed_since() {
    let mut group = Group::start(3, QUICK);
    group.settle();
    let backup = back_up(&mut group[0]);
    group.start_all();
    group.settle();
    group[1].wipe();
    group.start_all();
    group.client().run("SET a 1");
    let data = agreed_contents(&group);
    group[0].kill();
    replace(backup.path(), &files_of(&group[0]));
    group.start_all();
    data.assert_same(&agreed_contents(&group), "after the restore");
}

#[test]
fn a_copy_that_is_found_out_again_while_it_catches_up_still_rejoins() {
    let mut group = Group::start(5, &[]);
    let restored = group.others(group.settle())[0];
    let backup = back_up(&mut group[restored]);
    group.start_all();
    // It takes the copy a while to get this much.
    let set = format!("SET large {}", "x".repeat(1 << 20));
    (0..24).for_each(|_| write(&group, &set));
    let late = group.others(group.settle()).into_iter().find(|place| *place != restored).unwrap();
    assert_eq!(group[restored].client().run("CONFIG SET replica-priority 7"), "+OK");
    group[late].wait_for("it has seen how far the other's log goes", |status| {
        status.member(&group[restored].group_address).unwrap().text("priority") == "7"
    });
    group[restored].kill();
    replace(backup.path(), &files_of(&group[restored]));

    group[late].signal(Signal::SIGSTOP);
    group[restored].start();
    group[restored].wait_for("the leader has vouched", |status| !status.text("leader").is_empty());
    group[late].signal(Signal::SIGCONT);
    group[restored].wait_for_log("votes again");
    agreed_contents(&group);
}

#[test]
fn a_copy_from_when_the_member_was_alone_does_not_lead_beside_its_group() {
    let mut group = Group::start(1, QUICK);
    let backup = back_up(&mut group[0]);
    group[0].set("group-members", &[""]);
    group.start_all();
    (0..2).for_each(|_| add(&mut group, Member::new(QUICK)));
    group.client().run("SET a 1");
    group.settle();
    let mut first = group.members.remove(0);
    first.kill();
    replace(backup.path(), &files_of(&first));
    first.start();
    assert_serves_nothing(&first, "has been replaced");
    assert_eq!(group.client().int("INCR a"), 2);
}

#[test]
fn a_copy_from_before_a_membership_change_waits_for_the_voters_that_it_does_not_know() {
    for is_third_removed in [false, true] {
        let mut group = Group::start(3, QUICK);
        let backup = back_up(&mut group[0]);
        group.start_all();
        group.settle();
        add(&mut group, Member::new(QUICK));
        let _still_running = is_third_removed.then(|| remove(&mut group, 2));
        if !is_third_removed {
            add(&mut group, Member::new(QUICK));
        }
        group.settle();
        let old_voters = 1..if is_third_removed { 2 } else { 3 };
        old_voters.clone().for_each(|place| group[place].kill());
        write(&group, "SET paid 1");

        group.members.iter_mut().for_each(Member::kill);
        replace(backup.path(), &files_of(&group[0]));
        (0..old_voters.end).for_each(|place| group[place].start());
        assert_no_election(&group);
        group.start_all();
        assert_eq!(group[group.settle()].client().int("GET paid"), 1);
    }
}

#[test]
fn a_copy_from_before_a_membership_change_rejoins_a_group_that_needs_its_vote() {
    let mut group = Group::start(3, QUICK);
    let backup = back_up(&mut group[0]);
    group.start_all();
    group.settle();
    drop(remove(&mut group, 2));
    write(&group, "SET paid 1");
    group.members.iter_mut().for_each(Member::kill);
    replace(backup.path(), &files_of(&group[0]));
    group.start_all();
    assert_eq!(group[group.settle()].client().int("GET paid"), 1);
}
