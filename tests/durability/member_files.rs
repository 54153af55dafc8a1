//! The snapshot and the AOF in a member's directory, and checking its own files.

use std::fs;
use std::path::Path;

use crate::AOF;
use crate::check_aof::check;
use crate::foreign_files::{backup, copy_dir};
use crate::support::group::{Group, Member};
use crate::support::{Process, Server, TUTTIDB, assert_has, wait_until};

const QUICK: &[&str] = &["--group-election-timeout", "100"];

fn group_of_one(writes: &str) -> Group {
    let group = Group::start(1, QUICK);
    group.client().run(writes);
    group
}

fn move_away(member: &Member, name: &str) {
    fs::rename(member.dir().join(name), member.dir().join(format!("{name}.old"))).unwrap();
}

fn value_after_start(group: &mut Group) -> String {
    group.start_all();
    group[group.settle()].client().text("GET k").unwrap_or_default()
}

#[test]
fn a_restored_backup_stops_the_start_of_a_member_until_one_of_the_two_is_moved_away() {
    for (away, value) in [("group", "good"), ("dump.rdb", "spoilt")] {
        for saves_again in [true, false] {
            let mut group = group_of_one("SET k good\nSAVE");
            let path = group[0].dir().join("dump.rdb");
            let backup = fs::read(&path).unwrap();
            group.client().run("SET k spoilt");
            if saves_again {
                _ = group[0].stop()
            } else {
                group[0].kill()
            }
            fs::write(&path, &backup).unwrap();
            for _ in 0..2 {
                assert_has(
                    &group[0].try_start().unwrap_err(),
                    "To restore from it as a new group of one, run: mv",
                );
                assert_eq!(fs::read(&path).unwrap(), backup);
            }
            move_away(&group[0], away);
            assert_eq!(value_after_start(&mut group), value);
            group[0].kill();
            assert_eq!(value_after_start(&mut group), value, "at the next start");
        }
    }
}

#[test]
fn a_backup_that_is_copied_in_while_a_member_runs_is_not_lost() {
    let (mut group, backup) = (group_of_one("SET k live"), backup());
    let dir = group[0].dir();
    fs::write(dir.join("dump.rdb"), &backup).unwrap();
    assert_eq!(group.client().run("SAVE"), "+OK");
    assert_eq!(fs::read(dir.join("dump.rdb.1.bak")).unwrap(), backup);

    fs::write(dir.join("dump.rdb"), &backup).unwrap();
    assert!(group[0].stop().success());
    assert_has(&group[0].try_start().unwrap_err(), "did not write");
    move_away(&group[0], "group");
    assert_eq!(value_after_start(&mut group), "backup");
}

fn aof_with(value: &str, to: &Path) {
    let server = Server::with(AOF);
    server.client().run(&format!("SET k {value}"));
    copy_dir(&server.stop().path().join("appendonlydir"), &to.join("appendonlydir"));
}

#[test]
fn an_aof_that_is_copied_into_a_members_directory_stops_its_start() {
    let mut group = group_of_one("SET k live");
    group[0].kill();
    aof_with("restored", &group[0].dir());
    assert_has(&group[0].try_start().unwrap_err(), "appendonlydir");
    move_away(&group[0], "group");
    assert_eq!(value_after_start(&mut group), "restored");
}

#[test]
fn a_member_that_joins_a_group_keeps_the_files_whose_data_the_group_lacks() {
    let (mut group, mut added) = (group_of_one("SET k live"), Member::new(QUICK));
    added.start();
    aof_with("other", &added.dir());
    let backup = backup();
    fs::write(added.dir().join("dump.rdb"), &backup).unwrap();
    assert_eq!(group.client().run(&format!("GROUP ADD {}", added.group_address)), "+OK");
    added.stop();
    assert_eq!(fs::read(added.dir().join("dump.rdb.1.bak")).unwrap(), backup);
    assert!(
        check(&[], &added.dir().join("appendonlydir/appendonly.aof.manifest"), "")
            .1
            .contains("2 units")
    );
    group.members.push(added);
    assert_eq!(value_after_start(&mut group), "live");
}

#[test]
fn a_group_is_founded_from_the_aof_even_without_appendonly() {
    let mut member = Member::new(&[QUICK, &["--appendonly", "no"]].concat());
    Process::tuttidb(&member.dir(), &[]).client().run("SET k old\nSAVE\nSET k new");
    member.set("group-members", &[member.group_address.clone()]);
    let mut group = Group { members: vec![member] };
    for _ in 0..2 {
        assert_eq!(value_after_start(&mut group), "new");
        group[0].kill();
    }
}

#[test]
fn a_snapshot_that_is_behind_a_members_log_is_not_served_without_that_log() {
    for writes in ["SET k old\nSAVE\nSET k new", "SET k new"] {
        let mut group = group_of_one(writes);
        group[0].kill();
        let dir = group[0].dir();
        let alone = || Process::start(TUTTIDB, &dir, &[]);
        assert_has(&alone().err().unwrap(), "send it SHUTDOWN SAVE");
        move_away(&group[0], "group");
        assert_has(&alone().err().unwrap(), "lacks writes that its log had");
        assert_has(&group[0].try_start().unwrap_err(), "lacks writes that its log had");

        fs::rename(dir.join("group.old"), dir.join("group")).unwrap();
        assert_eq!(value_after_start(&mut group), "new");
        group.client().try_run("SHUTDOWN SAVE");
        group[0].wait();
        move_away(&group[0], "group");
        assert_eq!(alone().unwrap().client().run("GET k"), "$3 new");
    }
}

#[test]
fn a_members_snapshot_is_served_if_it_has_all_of_the_log_or_the_loss_is_accepted() {
    for (writes, accepts) in [("SET k old\nSAVE", false), ("SET k old\nSAVE\nSET k new", true)] {
        let mut group = group_of_one(writes);
        group[0].kill();
        move_away(&group[0], "group");
        if accepts {
            fs::remove_file(group[0].dir().join("tuttidb.files")).unwrap();
        }
        assert_eq!(Process::tuttidb(&group[0].dir(), &[]).client().run("GET k"), "$3 old");
    }
}

#[test]
fn a_directory_without_a_list_is_judged_by_its_times() {
    for is_founded_from_it in [true, false] {
        let mut member = Member::new(QUICK);
        let (dir, backup) = (member.dir(), backup());
        fs::write(dir.join("dump.rdb"), &backup).unwrap();
        member.set("group-members", &[member.group_address.clone()]);
        let mut group = Group { members: vec![member] };
        value_after_start(&mut group);
        group.client().run("SET k live");
        if is_founded_from_it {
            group[0].kill()
        } else {
            _ = group[0].stop()
        }
        fs::remove_file(dir.join("tuttidb.files")).unwrap();
        assert_eq!(value_after_start(&mut group), "live");

        group[0].kill();
        fs::remove_file(dir.join("tuttidb.files")).unwrap();
        let joined = fs::metadata(dir.join("group/identity")).unwrap().modified().unwrap();
        wait_until("a moment has passed", || joined.elapsed().unwrap().as_millis() > 300);
        fs::write(dir.join("dump.rdb"), &backup).unwrap();
        assert_has(&group[0].try_start().unwrap_err(), "did not write");
    }
}

#[test]
fn the_checker_reads_a_members_files_and_never_changes_them() {
    let mut group = group_of_one("SET k 1\nSET other 2");
    group[0].kill();
    let dir = group[0].dir().join("group");
    for path in [group[0].dir(), dir.clone()] {
        let (is_valid, output) = check(&[], &path, "");
        assert!(is_valid && output.contains("the data reaches entry"), "{output}");
    }
    for path in dir.read_dir().unwrap().map(|file| file.unwrap().path()) {
        let (is_valid, output) = check(&["--fix", "--yes"], &path, "");
        assert!(is_valid && output.contains("is valid"), "{output}");
    }
    for name in ["log-00000001", "snapshot", "identity"] {
        let (path, whole) = (dir.join(name), fs::read(dir.join(name)).unwrap());
        for at in [0, whole.len() / 2, whole.len() - 1] {
            let mut damaged = whole.clone();
            damaged[at] ^= 1;
            fs::write(&path, &damaged).unwrap();
            for checked in [&path, &dir] {
                let (is_valid, output) = check(&["--fix", "--yes"], checked, "");
                assert!(
                    !is_valid && output.contains("never cut") && !output.contains("--fix"),
                    "{output}"
                );
            }
            assert_eq!(fs::read(&path).unwrap(), damaged);
        }
        fs::remove_file(&path).unwrap();
        assert_has(&check(&[], &dir, "").1, "missing");
        fs::write(&path, whole).unwrap();
    }
    let log = dir.join("log-00000001");
    fs::write(&log, [fs::read(&log).unwrap(), vec![9, 0]].concat()).unwrap();
    let (is_valid, output) = check(&[], &dir, "");
    assert!(is_valid && output.contains("a torn write"), "{output}");
}

#[test]
fn a_member_refuses_aof_timestamps() {
    let mut group = group_of_one("PING");
    assert_has(&group.client().run("CONFIG SET aof-timestamp-enabled yes"), "on a member");
    group[0].kill();
    group[0].set("aof-timestamp-enabled", &["yes"]);
    assert_has(&group[0].try_start().unwrap_err(), "a member has no AOF");
}

#[test]
fn a_members_list_of_version_1_is_understood() {
    for (complete, starts) in [("none", true), ("-", false)] {
        let dir = tempfile::TempDir::new().unwrap();
        let list = format!(
            "# tuttidb-snapshots 1\n# /complete {complete}\n# /aof none\n# /imported done\n# dump.rdb none\n# /times none 0 1\n"
        );
        fs::write(dir.path().join("tuttidb.files"), list).unwrap();
        assert_eq!(Server::open(dir.into(), AOF).is_ok(), starts);
    }
}
